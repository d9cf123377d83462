"""gmirk: against kaczmarz-algorithms, the cost of a step, memory, and start-up."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import kaczmarz_xp as kx

from . import common
from .common import PAPER, show_ratio, show_time, table, times_of


def max_distance(A: Any, b: Any) -> Callable[[], Any]:
    """MaxDistance for just the steps it needs, with no stopping test, on its better input."""
    import kaczmarz

    kept = np.diff(A.indptr) > 0  # It divides by the norm of a zero row.
    A, b = scipy.sparse.csr_matrix(A[kept]), b[kept]

    def solve(form: Any, count: int) -> Any:
        return kaczmarz.MaxDistance.solve(form, b, tol=None, maxiter=count)

    forms = A, A.toarray()
    better = forms[np.argmin(times_of(*(partial(solve, form, 300) for form in forms)))]
    run = kaczmarz.MaxDistance.iterates(better, b, tol=None, maxiter=10**7)
    steps = next(k for k, x in enumerate(run) if common.relative_residual(A, x, b) <= 1e-8)
    return partial(solve, better, steps)


def gmirk(A: Any, b: Any, **keywords: Any) -> Callable[[], Any]:
    return lambda: kx.solve(A, b, method="gmirk", rng=0, **keywords).x


def peer() -> None:
    def rows() -> Iterator[list[object]]:
        for name in PAPER:
            A = common.load(f"paper/{name}.mat")
            b = common.consistent_side(A)
            solvers = gmirk(A, b), max_distance(A, b), *common.krylov(A, b, 1e-8)
            ours, theirs, *krylov = common.times_to(A, b, 1e-8, *solvers)
            ratios = (
                common.note_ratio(
                    f"The paper's matrices, by `gmirk` / {peer}", seconds / ours, name
                )
                for peer, seconds in (("kaczmarz-algorithms", theirs), ("lsqr, lsmr", min(krylov)))
            )
            yield [name, show_time(ours), show_time(theirs), *ratios]

    heading = ["matrix", "gmirk", "MaxDistance", "speed-up", "speed-up over lsqr, lsmr"]
    table("greedy-peer", heading, rows())


def transcription(A: Any, b: Any, rtol: float = 1e-8) -> Any:
    """Algorithm 1 in bare NumPy, for one real system and with no checks."""
    rng = np.random.default_rng(0)
    squares = np.einsum("ij,ij->i", A, A)
    gammas = squares.sum() - np.r_[0, np.cumsum(np.sort(squares)[:2])]
    enough = rtol**2 * (b @ b)
    x = np.zeros(A.shape[1])
    j = None
    for k in itertools.count():
        r = A @ x - b
        r_squared = r @ r
        if r_squared <= enough:
            return x
        scores = r * r / squares
        index_set = np.flatnonzero(scores >= (scores.max() + r_squared / gammas[min(k, 2)]) / 2)
        cumulative = np.cumsum(r[index_set] ** 2)
        i = index_set[np.searchsorted(cumulative, rng.random() * cumulative[-1])]
        if j is not None:
            product = A[i] @ A[j]
            x = x + product * r[i] / (squares[i] * squares[j] - product**2) * A[j]
        x = x - (A[i] @ x - b[i]) / squares[i] * A[i]
        j = i


def portable() -> None:
    A = kx.gallery.coherent(1000, 100, 0.9)
    b = common.consistent_side(A)
    ours, bare = common.times_to(
        A,
        b,
        1e-8,
        lambda: kx.solve(A, b, method="gmirk", engine="portable", rng=0).x,
        lambda: transcription(A, b),
    )
    row = [common.show_time(ours), common.show_time(bare), f"{ours / bare:.2f}"]
    common.table("portable", ["portable gmirk", "bare NumPy", "ours over bare"], [row])


def step_cost() -> None:
    """m steps each, with set-up, so that every size is seen at the same point of its run."""
    sizes = 10**4, 10**6
    systems = (common.random_sparse(m, m // 2, 4) for m in sizes)
    runs = [gmirk(A, common.consistent_side(A), rtol=0, maxiter=A.shape[0]) for A in systems]
    costs = np.divide(times_of(*runs), sizes)
    rows = [[m, show_time(c), show_ratio(c / costs[0])] for m, c in zip(sizes, costs, strict=True)]
    table("greedy-sparse-step", ["m", "time per step", "relative"], rows)


def dense_step() -> None:
    def rows() -> Iterator[list[object]]:
        for m in (120, 2000, 6000):
            A = common.conditioned(m, m, 1e3)
            solver, steps = kx.Solver(A, method="gmirk"), 10**8 // m
            run = partial(solver.solve, common.consistent_side(A), rng=0, rtol=0, maxiter=steps)
            seconds, result = common.race(run)[0]
            seconds /= result.iterations
            yield [
                m,
                f"{8 * m * m / 1e6:.3g} MB",
                show_time(seconds),
                f"{8 * m / seconds / 1e9:.1f} GB/s",
            ]
        stream = np.ones(10**8)
        yield ["one core reading 800 MB", "", "", f"{0.8 / times_of(stream.max)[0]:.1f} GB/s"]

    table("greedy-dense-step", ["m", "Gram matrix", "time per step", "new Gram rows read"], rows())


def without_a_table() -> None:
    """With a budget of 512 MiB, and set-up included."""

    def rows() -> Iterator[list[object]]:
        for m, n, steps in (30_000, 2000, 1500), (120_000, 400, 600), (8000, 400, 1500):
            A = np.random.default_rng(0).standard_normal((m, n))
            b = common.consistent_side(A)
            run = gmirk(A, b, gram_budget=512 << 20, maxiter=steps, rtol=0)
            ours, one_pass = times_of(run, partial(np.matmul, A, A[0]))
            yield [f"{m}×{n}", steps, show_time(ours / steps), f"{one_pass * steps / ours:.1f}"]

    heading = ["Gaussian A", "steps", "time per step", "steps in the time of one pass"]
    table("greedy-without-a-table", heading, rows())


def memory() -> None:
    A = kx.gallery.coherent(200_000, 500, 0.5)
    run = partial(kx.solve, A, common.consistent_side(A), method="gmirk", rng=0)
    run(maxiter=2)

    def rows() -> Iterator[list[object]]:
        for budget in (16 << 20, 256 << 20):
            peak = common.peak_bytes(partial(run, maxiter=300, gram_budget=budget))
            vectors = (peak - budget) / (8 * sum(A.shape))
            yield [f"{budget >> 20} MiB", f"{peak / 2**20:.0f} MiB", f"{vectors:.1f}"]

    table("greedy-memory", ["Gram budget", "peak", "the rest, in vectors of m + n"], rows())


def start_up() -> None:
    def process_time(code: str, cache: str) -> float:
        started = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", code], check=True, env=environment)
        return time.perf_counter() - started

    def rows() -> Iterator[list[object]]:
        for matrix in ("coherent(200, 20, 0.5)", "matching(9)"):
            for method in ("auto", "gmirk"):
                code = (
                    f"import kaczmarz_xp as kx, numpy as np; A = kx.gallery.{matrix}; "
                    f"assert kx.solve(A, A @ np.arange(A.shape[1]), method={method!r}).converged"
                )
                with tempfile.TemporaryDirectory() as cache:
                    first = process_time(code, cache)
                    contenders = code, "import scipy.sparse.linalg", "import scipy"
                    runs = [[process_time(c, cache) for c in contenders] for _ in range(7)]
                later, solvers, bare = map(statistics.median, zip(*runs, strict=True))
                times = first, later, later - solvers, later - bare
                yield [matrix, method, *(f"{seconds:.2f} s" for seconds in times)]

    heading = [
        "first process",
        "later process",
        "less `import scipy.sparse.linalg`",
        "less `import scipy`",
    ]
    table("greedy-start-up", ["system", "method", *heading], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    common.run_parts(peer, portable, step_cost, dense_step, without_a_table, memory, start_up)
