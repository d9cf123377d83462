"""Telling a file's format from its bytes, and opening archives in memory."""

import functools
import re
from collections.abc import Callable
from typing import Any

from . import archives, boeing, excel, hdf5, matlab, matrix_market, numpy_files, octave, text
from .common import Contents, Entry, Hints, require_content
from .decoding import NotTextError, decode
from .sources import COMPRESSIONS, Source, decompress

_READERS: dict[str, Callable[[Source, Hints], Contents]] = {
    "Matrix Market": matrix_market.read,
    "Harwell-Boeing": boeing.read,
    "MATLAB": matlab.read,
    "HDF5": hdf5.read,
    "NumPy .npy": numpy_files.read_npy,
    "NumPy .npz": numpy_files.read_npz,
    "Octave text": octave.read,
    "an Excel workbook": excel.read,
    "plain text": text.read,
}
_TEXTS = "Matrix Market", "Harwell-Boeing", "Octave text", "plain text"
_PROMISES = {
    r"mtx|mm": ("Matrix Market",),
    r"hb|rb|[rcpi][suhzr][ae]": ("Harwell-Boeing",),
    r"mat": ("MATLAB", "HDF5", "Octave text", "plain text"),
    r"h5|hdf5?": ("HDF5",),
    r"npy": ("NumPy .npy",),
    r"npz": ("NumPy .npz",),
    r"csv|tsv": ("plain text", "Octave text"),
    r"gz|tgz": ("gzip",),
    r"bz2": ("bzip2",),
    r"xz": ("xz",),
    r"zip": ("zip", "NumPy .npz"),
    r"xls[xm]": ("an Excel workbook",),
    r"tar": ("tar",),
}
_BY_PANDAS = ": convert it with pandas.read_{}(path).to_csv('table.csv', index=False)"
_LIBSVM = re.compile(r"([+-]?[\d.e+-]+( qid:\d+)?( \d+:[+-]?[\d.e+-]+)+ *\n){2}")
_BOEING_VECTORS = re.compile(r"(?i)rhs|sln|est|[es]v[lc]|sb[vmp]|ord|ipt|icv|lvl|geo|avl")
_SIGNATURES = {
    b"HDF5-based Julia": "Julia's JLD2, which stores by columns: save it with MAT.jl or NPZ.jl",
    b"Julia data file": "Julia's JLD, which stores by columns: save it with MAT.jl or NPZ.jl",
    b"\x1f\x8b": "gzip",
    b"\x93NUMPY": "NumPy .npy",
    b"PK\3\4": "zip",
    b"PK\5\6": "zip",
    b"\xfd7zXZ\0": "xz",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook: save it as .xlsx or .csv",
    b"Octave-1-": "Octave's binary format: save it with -v7 or -text",
    b"PAR1": f"a Parquet table{_BY_PANDAS.format('parquet')}",
    b"ARROW1": f"an Arrow or Feather table{_BY_PANDAS.format('feather')}",
    b"<stata_dta>": f"a Stata table{_BY_PANDAS.format('stata')}",
    b"$FL2": f"an SPSS table{_BY_PANDAS.format('spss')}",
    b"SQLite format 3": "an SQLite database: export the table as CSV",
    b"RDX3\n": "R's own format: save it with write.csv",
    b"X\n\0\0\0": "R's own format: save it with write.csv",
    b"CDF\1": "classic netCDF: convert it with nccopy -k netCDF-4",
    b"CDF\2": "classic netCDF: convert it with nccopy -k netCDF-4",
    b"\x89HDF": "HDF5",
    b"MATLAB 7.3": "HDF5",
}


