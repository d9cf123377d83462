"""Both GPU engines against cupyx's lsmr, cupy.linalg.lstsq and each other, by CUDA events."""

import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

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


def paths(cupy: Any, side: int) -> Iterator[tuple[str, Callable[..., kx.Result]]]:
    """Calls that take an engine, on images of this side and on dense matrices to match."""
    from cupyx.scipy.sparse import csr_matrix

    rng, n = np.random.default_rng(0), side * side
    line = scipy.sparse.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(side, side))
    blur, image = scipy.sparse.kron(line, line, "csr"), np.zeros((side, side))
    image[side // 4 : side // 2, side // 3 :] = 1
    A, b = csr_matrix(blur), cupy.asarray(blur @ image.ravel() + 0.05 * rng.standard_normal(n))
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    sharpen = (2 * scipy.sparse.eye_array(n) - blur).tocsr()
    deblur = partial(kx.lstsq, A, b, gram_budget=100 * n)
    yield "TV", partial(deblur, penalty=kx.TV(0.05, (side, side)), rtol=1e-4)
    yield "L1", partial(deblur, penalty=kx.L1(0.05))
    yield "Tikhonov", partial(deblur, penalty=kx.Tikhonov(0.3, csr_matrix(differences)))
    yield "preconditioner", partial(deblur, preconditioner=csr_matrix(sharpen))
    yield "bounds", partial(deblur, bounds=(0, None))
    yield "4 long sides", partial(kx.solve, A, cupy.asarray(rng.standard_normal((n, 4))))
    dense = rng.standard_normal((8 * side, side // 2))
    A, b = cupy.asarray(dense), cupy.asarray(dense @ rng.random(side // 2))
    yield "feasible", partial(kx.feasible, A, b + cupy.asarray(rng.random(8 * side)))
    yield "gmirk within bounds", partial(kx.solve, A, b, method="gmirk", bounds=(0, 1), rng=0)
    yield "depth", partial(kx.solve, A, b, method=kx.GMIRK(depth="all"), rng=0)
    yield "candidates", partial(kx.solve, A, b, method=kx.GMIRK(candidates=2 * side), rng=0)
    stack = rng.standard_normal((8 * side, 40, 8))
    stack[..., 0] = stack[..., 1]
    sides = cupy.asarray(rng.standard_normal(stack.shape[:2]))
    yield "a stack of lower rank", partial(kx.lstsq, cupy.asarray(stack), sides)


def rows_of_paths() -> Iterator[list[object]]:
    import cupy

    for name, call in paths(cupy, 512):
        timed = (event_time(cupy, partial(call, engine=engine)) for engine in ("auto", "portable"))
        yield [name, *(show_time(time if np.all(own.converged) else np.inf) for time, own in timed)]


if __name__ == "__main__":
    try:
        kx.Solver(np.eye(2), device="cuda")
    except ImportError as error:
        sys.exit(str(error))
    table("gpu", ["system", "gmirk, cuda", "gmirk, portable", "auto", "lsmr", "lstsq"], rows())
    table("gpu paths", ["path", "cuda", "portable"], rows_of_paths())
