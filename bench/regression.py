"""Tall least squares against LAPACK, and non-negative least squares against SciPy's nnls."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import kaczmarz_xp as kx

from . import common
from .common import note_ratio, show_time, table


def ours(A: Any, b: Any, **keywords: Any) -> Any:
    result = kx.lstsq(A, b, **keywords)
    assert np.all(result.converged)
    return result.x


def difference(x: Any, reference: Any) -> str:
    return f"{np.linalg.norm(x - reference) / np.linalg.norm(reference):.0e}"


def tall() -> None:
    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(1)
        for condition in (1, 1e10):
            A = common.conditioned(100_000, 400, condition) / 100_000**0.5
            b = common.consistent_side(A) + 1e-3 * rng.standard_normal(len(A))
            (mine, x), (peer, (reference, *_)), (normal, rough) = common.race(
                partial(ours, A, b),
                partial(np.linalg.lstsq, A, b),
                partial(common.normal_equations, A, b),
            )
            is_right = np.linalg.norm(A @ (rough - reference)) <= 1e-8 * np.linalg.norm(b)
            times = mine, peer, normal if is_right else np.inf
            label = "Least squares, 100000×400 / numpy.linalg.lstsq, Cholesky"
            ratio = note_ratio(label, min(times[1:]) / mine, condition)
            yield [f"{condition:g}", *map(show_time, times), ratio, difference(x, reference)]

    heading = ["lstsq", "numpy.linalg.lstsq", "normal equations", "speed-up", "difference in x"]
    table("regression-tall", ["condition of 100000×400", *heading], rows())


def sparse() -> None:
    """No factor fits, so the run must prove its answer by iteration. The peers get ours."""

    def rows() -> Iterator[list[object]]:
        A, rng = common.random_sparse(400_000, 20_000, 10), np.random.default_rng(1)
        for noise in (0, 1e-3, 1):
            b = common.consistent_side(A) + noise * rng.standard_normal(A.shape[0])
            settings = {"atol": 1e-10, "btol": 1e-8, "conlim": 0}
            (mine, x), (peer, reference) = common.race(
                partial(ours, A, b), lambda b=b, s=settings: common.lsmr(A, b, **s)[0]
            )
            yield [
                noise,
                show_time(mine),
                show_time(peer),
                note_ratio("Sparse least squares, 400000×20000 / lsmr", peer / mine, noise),
                difference(x, reference),
            ]

    heading = ["lstsq", "lsmr", "speed-up", "difference in x"]
    table("regression-sparse", ["noise, 400000×20000", *heading], rows())


def non_negative() -> None:
    rng = np.random.default_rng(0)
    A = rng.random((200, 12))
    b = A @ rng.standard_normal((12, 10_000)).clip(0) + 0.1 * rng.standard_normal((200, 10_000))
    sides = np.ascontiguousarray(b.T)
    (mine, x), (peer, reference) = common.race(
        partial(ours, A, b, bounds=(0, None)),
        lambda: np.transpose([scipy.optimize.nnls(A, side)[0] for side in sides]),
        seconds=2,
    )
    ratio = note_ratio("Many fits with x ≥ 0 / a loop of nnls", peer / mine, "200×12")
    row = ["200×12, 10⁴ sides", show_time(mine), show_time(peer), ratio, difference(x, reference)]
    heading = ["x ≥ 0", "lstsq", "loop of nnls", "speed-up", "difference in x"]
    table("regression-nnls", heading, [row])


if __name__ == "__main__":
    common.run_parts(tall, sparse, non_negative)