def _sniff(head: bytes, suffix: str, encoding: str | None) -> str:
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        return "bzip2"
    if b"\x89HDF" in (head[512:516], head[1024:1028], head[2048:2052]):
        return "HDF5"
    if re.match(rb"\x80[\2-\5]", head):
        return "a pickle, which is never loaded: save the array with numpy.save"
    if head[257:262] == b"ustar":
        return "tar"
    # Version 4 has no signature, but starts with a small 32-bit number. So may UTF-16.
    may_be_v4 = suffix in ("mat", "") and head[:4].count(0) >= 2 and encoding is None
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or may_be_v4:
        return "MATLAB"
    if head.startswith(b"MATLAB 5"):
        raise ValueError("it is cut short within its MATLAB header")
    try:
        opening = decode(head, encoding)
    except NotTextError:
        return (
            "unknown binary data. For UTF-16 without a byte-order mark, pass "
            "encoding='utf-16-le' or 'utf-16-be' (--encoding)"
        )
    if re.match(r"\s*%+\s*matrixmarket", opening, re.IGNORECASE):
        return "Matrix Market"
    if octave.OPENING.search(opening):
        return "Octave text"
    if _LIBSVM.match(opening) and (suffix in ("libsvm", "svm", "svmlight") or " 1:" in opening):
        return (
            "index:value pairs in LIBSVM's format: read it with sklearn.datasets."
            "load_svmlight_file, and save A with scipy.sparse.save_npz and b with numpy.save"
        )
    lines = opening.split("\n")
    if len(lines) > 3 and _BOEING_VECTORS.match(lines[1]) and lines[2].lstrip().startswith("("):
        return (
            "Rutherford-Boeing's supplementary vectors, and no matrix: save their numbers as a "
            "column of text"
        )
    is_boeing = len(lines) > 2 and boeing.TYPE_LINE.match(lines[2].strip())
    return "Harwell-Boeing" if is_boeing else "plain text"


def _check_extension(suffix: str, found: str, hints: Hints) -> None:
    for pattern, promised in _PROMISES.items():
        if not re.fullmatch(pattern, suffix) or found in promised:
            continue
        fault = f"its extension promises {promised[0]}, but it holds {found}"
        if (promised[0], found) != ("Matrix Market", "plain text"):
            raise ValueError(fault)
        if not hints.triplets:
            raise ValueError(
                f"{fault} without a banner. If its rows are i, j and value of all entries, pass "
                "triplets=True (--triplets)"
            )


def read_contents(source: Source, hints: Hints) -> Contents:
    head, suffix = source.head(4096), source.path.suffix.lower().removeprefix(".")
    if not head:
        raise ValueError("it is empty")
    found = _sniff(head, suffix, hints.encoding)
    found = archives.zip_format(source) if found == "zip" else found
    _check_extension(suffix, found, hints)
    if found == "tar" or re.search(r"\.(tar\.(gz|bz2|xz)|tgz)$", source.path.name.lower()):
        return _read_members(archives.tar_members(source), hints)
    if found in COMPRESSIONS:
        return read_contents(decompress(source, found), hints)
    if found == "zip":
        members = archives.zip_members(source)
        if len(members) == 1:
            return _contents_of(members[0], hints)
        return _read_members(members, hints)
    if found not in _READERS:
        raise ValueError(f"it holds {found}")
    if found in _TEXTS and source.data is not None:
        require_content(source.data)
    return _READERS[found](source, hints)


def _contents_of(member: Source, hints: Hints) -> Contents:
    try:
        head = member.head(4096)
        is_zip = head.startswith(b"PK\3\4") and archives.zip_format(member) == "zip"
        if is_zip or _sniff(head, "", hints.encoding) in ("tar", *COMPRESSIONS):
            raise ValueError("it is an archive within an archive")
        return read_contents(member, hints)
    except ValueError as error:
        raise ValueError(f"in {member.path.name}: {error}") from error


def _read_member(member: Source, hints: Hints) -> Any:
    """Matrix files hold A first, and perhaps its b."""
    entries = _contents_of(member, hints)
    if len(entries) != 1 and member.path.suffix != ".rb":
        raise ValueError(f"{member.path.name} holds {len(entries)} arrays: unpack it to pick one")
    return next(iter(entries.values())).read()


def _read_members(members: list[Source], hints: Hints) -> Contents:
    return {
        name: Entry((), functools.partial(_read_member, member, hints))
        for name, member in archives.by_name(members).items()
    }
