"""Stopping at the noise, and rows that are wrong."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import lsqr
from support import (
    assert_solves,
    distance,
    nearest_solution,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx


@pytest.mark.parametrize(
    ("run", "keywords"),
    [
        (kx.solve, {}),
        (kx.lstsq, {}),
        (kx.lstsq, {"bounds": (0, None)}),
        (kx.solve, {"bounds": (0, None)}),
    ],
)
def test_the_discrepancy_principle_stops_before_the_noise_is_fitted(run, keywords, rng):
    A, b, phantom = kx.gallery.tomography(20, 24)
    noise = 0.1 * b.mean() * rng.standard_normal(len(b))
    level = 1.05 * np.linalg.norm(noise)
    result = run(A, b + noise, noise=level, history=True, **keywords)
    assert result.history[-1] <= level < result.history[-2]
    assert run(A, b + noise, noise=level, **keywords).iterations == result.iterations
    assert (
        distance(result.x, phantom) < distance(lsqr(A, b + noise, atol=0, btol=0)[0], phantom) / 2
    )


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("size", [1, 1e6])
def test_quantile_recovers_x_and_names_the_wrong_rows(target, dtype, size, rng):
    A, b = system(200, 10, dtype)
    expected, wrong = nearest_solution(A, b), np.sort(rng.choice(200, 20, replace=False))
    b[wrong] += size * rng.uniform(1, 2, 20).astype(dtype)
    result, x = target.solve(A, b, method="quantile")
    assert_solves(result, x, expected)
    assert_array_equal(result.distrusted, wrong)


@pytest.mark.parametrize("kind", ["coherent", "sparse", "sparse x", "clean"])
def test_quantile_on_other_matrices(kind, rng):
    A = kx.gallery.coherent(600, 30, 0.5) if kind == "coherent" else sparse_system(1500, 60)[0]
    x = rng.standard_normal(A.shape[1]) * (
        np.arange(A.shape[1]) < (2 if kind == "sparse x" else 99)
    )
    b, wrong = A @ x, np.arange(0, A.shape[0] * (kind != "clean"), 10)
    b[wrong] += 20
    result = kx.solve(A, b, method="quantile")
    assert_solves(result, result.x, x)
    assert_array_equal(result.distrusted, wrong)


def test_quantile_with_noise_on_the_trusted_rows(rng):
    A, b = system(400, 10)
    expected, noise = nearest_solution(A, b), 1e-3 * rng.standard_normal(400)
    b = b + noise + 5 * (np.arange(400) < 30)
    with pytest.warns(kx.ConvergenceWarning, match="noise"):
        assert distance(kx.solve(A, b, method="quantile").x, expected) < 0.01
    result = kx.solve(A, b, method="quantile", noise=1.5 * np.linalg.norm(noise))
    assert_array_equal(result.distrusted, np.arange(30))


def test_quantile_does_not_vouch_for_what_no_trusted_row_sees():
    A = scipy.sparse.block_diag(
        [scipy.sparse.csr_array(system(100, 3)[0]), np.ones((2, 1))]
    ).tocsr()
    b = A @ np.ones(4) + np.r_[np.zeros(100), 50, -70]
    assert not quietly(kx.solve, A, b, method="quantile").converged
    with pytest.raises(ValueError, match="needs a tall A"):
        kx.solve(*system(5, 5), method="quantile")
