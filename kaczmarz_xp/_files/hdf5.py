"""HDF5, and MATLAB v7.3, which stores its arrays transposed."""

import functools
import math
from typing import Any

import numpy as np

from .._optional import require
from .common import Contents, Entry, Hints, checked_sparse, require_memory, require_sparse_memory
from .sources import Source, require_expansion

_PARTS = ("real", "imag")


def _values(dataset: Any, source: Source) -> Any:
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    require_memory(size, f"{dataset.name} of shape {dataset.shape}")
    require_expansion(size, source)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names == _PARTS else values


def _dense(dataset: Any, source: Source, lazy: bool) -> Any:
    if "MATLAB_class" in dataset.attrs:
        return np.ascontiguousarray(_values(dataset, source).T)
    if lazy and dataset.ndim == 2 and not dataset.dtype.names:
        return dataset
    return _values(dataset, source)


def _sparse(group: Any, names: tuple[str, ...], shape: Any, by_rows: bool, source: Source) -> Any:
    import scipy.sparse

    require_sparse_memory(shape, 0)
    values, indices, starts = (
        _values(group[name], source) if name in group else np.zeros(0) for name in names
    )
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    parts = values, indices.astype(np.int64), starts.astype(np.int64)
    return checked_sparse(kind(parts, shape=shape))


def _sparse_entry(group: Any, source: Source) -> Entry | None:
    attributes = group.attrs
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(group["jc"]) - 1
        return Entry(shape, lambda: _sparse(group, ("data", "ir", "jc"), shape, False, source))
    # The layout of AnnData and its like.
    layout = str(attributes.get("encoding-type", ""))
    if layout in ("csr_matrix", "csc_matrix"):
        sides, names = tuple(map(int, attributes["shape"])), ("data", "indices", "indptr")
        return Entry(sides, lambda: _sparse(group, names, sides, layout == "csr_matrix", source))
    return None


def _is_numeric(dataset: Any) -> bool:
    attributes = dataset.attrs
    if attributes.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in attributes:
        return False
    return bool(dataset.shape) and (dataset.dtype.kind in "biufc" or dataset.dtype.names == _PARTS)


def read(source: Source, hints: Hints) -> Contents:
    h5py = require("h5py", "hdf5", "reading HDF5 and MATLAB v7.3")
    # The file closes with the last reference to one of its datasets.
    root = h5py.File(source.path if source.data is None else source.open(), "r")
    separator = "." if source.head(6) == b"MATLAB" else "/"
    contents: Contents = {}
    sparse_groups: list[str] = []

    def visit(path: str, item: Any) -> None:
        if path.startswith(("#", *sparse_groups)):
            return
        name = path.replace("/", separator)
        if isinstance(item, h5py.Group) and (entry := _sparse_entry(item, source)):
            contents[name] = entry
            sparse_groups.append(path + "/")
        elif isinstance(item, h5py.Dataset) and _is_numeric(item):
            shape = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape
            contents[name] = Entry(shape, functools.partial(_dense, item, source, hints.lazy))

    root.visititems(visit)
    return contents
