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


def _collect(name: str, value: Any, contents: Contents) -> None:
    if hasattr(value, "tocsr"):
        contents[name] = Entry(value.shape, lambda: checked_sparse(value))
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _collect(f"{name}.{field}", value.flat[0][field], contents)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        contents[name] = Entry(value.shape, lambda: np.ascontiguousarray(value))
    elif np.asarray(value).dtype.kind not in "SU":
        contents[name] = Entry.refused(name, "cells, structs or objects")
    elif name == "A":
        contents[name] = Entry.refused(name, "text")


def read(source: Source, hints: Hints) -> Contents:
    import scipy.io

    if 0 not in source.head(4):
        _check_lengths(source)
    else:
        with source.open() as stream:
            for name, shape, kind in scipy.io.whosmat(stream):
                if kind != "sparse" and np.prod(shape, dtype=float) > source.size():
                    raise ValueError(f"it is cut short: it cannot hold {name} of shape {shape}")
    with source.open() as stream, warnings.catch_warnings():
        # SciPy warns where it skips a variable or doubts the bytes.
        warnings.simplefilter("error", UserWarning)
        variables = scipy.io.loadmat(stream, spmatrix=False)
    contents: Contents = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            _collect(name, value, contents)
    return contents
