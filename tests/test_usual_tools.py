"""The stages for Hermitian systems, square stacks, sparsity, bounds, and a few dense rows."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, minres
from support import DTYPES, assert_solves, distance, is_single, nearest_solution, normal, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._algebra.gram_inverse import GramInverse
from kaczmarz_xp._call.plan import penalised
from kaczmarz_xp._engines.cpu.coordinates import KernelCoordinateDescent
from kaczmarz_xp._factors import active_set
from kaczmarz_xp._methods.krylov.minres import Minres
from kaczmarz_xp._methods.penalised.restricted import SetMinimiser
from kaczmarz_xp._runtime.deadline import NoTimeError


class CoordinateDescent(SetMinimiser):
    """Sweeps over the entries in plain lines."""

    def descend(self, steps, enough):
        entries = np.arange(self.y.shape[1])
        for _ in range(steps):
            before = self.y
            for entry in entries:
                move = np.where(entries == entry, self.best_moves(), 0.0)
                self.y = self.y + move
                self.gradient = self.gradient + self.composite.hessian(move)
            if self.force(self.y - before) <= enough:
                return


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
def test_the_steps_are_those_of_scipy_s_minres(engine, rng):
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


@ENGINES
@pytest.mark.parametrize("form", ["dense", "correlated", "sparse", "complex", "single"])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"bounds": (0, 0.7)}, {"damp": 2, "weights": np.linspace(0, 2, 100)}],
    ids=["", "bounds", "damp"],
)
def test_working_sets_meet_the_conditions_for_a_minimum(engine, form, keywords, rng):
    dtype = {"complex": "complex128", "single": "float32"}.get(form, "float64")
    if form == "complex" and "bounds" in keywords:
        pytest.skip("complex numbers have no bounds")
    A = normal(rng, (100, 3000), dtype)
    A = A + 3 * A[:, :1] if form == "correlated" else A * (rng.random(A.shape) < 0.3)
    b, w = (A[:, :8].sum(axis=1) + 0.1 * normal(rng, 100)).astype(dtype), keywords.get("weights", 1)
    given, weight = scipy.sparse.csr_array(A) if form == "sparse" else A, 9.0
    result = kx.lstsq(given, b, penalty=kx.L1(weight), engine=engine, **keywords)
    assert result.converged and stages(result)[0] == "working sets of columns"
    x, (lower, upper) = result.x, keywords.get("bounds", (-np.inf, np.inf))
    point = x - 2 * (A.conj().T @ (w * w * (A @ x - b)) + keywords.get("damp", 0) ** 2 * x) / 200
    shrunk = np.sign(point) * np.maximum(abs(point) - weight / 200, 0)
    shrunk = shrunk if form == "complex" else shrunk.clip(lower, upper)
    assert abs(shrunk - x).max() < (1e-2 if form == "single" else 1e-4)


def correlated_lasso(rng, shape=(60, 1200)):
    A = normal(rng, shape) + 3 * normal(rng, (shape[0], 1))
    return A, A[:, :8] @ normal(rng, 8) + 0.1 * normal(rng, shape[0])


@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_newton_steps_finish_a_working_set_in_any_library(target, upper, monkeypatch, rng):
    monkeypatch.setattr(penalised, "_WORTH_SELECTING", 0)
    A, b = correlated_lasso(rng)
    result, x = target.run(kx.lstsq, A, b, penalty=kx.L1(2.0), bounds=(None, upper))
    assert result.converged and stages(result) == ["working sets of columns"]
    assert result.iterations <= 15
    pull, is_free = 2 * A.T @ (b - A @ x), (x != 0) & (x < upper)
    assert_allclose(pull[is_free], 2 * np.sign(x[is_free]), rtol=1e-6)
    assert (abs(pull[x == 0]) < 2.0001).all() and (pull[x == upper] > 1.9999).all()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("keywords", [{}, {"bounds": (-0.1, 0.3)}, {"damp": 2}], ids=str)
def test_the_kernel_sweeps_coordinates_as_the_array_code_does(form, keywords, monkeypatch, rng):
    descend, compared = KernelCoordinateDescent.descend, []

    def both(kernel, steps, enough):
        twin = CoordinateDescent(kernel.composite, kernel.y, kernel.gradient)
        twin.descend(min(steps, 12), enough)
        descend(kernel, min(steps, 12), enough)
        compared.append([distance(kernel.y, twin.y), distance(kernel.gradient, twin.gradient)])

    monkeypatch.setattr(KernelCoordinateDescent, "descend", both)
    A, b = correlated_lasso(rng)
    quietly(kx.lstsq, form(A), b, penalty=kx.L1(2.0), engine="numba", maxiter=3, **keywords)
    assert len(compared) >= 3 and np.max(compared) < 1e-9


def test_no_newton_step_is_tried_on_more_columns_than_rows(monkeypatch, rng):
    orders, invert = [], GramInverse.__init__

    def note(inverse, backend, grams):
        orders.append(grams.shape[1])
        invert(inverse, backend, grams)

    monkeypatch.setattr(GramInverse, "__init__", note)
    A, b = np.tile(normal(rng, (40, 200)), 10), normal(rng, 40)
    result = kx.lstsq(A, b, penalty=kx.L1(5.0), engine="portable")
    assert result.converged and np.count_nonzero(result.x) > 40
    assert stages(result)[0] == "working sets of columns" and max(orders, default=0) <= 40


def test_a_support_that_outgrows_the_sets_is_handed_on(rng):
    A, b = normal(rng, (400, 200)), normal(rng, 400)
    result = kx.lstsq(A, b, penalty=kx.L1(1e-3))
    assert result.converged and len(result.stages) > 1
    assert distance(result.x, nearest_solution(A, b)) < 1e-3


@ENGINES
@pytest.mark.parametrize("upper", [np.inf, 0.2])
def test_decaying_exponentials_against_scipy(engine, upper, rng):
    A = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(0.01, 2, 60))
    B = A @ (rng.random((60, 9)) * (rng.random((60, 9)) < 0.05)) + 0.005 * normal(rng, (32, 9))
    result = kx.lstsq(A, B, bounds=(0, upper), engine=engine)
    theirs = [scipy.optimize.lsq_linear(A, b, (0, upper), "bvls", tol=1e-14).cost for b in B.T]
    assert result.converged.all() and (result.objective <= 2 * np.array(theirs) * (1 + 1e-8)).all()


@pytest.mark.parametrize("upper", [np.inf, 0.2])
def test_array_code_factors_ill_conditioned_columns_only_to_confirm(
    target, upper, monkeypatch, rng
):
    made, factor = [], active_set.ByRoot.factor
    monkeypatch.setattr(
        active_set.ByRoot, "factor", lambda *given: made.append(1) or factor(*given)
    )
    A = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(0.01, 2, 60))
    B = A @ (rng.random((60, 4)) * (rng.random((60, 4)) < 0.05)) + 0.005 * normal(rng, (32, 4))
    _, x = target.run(kx.lstsq, A, B, bounds=(0, upper))
    theirs = [scipy.optimize.lsq_linear(A, b, (0, upper), "bvls", tol=1e-14).cost for b in B.T]
    assert (np.sum((A @ x - B) ** 2, axis=0) <= 2 * np.array(theirs) * (1 + 1e-8)).all()
    assert x.min() >= 0 and x.max() <= upper and len(made) <= 12


def test_bounds_that_do_not_bind_leave_the_shortest_minimiser(rng):
    A, b = normal(rng, (5, 12)), normal(rng, 5)
    result = kx.lstsq(A, b, bounds=(-99, 99))
    assert_solves(result, result.x, nearest_solution(A, b))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_few_dense_rows_do_not_rule_out_a_sparse_factor(dtype, rng):
    n, bands = 8000, [-1.0, 2.000001, -1]
    line = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), dtype=dtype)
    A = scipy.sparse.block_array([[line, normal(rng, (n, 2))], [normal(rng, (2, n), dtype), None]])
    A = A.tocsr()[rng.permutation(n + 2)]
    result = kx.solve(A, A @ (x := normal(rng, n + 2)), gram_budget=1 << 26)
    assert "sparse LU" in stages(result)[-1]
    assert_solves(result, result.x, x)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_dense_row_that_must_be_an_early_pivot_does_not_fill_the_factor(engine, rng):
    n = 3000
    A = scipy.sparse.diags_array([-1.0, -1, 2, -1], offsets=[-1, 0, 2, 4], shape=(n, n)).tolil()
    A[[5, 900], :], A[:, 77], A[8, 8] = normal(rng, (2, n)), normal(rng, (n, 1)), 0
    A, b = A.tocsr(), A @ normal(rng, n)
    quietly(kx.solve, A, b, gram_budget=1 << 24, maxiter=50, engine=engine)
    tracemalloc.start()
    result = quietly(kx.solve, A, b, gram_budget=1 << 24, maxiter=2000, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 25 and (not result.converged or distance(A @ result.x, b) <= 1e-8)
