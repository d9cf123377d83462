"""Under `auto` a converged x is right in any units of the rows, and at any rank."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from accuracy import consistent, judge_penalised
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, spsolve
from sparse_cases import grid
from support import distance, normal, optional, quietly, sparse_system

import kaczmarz_xp as kx
from kaczmarz_xp._algebra.least_singular_value import least_singular_values
from kaczmarz_xp._algebra.normal_equations import NormalEquations
from kaczmarz_xp._algebra.rank import has_full_column_rank
from kaczmarz_xp._arrays.backend import numpy_backend
from kaczmarz_xp._matrices.dense import Dense

CALLS = pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])


@CALLS
@pytest.mark.parametrize("share", [0.05, 0.63, 0.95])
def test_any_share_of_a_grid_pinned_by_a_penalty(call, share, rng):
    is_pinned = rng.random(900) < share
    A = (grid(30, drift=0) + scipy.sparse.diags_array(1e30 * is_pinned)).tocsr()
    b = np.where(is_pinned, 1e30, 0.3)
    result = call(A, b)
    assert result.converged and distance(result.x, spsolve(A, b)) < 1e-6


@CALLS
@FORMS
@pytest.mark.parametrize("budget", [None, 0])
def test_an_unknown_that_one_light_row_fixes(call, form, budget, rng):
    A = rng.standard_normal((600, 20))
    A[:, 0] = 0
    A[300] = 1e-9 * rng.standard_normal(20)
    A = A @ np.linalg.qr(rng.standard_normal((20, 20)))[0] if form is np.asarray else A
    result = call(form(A), A @ np.ones(20), gram_budget=budget)
    assert result.converged
    assert_allclose(result.x, 1, atol=1e-4)


@FORMS
@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("noise", [1e-13, 1e-9, 1e-7])
def test_noise_on_a_light_row_ends_with_a_true_status(form, budget, noise, rng):
    A = rng.standard_normal((300, 20))
    A[7] *= 1e-9
    b = A @ np.ones(20)
    b[7] += noise
    result = kx.solve(form(A), b, gram_budget=budget)
    assert result.converged and norm(A @ result.x - b) <= 1e-8 * norm(b)
    assert_allclose(result.x, 1, atol=1e-6)
    b[7] += 1e-3
    assert quietly(kx.solve, form(A), b, gram_budget=budget).status == "inconsistent"


def test_light_rows_that_disagree_still_fix_their_unknown(rng):
    A = rng.standard_normal((300, 20))
    A[:, 0] = 0
    A[:2] = 1e-9 * np.eye(1, 20)
    b = A @ np.ones(20)
    b[:2] *= 0.9, 1.1
    sides = np.c_[b, A @ np.ones(20), rng.standard_normal(300)]
    result = quietly(kx.solve, A, sides)
    assert list(result.status) == ["converged", "converged", "inconsistent"]
    assert_allclose(result.x[:, :2], 1, atol=1e-6)


def test_a_loose_tolerance_on_noisy_data_with_light_rows(rng):
    A, b = sparse_system(2000, 200, per_row=6)
    scales = np.where(rng.random(2000) < 0.02, 1e-4, 1)
    A, b = A * scales[:, None], scales * b + 1e-3 * rng.standard_normal(2000)
    result = kx.solve(A.tocsr(), b, rtol=1e-2, gram_budget=0)
    assert result.converged and norm(A @ result.x - b) <= 1e-2 * norm(b)


@CALLS
def test_light_rows_on_dask(call, rng):
    A = rng.standard_normal((200, 6))
    A[:150] *= 1e11
    A[:150, 0] = 0
    chunked = optional("dask.array").from_array(A, chunks=(70, 6))
    assert_allclose(call(chunked, A @ np.ones(6)).x, 1, rtol=1e-5)


def test_a_stack_with_a_heavy_row_and_a_singular_member(target, rng):
    A = rng.standard_normal((100, 8, 8))
    A[0, 0] *= 100
    A[1, 1] = A[1, 0]
    result, x = target.solve(A, A.sum(axis=2))
    assert result.converged.all()
    assert_allclose(x, (np.linalg.pinv(A, 1e-12) @ A.sum(axis=2)[..., None])[..., 0], atol=1e-6)


@CALLS
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(6))
def test_a_band_with_repeated_rows(call, form, seed):
    rng = np.random.default_rng(seed)
    A = sum(np.diag(rng.standard_normal(150 - abs(k)), k) for k in range(-2, 3))
    repeated = 4 * rng.choice(37, 20, replace=False)
    A[repeated] = A[repeated + 1]
    b = A @ rng.standard_normal(150)
    result = call(form(A), b)
    assert result.converged and result.rank in (None, 130)
    assert distance(result.x, np.linalg.pinv(A, 1e-12) @ b) < 1e-4


@pytest.mark.parametrize("size", [1e9, 1e12, 1e15])
def test_a_residual_that_rounding_hides_does_not_count(size):
    """In floating point the residual of x₀ is zero."""
    A, x0 = np.array([[1, 1, -1.0]]), np.array([size / 3, 0.1 / 3, size / 3])
    b = A @ x0
    result = quietly(kx.solve, A, b, x0=x0)
    exact = sum(Fraction(a) * Fraction(x) for a, x in zip(A[0], result.x, strict=True))
    assert not result.converged or abs(exact - Fraction(b[0])) <= 2e-8 * abs(b[0])


@pytest.mark.parametrize(("dtype", "least", "share"), [("f4", 1e-4, 5e-3), ("f8", 1e-10, 1e-5)])
def test_a_near_duplicate_column_without_a_factor(dtype, least, share, rng):
    B = sparse_system(20_000, 2000, per_row=8)[0].tocsc()
    first = B[:, [0]].toarray()
    apart = rng.standard_normal(first.shape) * (rng.random(first.shape) < 0.005)
    A = scipy.sparse.hstack([B, first + least * norm(first) * apart / norm(apart)], "csr")
    A = A.astype(dtype).astype(float)
    along = (A[:, [2000]] - A[:, [0]]).toarray().ravel()
    b = A @ rng.standard_normal(2001)
    b += share * norm(b) * along / norm(along)
    result = quietly(kx.lstsq, A.astype(dtype), b.astype(dtype), maxiter=300, gram_budget=0)
    assert not result.converged or norm(A @ result.x - b) <= share / 5 * norm(b)


@given(
    seed=st.integers(0, 999),
    decades=st.floats(0, 5),
    nullity=st.integers(0, 5),
    dtype=st.sampled_from(["float64", "complex128"]),
)
def test_the_probe_bounds_the_least_singular_value(seed, decades, nullity, dtype):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(normal(rng, (side, 20), dtype))[0] for side in (60, 20))
    A = (left * np.r_[np.zeros(nullity), 0.1**decades, rng.uniform(0.5, 1, 19 - nullity)]) @ right
    least = np.linalg.svd(A / norm(A, axis=0), compute_uv=False)[19 - nullity]
    with (backend := numpy_backend(dtype)).scope():
        bound = least_singular_values(NormalEquations(Dense(backend, A), 0), None, 20**0.5, 2000)
    assert least / 30 < bound[0] <= least


@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64"])
@pytest.mark.parametrize("nullity", [0, 1])
def test_a_null_vector_that_the_probe_barely_touches(dtype, nullity, rng):
    backend = numpy_backend(dtype)
    probe = backend.random(1, 20)[0]
    along, across = np.linalg.qr(np.c_[probe, normal(rng, 20, dtype)])[0].T
    null = across + 1e-3 * along / norm(probe)
    A = normal(rng, (60, 20), dtype)
    A = (A - nullity * np.outer(A @ null, null.conj())).astype(dtype)
    with backend.scope():
        rows, columns = backend.zeros(1, 60) + 0.1, backend.zeros(1, 20) + 1
        is_full = has_full_column_rank(Dense(backend, A), rows.real, columns.real)
    assert is_full == (nullity == 0)


@pytest.mark.parametrize("seed", [1, 9, 11])
def test_maxiter_is_named_when_it_ends_the_attempt_on_unit_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((14, 12))
    A[:, 0] = A[:, 1]
    A = (A * 10 ** rng.uniform(-12, 12, (14, 1))).astype("f4")
    b = A @ rng.standard_normal(12).astype("f4")
    whole = kx.lstsq(A, b, bounds=(-9, 9))
    cut = quietly(kx.lstsq, A, b, bounds=(-9, 9), maxiter=whole.iterations - 1)
    assert whole.converged and cut.status in ("converged", "maxiter")


@CALLS
@pytest.mark.parametrize("steps", [1, 7, 20, 60])
def test_going_on_from_a_stopped_run_on_a_singular_hermitian_system(call, steps, rng):
    A = grid(10, 3, drift=0, free=True)
    b = rng.standard_normal(1000)
    b += 0.1 if call is kx.lstsq else -b.mean()
    seen = []
    stopped = quietly(call, A, b, maxiter=steps, gram_budget=0, callback=seen.append)
    for step in [*seen, stopped]:
        assert abs(step.x.mean()) <= 1e-4 * norm(step.x) / 1000**0.5 + 1e-15
        assert_allclose(step.residual_norm, norm(A @ step.x - b), rtol=1e-6)
    assert steps < 20 or stopped.residual_norm < 0.3 * norm(b)
    whole = call(A, b, gram_budget=0).x
    assert distance(call(A, b, x0=stopped.x, gram_budget=0).x, whole) < 1e-4


@pytest.mark.slow
def test_a_sample_of_the_sweep_on_x():
    seeds = *range(400), 2146, 2930, 3070, 12173, 14325, 105493
    outcomes = [quietly(consistent.outcome, seed) for seed in seeds]
    assert not [detail for verdict, detail in outcomes if verdict == "wrong"]
    assert sum(verdict == "right" for verdict, _ in outcomes) >= 390


def test_the_judge_of_that_sweep_can_object():
    case = next(c for c in map(consistent.make, range(3, 700, 7)) if len(c.core) == len(c.x) > 9)
    result = case.run()
    assert consistent.fault(case, result) is None
    null_vector = np.linalg.svd(case.core)[2][-1].conj()
    for change in {"x": result.x + 1}, {"x": result.x + null_vector}, {"rank": len(case.x)}:
        assert consistent.fault(case, kx.Result(**vars(result) | change))


@pytest.mark.slow
def test_total_variation_whose_steps_are_lost_in_rounding():
    verdict, detail = quietly(judge_penalised.outcome, 706270)
    assert verdict != "wrong", detail
