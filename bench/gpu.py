"""Both GPU engines against cupyx's lsmr and cupy.linalg.lstsq, timed with CUDA events."""

import statistics
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import kaczmarz_xp as kx

from .common import show_time, table

SHAPES = (2000, 200, 1), (8000, 500, 1), (100, 5000, 1), (2000, 200, 128)


def event_time(cupy: Any, run: Callable[[], Any]) -> tuple[float, Any]:
    x, times = run(), []
    for _ in range(5):
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        x = run()
        end.record()
        end.synchronize()
        times.append(cupy.cuda.get_elapsed_time(start, end) / 1e3)
    return statistics.median(times), x


def row(cupy: Any, m: int, n: int, sides: int) -> list[object]:
    from cupyx.scipy.sparse.linalg import lsmr

    A = cupy.asarray(kx.gallery.coherent(m, n, 0.5))
    b = A @ cupy.asarray(np.random.default_rng(0).standard_normal((n, sides)))

    def loop_of_lsmr() -> Any:
        settings = {"atol": 0, "btol": 1e-8, "conlim": 0, "maxiter": 10**4}
        return cupy.stack([lsmr(A, b[:, k].copy(), **settings)[0] for k in range(sides)], axis=1)

    cells: list[object] = [f"{m}×{n}, {sides} side(s)"]
    for run in (
        lambda: kx.solve(A, b, method="gmirk", engine="cuda", rng=0).x,
        lambda: kx.solve(A, b, method="gmirk", engine="portable", rng=0).x,
        lambda: kx.solve(A, b).x,
        loop_of_lsmr,
        lambda: cupy.linalg.lstsq(A, b, rcond=None)[0],
    ):
        seconds, x = event_time(cupy, run)
        residuals = cupy.linalg.norm(A @ x - b, axis=0) / cupy.linalg.norm(b, axis=0)
        cells.append(show_time(seconds if residuals.max().get() <= 1.000001e-8 else np.inf))
    return cells


def rows() -> Iterator[list[object]]:
    import cupy

    return (row(cupy, *shape) for shape in SHAPES)


if __name__ == "__main__":
    try:
        kx.Solver(np.eye(2), device="cuda")
    except ImportError as error:
        sys.exit(str(error))
    table("gpu", ["system", "gmirk, cuda", "gmirk, portable", "auto", "lsmr", "lstsq"], rows())
