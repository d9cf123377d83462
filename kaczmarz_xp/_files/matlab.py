"""MATLAB v4 to v7, through SciPy. Version 7.3 is HDF5."""

import struct
import warnings
import zlib
from typing import Any

import numpy as np

from .common import Contents, Entry, Hints, checked_sparse
from .sources import Source, require_expansion

_HEADER_BYTES = 128
_COMPRESSED = 15


def _check_lengths(source: Source) -> None:
    """Walk the variables of a v5 file by their lengths, before any is allocated."""
    size, position, expanded = source.size(), _HEADER_BYTES, 0
    with source.open() as stream:
        tag = struct.Struct(">II" if stream.read(_HEADER_BYTES).endswith(b"MI") else "<II")
        while position + tag.size <= size:
            stream.seek(position)
            kind, length = tag.unpack(stream.read(tag.size))
            position += tag.size + length
            if position <= size and kind == _COMPRESSED:
                opening = zlib.decompressobj().decompress(stream.read(min(length, 4096)), tag.size)
                expanded += tag.unpack(opening)[1]
                require_expansion(expanded, source)
    if position != size:
        raise ValueError(f"it is cut short: it has {size} bytes and ends within a variable")


def object_of_class(kind: str) -> str:
    way = {"table": "table2array", "timetable": "table2array", "cell": "cell2mat"}.get(
        kind, "double"
    )
    return f"a MATLAB {kind or 'object'}: save it as a plain array, such as {way}(...) gives"


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _collect(name: str, value: Any, stored: Any, contents: Contents) -> None:
    """`value` has the type that MATLAB gives it, and `stored` any imaginary part."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        facts = dict(zip(value.dtype.names or (), value.flat[0], strict=True))
        name = _text(facts["s0"]) if name == "None" else name
        kind = _text(facts.get("s2", facts.get("_Class", "")))
        contents[name] = Entry.refused(name, object_of_class(kind))
    elif isinstance(value, MatlabObject | MatlabFunction):
        contents[name] = Entry.refused(name, object_of_class(getattr(value, "classname", "")))
    elif hasattr(value, "tocsr"):
        dtype = np.promote_types(stored.dtype, np.float64)  # MATLAB has no other sparse numbers.
        contents[name] = Entry(
            value.shape, lambda: checked_sparse(stored).astype(dtype, copy=False)
        )
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _collect(f"{name}.{field}", value.flat[0][field], stored.flat[0][field], contents)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        is_complex = stored.dtype.kind == "c"
        dtype = np.promote_types(value.dtype, np.complex64) if is_complex else value.dtype
        contents[name] = Entry(value.shape, lambda: np.ascontiguousarray(stored, dtype))
    elif np.asarray(value).dtype.kind not in "SU":
        contents[name] = Entry.refused(name, "cells, structs or objects")
    elif name == "A":
        contents[name] = Entry.refused(name, "text")


def _variables(source: Source, typed: bool) -> tuple[dict[str, Any], bool]:
    """And whether SciPy has dropped an imaginary part to give them their MATLAB types."""
    import scipy.io

    with source.open() as stream, warnings.catch_warnings(record=True) as seen:
        # SciPy warns where it skips a variable or doubts the bytes. It calls all objects None.
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        warnings.simplefilter("always", np.exceptions.ComplexWarning)
        variables = scipy.io.loadmat(stream, spmatrix=False, mat_dtype=typed)
    return variables, any(own.category is np.exceptions.ComplexWarning for own in seen)


def read(source: Source, hints: Hints) -> Contents:
    import scipy.io

    if not (is_version_4 := 0 in source.head(4)):
        _check_lengths(source)
    else:
        with source.open() as stream:
            for name, shape, kind in scipy.io.whosmat(stream):
                if kind != "sparse" and np.prod(shape, dtype=float) > source.size():
                    raise ValueError(f"it is cut short: it cannot hold {name} of shape {shape}")
    variables, has_complex = _variables(source, typed=True)
    stored = _variables(source, typed=False)[0] if has_complex else variables
    contents: Contents = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            is_narrowed = is_version_4 and value.dtype.kind in "iu"
            _collect(name, value.astype(float) if is_narrowed else value, stored[name], contents)
    return contents
