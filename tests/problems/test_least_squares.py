"""Least squares, with damping and within bounds."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import (
    METHODS,
    assert_solves,
    dense,
    distance,
    nearest_solution,
    normal,
    sparse_system,
    system,
)

import kaczmarz_xp as kx

FAMILIES = ["auto", "gmirk", "cyclic", kx.Block(averaged=True), kx.Block(size=3)]


def damped_solution(A, b, damp):
    n = A.shape[1]
    return np.linalg.lstsq(np.vstack([dense(A), damp * np.eye(n)]), np.r_[b, np.zeros(n)])[0]


def bounded_solution(A, b, bounds, damp=0):
    n = A.shape[1]
    stacked = np.vstack([dense(A), damp * np.eye(n)]), np.r_[b, np.zeros(n)]
    return scipy.optimize.lsq_linear(*stacked, bounds, method="bvls", tol=1e-14).x


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_lstsq_gives_the_minimiser_nearest_x0(target, method, dtype, shape, rng):
    A, b, x0 = (
        system(*shape, dtype, rank=3)[0],
        normal(rng, shape[0], dtype),
        normal(rng, shape[1], dtype),
    )
    result, x = target.run(kx.lstsq, A, b, method=method, x0=x0)
    assert_solves(result, x, nearest_solution(A, b, x0))
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-5)


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_damp_penalises_x_whatever_x0_is(target, method, shape, rng):
    A, b = system(*shape, "complex128")[0], normal(rng, shape[0], "complex128")
    A[0] = 0
    result, x = target.run(kx.lstsq, A, b, damp=0.8, method=method, x0=np.full(shape[1], 5.0))
    assert_solves(result, x, damped_solution(A, b, 0.8))
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ x - b))


@pytest.mark.parametrize(
    "method",
    [*METHODS, kx.Cyclic(order=range(39, -1, -1)), kx.RK(sampling=[1] * 40)],
    ids=lambda m: str(m)[:12],
)
@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("consistent", [False, True])
def test_every_method_on_a_sparse_matrix(method, damp, consistent, rng):
    A, b = sparse_system(40, 12)
    b = b if consistent else rng.standard_normal(40)
    result = kx.lstsq(A, b, damp=damp, method=method, rng=0, history=method == "auto")
    assert_solves(result, result.x, damped_solution(A, b, damp))


@pytest.mark.parametrize("method", ["auto", "gmirk", kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("damp", [0, 0.5])
def test_sparse_lstsq_on_every_backend(sparse_target, method, damp, rng):
    A, b = sparse_system(20, 4, "complex128")[0], rng.standard_normal(20)
    result, x = sparse_target.run(kx.lstsq, A, b, damp=damp, method=method)
    assert_solves(result, x, damped_solution(A, b, damp))


@pytest.mark.parametrize(
    "keywords", [{}, {"damp": 0.5}, {"bounds": True}, {"method": "gmirk"}], ids=str
)
@pytest.mark.parametrize(
    ("of_A", "of_b"), [(1e150, 1), (1e-150, 1), (1, 1e150), (1e-150, 1e-150), (1e150, 1e150)]
)
def test_scaling_does_not_change_the_minimiser(keywords, of_A, of_b, rng):
    A, b = system(12, 5)[0], rng.standard_normal(12)
    damp, bounds = keywords.get("damp", 0), (0 if "bounds" in keywords else -np.inf, np.inf)
    result = kx.lstsq(A * of_A, b * of_b, **keywords | {"damp": damp * of_A, "bounds": bounds})
    assert_solves(result, result.x * (of_A / of_b), bounded_solution(A, b, bounds, damp))


def test_b_at_a_zero_row_does_not_loosen_the_tolerance():
    A, b = system(12, 5)
    A[0], b[0] = 0, 1e12
    assert_solves(
        result := kx.lstsq(A, b, method="gmirk"), result.x, nearest_solution(A[1:], b[1:])
    )


def test_a_zero_matrix_damps_x_to_zero():
    assert not kx.lstsq(np.zeros((3, 2)), np.ones(3), damp=1, x0=np.ones(2)).x.any()


@given(
    data=st.data(),
    m=st.integers(1, 7),
    n=st.integers(1, 7),
    damp=st.sampled_from([0, 0.1, 30]),
    method=st.sampled_from(["auto", "gmirk", "mirk", kx.Block(averaged=True)]),
)
def test_lstsq_agrees_with_numpy(data, m, n, damp, method):
    A, b = (data.draw(arrays(float, shape, elements=st.integers(-2, 2))) for shape in ((m, n), m))
    assert_allclose(
        kx.lstsq(A, b, damp=damp, method=method, rng=0).x, damped_solution(A, b, damp), atol=1e-4
    )


@given(data=st.data(), m=st.integers(1, 9), n=st.integers(1, 9), damp=st.sampled_from([0, 0.3]))
def test_bounded_lstsq_reaches_the_least_objective(data, m, n, damp):
    A, b = (data.draw(arrays(float, shape, elements=st.integers(-3, 3))) for shape in ((m, n), m))
    ours, theirs = (
        kx.lstsq(A, b, damp=damp, bounds=(-0.2, 1)).x,
        bounded_solution(A, b, (-0.2, 1), damp),
    )
    objectives = [np.sum((A @ x - b) ** 2) + damp**2 * x @ x for x in (ours, theirs)]
    assert -0.2 <= ours.min() <= ours.max() <= 1
    assert objectives[0] <= objectives[1] + 1e-10


@pytest.mark.parametrize("damp", [0, 0.5])
def test_bounded_lstsq(target, damp, rng):
    A, b = kx.gallery.coherent(30, 12, 0.2), rng.standard_normal(30)
    lower, upper = np.r_[-np.inf, np.zeros(11)], 0.4
    result, x = target.run(
        kx.lstsq, A, b, damp=damp, bounds=(target.put(lower), upper), x0=np.ones(12)
    )
    assert_solves(result, x, bounded_solution(A, b, (lower, upper), damp))


@pytest.mark.parametrize("method", METHODS)
def test_solve_within_bounds(target, method):
    A = system(4, 9)[0]
    b = A @ np.r_[3.0, 2, 1, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2]
    assert nearest_solution(A, b).min() < -0.05
    result, x = target.solve(A, b, method=method, bounds=(0, None))
    assert result.converged
    assert x.min() >= 0
    assert distance(A @ x, b) <= 1e-8


@pytest.mark.parametrize("method", ["gmirk", "mirk"])
def test_after_clipping_the_step_still_projects_onto_both_rows(target, method):
    A, b = system(6, 9)
    x, previous = np.zeros(9), ()
    for rows, after in target.steps(A, b, method=method, bounds=(0, 0.3), maxiter=10):
        block = list({*rows, *previous})
        x, previous = nearest_solution(A[block], b[block], x).clip(0, 0.3), rows
        assert_allclose(after, x, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "gmirk", "cyclic"])
def test_no_solution_within_the_bounds(method):
    A, b = system(10, 4)
    with pytest.warns(kx.ConvergenceWarning, match="inconsistent within the bounds.*lstsq"):
        kx.solve(A, b, method=method, bounds=(5, 6), rng=0)


def test_operators_serve_every_problem(rng):
    A, b = system(60, 5)
    operator, noisy = aslinearoperator(A), b + rng.standard_normal(60)
    assert distance(kx.lstsq(operator, noisy, damp=0.3).x, damped_solution(A, noisy, 0.3)) < 1e-6
    assert (
        distance(
            kx.lstsq(operator, noisy, bounds=(0, None)).x, bounded_solution(A, noisy, (0, np.inf))
        )
        < 1e-6
    )
    assert (A @ kx.feasible(operator, b + 0.1).x <= b + 0.1 + 1e-7).all()


@pytest.mark.parametrize("method", ["auto", "gmirk"])
@pytest.mark.parametrize("name", ["well1033", "Maragal_2"])
def test_real_least_squares(matrices, name, method):
    if name == "well1033":
        A, b = (kx.load(matrices / f"field/well1033{part}.mtx") for part in ("", "_b"))
    else:
        A, b = (kx.load(matrices / "field/Maragal_2.mat", part) for part in "Ab")
    result = kx.lstsq(A, b.ravel(), method=method, rng=0)
    assert_solves(result, result.x, np.linalg.lstsq(A.toarray(), b.ravel())[0])
    assert name != "well1033" or result.residual_norm == pytest.approx(0.752158, abs=1e-6)


@pytest.mark.parametrize(("method", "share"), [("auto", 1e-6), ("auto", 1e-3), ("gmirk", 1e-2)])
def test_measured_complex_data(matrices, method, share):
    S, b = kx.load(matrices / "field/mpi_S.mat"), kx.load(matrices / "field/mpi_b1.mat").ravel()
    damp = share * np.linalg.norm(S)
    result = kx.lstsq(S, b, damp=damp, method=method, rng=0)
    assert_solves(result, result.x, damped_solution(S, b, damp))


def test_real_bounded_least_squares(matrices):
    A, b = (kx.load(matrices / f"field/well1033{part}.mtx") for part in ("", "_b"))
    x = kx.lstsq(A, b.ravel(), bounds=(0, None)).x
    assert distance(x, bounded_solution(A, b.ravel(), (0, np.inf))) < 1e-5


@pytest.mark.parametrize("shape", [(5, 90), (20, 60), (60, 60)])
def test_bounds_on_ill_conditioned_systems_do_not_zigzag(shape, rng):
    left, right = (np.linalg.qr(rng.standard_normal((side, min(shape))))[0] for side in shape)
    A = (left * np.geomspace(1, 1e-3, min(shape))) @ right.T
    assert kx.solve(A, A @ rng.random(shape[1]).round(1), bounds=(0, 1)).iterations < 500


@pytest.mark.parametrize("damp", [0, 0.01])
def test_lstsq_on_a_matrix_too_tall_for_the_budget(target, damp, rng):
    left, right = (np.linalg.qr(normal(rng, (side, 16), "complex128"))[0] for side in (2000, 20))
    A, b = (left * np.geomspace(1, 1e-3, 16)) @ right.conj().T, normal(rng, 2000)
    result, x = target.run(kx.lstsq, A, b, damp=damp, gram_budget=50_000)
    assert_solves(result, x, damped_solution(A, b, damp))
    assert result.iterations <= 2
