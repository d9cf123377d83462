"""Right answers: every shape, dtype and backend, and the cases where real data leaves the paper."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import (
    DTYPES,
    GREEDY,
    METHODS,
    assert_solves,
    distance,
    is_single,
    nearest_solution,
    normal,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx

FAMILIES = ["gmirk", "mirk", "block", kx.Block(averaged=True), "auto"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [*METHODS, kx.Block(averaged=True), kx.Block(size=2)], ids=str)
def test_every_method_solves_in_every_dtype(target, method, dtype):
    A, b = system(14, 4, dtype)
    result, x = target.solve(A, b, method=method)
    assert_solves(result, x, nearest_solution(A, b))
    assert x.dtype == dtype
    given_b = target.put(b)
    assert type(result.x) is type(given_b)
    assert result.x.device == given_b.device


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize(("m", "n", "rank"), [(5, 12, 5), (6, 6, 6), (16, 7, 4), (7, 16, 4)])
def test_the_solution_is_the_one_nearest_x0(target, method, m, n, rank, rng):
    A, b = system(m, n, "complex128", rank)
    x0 = normal(rng, n, "complex128")
    assert_solves(*target.solve(A, b, method=method, x0=x0), nearest_solution(A, b, x0))


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("method", FAMILIES, ids=str)
def test_sparse_systems(sparse_target, method, dtype):
    A, b = sparse_system(60, 8, dtype)
    assert_solves(*sparse_target.solve(A, b, method=method), nearest_solution(A, b))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("history", [False, True])
def test_large_sparse_systems(method, history):
    A, b = sparse_system(2000, 200, per_row=2)
    assert_solves(
        r := kx.solve(A, b, method=method, rng=0, history=history), r.x, nearest_solution(A, b)
    )


def test_very_tall_sparse_systems_are_swept_on_all_threads(rng):
    A, _ = sparse_system(100_000, 2000, per_row=6)
    x = rng.standard_normal(2000)
    result = kx.solve(A, A @ x)
    assert_solves(result, result.x, x)
    assert result.method == "cyclic"
    for run in (kx.solve, kx.lstsq):
        assert_solves(result := run(A, A @ x, method=kx.Block(averaged=True)), result.x, x)


@pytest.mark.parametrize("method", METHODS)
def test_zero_and_parallel_rows(target, method):
    A, b = system(9, 3)
    for row, factor in ((1, 0), (2, -3), (3, 1), (8, 0)):
        A[row], b[row] = factor * A[0], factor * b[0]
    assert_solves(*target.solve(A, b, method=method), nearest_solution(A, b))
    if method not in ("block", "auto"):
        assert not {1, 8} & {
            r for rows, _ in target.steps(A, b, method=method, maxiter=12) for r in rows
        }
    expected, b[8] = nearest_solution(A, b), 2
    result, x = target.solve(A, b, method=method)
    assert result.status == "inconsistent"
    assert result.residual_norm == pytest.approx(2)
    assert distance(x, expected) < 1e-6


def test_zero_rows_do_not_count_in_gamma():
    A, b = system(5, 4)
    padded = np.vstack([A, np.zeros((2, 4))]), np.r_[b, 0, 0]
    assert kx.convergence_factors(padded[0]) == pytest.approx(kx.convergence_factors(A))
    plain, with_zeros = (
        kx.iterates(*s, method="gmirk", rng=0, maxiter=15) for s in ((A, b), padded)
    )
    assert [step.rows for step in plain] == [step.rows for step in with_zeros]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "A",
    [
        [[2.0]],
        [[1.0, 2]],
        [[1.0, 2], [3, 1]],
        [[1.0], [2]],
        [[1.0, 1], [1, 1]],
        np.eye(5),
        np.ones((6, 3)),
    ],
    ids=str,
)
def test_tiny_and_degenerate_systems(target, method, A):
    A = np.array(A)
    b = A @ np.ones(A.shape[1])
    assert_solves(*target.solve(A, b, method=method), nearest_solution(A, b))


@pytest.mark.parametrize("method", METHODS)
def test_steps_after_the_residual_vanishes_are_harmless(target, method):
    b = np.array([[1.0, 3], [0, 2], [0, 1], [0, 5]])
    result, x = target.solve(np.eye(4), b, method=method, rtol=0, maxiter=200)
    assert_allclose(x, b, atol=1e-15)
    assert set(result.status) <= {"converged", "precision"}


@pytest.mark.parametrize("method", GREEDY[:3])
def test_ties_cannot_empty_the_index_set(target, method):
    A, b = 0.3 * np.eye(7), np.full(7, 0.1)
    result, x = target.solve(A, b, method=method)
    assert_solves(result, x, np.full(7, 1 / 3))
    assert result.iterations == 7


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1e150), ("complex64", 1e15)])
@pytest.mark.parametrize(("of_A", "of_b"), [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])
def test_scaling_does_not_change_the_answer(target, method, dtype, scale, of_A, of_b):
    A, b = system(9, 3, dtype)
    result, x = target.solve(A * scale**of_A, b * scale**of_b, method=method)
    assert_solves(result, x * scale ** (of_A - of_b), nearest_solution(A, b))


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_sparse_rows_whose_squares_leave_the_range(sparse_target, method, scale):
    A, b = sparse_system(40, 4)
    assert_solves(*sparse_target.solve(A * scale, b * scale, method=method), nearest_solution(A, b))


@pytest.mark.parametrize("engine", ["numba", "portable"])
def test_drift_is_refreshed_away_on_coherent_rows_in_single_precision(engine, rng):
    A = kx.gallery.coherent(300, 40, 0.9).astype(np.float32)
    b = A @ rng.standard_normal(40).astype(np.float32)
    result = kx.solve(A, b, method="gmirk", engine=engine, rng=0, rtol=1e-5)
    assert np.linalg.norm(A.astype(float) @ result.x - b) <= 1.05e-5 * np.linalg.norm(b)


@pytest.mark.parametrize("engine", ["numba", "portable"])
@pytest.mark.parametrize("shape", [(200, 80), (80, 200), (90, 90)])
@pytest.mark.parametrize("condition", [1e4, 1e8])
def test_auto_solves_ill_conditioned_rank_deficient_systems(engine, shape, condition, rng):
    left, right = (np.linalg.qr(rng.standard_normal((side, 70)))[0] for side in shape)
    A = (left * np.geomspace(1, 1 / condition, 70)) @ right.T
    result = kx.solve(A, A @ rng.standard_normal(shape[1]), engine=engine)
    assert distance(right @ (right.T @ result.x), result.x) < 1e-6


def test_auto_moves_on_when_its_first_block_cannot_finish(rng):
    """Copies of a few rows fill each block, so that one block never pins x down."""
    A = np.repeat(np.diag(np.geomspace(1, 100, 30)) + 0.1, 100, axis=0)
    x = rng.standard_normal(30)
    assert_solves(result := kx.solve(A, A @ x), result.x, x)
    assert result.iterations < 30


@pytest.mark.parametrize("method", ["auto", "block"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_linear_operators(method, dtype):
    A, b = system(30, 40, dtype, rank=20)
    result = kx.solve(aslinearoperator(A), b, method=method)
    assert_solves(result, result.x, nearest_solution(A, b))
    assert result.x.dtype == dtype


def test_an_operator_that_reuses_its_buffers(target):
    A, b = system(12, 5)
    on_device, transposed = target.put(A), target.put(A.T)

    class Operator:
        shape, dtype = A.shape, A.dtype
        out = target.put(np.zeros(12)) * 1

        def matvec(self, x):
            self.out[...] = on_device @ x
            x *= 0
            return self.out

        def rmatvec(self, y):
            return transposed @ y

    result = kx.solve(Operator(), target.put(b))
    assert_solves(result, target.to_numpy(result.x), nearest_solution(A, b))


def test_methods_that_need_rows_say_so():
    A, b = system(6, 3)
    for method in ("gmirk", "cyclic", kx.Block(averaged=False)):
        with pytest.raises(ValueError, match="needs the rows of A"):
            kx.solve(aslinearoperator(A), b, method=method)
    with pytest.raises(TypeError, match="rmatvec"):
        kx.solve(LinearOperator(A.shape, matvec=A.__matmul__, dtype=float), b)


@given(
    data=st.data(),
    m=st.integers(1, 7),
    n=st.integers(1, 7),
    method=st.sampled_from([*METHODS, kx.Block(averaged=True)]),
    dtype=st.sampled_from(["float32", "float64"]),
    sparse=st.booleans(),
    consistent=st.booleans(),
)
def test_converged_is_never_wrong(data, m, n, method, dtype, sparse, consistent):
    A = data.draw(arrays(dtype, (m, n), elements=st.integers(-2, 2)))
    b = data.draw(arrays(dtype, n if consistent else m, elements=st.integers(-3, 3)))
    b = A @ b if consistent else b
    result = quietly(kx.solve, scipy.sparse.csr_array(A) if sparse else A, b, method=method, rng=0)
    residual, best = np.linalg.norm(A @ result.x - b), nearest_solution(A, b)
    assert result.residual_norm == pytest.approx(residual, rel=1e-3, abs=1e-5)
    assert result.converged == (np.linalg.norm(A @ best - b) < 1e-5), result.message
    if result.converged:
        assert residual <= (1.01e-4 if is_single(dtype) else 1.01e-8) * np.linalg.norm(b)
        assert_allclose(result.x, best, atol=0.1 if is_single(dtype) else 1e-5)


def test_rounding_cannot_pass_a_huge_x_for_a_solution():
    A, b = np.array([[1, 1], [1, 1 + 3e-13]]), np.array([0.1, 1.0])
    result = quietly(kx.solve, A, b)
    residual = np.linalg.norm(A.astype(np.longdouble) @ result.x - b)
    assert not result.converged or residual <= 1e-8 * np.linalg.norm(b)
    assert kx.solve(np.diag([1, 1e-12]), [1, 1]).x == pytest.approx([1, 1e12])


@pytest.mark.parametrize("method", ["gmirk", "auto"])
@pytest.mark.parametrize(
    "name",
    ["bibd_16_8", "crew1", "WorldCities", "nemsafm", "model1", "ash958", "Franz1", "mk10-b2"],
)
def test_the_paper_s_matrices(matrices, name, method, rng):
    A = kx.load(matrices / f"paper/{name}.mat").astype(float)
    b = A @ rng.standard_normal(A.shape[1])
    result = kx.solve(A, b, method=method, rng=0)
    assert result.engine == "numba"
    assert_solves(result, result.x, nearest_solution(A, b))


def test_auto_is_not_led_astray_by_noise_on_short_rows(rng):
    """Scaled to unit length, these rows and their noise would swamp the others."""
    A = system(40, 30, rank=20)[0] * np.geomspace(1, 1e-9, 40)[:, None]
    b = A @ rng.standard_normal(30)
    b += 5e-10 * np.linalg.norm(b) * rng.standard_normal(40)
    assert distance(A @ kx.solve(A, b).x, b) <= 1e-8
