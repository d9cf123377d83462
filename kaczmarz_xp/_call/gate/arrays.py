"""The one gate for arrays: library, device, dtype, shape and finiteness."""

import contextlib
import functools
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import array_api_compat
import numpy as np

from ..._arrays import Array, Host
from ..._arrays.backend import REAL_PART, Backend, locate, make_backend
from ..._arrays.shared_sparse import SparseParts, TorchCsr, is_sparse_in_jax
from ..._arrays.sharing import is_traced, library_of, plain
from ..._files.mapped import StoredDense, is_our_map
from ..._files.stored import StoredCsr
from ..._matrices.sparse import check_indices
from ..._runtime.optional import is_instance
from . import conversion
from .on_disk import Sliceable, from_sliceable, is_sliceable

Kind = Literal["dense", "sparse", "operator", "stored", "dask", "parts"]


@functools.cache
def working_dtype(name: str, dtype: Any) -> str:
    text = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if text in REAL_PART:
        return text
    if text in ("float16", "bfloat16"):
        return "float32"
    if text.startswith(("int", "uint", "bool")):
        return "float64"
    raise TypeError(
        f"{name} must hold integers, or real or complex numbers in single or double "
        f"precision, got dtype {dtype}"
    )


@functools.cache
def common_dtype(*names: str) -> str:
    return np.result_type(*names).name


class Operand(NamedTuple):
    """An argument as it came, with what kind of thing it is and where it lives."""

    name: str
    value: Any
    kind: Kind
    dtype: str
    home: tuple[Any, Any] | None
    """Namespace and device; None for lists, and for operators that do not tell."""
    shape: tuple[int, ...]

    @property
    def is_sparse(self) -> bool:
        """In memory or on disk."""
        if self.kind == "stored":
            return isinstance(self.value, StoredCsr) or conversion.is_sparse(self.value)
        return self.kind == "sparse"


class Parts:
    """What the gate reads of a vstack."""

    shape: tuple[int, int]
    dtype: np.dtype
    _home: tuple[Any, Any] | None
    _parts: tuple[Any, ...]
    _labelled_axes: list[Any]


def _inspect_tensor(name: str, value: Any) -> Operand:
    """Of PyTorch or JAX. It stays in its graph or trace until `to_backend` takes its entries."""
    is_matrix = name in ("A", "L", "preconditioner")
    if is_sparse_in_jax(value):
        value = SparseParts.of_jax(name, value) if is_matrix else value.todense()
    elif library_of(value) == "torch" and value.layout != sys.modules["torch"].strided:
        value = SparseParts.of_tensor(name, value) if is_matrix else value.to_dense()
    array = value.parts[0] if (is_sparse := isinstance(value, SparseParts)) else value
    if (library := library_of(array)) == "jax":
        device = None if is_traced(array) else array.device
        if isinstance(device, sys.modules["jax"].sharding.Sharding):
            raise ValueError(
                f"{name} is sharded over {len(array.devices())} devices, and a solve runs on one: "
                f"pass jax.device_put({name}, jax.devices()[0])"
            )
        home = sys.modules["jax.numpy"], device
    else:
        home = (_torch_namespace(), array.device) if library else locate(array)
    kind: Kind = "sparse" if is_sparse else "dense"
    return Operand(name, value, kind, working_dtype(name, array.dtype), home, tuple(value.shape))


@functools.cache
def _torch_namespace() -> Any:
    return importlib.import_module("array_api_compat.torch")


def _from_numpy(name: str, array: Any) -> Any:
    """A matrix on disk stays there."""
    if array.base is not None and is_our_map(array):
        return StoredDense(array) if array.ndim == 2 else np.asarray(StoredDense(array))
    if type(array) is not np.ndarray:
        conversion.require_unmasked(name, array)
        if not (isinstance(array, np.memmap) and array.ndim == 2):
            array = np.asarray(array)
    return conversion.from_objects(name, array) if array.dtype == object else array


def inspect(name: str, value: Any) -> Operand:
    kind: Kind = "dense"
    home = None
    if isinstance(value, np.ndarray):
        value, home = _from_numpy(name, value), (np, "cpu")
        kind = "stored" if isinstance(value, np.memmap | StoredDense) else "dense"
    elif library_of(value) or is_sparse_in_jax(value) or isinstance(value, SparseParts):
        return _inspect_tensor(name, value)
    elif is_instance(value, "sparse", "SparseArray"):
        return inspect(name, conversion.from_pydata(name, value))
    elif conversion.is_sparse(value):
        kind = "sparse"
        home = (np, "cpu") if type(value).__module__.startswith("scipy") else locate(value.data)
    elif is_instance(value, "dask.array", "Array"):
        if np.isnan(value.shape).any():
            raise ValueError(
                f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes()"
            )
        kind, home = "dask", (np, "cpu")
    elif is_instance(value, "h5py", "Dataset") or isinstance(value, StoredCsr | Sliceable):
        kind, home = "stored", (np, "cpu")
    elif is_instance(value, "xarray", "DataArray") and value.chunks is not None:
        return inspect(name, value.data)
    elif isinstance(value, Parts):
        kind, home = "parts", value._home
    elif hasattr(value, "matvec") and hasattr(value, "shape"):
        kind = "operator"
    elif not np.isscalar(value) and array_api_compat.is_array_api_obj(value):
        home = locate(value)
    elif is_sliceable(value):
        return inspect(name, from_sliceable(name, value))
    elif conversion.has_sparse_columns(value):
        return inspect(name, conversion.from_sparse_frame(value))
    else:
        value = conversion.from_python(name, value)
    dtype = getattr(value, "dtype", None)
    if kind == "operator" and dtype is not None:
        with contextlib.suppress(TypeError):
            dtype = np.dtype(dtype)
    if not isinstance(dtype, np.dtype | None):
        dtype = str(dtype)  # Some libraries warn when their dtypes meet NumPy's in a cache.
    working = working_dtype(name, "float64" if dtype is None else dtype)
    return Operand(name, value, kind, working, home, tuple(value.shape))


