"""Operators whose products are no adjoint pair, are inexact, or are linear over the reals only."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import Objective
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import DTYPES, distance, nearest_solution, normal, optional, quietly, system

import kaczmarz_xp as kx


def pair(A, B):
    """The operator with the products Ax and Bᴴy."""
    return LinearOperator(A.shape, A.__matmul__, B.conj().T.__matmul__, dtype=A.dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3000, 2), (60, 60)])
def test_a_true_pair_passes_without_a_word(shape, unit, dtype, rng):
    A = normal(rng, shape, dtype) * unit
    result = kx.lstsq(aslinearoperator(A), normal(rng, shape[0], dtype), damp=unit)
    assert result.converged and "Note" not in result.message


@pytest.mark.parametrize("factor", [1 / 64, 1.01, -3, 2j])
def test_a_missing_factor_is_named_and_supplied(factor, rng):
    A, b = normal(rng, (12, 5), "complex128"), normal(rng, 12, "complex128")
    objective = Objective(A, b, damp=0.5, penalty=[kx.L1(2)])
    with pytest.warns(UserWarning, match="rmatvec of A lacks a factor") as caught:
        result = kx.lstsq(pair(A, factor * A), b, damp=0.5, penalty=objective.penalty)
    assert result.converged and distance(result.x, objective.minimiser()) < 1e-3
    assert caught[0].filename == __file__


def test_least_squares_refuses_another_matrix_for_the_adjoint(rng):
    A = normal(rng, (30, 30), "complex128")
    with pytest.raises(ValueError, match="rmatvec of A is not the adjoint"):
        kx.lstsq(pair(A, A.conj()), np.ones(30))
    with pytest.raises(ValueError, match="rmatvec of L is not the adjoint"):
        kx.lstsq(A, np.ones(30), penalty=kx.Tikhonov(1, pair(A, A.T)))
    with pytest.warns(UserWarning, match="rmatvec of A is not the adjoint"):
        assert distance(A @ kx.solve(pair(A, A.conj()), np.ones(30)).x, np.ones(30)) < 1e-8


@pytest.mark.parametrize("mismatch", [1e-6, 1e-2])
@pytest.mark.parametrize("keywords", [{}, {"gram_budget": 0, "damp": 1}, {"bounds": (0, None)}])
def test_an_unmatched_pair_shows_no_minimiser(mismatch, keywords, rng):
    A = normal(rng, (60, 8))
    operator = pair(A, A + mismatch * normal(rng, A.shape))
    with pytest.warns(kx.ConvergenceWarning, match="rmatvec of A is not the adjoint"):
        assert not kx.lstsq(operator, normal(rng, 60), **keywords).converged


@pytest.mark.parametrize("budget", [None, 0])
def test_but_it_serves_where_the_residual_decides(budget, rng):
    A, x = rng.random((300, 40)) * (rng.random((300, 40)) < 0.2), rng.random(40)
    operator = pair(A, A * rng.uniform(0.9, 1.1, A.shape))
    for call, method in ((kx.solve, "auto"), (kx.solve, "sirt"), (kx.lstsq, "auto")):
        result = call(operator, A @ x, method=method, gram_budget=budget)
        assert result.converged and distance(result.x, x) < 1e-6 and "rmatvec" in result.message
    noisy = A @ x + 0.01 * rng.standard_normal(300)
    for call in (kx.solve, kx.lstsq):
        result = call(operator, noisy, sweeps=12, gram_budget=budget)
        assert result.status == "sweeps" and distance(result.x, x) < 0.05
    assert quietly(kx.solve, operator, noisy, gram_budget=budget).status == "stalled"


def real_fft(n):
    """As users write it: NumPy's rfft refuses complex input."""
    matrix = np.fft.rfft(np.eye(n), axis=0)
    operator = LinearOperator(
        matrix.shape, np.fft.rfft, lambda y: (matrix.conj().T @ y).real, dtype=complex
    )
    return matrix, operator


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"real": True},
        {"damp": 2, "weights": np.arange(9.0)},
        {"bounds": (0, 1)},
        {"penalty": [kx.L1(3), kx.Tikhonov(1, np.eye(16)[:3])]},
    ],
)
def test_an_operator_from_real_x(keywords, budget, rng):
    (matrix, operator), b = real_fft(16), 4 * normal(rng, 9, "complex128")
    expected = Objective(matrix, b, **keywords | {"real": True}).minimiser()
    result = kx.lstsq(operator, b, gram_budget=budget, **keywords)
    assert result.converged and distance(result.x, expected) < 2e-3 ** (
        1 + ("penalty" not in keywords)
    )


