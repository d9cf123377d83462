"""Operators with matvec alone, arrays that only give slices, and sparse frames."""

import sys
import types

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import optional

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate import arrays


def bare(A):
    return types.SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=lambda x: A @ x)


def of_scipy(A):
    return LinearOperator(A.shape, lambda x: A @ x, dtype=A.dtype)


@pytest.mark.parametrize("wrap", [bare, of_scipy])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_a_hermitian_operator_needs_no_adjoint(wrap, dtype, rng):
    half = rng.standard_normal((30, 60)).view(complex)
    half = (half if dtype == "complex128" else half.real).astype(dtype)
    A, b = half + half.conj().T + 30 * np.eye(30, dtype=dtype), np.ones(30, dtype)
    assert_allclose(kx.solve(wrap(A), b).x, np.linalg.solve(A, b), atol=1e-4)
    fit = kx.lstsq(wrap(A), b, damp=9, preconditioner=wrap(np.eye(30, dtype=dtype))).x
    assert_allclose(fit, np.linalg.solve(A @ A + 81 * np.eye(30), A @ b), atol=1e-4)


@pytest.mark.parametrize("wrap", [bare, of_scipy])
def test_any_other_is_sent_to_gmres(wrap, rng):
    half = rng.standard_normal((30, 30))
    nearly = half + half.T + 1e-5 * half
    for A in (half, half - half.T, nearly, 1j * (half + half.T), half[:, :9]):
        with pytest.raises(TypeError, match=r"rmatvec.*gmres"):
            kx.lstsq(wrap(A), np.ones(30))


class Slices:
    def __init__(self, array):
        self._array, self.shape, self.dtype, self.longest = array, array.shape, array.dtype, 0

    def __getitem__(self, rows):
        assert isinstance(rows, slice)
        self.longest = max(self.longest, len(range(*rows.indices(self.shape[0]))))
        return self._array[rows]


@pytest.mark.parametrize("method", ["auto", "cyclic", kx.GMIRK(candidates=50)])
def test_an_array_of_slices_is_streamed(method, rng):
    A = rng.standard_normal((200_000, 40))
    given = Slices(A)
    result = kx.solve(given, Slices(A.sum(axis=1)), method=method, gram_budget=1 << 20, rng=0)
    assert_allclose(result.x, 1, atol=1e-6)
    assert given.longest < len(A)


def test_its_masks_are_not_dropped():
    A = np.ma.masked_equal(np.arange(12.0).reshape(6, 2), 7)
    with pytest.raises(ValueError, match="masked"):
        kx.lstsq(Slices(A), np.ones(6))


def test_zarr_and_xarray_over_dask(tmp_path, rng):
    zarr, xarray, dask = optional("zarr"), optional("xarray"), optional("dask.array")
    A, b = rng.standard_normal((90, 4)), rng.standard_normal(90)
    stored = zarr.create_array(tmp_path / "A", data=A, chunks=(20, 4))
    labelled = xarray.DataArray(dask.from_array(A, (30, 4)))
    for given, kind in ((stored, "stored"), (labelled, "dask")):
        assert arrays.inspect("A", given).kind == kind
        assert_allclose(kx.lstsq(given, b).x, np.linalg.lstsq(A, b)[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("form", "kind"), [("csr", "stored"), ("csc", "sparse")])
def test_backed_anndata(tmp_path, form, kind, rng, monkeypatch):
    with monkeypatch.context() as patch:  # It would ask more of CuPy than the stand-in has.
        patch.setitem(sys.modules, "cupy", None)
        anndata = optional("anndata")
    A, b = rng.standard_normal((40, 5)), rng.standard_normal(40)
    anndata.AnnData(scipy.sparse.csr_matrix(A).asformat(form)).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert arrays.inspect("A", backed.X).kind == kind
    assert_allclose(kx.lstsq(backed.X, b).x, np.linalg.lstsq(A, b)[0])
    backed.file.close()


def test_a_frame_with_sparse_columns_stays_sparse(rng):
    pandas = optional("pandas")
    frame = pandas.DataFrame({"dose": rng.uniform(size=50), "site": rng.choice([*"abcd"], 50)})
    frame = pandas.get_dummies(frame, sparse=True)
    frame["mostly 1"] = pandas.arrays.SparseArray(1 + (np.arange(50) % 7 == 0), fill_value=1)
    b = rng.standard_normal(50)
    assert arrays.inspect("A", frame).kind == "sparse"
    assert_allclose(kx.lstsq(frame, b).x, np.linalg.lstsq(frame.to_numpy(float), b)[0])


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_an_old_library_is_refused_with_the_version_that_works(monkeypatch, library):
    module = optional(library)
    A = (module if library == "torch" else module.numpy).eye(2)
    monkeypatch.setattr(module, "__version__", "0.4.1")
    with pytest.raises(ImportError, match=r"version \d\.\d+ or later, and this is 0.4.1"):
        kx.solve(A, A[0])
