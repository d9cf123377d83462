"""The one gate for arrays: library, device, dtype, shape and finiteness."""

import contextlib
import functools
import importlib
import itertools
import math
import numbers
import os
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import array_api_compat
import numpy as np

from ..._arrays import Array, Host
from ..._arrays.backend import REAL_PART, Backend, locate, make_backend
from ..._arrays.shared_sparse import SparseParts, TorchCsr, is_sparse_in_jax
from ..._arrays.sharing import is_traced, library_of, plain
from ..._files.stored import StoredCsr
from ..._matrices.sparse import check_indices
from ..._result import warn_caller

Kind = Literal["dense", "sparse", "operator", "stored", "dask", "parts"]


def _is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def _is_labelled(value: Any) -> bool:
    return _is_instance(value, "pandas", "DataFrame") or _is_instance(value, "pandas", "Series")


def _types(frame: Any) -> list[Any]:
    return list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]


def warn_of_shuffled_labels(A: Any, by_row: dict[str, Any], by_column: dict[str, Any]) -> None:
    """Entries are matched by position, which is seldom meant where only their order differs."""
    for axis, named in (("index", by_row), ("columns", by_column)):
        labels = {name: value.index for name, value in named.items() if _is_labelled(value)}
        if _is_labelled(A) and A.ndim == 2:
            labels = {"A": getattr(A, axis)} | labels
        for (first, ours), (name, theirs) in itertools.combinations(labels.items(), 2):
            if not ours.equals(theirs) and Counter(ours) == Counter(theirs):
                order = f"{first}.{axis if first == 'A' else 'index'}"
                warn_caller(
                    f"the index of {name} has the labels of {order} in another order, and entries "
                    f"are matched by position: pass {name}.loc[{order}] to match them by label, "
                    f"or {name}.to_numpy() if position is meant"
                )
                return


def _is_sparse(value: Any) -> bool:
    for name in ("scipy.sparse", "cupyx.scipy.sparse"):
        if name in sys.modules and sys.modules[name].issparse(value):
            return True
    return False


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
            return isinstance(self.value, StoredCsr) or _is_sparse(self.value)
        return self.kind == "sparse"


class Parts:
    """What the gate reads of a vstack."""

    shape: tuple[int, int]
    dtype: np.dtype
    _home: tuple[Any, Any] | None
    _parts: tuple[Any, ...]


def _from_python(name: str, value: Any) -> Host:
    if value is None or isinstance(value, str | bytes | os.PathLike):
        hint = "" if value is None else ": read a file with kx.load"
        raise TypeError(f"{name} must be an array, got {value!r}{hint}")
    if callable(value):
        raise TypeError(
            f"{name} must be an array or an operator, got a function: pass "
            "scipy.sparse.linalg.LinearOperator((m, n), matvec=function, rmatvec=its_adjoint)"
        )
    if _is_labelled(value):
        return _from_frame(name, value)
    first = value[0] if isinstance(value, list | tuple) and value else None
    if _is_sparse(first) or callable(first) or hasattr(first, "matvec"):
        raise TypeError(
            f"{name} must be one matrix or a dense stack, got a list of {type(first).__name__}: "
            "kx.vstack sets such parts one above the other"
        )
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    return _from_objects(name, array) if array.dtype == object else array


def _from_objects(name: str, array: Host, titles: Any = None) -> Host:
    """Frames with columns of several types give arrays of Python objects."""
    kinds = {*map(type, array.flat)}
    if wrong := {kind for kind in kinds if not issubclass(kind, numbers.Number | np.bool_)}:
        place = next(place for place, item in np.ndenumerate(array) if type(item) in wrong)
        where = f" in column {titles[place[1]]!r}" if titles is not None and array.ndim == 2 else ""
        where += f" at index {', '.join(map(str, place))}" * bool(place)
        raise TypeError(
            f"{name} must hold numbers, got {array[place]!r:.40}{where} (dtype object): "
            "drop or fill missing values, and encode text with pandas.get_dummies"
        )
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(complex if is_complex else float)


def _from_frame(name: str, frame: Any) -> Host:
    """Without the detour through objects, where every column holds numbers and none is missing."""
    types = _types(frame)
    if all(kind.kind in "biuf" for kind in types) and not frame.isna().any(axis=None):
        is_single = all(str(kind).lower() in ("float32", "bool", "boolean") for kind in types)
        has_floats = any(kind.kind == "f" for kind in types)
        return frame.to_numpy("float32" if is_single and has_floats else "float64")
    array = np.asarray(frame)
    return (
        _from_objects(name, array, getattr(frame, "columns", None))
        if array.dtype == object
        else array
    )


def _from_pydata(name: str, array: Any) -> Any:
    if array.ndim != 2:
        return array.todense()
    if array.fill_value != 0:
        raise ValueError(f"sparse {name} must have the fill value 0, got {array.fill_value}")
    return array.asformat("coo").to_scipy_sparse()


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


