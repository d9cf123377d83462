"""Ordinary input just works, and bad input gets an error that names it."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_solves, make_target, nearest_solution, optional, quietly, system

import kaczmarz_xp as kx

A = np.array([[100, 3, 0], [1, -120, 4], [0, 7, 90], [5, 0, 60]])
X = np.array([1.0, -2, 3])
B = A @ X
PATHS = pytest.mark.parametrize(
    "keywords",
    [{"method": m, "engine": e} for m in ("gmirk", "mirk", "auto") for e in ("numba", "portable")],
    ids=str,
)


@PATHS
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.int8),
        lambda a: a.astype(">f8"),
        lambda a: np.asfortranarray(a, float),
        lambda a: np.repeat(a * 1.0, 2, axis=1)[:, ::2],
        lambda a: (a * 1.0)[::-1].copy()[::-1],
        lambda a: np.ma.array(a),
        lambda a: scipy.sparse.csr_matrix(a).todense().view(),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_dense_forms(form, keywords):
    x = kx.solve(form(A), np.repeat(B, 2)[::2], x0=[0, 1, 0], **keywords).x
    assert (type(x), x.dtype) == (np.ndarray, np.float64)
    assert_allclose(x, X, atol=1e-6)


@PATHS
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("flavour", ["array", "matrix"])
def test_sparse_formats(layout, flavour, keywords):
    sparse = getattr(scipy.sparse, f"{layout}_{flavour}")(A.astype(np.int8))
    assert_allclose(kx.solve(sparse, B.tolist(), **keywords).x, X, atol=1e-6)


@PATHS
@pytest.mark.parametrize("dtype", [np.int8, np.float64])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_duplicate_and_unsorted_entries_are_summed_in_a_copy(keywords, dtype, index):
    parts = (
        np.array([100, 1, 100, 7, 2], dtype),
        np.array([1, 0, 1, 1, 0], index),
        np.array([0, 3, 5], index),
    )
    csr = scipy.sparse.csr_array(tuple(part.copy() for part in parts), shape=(2, 2))
    coo = scipy.sparse.coo_array((parts[0].copy(), ([0, 0, 0, 1, 1], parts[1].copy())))
    for sparse in (csr, coo):
        assert_allclose(kx.solve(sparse, [201, 9], **keywords).x, [1, 1], atol=1e-5)
        assert_array_equal(sparse.data, parts[0])
    assert_array_equal(csr.indices, parts[1])


@pytest.mark.parametrize(
    ("of_A", "of_b", "expected"),
    [
        ("float32", "float32", "float32"),
        ("float32", "float64", "float64"),
        ("float32", "complex64", "complex64"),
        ("float64", "complex64", "complex128"),
        ("bool", "int16", "float64"),
    ],
)
def test_the_dtype_of_x(target, of_A, of_b, expected):
    result, x = target.solve(np.eye(3).astype(of_A), X.astype(of_b))
    assert result.converged
    assert x.dtype == expected


def test_lists_join_arrays_of_any_library(target):
    result = kx.solve(target.put(A * 1.0), B.tolist(), x0=[1, 1, 1], engine=target.engine)
    assert_allclose(target.to_numpy(result.x), X)


def test_b_may_be_a_row_or_a_column():
    assert kx.solve(A, B[None, :]).x.shape == (3,)
    assert kx.solve(A, B[:, None]).x.shape == (3, 1)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["A", "b", "x0"])
def test_nan_and_infinity(target, name, bad):
    given = {"A": A * 1.0, "b": B.copy(), "x0": X * 0}
    given[name].flat[1] = bad
    with pytest.raises(ValueError, match=f"^{name} must be finite"):
        target.call(kx.solve, **given)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_in_a_sparse_matrix(sparse_target, bad):
    sparse = scipy.sparse.csr_array(A * 1.0)
    sparse.data[2] = bad
    with pytest.raises(ValueError, match=r"^A must be finite"):
        sparse_target.call(kx.solve, sparse, B)


@pytest.mark.parametrize("engine", ["numba", "portable"])
@pytest.mark.parametrize(("part", "value"), [("indices", 3), ("indices", -1), ("indptr", 99)])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_indices_out_of_range(engine, part, value, layout):
    sparse = scipy.sparse.csr_array(A[:3] * 1.0).asformat(layout)
    getattr(sparse, part)[1] = value
    with pytest.raises(ValueError, match="indices that do not fit"):
        kx.solve(sparse, B[:3], engine=engine)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"b": B[:3]}, ValueError, r"b must have shape \(4,\) or \(4, k\).*\(4, 3\), got \(3,\)"),
        ({"b": 1.0}, ValueError, "b must have shape"),
        ({"b": None}, TypeError, "b must be an array"),
        ({"A": A[0]}, ValueError, r"A must have shape.*\(3,\)"),
        ({"A": np.ones((2, 5, 3))}, ValueError, r"b must have shape \(2, 5\)"),
        ({"A": np.ones((4, 0))}, ValueError, "A must not be empty"),
        ({"A": [[1, 2], [3]]}, ValueError, "A must be a rectangular"),
        ({"A": [["a"]]}, TypeError, "A must hold"),
        ({"A": np.where(A, A, None)}, TypeError, "A must hold"),
        ({"A": "A.mtx"}, TypeError, "kx.load"),
        ({"A": np.ma.masked_equal(A, 0)}, ValueError, "masked"),
        ({"x0": B}, ValueError, r"x0 must have shape \(3,\), got \(4,\)"),
        ({"method": "gmrk"}, ValueError, "method must be one of auto, gmirk.*'gmrk'"),
        ({"method": kx.GMIRK}, TypeError, "method must be a name or an object"),
        ({"method": kx.Cyclic(order=[4])}, ValueError, "order must hold row indices below 4"),
        ({"method": kx.RK(sampling=[1, 2])}, ValueError, "one weight for each of 4 rows"),
        ({"method": kx.GMIRK(sampling=lambda r: -r)}, ValueError, "sampling must return"),
        ({"method": kx.GMIRK(sampling=lambda r: r[:2])}, ValueError, "sampling must return"),
        ({"method": kx.GMIRK(sampling=abs), "engine": "numba"}, ValueError, "has no kernel"),
        ({"engine": "fast"}, ValueError, "engine must be one of"),
        ({"engine": "cuda"}, ValueError, "needs CuPy input"),
        ({"device": "gpu"}, ValueError, "device must be"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"rtol": np.nan}, ValueError, "rtol must be"),
        ({"atol": "0"}, TypeError, "atol must be"),
        ({"maxiter": 1.5}, ValueError, "maxiter must be"),
        ({"timeout": -1}, ValueError, "timeout must be"),
        ({"gram_budget": -1}, ValueError, "gram_budget must be"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"rng": -1}, ValueError, "rng must be"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"bounds": (1, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": (np.nan, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": 0}, ValueError, "bounds must be a pair"),
        ({"bounds": ([0, 0], 1)}, ValueError, r"bounds \(lower\) must have shape"),
        ({"bounds": (0, 1), "b": 1j * B}, TypeError, "bounds need a real system"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        kx.solve(**{"A": A, "b": B} | changes)


def test_iterates_and_solver_refuse_at_once():
    with pytest.raises(ValueError, match="b must have shape"):
        kx.iterates(A, X)
    with pytest.raises(ValueError, match="A must be finite"):
        kx.Solver(A * np.nan)
    with pytest.raises(TypeError, match="only lstsq"):
        kx.Solver(A).solve(B, damp=1)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (kx.GMIRK, {"theta": 1.1}),
        (kx.GRK, {"sampling": "best"}),
        (kx.Motzkin, {"relaxation": 2}),
        (kx.RK, {"sampling": [0, 0]}),
        (kx.Cyclic, {"order": [0.5]}),
        (kx.Block, {"size": 0}),
        (kx.Quantile, {"quantile": 1}),
    ],
)
def test_settings_are_checked_when_made_and_frozen(kind, settings):
    ((name, value),) = settings.items()
    with pytest.raises(ValueError, match=f"^{name} must be"):
        kind(**settings)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(kind(), name, value)


def test_two_libraries_or_devices():
    xp = optional("array_api_strict")

    strict = make_target("strict")
    with pytest.raises(TypeError, match=r"A and b must come from one library.*numpy"):
        kx.solve(strict.put(A), B)
    with pytest.raises(ValueError, match=r"A and x0 must come from one.*device1"):
        kx.solve(strict.put(A), strict.put(B), x0=xp.asarray(X))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("method", ["gmirk", "rk", "auto"])
def test_memory_is_vectors_plus_the_budget(method, order, rng):
    big = np.asarray(rng.standard_normal((60_000, 200)), order=order)
    budget, b = 4 << 20, big @ np.ones(200)
    quietly(kx.solve, big, b, method=method, maxiter=2)
    tracemalloc.start()
    quietly(kx.solve, big, b, method=method, maxiter=30, gram_budget=budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget + 20 * 8 * sum(big.shape)


def test_a_large_wide_system_factors_on_threads():
    wide, b = system(1250, 1300)
    assert kx.solve(wide, b, method="block").iterations == 1


def test_frames_with_dummies_and_nullable_columns():
    pandas = optional("pandas")
    frame = pandas.DataFrame({"size": [1.5, 2, 4, 3], "kind": list("abab"), "count": [3, 1, 2, 7]})
    dummies = pandas.get_dummies(frame)
    expected = np.array([1.0, -2, 3, 0.5])
    b = pandas.Series(dummies.to_numpy(float) @ expected)
    for A in (dummies, dummies.convert_dtypes(), dummies.to_numpy()):
        np.testing.assert_allclose(kx.lstsq(A, b.convert_dtypes()).x, expected)
    with pytest.raises(TypeError, match=r"'a' in column 'kind'.*get_dummies"):
        kx.lstsq(frame, b)
    holed = dummies.convert_dtypes()
    holed.loc[2, "count"] = pandas.NA
    with pytest.raises(TypeError, match="<NA> in column 'count'"):
        kx.lstsq(holed, b)


@pytest.mark.parametrize("dtype", [np.longlong, np.ulonglong, np.intc, np.byte, ">f8"])
def test_every_name_of_an_integer_type(dtype):
    np.testing.assert_allclose(kx.solve(np.eye(2).astype(dtype), np.array([1, 2], dtype)).x, [1, 2])


def test_arrays_without_axes_serve_as_numbers():
    (A, b), zero_d = system(9, 3), np.array
    numbers = {
        "damp": 0.5,
        "rtol": 1e-6,
        "maxiter": 9999,
        "timeout": 60,
        "rng": 1,
        "gram_budget": 9999,
    }
    plain = kx.lstsq(A, b, method=kx.GMIRK(theta=0.7), **numbers)
    wrapped = {name: zero_d(value) for name, value in numbers.items()}
    assert (kx.lstsq(A, b, method=kx.GMIRK(theta=zero_d(0.7)), **wrapped).x == plain.x).all()
    assert kx.L1(zero_d(2)).weight == 2


def test_pydata_sparse_arrays():
    pydata = optional("sparse")
    A, b = system(9, 3)
    for form in (pydata.COO, pydata.GCXS, pydata.DOK):
        assert_solves(result := kx.solve(form(A), pydata.COO(b)), result.x, nearest_solution(A, b))
    with pytest.raises(ValueError, match="fill value"):
        kx.solve(pydata.COO(A) + 1, b)


def test_what_to_pass_for_a_function():
    A, b = system(9, 3)
    with pytest.raises(TypeError, match="LinearOperator"):
        kx.solve(lambda x: A @ x, b)
