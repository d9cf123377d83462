"""HDF5, and MATLAB v7.3, which stores its arrays transposed."""

import functools
import math
import re
from typing import Any

import numpy as np

from .._runtime.optional import require
from . import netcdf
from .common import Contents, Entry, Hints, checked_sparse, require_memory, require_sparse_memory
from .matlab import object_of_class
from .netcdf import text_of
from .sources import Source, require_expansion
from .stored import StoredCsr, StoredVector

_PARTS = ("real", "imag")
_MATLAB_PLAIN = re.compile(r"double|single|u?int(8|16|32|64)|logical|char|struct|")
_FOREIGN_MARKS = {
    "pandas_type": "a frame of pandas: convert it with pandas.read_hdf(path, key).to_csv(...)",
    "OCTAVE_NEW_FORMAT": "a variable in Octave's HDF5 layout: save it with -v7",
    "rhdf5-NA.OK": "an array from R, which stores by columns: save it with write.csv",
}
_FOREIGN_ENCODINGS = "categorical", "nullable-integer", "nullable-boolean", "awkward-array"
"""Of AnnData."""
_PACKED = "its attributes scale it or mark gaps. Save the plain numbers"
_BY_COLUMNS = "it is stored by columns. Save it by rows, or in CSR form"


def _values(dataset: Any, source: Source) -> Any:
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    require_memory(size, f"{dataset.name} of shape {dataset.shape}")
    require_expansion(size, source)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names == _PARTS else values


def _left_in_file(dataset: Any, source: Source) -> Any:
    from .hdf5_dataset import NamedDataset

    return NamedDataset(dataset) if source.data is None else dataset


def _dense(dataset: Any, source: Source, lazy: bool) -> Any:
    if "MATLAB_class" in dataset.attrs:
        return np.ascontiguousarray(_values(dataset, source).T)
    if dataset.dtype.kind not in "iuf":
        is_lazy = lazy and dataset.ndim == 2 and not dataset.dtype.names
        return _left_in_file(dataset, source) if is_lazy else _values(dataset, source)
    variable = netcdf.Variable(dataset)
    if lazy and dataset.ndim == 2 and variable.is_plain():
        return _left_in_file(dataset, source)
    return variable.decode(_values(dataset, source))


def _sparse(group: Any, names: tuple[str, ...], shape: Any, by_rows: bool, source: Source) -> Any:
    import scipy.sparse

    require_sparse_memory(shape, 0)
    values, indices, starts = (
        _values(group[name], source) if name in group else np.zeros(0) for name in names
    )
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    parts = values, indices.astype(np.int64), starts.astype(np.int64)
    return checked_sparse(kind(parts, shape=shape))


def _in_place(dataset: Any, source: Source) -> Any:
    """Contiguous numbers are read without HDF5, which is faster."""
    offset = dataset.id.get_offset() if dataset.chunks is None else None
    if dataset.ndim != 1 or dataset.dtype.kind not in "biufc":
        raise ValueError(f"{dataset.name} must be a vector of numbers")
    is_plain = dataset.id.get_type() == require("h5py", "hdf5", "").h5t.py_create(dataset.dtype)
    if offset is None or not is_plain or dataset.file.userblock_size:
        return _left_in_file(dataset, source)
    return StoredVector(source.path, offset, dataset.dtype, len(dataset))


def _stored_csr(group: Any, shape: tuple[int, ...], source: Source) -> StoredCsr:
    require_sparse_memory(shape, 0)
    values, columns = (_in_place(group[name], source) for name in ("data", "indices"))
    return StoredCsr(values, columns, _values(group["indptr"], source), shape)


def _sparse_entry(group: Any, source: Source, lazy: bool) -> Entry | None:
    attributes = group.attrs
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(group["jc"]) - 1
        read = functools.partial(_sparse, group, ("data", "ir", "jc"), shape, False, source)
        return Entry(shape, read, _BY_COLUMNS)
    # The layouts of AnnData, old and new.
    layout = text_of(attributes.get("encoding-type", attributes.get("h5sparse_format", "")))
    if (layout := layout.removesuffix("_matrix")) not in ("csr", "csc"):
        return None
    sides = tuple(map(int, attributes.get("shape", attributes.get("h5sparse_shape"))))
    if layout == "csr" and lazy and source.data is None:
        return Entry(sides, functools.partial(_stored_csr, group, sides, source))
    names = "data", "indices", "indptr"
    read = functools.partial(_sparse, group, names, sides, layout == "csr", source)
    return Entry(sides, read, _BY_COLUMNS * (layout == "csc"))


def _foreign_content(item: Any, h5py: Any) -> str | None:
    """What it holds, if it is marked by a convention under which its numbers would mislead."""
    attributes = item.attrs
    for mark, content in _FOREIGN_MARKS.items():
        if mark in attributes:
            return content
    if not _MATLAB_PLAIN.fullmatch(kind := text_of(attributes.get("MATLAB_class", ""))):
        return object_of_class(kind)
    if (encoding := text_of(attributes.get("encoding-type", ""))) in _FOREIGN_ENCODINGS:
        return f"AnnData's {encoding} type: read it with anndata, and save plain numbers"
    is_enumeration = isinstance(item, h5py.Dataset) and h5py.check_enum_dtype(item.dtype)
    return "the codes of an enumeration: save plain numbers" if is_enumeration else None


def _is_numeric(dataset: Any) -> bool:
    attributes = dataset.attrs
    if attributes.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in attributes:
        return False
    return bool(dataset.shape) and (dataset.dtype.kind in "biufc" or dataset.dtype.names == _PARTS)


def _may_hold_a_table(dataset: Any) -> bool:
    is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    return bool(dataset.dtype.names or dataset.ndim > 1) and not is_text


def read(source: Source, hints: Hints) -> Contents:
    h5py = require("h5py", "hdf5", "reading HDF5 and MATLAB v7.3")
    # The file closes with the last reference to one of its datasets.
    root = h5py.File(source.path if source.data is None else source.open(), "r")
    separator = "." if source.head(6) == b"MATLAB" else "/"
    contents: Contents = {}
    closed_groups: list[str] = []

    def visit(path: str, item: Any) -> None:
        if path.startswith(("#", *closed_groups)):
            return
        name = path.replace("/", separator)
        if netcdf.is_bare_dimension(item):
            return
        if content := _foreign_content(item, h5py):
            contents[name] = Entry.refused(name, content)
            closed_groups.append(path + "/")
        elif isinstance(item, h5py.Group) and (entry := _sparse_entry(item, source, hints.lazy)):
            contents[name] = entry
            closed_groups.append(path + "/")
        elif isinstance(item, h5py.Dataset) and _is_numeric(item):
            shape = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape
            read = functools.partial(_dense, item, source, hints.lazy)
            why = _PACKED * any(key in item.attrs for key in netcdf.ATTRIBUTES)
            contents[name] = Entry(
                shape, read, _BY_COLUMNS if "MATLAB_class" in item.attrs else why
            )
        elif isinstance(item, h5py.Dataset) and (name == "A" or _may_hold_a_table(item)):
            contents[name] = Entry.refused(name, "text, records or references, or is empty")

    root.visititems(visit)
    if "A" in root and not any(name.partition(separator)[0] == "A" for name in contents):
        if (linked := root.get("A")) is not None:  # The walk skips links, and second names.
            visit("A", linked)
        contents.setdefault("A", Entry.refused("A", "a group, or a link that leads nowhere"))
    return contents
