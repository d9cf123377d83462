"""`lstsq` on smoothing, levelling, beams and fixed effects, against SciPy's best way."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr, spsolve

import kaczmarz_xp as kx

from . import common
from .common import show_time, table

Case = tuple[str, Callable[[], kx.Result], Callable[[], Any], Any]
"""Its name, our call, SciPy's, and the matrix by which the two answers are compared."""


def band(m: int, n: int, values: list[float], first: int = 0) -> Any:
    offsets = range(first, first + len(values))
    return scipy.sparse.diags_array(values, offsets=offsets, shape=(m, n), format="csr")


def by_normal_equations(A: Any, b: Any) -> Any:
    return spsolve((A.T @ A).tocsc(), A.T @ b)


def smoothing(n: int, strength: float) -> Case:
    y = np.sin(np.linspace(0, 9, n)) + 0.1 * np.random.default_rng(0).standard_normal(n)
    identity, D = scipy.sparse.eye_array(n), band(n - 2, n, [1.0, -2, 1])
    return (
        f"smoothing of {n} values by {strength:.0e}",
        lambda: kx.lstsq(identity, y, penalty=kx.Tikhonov(strength**0.5, D)),
        lambda: spsolve((identity + strength * D.T @ D).tocsc(), y),
        identity,
    )


def levelling(n: int, lines: int) -> Case:
    rng, D = np.random.default_rng(0), band(n, n, [-1.0, 1], -1)
    A, weights = scipy.sparse.vstack([D, D]), 10 ** rng.uniform(-1.5, 1.5, (2 * n, lines))
    b = np.tile(rng.standard_normal((n, lines)), (2, 1)) + 0.1 * rng.standard_normal((2 * n, lines))

    def theirs() -> Any:
        pairs = zip(weights.T, b.T, strict=True)
        return np.transpose([by_normal_equations(A * w[:, None], w * y) for w, y in pairs])

    name = f"{lines} weighted levelling line{'s' * (lines > 1)} of {n}"
    return name, lambda: kx.lstsq(A, b, weights=weights), theirs, scipy.sparse.eye_array(n)


def beam(n: int) -> Case:
    A, b = band(n, n, [1.0, -4, 6, -4, 1], -2).tocsc(), np.ones(n)
    return f"beam of {n}", lambda: kx.lstsq(A, b), lambda: spsolve(A, b), scipy.sparse.eye_array(n)


def fixed_effects(m: int, firms: int, unit: float) -> Case:
    rng = np.random.default_rng(0)
    worker, firm = np.arange(m) // 5, np.repeat(rng.integers(0, firms, m // 5), 5)
    firm[::20], wage = rng.integers(0, firms, m // 20), np.exp(rng.standard_normal(m))
    dummies = [scipy.sparse.csr_array((np.ones(m), (np.arange(m), k))) for k in (worker, firm)]
    A = scipy.sparse.hstack([unit * wage[:, None], *dummies], "csr")
    b = 0.5 * wage + rng.standard_normal(m)

    def theirs() -> Any:
        scales = 1 / np.sqrt(A.power(2).sum(axis=0))
        return scales * lsmr((A * scales).tocsr(), b, atol=1e-9, btol=0)[0]

    return (
        f"fixed effects, {m} rows, a column of size {unit:.0e}",
        lambda: kx.lstsq(A, b),
        theirs,
        A,
    )


def least_squares() -> None:
    def rows() -> Iterator[list[object]]:
        for name, ours, theirs, measure in (
            *(smoothing(*given) for given in ((20_000, 1e11), (200_000, 1e8), (5000, 1e13))),
            *(levelling(*given) for given in ((20_000, 1), (2000, 50))),
            *map(beam, (3000, 1000)),
            fixed_effects(100_000, 1000, 1e4),
            fixed_effects(300_000, 500, 1e7),
        ):
            (own, result), (peer, x) = common.race(ours, theirs)
            difference = np.linalg.norm(measure @ (result.x - x)) / np.linalg.norm(measure @ x)
            status = " ".join(np.unique(result.status))
            label = "Smoothing, levelling, beams, fixed effects / SciPy's best way"
            times = show_time(own), show_time(peer), common.note_ratio(label, peer / own, name)
            yield [name, status, *times, f"{difference:.0e}"]

    heading = ["problem", "status", "lstsq", "SciPy", "speed-up", "difference"]
    table("structured", heading, rows())


def grids() -> None:
    """What Gauss-Seidel sweeps gain where LU would be too slow."""
    from kaczmarz_xp._factors.host import lu

    def row(side: int, drift: float) -> list[object]:
        line = band(side, side, [-1 - drift, 2.0, drift - 1], -1)
        A = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, "csr")
        b = common.consistent_side(A)

        def without() -> Any:
            with mock.patch.object(lu, "sweeps_estimate", lambda _: None):
                return kx.solve(A, b)

        times = common.times_of(lambda: kx.solve(A, b), without)
        return [f"{side}³, drift {drift}", *map(show_time, times)]

    rows = (row(*grid) for grid in ((40, 0.3), (50, 0.05)))
    table("structured-grids", ["grid", "auto", "without sweeps"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    common.run_parts(least_squares, grids)
