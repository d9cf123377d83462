"""Each fused path against the portable code, on the same card and for the same steps."""

import traceback
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse

import kaczmarz_xp as kx

from ..common import show_ratio, show_time
from .sitting import Sitting
from .timing import warm_time

Call = tuple[str, Callable[..., kx.Result]]

_ALLOWED_DIFFERENCE = 1e-3
"""Between the two x, over their length. Some paths check x, and so restart, at other steps."""


def on_an_image(side: int, steps: int) -> Iterator[Call]:
    """Deblurring, with no room for a factor."""
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    rng = np.random.default_rng(0)
    n = side * side
    line = scipy.sparse.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(side, side))
    blur = scipy.sparse.kron(line, line, "csr")
    image = np.zeros((side, side))
    image[side // 4 : side // 2, side // 3 :] = 1
    noisy = blur @ image.ravel() + 0.05 * rng.standard_normal(n)
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    sharpen = (2 * scipy.sparse.eye_array(n) - blur).tocsr()
    A = csr_matrix(blur)
    b = cupy.asarray(noisy)
    limits = {"gram_budget": 400 * n, "maxiter": steps, "rng": 0}
    solve = partial(kx.solve, A, b, **limits)
    fit = partial(kx.lstsq, A, b, **limits)
    yield "MINRES", solve
    yield "Craig's method", partial(solve, method=kx.Block(averaged=True))
    yield "CGLS", partial(fit, damp=0.01)
    yield "Tikhonov", partial(fit, penalty=kx.Tikhonov(0.3, csr_matrix(differences)))
    yield "preconditioner", partial(fit, preconditioner=csr_matrix(sharpen))
    yield "L1", partial(fit, penalty=kx.L1(0.05), check_every=24)
    yield "TV", partial(fit, penalty=kx.TV(0.05, (side, side)), check_every=24)
    yield "bounds", partial(fit, bounds=(0, None), damp=0.1, maxiter=steps // 10 + 1)
    yield "SART", partial(solve, method=kx.SART(side // 4))
    yield "gmirk through columns", partial(solve, method="gmirk")


def on_a_dense_matrix(side: int, steps: int) -> Iterator[Call]:
    import cupy

    rng = np.random.default_rng(0)
    dense = rng.standard_normal((8 * side, side // 2))
    A = cupy.asarray(dense)
    b = cupy.asarray(dense @ rng.random(side // 2))
    slack = cupy.asarray(rng.random(8 * side))
    solve = partial(kx.solve, A, b, maxiter=steps, rng=0)
    yield "feasible", partial(kx.feasible, A, b + slack, maxiter=steps // 10 + 1, gram_budget=0)
    yield "gmirk", partial(solve, method="gmirk")
    yield "gmirk within bounds", partial(solve, method="gmirk", bounds=(0, 1))
    yield "depth 8", partial(solve, method=kx.GMIRK(depth=8))
    yield "candidates", partial(solve, method=kx.GMIRK(candidates=2 * side))
    yield "rk", partial(solve, method="rk")
    yield "gmirk without a table", partial(solve, method="gmirk", gram_budget=2 * dense.nbytes)
    yield "full depth", partial(solve, method=kx.GMIRK(depth="all"))
    yield "norms and Cholesky", partial(kx.lstsq, A, b + slack)


def on_a_stack(side: int, steps: int) -> Iterator[Call]:
    import cupy

    stack = np.random.default_rng(0).standard_normal((side * side // 16, 64, 16))
    A, b = cupy.asarray(stack), cupy.asarray(stack.sum(axis=2))
    yield "gmirk on a stack", partial(kx.solve, A, b, method="gmirk", maxiter=steps, rng=0)
    yield "lstsq on a stack", partial(kx.lstsq, A, b + 1)


def run(sitting: Sitting) -> list[str]:
    side, steps = sitting.pick((512, 100), (8, 4))
    table = sitting.table("paths", ["path", "steps", "cuda", "portable", "gain", "difference"])
    paths = [*on_an_image(side, steps), *on_a_dense_matrix(side, steps), *on_a_stack(side, steps)]
    faults = []
    for name, call in paths:
        try:
            fused_seconds, fused = warm_time(partial(call, engine="cuda"))
            seconds, portable = warm_time(partial(call, engine="portable"))
        except Exception as error:  # One path must not cost the others their turn.
            traceback.print_exc()
            faults.append(f"{name}: {error!r}")
            continue
        expected = portable.x.get()
        difference = np.linalg.norm(fused.x.get() - expected) / np.linalg.norm(expected)
        times = show_time(fused_seconds), show_time(seconds), show_ratio(seconds / fused_seconds)
        table.add(name, np.max(fused.iterations), *times, f"{difference:.0e}")
        if not difference <= _ALLOWED_DIFFERENCE:
            faults.append(f"{name}: the engines differ by {difference:.2g}")
    print(f"{len(paths)} paths timed")
    return faults