def test_the_real_fft_of_pylops(rng):
    pylops = optional("pylops")
    A = pylops.Diagonal(np.exp(-np.arange(33) / 9)) @ pylops.signalprocessing.FFT(64, real=True)
    x = rng.standard_normal(64)
    for call in (kx.solve, kx.lstsq):
        assert distance(call(A, A @ x).x, x) < 1e-6
    start = 1j * np.ones(64)
    assert distance(kx.solve(A, A @ x, x0=start).x, x + start) < 1e-6


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
@pytest.mark.parametrize("budget", [None, 0])
def test_an_operator_that_conjugates(shape, budget, rng):
    P, Q = normal(rng, (2, *shape), "complex128")
    operator = LinearOperator(
        shape,
        lambda x: P @ x + Q @ x.conj(),
        lambda y: P.conj().T @ y + Q.T @ y.conj(),
        dtype=complex,
    )
    real = np.block([[(P + Q).real, (Q - P).imag], [(P + Q).imag, (P - Q).real]])
    b, x0 = normal(rng, (shape[0], 2), "complex128"), normal(rng, shape[1], "complex128")
    w = rng.uniform(1, 2, shape[0])
    both = np.r_[w, w][:, None]
    parts = nearest_solution(
        both * real, both * np.r_[b.real, b.imag], np.r_[x0.real, x0.imag][:, None]
    )
    result = kx.lstsq(operator, b, x0=x0, weights=w, gram_budget=budget)
    assert_allclose(result.x, parts[: shape[1]] + 1j * parts[shape[1] :], atol=1e-6)
    with pytest.raises(ValueError, match="real=True"):
        kx.lstsq(operator, b, penalty=kx.L1(1))


def test_a_real_operator_that_drops_imaginary_parts_serves_a_complex_b(rng):
    A, b = system(20, 6)[0], normal(rng, 20, "complex128")
    operator = LinearOperator(A.shape, lambda x: A @ x.real, lambda y: y.real @ A, dtype=float)
    assert distance(kx.lstsq(operator, b).x, nearest_solution(A, b)) < 1e-7


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("declared", ["float32", "float64"])
def test_products_in_single_precision_end_a_double_run_by_name(budget, declared, rng):
    A = normal(rng, (300, 100), "float32")
    products = (lambda v, M=M: M @ v.astype("f4") for M in (A, A.T))
    operator, x = LinearOperator(A.shape, *products, dtype=declared), rng.standard_normal(100)
    for call, b in ((kx.solve, A @ x), (kx.lstsq, A @ x + normal(rng, 300))):
        result = quietly(call, operator, b, gram_budget=budget)
        assert result.status == "precision" and "exact only to" in result.message
        assert distance(result.x, nearest_solution(A, b)) < 1e-4
        assert call(operator, b, gram_budget=budget, rtol=1e-4).converged


@pytest.mark.parametrize("shape", [(40, 40), (60, 15), (20, 50)])
@pytest.mark.parametrize("real", [False, True])
def test_cross_validation_leaves_out_the_zero_rows_of_an_operator(shape, real, rng):
    A = normal(rng, shape, "complex128")
    A[:6], A[6:12] = 0, A[6:12].real
    b = A @ np.ones(shape[1]) + 2 * normal(rng, shape[0], "complex128")
    with warnings.catch_warnings(action="ignore"):
        ours, dense = (kx.lstsq(M, b, damp="auto", real=real) for M in (aslinearoperator(A), A))
    assert_allclose(ours.weight, dense.weight, rtol=0.02)


def test_a_true_pair_is_tested_by_one_product(rng):
    A, pulls = rng.standard_normal((30, 10)), []
    operator = LinearOperator(
        A.shape, A.__matmul__, lambda y: pulls.append(y) or y @ A, dtype=float
    )
    quietly(kx.solve, operator, np.ones(30), maxiter=0)
    assert len(pulls) == 1
