"""JAX arrays cannot be assigned to, and by default have no 64-bit types."""

import types

import numpy as np
import pytest
from support import METHODS, assert_solves, nearest_solution, system

import kaczmarz_xp as kx

jax = pytest.importorskip("jax", reason="JAX is not installed")
put = jax.numpy.asarray
A, b = system(12, 3, "float32")


def check(result, expected):
    assert isinstance(result.x, jax.Array)
    assert_solves(result, np.asarray(result.x), expected)


def as_operator(matrix):
    products = {"matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__}
    return types.SimpleNamespace(shape=matrix.shape, dtype=matrix.dtype, **products)


@pytest.mark.parametrize("method", [*METHODS, "sirt", kx.SART(3), "quantile"], ids=str)
def test_every_method(method):
    check(kx.solve(put(A), put(b), method=method, rng=0), nearest_solution(A, b))


@pytest.mark.parametrize("method", ["auto", "gmirk", "rk"])
def test_damping(method):
    expected = np.linalg.solve(A.T @ A + np.eye(3), A.T @ b)
    check(kx.lstsq(put(A), put(b), damp=1, method=method, rng=0), expected)


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_an_operator_within_bounds_and_without(call):
    for bounds in (None, (-9, 9)):
        check(call(as_operator(put(A)), put(b), bounds=bounds), nearest_solution(A, b))


def test_integers_are_solved_in_the_widest_type_there_is():
    whole = np.rint(9 * A).astype("int32")
    check(kx.solve(put(whole), put(whole.sum(axis=1))), np.ones(3))
    with jax.enable_x64():
        result = kx.solve(put(whole), put(whole.sum(axis=1)), method="gmirk")
        assert result.x.dtype == "float64"
        check(result, np.ones(3))


def test_a_sparse_array_is_refused_by_name():
    from jax.experimental.sparse import BCOO, BCSR

    for kind in (BCOO, BCSR):
        with pytest.raises(TypeError, match="A is a sparse JAX array"):
            kx.solve(kind.fromdense(put(A)), put(b))


def test_without_double_precision_an_offset_ends_unconverged():
    y = 101325 + np.repeat([0, 5, 2], 8) + np.cos(np.arange(24) ** 2)
    with pytest.warns(kx.ConvergenceWarning):
        kx.lstsq(put(np.eye(24)), put(y), penalty=kx.TV(5, 24), maxiter=40)
