"""Telling a file's format from its bytes, and opening archives in memory."""

import functools
import re
import tarfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from . import boeing, hdf5, matlab, matrix_market, numpy_files, text
from .common import Contents, Entry, Hints, Source, decode, gunzip, require_expansion

_READERS: dict[str, Callable[[Source, Hints], Contents]] = {
    "Matrix Market": matrix_market.read,
    "Harwell-Boeing": boeing.read,
    "MATLAB": matlab.read,
    "HDF5": hdf5.read,
    "NumPy .npy": numpy_files.read_npy,
    "NumPy .npz": numpy_files.read_npz,
    "plain text": text.read,
}
_PROMISES = {
    r"mtx|mm": ("Matrix Market",),
    r"hb|rb|[rcpi][suhzr][ae]": ("Harwell-Boeing",),
    r"mat": ("MATLAB", "HDF5"),
    r"h5|hdf5?": ("HDF5",),
    r"npy": ("NumPy .npy",),
    r"npz": ("NumPy .npz",),
    r"csv|tsv": ("plain text",),
    r"gz|tgz": ("gzip",),
    r"bz2": (),
    r"tar": ("tar",),
}
_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"\x93NUMPY": "NumPy .npy",
    b"PK": "NumPy .npz",
    b"\x89HDF": "HDF5",
    b"MATLAB 7.3": "HDF5",
}


def _sniff(head: bytes, suffix: str) -> str:
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if b"\x89HDF" in (head[512:516], head[1024:1028], head[2048:2052]):
        return "HDF5"
    if head[257:262] == b"ustar":
        return "tar"
    # Version 4 has no signature, but starts with a small 32-bit number.
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or (suffix == "mat" and head[:4].count(0) >= 2):
        return "MATLAB"
    if head.startswith(b"MATLAB 5"):
        raise ValueError("it is cut short within its MATLAB header")
    try:
        opening = decode(head, partial=True)
    except ValueError:
        return "unknown binary data"
    if re.match(r"\s*%+\s*matrixmarket", opening, re.IGNORECASE):
        return "Matrix Market"
    lines = opening.split("\n")
    is_boeing = len(lines) > 2 and boeing.TYPE_LINE.match(lines[2].strip())
    return "Harwell-Boeing" if is_boeing else "plain text"


def read_contents(source: Source, hints: Hints) -> Contents:
    head, suffix = source.head(4096), source.path.suffix.lower().removeprefix(".")
    if not head:
        raise ValueError("it is empty")
    found = _sniff(head, suffix)
    for pattern, promised in _PROMISES.items():
        if re.fullmatch(pattern, suffix) and found not in promised:
            expected = f"promises {promised[0]}" if promised else "is not supported"
            raise ValueError(f"its extension {expected}, but it holds {found}")
    if found == "tar" or source.path.name.lower().endswith((".tar.gz", ".tgz")):
        return _read_tar(source, hints)
    if found == "gzip":
        if source.data is not None:
            raise ValueError("it is an archive within an archive")
        return read_contents(Source(source.path.with_suffix(""), gunzip(source)), hints)
    if found not in _READERS:
        raise ValueError(f"it holds {found}")
    return _READERS[found](source, hints)


def _read_member(source: Source, hints: Hints) -> Any:
    try:
        return next(iter(read_contents(source, hints).values())).read()
    except ValueError as error:
        raise ValueError(f"in {source.path.name}: {error}") from error


def _read_tar(source: Source, hints: Hints) -> Contents:
    """A SuiteSparse download holds name/name.mtx, and name/name_b.mtx and the like beside it."""
    members, expanded = [], 0
    with source.open() as stream, tarfile.open(fileobj=stream) as archive:
        for member in archive:
            expanded += member.size + tarfile.BLOCKSIZE
            require_expansion(expanded, source)
            path = PurePosixPath(member.name)
            wanted = path.suffix in (".mtx", ".rb") and not path.name.startswith("._")
            if wanted and member.isfile() and (inner := archive.extractfile(member)):
                members.append(Source(Path(path.name), inner.read()))
        # Measurement to the end checks the checksum of a compressed archive.
        while padding := archive.fileobj.read(1 << 20):
            expanded += len(padding)
            require_expansion(expanded, source)
    stems = sorted((member.path.stem for member in members), key=len)
    is_family = all(stem.startswith(f"{stems[0]}_") for stem in stems[1:])
    contents: Contents = {}
    for inner_source in members:
        name = inner_source.path.stem
        if is_family:
            name = f"{stems[0]}.{name.removeprefix(stems[0])[1:] or 'A'}"
        contents[name] = Entry((), functools.partial(_read_member, inner_source, hints))
    return contents
