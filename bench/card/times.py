"""Times of whole calls, alone on the card, beside the peers and our CPU engine."""

import math
import multiprocessing
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import kaczmarz_xp as kx

from ..common import show_time
from .peers import peers_for
from .problems import CASES, Case, is_accurate, make_system, product
from .sitting import Sitting
from .timing import time_once, warm_time

_DTYPES = "float64", "float32"


def compile_cpu_kernels(case: Case, dtype: str) -> None:
    """On a smaller problem of the same kind, so that Numba has them on disk."""
    rng = np.random.default_rng(0)
    shape = (3000, 64, 16) if len(case.shape) == 3 else (min(case.shape[0], 20_000), 200)
    A = rng.standard_normal(shape, dtype)
    b = A.sum(axis=-1)
    b = np.stack([b] * 32, axis=1) if case.sides > 1 else b
    case.call(scipy.sparse.csr_array(A * (A > 2)) if case.is_sparse else A, b, 50)


def show_run(seconds: float, result: kx.Result) -> str:
    if np.all(result.converged):
        return show_time(seconds)
    return f"{show_time(seconds)} for {np.max(result.iterations)} steps"


def on_the_cpu(case: Case, A: Any, b: Any) -> str:
    """The better of two runs."""
    if case.is_sparse:
        matrix = scipy.sparse.csr_array((A.data.get(), A.indices.get(), A.indptr.get()), A.shape)
    else:
        matrix = A.get()
    side = b.get()
    runs = [time_once(partial(case.call, matrix, side, case.cpu_cap)) for _ in range(2)]
    return show_run(*min(runs, key=lambda run: run[0]))


def time_of_peer(peer: Any, case: Case, A: Any, b: Any, reachable: Any) -> float:
    """Infinite where it fails or misses the accuracy."""
    try:
        seconds, x = warm_time(partial(peer, case, A, b))
    except (RuntimeError, MemoryError, ValueError) as error:
        print(f"{case.name}: {peer.__name__} failed: {error!s:.200}")
        return math.inf
    return seconds if is_accurate(case, A, x, reachable) else math.inf


def measure(case: Case, dtype: str, with_cpu: bool) -> tuple[list[object], str | None]:
    """The cells of a row, and the fault if there is one."""
    import cupy

    A, b, reachable = make_system(case, dtype)
    seconds, result = warm_time(partial(case.call, A, b, case.cap))
    cells: list[object] = [show_run(seconds, result), np.max(result.iterations)]
    if np.all(result.converged):
        fault = None if is_accurate(case, A, result.x, reachable) else "a wrong x"
    else:
        fault = None if case.cap else result.message
    vector = cupy.ones((*A.shape[:-2], A.shape[-1]), dtype)
    cells.append(show_time(warm_time(partial(product, A, vector))[0]))
    cupy.get_default_memory_pool().free_all_blocks()
    for ways in peers_for(case).values():
        times = [time_of_peer(peer, case, A, b, reachable) for peer in ways]
        cells.append(show_time(min(times)) if times else "–")
    if "torch" in sys.modules:
        sys.modules["torch"].cuda.empty_cache()
    cells.append(on_the_cpu(case, A, b) if with_cpu else "–")
    return cells, fault


def run(sitting: Sitting) -> list[str]:
    cases = sitting.pick(CASES, [case.tiny() for case in CASES])
    rows = [(case, dtype) for dtype in _DTYPES for case in cases]
    if sitting.card:
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            list(pool.map(compile_cpu_kernels, *zip(*rows, strict=True)))
    heading = ["call", "dtype", "ours", "steps", "one pass", *peers_for(cases[0]), "our CPU engine"]
    table = sitting.table("times", heading)
    faults = []
    for case, dtype in rows:
        try:
            cells, fault = measure(case, dtype, sitting.pick(True, case is cases[0]))
        except Exception as error:  # One case must not cost the others their turn.
            traceback.print_exc()
            cells, fault = ["failed"], repr(error)
        table.add(case.name, dtype, *cells)
        if fault:
            faults.append(f"{case.name}, {dtype}: {fault}")
    print(f"{len(rows)} calls timed")
    return faults
