"""Lists, frames and masked arrays become plain arrays, or are refused."""

import numbers
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Host
from ..._runtime.optional import is_instance
from .units import require_one_unit


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series")


def _types(frame: Any) -> list[Any]:
    return list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]


def is_sparse(value: Any) -> bool:
    for name in ("scipy.sparse", "cupyx.scipy.sparse"):
        if name in sys.modules and sys.modules[name].issparse(value):
            return True
    return False


def from_python(name: str, value: Any) -> Host:
    if value is None or isinstance(value, str | bytes | os.PathLike):
        hint = "" if value is None else ": read a file with kx.load"
        raise TypeError(f"{name} must be an array, got {value!r}{hint}")
    if callable(value):
        raise TypeError(
            f"{name} must be an array or an operator, got a function: pass "
            "scipy.sparse.linalg.LinearOperator((m, n), matvec=function, rmatvec=its_adjoint)"
        )
    if is_frame(value):
        return _from_frame(name, value)
    first = value[0] if isinstance(value, list | tuple) and value else None
    if is_sparse(first) or callable(first) or hasattr(first, "matvec"):
        raise TypeError(
            f"{name} must be one matrix or a dense stack, got a list of {type(first).__name__}: "
            "kx.vstack sets such parts one above the other"
        )
    items = list(_arrays_within(value))
    require_one_unit([(f"an item of {name}", item) for item in items])
    try:
        array = _with_masks(value) if any(map(np.ma.is_masked, items)) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    require_unmasked(name, array)
    return from_objects(name, array) if array.dtype == object else array


def _arrays_within(value: Any) -> Iterator[Any]:
    """In nested lists."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple) and not {*map(type, value)} <= {float, int, complex}:
        for item in value:
            yield from _arrays_within(item)


def _with_masks(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return np.ma.stack([_with_masks(item) for item in value])
    return np.ma.MaskedArray(np.asarray(value), np.ma.getmaskarray(value))


def require_unmasked(name: str, array: Any) -> None:
    if np.ma.is_masked(array):
        place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(array))[0]))
        raise ValueError(
            f"{name} has masked entries, the first at index {place}: fill them, or leave out "
            "their rows"
        )


def missing_as_nan(b: Any) -> Any:
    """For a b whose weights may leave such entries out."""
    if any(map(np.ma.is_masked, _arrays_within(b))):
        b = _with_masks(b)
        return np.ma.filled(b.astype(float) if b.dtype.kind in "biu" else b, np.nan)
    if is_frame(b) and all(kind.kind in "biuf" for kind in _types(b)):
        is_single = all(str(kind).lower() == "float32" for kind in _types(b))
        if b.isna().any(axis=None):
            return b.to_numpy("float32" if is_single else "float64", na_value=np.nan)
    return b


def from_objects(name: str, array: Host, titles: Any = None) -> Host:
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


def _is_sparse_column(kind: Any) -> bool:
    return (
        is_instance(kind, "pandas", "SparseDtype")
        and isinstance(kind.fill_value, numbers.Number | np.bool_)
        and kind.fill_value == 0
    )


def has_sparse_columns(value: Any) -> bool:
    if not is_instance(value, "pandas", "DataFrame"):
        return False
    types = _types(value)
    return all(kind.kind in "biufc" for kind in types) and any(map(_is_sparse_column, types))


def from_sparse_frame(frame: Any) -> Any:
    import scipy.sparse

    types = [getattr(kind, "subtype", kind) for kind in _types(frame)]
    dtype = "complex128" if any(kind.kind == "c" for kind in types) else _float_type(types)
    rows, values = [], []
    for _, column in frame.items():
        if _is_sparse_column(column.dtype):
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values.astype(dtype))
        else:
            entries = column.to_numpy(dtype, na_value=np.nan)
            rows.append(np.flatnonzero(entries))
            values.append(entries[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows), starts), frame.shape
    )


def _float_type(types: list[Any]) -> str:
    is_single = all(str(kind).lower() in ("float32", "bool", "boolean") for kind in types)
    return "float32" if is_single and any(kind.kind == "f" for kind in types) else "float64"


def _from_frame(name: str, frame: Any) -> Host:
    """Without the detour through objects, where every column holds numbers and none is missing."""
    types = _types(frame)
    if all(kind.kind in "biuf" for kind in types) and not frame.isna().any(axis=None):
        return frame.to_numpy(_float_type(types))
    array = np.asarray(frame)
    return (
        from_objects(name, array, getattr(frame, "columns", None))
        if array.dtype == object
        else array
    )


def from_pydata(name: str, array: Any) -> Any:
    if array.ndim != 2:
        return array.todense()
    if array.fill_value != 0:
        raise ValueError(f"sparse {name} must have the fill value 0, got {array.fill_value}")
    return array.asformat("coo").to_scipy_sparse()
