"""Stacks of small systems under `auto`."""

import numpy as np
import pytest
from support import DTYPES, assert_solves, is_single, normal

import kaczmarz_xp as kx


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("count", "n"), [(5000, 3), (300, 9), (20, 30)])
def test_a_square_stack_with_some_singular_matrices(target, count, n, dtype, rng):
    A = normal(rng, (count, n, n), dtype) + 3 * n**0.5 * np.eye(n, dtype=dtype)[::-1]
    A[1, :, 0], A[2, 1], A[3, 0], A[4] = A[1, :, 1] / 3, A[2, 0], 0, A[4] * 1e-12
    b = (A @ normal(rng, (count, n, 1), dtype))[..., 0]
    result, x = target.solve(A, b)
    assert_solves(result, x, (np.linalg.pinv(A, rtol=1e-5) @ b[..., None])[..., 0])
    assert result.rank[:5].tolist() == [n, n - 1, n - 1, n - 1, n]


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_long_stack_of_narrow_fits_with_a_heavy_row(dtype, rng):
    A, b = normal(rng, (5000, 12, 3), dtype), normal(rng, (5000, 12), dtype)
    A[7, 2], b[7, 2], A[9] = 300 * A[7, 2], 300 * b[7, 2], A[9] * 1e-25
    expected = np.linalg.pinv(A.astype(complex)) @ b[..., None]
    errors = np.linalg.norm((result := kx.lstsq(A, b)).x - expected[..., 0], axis=1)
    assert result.converged.all()
    assert (
        errors < (1e-3 if is_single(dtype) else 1e-9) * np.linalg.norm(expected, axis=(1, 2))
    ).all()
