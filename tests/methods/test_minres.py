"""MINRES and Cholesky under `auto`, on Hermitian systems."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, minres
from support import DTYPES, assert_solves, normal, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._methods.krylov.minres import Minres
from kaczmarz_xp._runtime.deadline import NoTimeError

ENGINES = pytest.mark.parametrize("engine", ["numba", "portable"])


def stages(result):
    return [stage.name for stage in result.stages]


def hermitian(rng, values, dtype):
    basis = np.linalg.qr(normal(rng, (len(values),) * 2, np.result_type(dtype, float)))[0]
    A = (basis * values) @ basis.conj().T
    return ((A + A.conj().T) / 2).astype(dtype), basis[:, values != 0]


SPECTRA = {
    "definite": np.geomspace(1, 50, 40),
    "negative": -np.geomspace(1, 50, 40),
    "indefinite": np.r_[-np.geomspace(1, 9, 20), np.geomspace(1, 9, 20)],
    "singular": np.r_[np.zeros(7), np.geomspace(1, 9, 30), -1, -2, -3],
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_minres_gives_the_solution_nearest_x0(target, spectrum, dtype, rng):
    A, basis = hermitian(rng, 1e7 * SPECTRA[spectrum], dtype)
    x, x0 = normal(rng, (2, 40, 3), dtype)
    expected = x0 + basis @ (basis.conj().T @ (x - x0))
    for call in (kx.solve, kx.lstsq):
        result, found = target.run(call, A, A @ x, x0=x0, gram_budget=0)
        assert_solves(result, found, expected)
        assert stages(result)[0] == "MINRES" and (call is kx.lstsq or len(result.stages) == 1)


@ENGINES
def test_the_steps_are_those_of_scipy_s_minres(engine, rng, monkeypatch):
    monkeypatch.setattr(Minres, "safe_x", lambda _: None)
    A, b = hermitian(rng, SPECTRA["indefinite"], "float64")[0], normal(rng, 40)
    ours = quietly(
        kx.solve,
        aslinearoperator(A),
        b,
        maxiter=15,
        gram_budget=0,
        engine=engine.replace("numba", "auto"),
    )
    assert_allclose(ours.x, minres(A, b, maxiter=15, rtol=0)[0], atol=1e-10)


@ENGINES
def test_what_is_out_of_reach_does_not_get_into_x(engine, rng):
    A, b = hermitian(rng, SPECTRA["singular"], "float64")[0], normal(rng, 40)
    assert quietly(kx.solve, A, b, gram_budget=0, engine=engine).status == "inconsistent"
    result = kx.lstsq(A, b, gram_budget=0, engine=engine)
    assert_solves(result, result.x, np.linalg.pinv(A, rtol=1e-10) @ b)


def slightly_out_of_reach(rng, condition, noise):
    """A singular A, b with that share of it in the null space, the solution, and the range."""
    A, basis = hermitian(rng, np.r_[np.zeros(3), np.geomspace(1, 1 / condition, 20)], "float64")
    x, stray = basis @ normal(rng, 20), normal(rng, 23)
    stray -= basis @ (basis.T @ stray)
    return A, A @ x + noise * np.linalg.norm(A @ x) * stray / np.linalg.norm(stray), x, basis


def drift(x, basis):
    return np.linalg.norm(x - basis @ (basis.T @ x), axis=0) / np.linalg.norm(x, axis=0)


@pytest.mark.parametrize("noise", [3e-10, 3e-9, 9e-9])
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_noise_within_the_tolerance_stays_out_of_x(target, condition, noise, rng):
    A, b, x, basis = slightly_out_of_reach(rng, condition, noise)
    sides = np.c_[b, A @ x, 0 * b, 1e9 * b]
    for call in (kx.solve, kx.lstsq):
        result, found = target.run(call, A, sides, gram_budget=0)
        assert stages(result) == ["MINRES"] and np.all(result.converged)
        assert np.linalg.norm(A @ found[:, 0] - b) <= 1e-8 * np.linalg.norm(b)
        assert drift(found[:, [0, 1, 3]], basis).max() <= 1e-4 and not found[:, 2].any()


@ENGINES
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_noise_above_the_tolerance_is_left_to_least_squares(condition, engine, rng):
    A, b, x, _ = slightly_out_of_reach(rng, condition, 3e-9)
    result = kx.lstsq(A, b, gram_budget=0, engine=engine, rtol=1e-10)
    assert stages(result)[-1] == "CGLS" and result.converged
    assert np.linalg.norm(result.x - x) <= 1e-15 * condition**2 * np.linalg.norm(x) + 1e-10


def test_no_limit_on_the_steps_lets_a_drifted_x_count(rng):
    A, b, _, basis = slightly_out_of_reach(rng, 1e6, 9e-9)
    steps = kx.solve(A, b, gram_budget=0).iterations
    results = [quietly(kx.solve, A, b, gram_budget=0, maxiter=k) for k in range(1, steps + 20, 2)]
    assert all(drift(result.x, basis) <= 1e-4 for result in results if result.converged)
    assert results[-1].converged


@pytest.mark.parametrize("keywords", [{}, {"atol": 1e-7}, {"atol": 1e-7, "rtol": 0}], ids=str)
@pytest.mark.parametrize("spectrum", ["definite", "singular"])
def test_minres_finds_a_solution_of_zero(spectrum, keywords, rng):
    (A, basis), x0 = hermitian(rng, SPECTRA[spectrum], "float64"), normal(rng, 40)
    result = kx.solve(A, np.zeros(40), x0=x0, gram_budget=0, **keywords)
    assert stages(result) == ["MINRES"] and result.converged and result.iterations < 100
    assert_allclose(result.x, x0 - basis @ (basis.T @ x0), atol=1e-5)


def test_minres_that_is_cut_short_leaves_no_drift_behind(rng, monkeypatch):
    A, b, _, _ = slightly_out_of_reach(rng, 1e2, 0.5)
    advance, calls = Minres.advance, itertools.count()

    def fail_once(*given):
        if next(calls) == 1:
            raise NoTimeError
        return advance(*given)

    monkeypatch.setattr(Minres, "advance", fail_once)
    result = kx.lstsq(A, b, gram_budget=0)
    assert next(calls) > 1
    assert_solves(result, result.x, np.linalg.pinv(A, rtol=1e-10) @ b)


def test_a_nearly_hermitian_matrix_is_not_taken_for_one(rng):
    A = hermitian(rng, SPECTRA["definite"], "float64")[0]
    A[3, 5] += 1e-9
    assert "MINRES" not in stages(kx.solve(A, np.ones(40), gram_budget=0))


def laplacian(rng, nodes, grounded):
    """With hubs, isolated nodes, and parts of which some are grounded."""
    ends = rng.integers(nodes, size=nodes), (nodes * rng.random(nodes) ** 3).astype(int)
    edges = scipy.sparse.coo_array((rng.uniform(1, 9, nodes), ends), shape=(nodes, nodes))
    edges = (edges + edges.T).tocsr()
    edges.data[edges.data < 1.5] = 0
    diagonal = edges.sum(axis=1) + (rng.random(nodes) < grounded)
    return (scipy.sparse.diags_array(diagonal) - edges).tocsr()


@given(
    seed=st.integers(0, 999),
    grounded=st.sampled_from([0, 0.1, 1]),
    unit=st.sampled_from([1, -1e-6]),
    engine=st.sampled_from(["numba", "portable"]),
)
def test_even_rows_keep_the_nearest_solution_of_a_laplacian(seed, grounded, unit, engine):
    A = unit * laplacian(rng := np.random.default_rng(seed), 150, grounded)
    b = A @ normal(rng, 150)
    result = kx.solve(A, b, gram_budget=0, rtol=1e-12, engine=engine)
    assert stages(result) == ["MINRES on even rows"]
    assert_solves(result, result.x, np.linalg.pinv(A.toarray(), rtol=1e-11) @ b)


@pytest.mark.parametrize("spectrum", ["definite", "singular"])
def test_other_uneven_rows_are_evened_only_if_the_solution_is_unique(spectrum, rng):
    values, sizes = np.repeat(abs(SPECTRA[spectrum]), 5), np.geomspace(1, 40, 200)
    A = sizes[:, None] * hermitian(rng, values, "float64")[0] * sizes
    result = kx.solve(A, b := A @ normal(rng, 200), gram_budget=0, rtol=1e-12)
    assert ("MINRES on even rows" in stages(result)) == (spectrum == "definite")
    assert_solves(result, result.x, np.linalg.pinv(A, rtol=1e-11) @ b)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("least", "factor"), [(1e-5, "Cholesky"), (-1e-5, "LU"), (0, "LU")])
def test_cholesky_serves_a_definite_matrix_alone(least, factor, dtype, rng):
    A = hermitian(rng, np.r_[least, np.geomspace(1e-5, 1, 299)], dtype)[0]
    result = kx.solve(A, b := A @ normal(rng, 300, dtype))
    assert stages(result)[-1].startswith(factor) and result.rank == 300 - (least == 0)
    assert_solves(result, result.x, np.linalg.pinv(A, rtol=1e-11) @ b)