def inspect_matrix(value: Any, name: str = "A", any_batch: bool = False) -> Operand:
    matrix = inspect(name, value)
    is_batch = any_batch and matrix.kind == "dense" and len(matrix.shape) > 2
    if not ((is_batch or len(matrix.shape) == 2) and all(matrix.shape[-2:])):
        require_matrix_or_stack(matrix)
    return matrix


def require_matrix_or_stack(matrix: Operand) -> None:
    name, shape = matrix.name, matrix.shape
    if len(shape) != 2 and not (len(shape) == 3 and matrix.kind in ("dense", "dask")):
        raise ValueError(f"{name} must have shape (m, n), or (B, m, n) if dense, got shape {shape}")
    if 0 in shape:
        raise ValueError(f"{name} must not be empty, got shape {shape}")


def inspect_vector(name: str, value: Any, keep_dask: bool = False) -> Operand:
    vector = inspect(name, value)
    if vector.kind in ("operator", "parts"):
        raise TypeError(f"{name} must be an array, got {type(value).__name__}")
    if vector.is_sparse:
        xp, device = vector.home or (np, "cpu")
        with make_backend(xp, device, vector.dtype).scope():  # CuPy would take the current device.
            return inspect(name, value.toarray())
    if vector.kind == "stored":
        return inspect(name, np.asarray(vector.value))
    if vector.kind == "dask" and not keep_dask:
        return inspect_vector(name, value.compute())
    return vector


def inspect_side(b: Any, matrix: Operand, has_weights: bool = False) -> Operand:
    """b, where one row of length m counts as a vector, since MATLAB files hold them so."""
    if type(b) is np.ndarray and b.base is None:
        side = inspect("b", b)
    else:
        if matrix.kind != "dask" and is_instance(b, "dask.array", "Array"):
            b = b.compute()
        b = conversion.missing_as_nan(b) if has_weights or conversion.is_frame(b) else b
        side = inspect_vector("b", b, keep_dask=matrix.kind == "dask")
    if len(matrix.shape) == 2 and side.shape == (1, matrix.shape[0]) and matrix.shape[0] > 1:
        return side._replace(value=side.value[0, :], shape=side.shape[1:])
    return side


def _describe(home: tuple[Any, Any]) -> str:
    return f"a {home[0].__name__.removeprefix('array_api_compat.')} array on {home[1]}"


def common_home(operands: list[Operand]) -> tuple[Any, Any]:
    """The one namespace and device of all operands. Nothing is moved behind the user's back.

    Only JAX takes NumPy's arrays as its own constants, and so they serve beside its arrays here.
    """
    first_name, first = "", None
    if "jax.numpy" in sys.modules:
        jnp = sys.modules["jax.numpy"]
        if any(own.home and own.home[0] is jnp for own in operands):
            operands = [
                own
                for own in operands
                if not isinstance(own.value, np.ndarray) or own.kind != "dense"
            ]
    for operand in operands:
        name, home = operand.name, operand.home
        if first is None:
            first_name, first = name, home
        elif home is not None and (home[0] is not first[0] or home[1] != first[1]):
            fault = ValueError if home[0] is first[0] else TypeError
            raise fault(
                f"{first_name} and {name} must come from one library and one device, "
                f"got {_describe(first)} and {_describe(home)}"
            )
    return first or (np, "cpu")


def to_backend(backend: Backend, value: Any, dtype: Any = None) -> Array:
    dtype = backend.dtype if dtype is None else dtype
    if backend.caller:
        value = backend.caller.borrow(value)
    elif backend.is_torch and library_of(value):
        value = plain(value)
    if isinstance(value, np.ndarray):
        if backend.is_numpy:
            return backend.xp.asarray(value, dtype)
        if not backend.is_cupy:
            value = value.astype(backend.dtype_name if dtype == backend.dtype else np.float64)
        return backend.from_host(value, dtype)
    return backend.xp.astype(value, dtype, copy=False)


def to_csr(value: Any, dtype: str) -> Any:
    """CSR of the given dtype. SciPy's own `astype` would sum duplicates in the user's matrix."""
    if isinstance(value, TorchCsr):
        return value.astype(dtype)
    if value.format == "csr" and value.data.dtype == np.dtype(dtype):
        return value
    if value.format == "coo":
        entries = value.data.astype(dtype), (value.row.copy(), value.col.copy())
        return type(value)(entries, shape=value.shape).tocsr()
    if value.format == "csc":
        check_indices(value)
    elif value.format != "csr":
        value = value.tocsr()
    if value.dtype != dtype:
        parts = value.data.astype(dtype), value.indices, value.indptr
        value = type(value)(parts, shape=value.shape)
    return value.tocsr()


def require_finite(name: str, norms: Host, find: Callable[[], str | None] = lambda: None) -> None:
    """`find` gives the place of the first NaN or infinity, if it can."""
    if math.isfinite(norms[0]) if len(norms) == 1 else np.isfinite(norms).all():
        return
    if place := find():
        advice = ": to leave a missing value out, give lstsq a weight of 0 for it" * (name == "b")
        raise ValueError(f"{name} must be finite, got NaN or infinity {place}{advice}")
    where = f" in system {np.argmin(np.isfinite(norms))}" if len(norms) > 1 else ""
    raise ValueError(
        f"{name} must be finite, got NaN, infinity, a masked entry or a norm that overflows{where}"
    )
