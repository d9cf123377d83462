"""`selftest`, which ends on a nearly full card, and first calls on a card that is fuller still."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import kaczmarz_xp as kx
from kaczmarz_xp._command import main, selftest

from .sitting import Sitting

_ROOMS = 4 << 20, 48 << 20
_STAND_IN_BYTES = 64 << 20


def first_fit(room: int) -> str:
    """What comes of a fit if CUDA's libraries have only so many bytes in which to start."""
    import cupy

    A = np.random.default_rng(0).standard_normal((300, 20))
    matrix = cupy.asarray(A)
    side = cupy.asarray(A.sum(axis=1))
    if hasattr(cupy, "IS_STAND_IN"):
        cupy.meter.pool.card = _STAND_IN_BYTES
    ballast = []
    with contextlib.suppress(MemoryError):
        while (excess := cupy.cuda.Device().mem_info[0] - room) > 2 << 20:
            ballast.append(cupy.empty(excess * 3 // 4, "uint8"))
    try:
        result = kx.lstsq(matrix, side)
    except Exception as error:
        return f"{type(error).__name__}: {error!s:.200}"
    return "solved" if np.allclose(result.x.get(), 1) else f"a wrong x: {result.message}"


def run(sitting: Sitting) -> list[str]:
    faults = []
    table = sitting.table("full-card", ["free at the first call", "outcome"])
    spawn = multiprocessing.get_context("spawn")
    for room in _ROOMS:
        with ProcessPoolExecutor(1, spawn) as pool:
            outcome = pool.submit(first_fit, room).result()
        table.add(f"{room >> 20} MiB", outcome)
        if not outcome.startswith(("solved", "MemoryError")):
            faults.append(f"with {room >> 20} MiB free: {outcome}")
    if not sitting.card:
        import cupy

        cupy.meter.pool.card = _STAND_IN_BYTES // 4
        every_case = selftest.cases
        selftest.cases = lambda engine: list(every_case(engine))[:2]
    if main(["selftest", "--device", "cuda"]):
        faults.append("selftest failed")
    return faults