def inspect(name: str, value: Any) -> Operand:
    kind: Kind = "dense"
    home = None
    if isinstance(value, np.ndarray):
        if type(value) is not np.ndarray and np.ma.is_masked(value):
            place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(value))[0]))
            raise ValueError(
                f"{name} has masked entries, the first at index {place}: fill them, or leave out "
                "their rows"
            )
        kind = "stored" if isinstance(value, np.memmap) and value.ndim == 2 else "dense"
        value, home = np.asarray(value), (np, "cpu")
        if value.dtype == object:
            value = _from_objects(name, value)
    elif library_of(value) or is_sparse_in_jax(value) or isinstance(value, SparseParts):
        return _inspect_tensor(name, value)
    elif _is_instance(value, "sparse", "SparseArray"):
        return inspect(name, _from_pydata(name, value))
    elif _is_sparse(value):
        kind = "sparse"
        home = (np, "cpu") if type(value).__module__.startswith("scipy") else locate(value.data)
    elif _is_instance(value, "dask.array", "Array"):
        if np.isnan(value.shape).any():
            raise ValueError(
                f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes()"
            )
        kind, home = "dask", (np, "cpu")
    elif _is_instance(value, "h5py", "Dataset") or isinstance(value, StoredCsr):
        kind, home = "stored", (np, "cpu")
    elif isinstance(value, Parts):
        kind, home = "parts", value._home
    elif hasattr(value, "matvec") and hasattr(value, "shape"):
        if not hasattr(value, "rmatvec"):
            raise TypeError(f"{name} must define rmatvec, the product with its adjoint")
        kind = "operator"
    elif not np.isscalar(value) and array_api_compat.is_array_api_obj(value):
        home = locate(value)
    else:
        value = _from_python(name, value)
    dtype = getattr(value, "dtype", None)
    if kind == "operator" and dtype is not None:
        with contextlib.suppress(TypeError):
            dtype = np.dtype(dtype)
    if not isinstance(dtype, np.dtype | None):
        dtype = str(dtype)  # Some libraries warn when their dtypes meet NumPy's in a cache.
    working = working_dtype(name, "float64" if dtype is None else dtype)
    return Operand(name, value, kind, working, home, tuple(value.shape))


def inspect_matrix(value: Any, name: str = "A") -> Operand:
    matrix = inspect(name, value)
    shape = matrix.shape
    if len(shape) != 2 and not (len(shape) == 3 and matrix.kind in ("dense", "dask")):
        raise ValueError(f"{name} must have shape (m, n), or (B, m, n) if dense, got shape {shape}")
    if 0 in shape:
        raise ValueError(f"{name} must not be empty, got shape {shape}")
    return matrix


def inspect_vector(name: str, value: Any, keep_dask: bool = False) -> Operand:
    vector = inspect(name, value)
    if vector.kind in ("operator", "parts"):
        raise TypeError(f"{name} must be an array, got {type(value).__name__}")
    if vector.is_sparse:
        xp, device = vector.home or (np, "cpu")
        with make_backend(xp, device, vector.dtype).scope():  # CuPy would take the current device.
            return inspect(name, value.toarray())
    if vector.kind == "stored" or (vector.kind == "dask" and not keep_dask):
        return inspect(name, np.asarray(value))
    return vector


def _missing_as_nan(b: Any) -> Any:
    if isinstance(b, np.ma.MaskedArray) and b.dtype.kind in "biufc":
        return np.ma.filled(b.astype(working_dtype("b", b.dtype)), np.nan)
    if _is_labelled(b) and all(kind.kind in "biuf" for kind in _types(b)):
        is_single = all(str(kind).lower() == "float32" for kind in _types(b))
        if b.isna().any(axis=None):
            return b.to_numpy("float32" if is_single else "float64", na_value=np.nan)
    return b


def inspect_side(b: Any, matrix: Operand, has_weights: bool = False) -> Operand:
    """b, where one row of length m counts as a vector, since MATLAB files hold them so."""
    if type(b) is np.ndarray:
        side = inspect("b", b)
    else:
        b = _missing_as_nan(b) if has_weights or _is_labelled(b) else b
        side = inspect_vector("b", b, keep_dask=matrix.kind == "dask")
    if len(matrix.shape) == 2 and side.shape == (1, matrix.shape[0]) and matrix.shape[0] > 1:
        return side._replace(value=side.value[0, :], shape=side.shape[1:])
    return side


def _describe(home: tuple[Any, Any]) -> str:
    return f"a {home[0].__name__.removeprefix('array_api_compat.')} array on {home[1]}"


def common_home(operands: list[Operand]) -> tuple[Any, Any]:
    """The one namespace and device of all operands. Nothing is moved behind the user's back."""
    first_name, first = "", None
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
    raise ValueError(f"{name} must be finite, got NaN, infinity or a norm that overflows{where}")
