""".npy, and .npz as NumPy and SciPy write it. Nothing is ever unpickled."""

import functools
import math
import struct
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .common import Contents, Entry, Hints, checked_sparse, require_memory, require_sparse_memory
from .mapped import map_file
from .sources import Source, require_expansion
from .stored import StoredCsr, StoredVector

_CHECKED_BYTES = 1 << 20
_LOCAL_HEADER = "<26xHH"
"""Of a zip member. It ends with the lengths of the name and the extra field, which follow it."""


def _describe(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], Any]:
    """Shape and dtype, once the header's claim is known to fit the bytes that follow it."""
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if needed > present and not dtype.hasobject:
        raise ValueError(f"it is cut short: shape {shape} needs {needed} bytes, found {present}")
    return shape, dtype


def _content(dtype: Any) -> str:
    return "pickled objects, which are never loaded" if dtype.hasobject else str(dtype)


def read_npy(source: Source, hints: Hints) -> Contents:
    with source.open() as stream:
        shape, dtype = _describe(stream, source.size())
        if dtype.kind not in "biufc":
            raise ValueError(f"it must hold numbers, but holds {_content(dtype)}")
        if hints.lazy and len(shape) == 2 and source.data is None:
            return {"A": Entry.of(map_file(source.path))}
        require_memory(source.size(), f"an array of shape {shape}")
        stream.seek(0)
        return {"A": Entry.of(npy.read_array(stream, allow_pickle=False))}


def _member(source: Source, name: str) -> Any:
    with source.open() as stream, np.load(stream, allow_pickle=False) as archive:
        return archive[name]


def _scipy_matrix(source: Source) -> Any:
    import scipy.sparse

    require_sparse_memory(tuple(map(int, _member(source, "shape"))), 0)
    with source.open() as stream:
        return checked_sparse(scipy.sparse.load_npz(stream))


def _in_place(source: Source, archive: zipfile.ZipFile, name: str) -> StoredVector:
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as inner:
        shape, dtype = _describe(inner, member.file_size)
        header = inner.tell()
        while inner.read(_CHECKED_BYTES):  # At the end zipfile compares the checksum.
            pass
    if len(shape) != 1 or dtype.kind not in "biufc":
        raise ValueError(f"its member {name} must be a vector of numbers")
    with source.open() as stream:
        stream.seek(member.header_offset)
        lengths = struct.unpack(_LOCAL_HEADER, stream.read(struct.calcsize(_LOCAL_HEADER)))
        return StoredVector(source.path, stream.tell() + sum(lengths) + header, dtype, shape[0])


def _lazy_scipy_matrix(source: Source, archive: zipfile.ZipFile) -> Entry | str:
    """Or why it cannot stay on disk."""
    form = _member(source, "format").item()
    if (form := form.decode("ascii") if isinstance(form, bytes) else form) != "csr":
        return f"it is in {form!s:.8} form. Save A.tocsr() with compressed=False"
    if any(archive.getinfo(f"{name}.npy").compress_type for name in ("data", "indices")):
        return "it is compressed. Save it with compressed=False"
    require_sparse_memory(shape := tuple(map(int, _member(source, "shape"))), 0)
    values, columns = (_in_place(source, archive, name) for name in ("data", "indices"))
    return Entry.of(StoredCsr(values, columns, _member(source, "indptr"), shape))


def read_npz(source: Source, hints: Hints) -> Contents:
    contents: Contents = {}
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        names, why = {member.filename for member in members}, ""
        is_sparse = {"format.npy", "shape.npy", "data.npy"} <= names
        require_expansion(sum(own.file_size for own in members if own.compress_type), source)
        if is_sparse and hints.lazy and source.data is None:
            if isinstance(found := _lazy_scipy_matrix(source, archive), Entry):
                return {"A": found}
            why = found
        require_expansion(sum(member.file_size for member in members), source)
        for member in members:
            with archive.open(member) as inner:
                shape, dtype = _describe(inner, member.file_size)
            name = member.filename.removesuffix(".npy")
            if dtype.kind in "biufc":
                contents[name] = Entry(shape, functools.partial(_member, source, name))
            elif dtype.kind in "OV" or name == "A" or len(shape) > 1:
                contents[name] = Entry.refused(name, _content(dtype))
    if is_sparse:
        return {"A": Entry.of(_scipy_matrix(source))._replace(why_loaded=why)}
    return contents
