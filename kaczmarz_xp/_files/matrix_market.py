"""Matrix Market, through SciPy.

SciPy's reader stops at the first character it does not know and skips the rest of the line, so
it takes 1.5D+02 and 1,5 for other numbers. It therefore sees only text that has been checked.
"""

import functools
import io
import itertools
import mmap
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .common import Contents, Entry, Hints, Source, decode, require_memory, require_sparse_memory
from .numerals import parse_real

_VALUES_PER_ENTRY = {"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_PLAIN_HEADER = re.compile(rb"%%MatrixMarket[ -~]*\r?\n(?:%[^\n\0]*\n)*[ \d]+\r?\n")
_PIECE = 1 << 20


class Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def width(self) -> int:
        return _VALUES_PER_ENTRY[self.field] + 2 * (self.layout == "coordinate")


def _header(lines: list[tuple[int, list[str]]], banner: str) -> Header:
    words = banner.lower().split()
    known = len(words) == 5 and words[1] == "matrix" and words[2] in ("coordinate", "array")
    if not known or words[3] not in _VALUES_PER_ENTRY or words[4] not in _SYMMETRIES:
        raise ValueError(f"line 1: {banner.strip()[:80]!r} is not a Matrix Market banner")
    layout, field, symmetry = words[2:]
    if not lines:
        raise ValueError("it is cut short: the line with the sizes is missing")
    number, sizes = lines[0]
    expected = 3 if layout == "coordinate" else 2
    if len(sizes) != expected or not all(re.fullmatch(r"[0-9]{1,30}", size) for size in sizes):
        raise ValueError(f"line {number}: expected {expected} sizes, got {' '.join(sizes)[:60]!r}")
    m, n = int(sizes[0]), int(sizes[1])
    if not m * n or (symmetry != "general" and m != n) or (layout, field) == ("array", "pattern"):
        raise ValueError(f"line {number}: a {symmetry} {field} {layout} cannot be {m} × {n}")
    if layout == "coordinate":
        require_sparse_memory((m, n), int(sizes[2]))
        return Header(layout, field, symmetry, (m, n), int(sizes[2]))
    require_memory(8 * m * n, f"the header's {m} × {n} array")
    triangle = m * (m - 1) // 2 + m * (symmetry != "skew-symmetric")
    return Header(layout, field, symmetry, (m, n), m * n if symmetry == "general" else triangle)


def _split_lines(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    banner, *rest = text.lstrip().split("\n")
    lines = [(number, line.split()) for number, line in enumerate(rest, 2)]
    return [(number, words) for number, words in lines if words and words[0][0] != "%"], banner


def _bits(mask: Any) -> Any:
    """A flag per character, packed 64 to a word, with a word of zeros to spare."""
    words = np.zeros(len(mask) // 64 + 2, "<u8")
    packed = np.packbits(mask, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _after(flags: Any) -> Any:
    moved = flags << np.uint64(1)
    moved[1:] |= flags[:-1] >> np.uint64(63)
    return moved


def _beyond(starts: Any, run: Any) -> Any:
    """The first character outside `run` from each start: an addition carries the flag there."""
    total = starts + run
    total[1:] += total[:-1] < run[:-1]
    return total & ~run


def _count_numerals(codes: Any, whole_only: bool) -> int:
    """The numerals in whole lines of text, or −1 if they are not all plain."""
    filled, digits = _bits(codes > ord(" ")), _bits(codes - np.uint8(ord("0")) < 10)
    signs = _bits(codes == ord("-")) | _bits(codes == ord("+"))
    points, letters = _bits(codes == ord(".")), _bits(codes | 32 == ord("e"))
    starts, marks = filled & ~_after(filled), points | letters
    faults = filled ^ (digits | signs | marks)
    faults |= signs & ~(starts | _after(letters))
    faults |= _after(letters | signs) & ~filled
    faults |= _beyond(_after(points), digits) & points
    faults |= _beyond(_after(letters), digits | signs) & marks
    plain = not faults.any() and codes.min() >= ord("\t") and not (whole_only and marks.any())
    return int(np.bitwise_count(starts).sum()) if plain else -1


def _is_plain(data: Any, start: int, header: Header) -> bool:
    """Whether the body holds the right count of numerals and nothing else."""
    codes, cuts = np.frombuffer(data, np.uint8), [start]
    if codes[-1] != ord("\n"):
        return False
    while cuts[-1] < len(codes):
        cuts.append(data.find(b"\n", min(cuts[-1] + _PIECE, len(codes) - 1)) + 1)
    pieces = [codes[first:last] for first, last in itertools.pairwise(cuts)]
    count = functools.partial(_count_numerals, whole_only=header.field == "integer")
    with ThreadPoolExecutor(2) as pool:
        counts = list(pool.map(count, pieces))
    return min(counts, default=0) >= 0 and sum(counts) == header.entries * header.width


def _tidy(text: str) -> tuple[bytes, Header]:
    """The same matrix as plain text, or an error that names the line."""
    lines, banner = _split_lines(text)
    header = _header(lines, banner)
    indices = header.width - _VALUES_PER_ENTRY[header.field]
    tidy = ["%%MatrixMarket matrix " + " ".join(header[:3]), " ".join(lines[0][1])]
    for number, words in lines[1:]:
        if len(words) != header.width:
            raise ValueError(f"line {number}: expected {header.width} numbers, got {len(words)}")
        for place, word in enumerate(words):
            value = parse_real(word)
            whole = place < indices or header.field == "integer"
            if value is None or (whole and not value.is_integer()):
                kind = "whole number" if whole else "number"
                raise ValueError(f"line {number}: {word[:40]!r} is not a {kind}")
            if place < indices and not 1 <= value <= header.shape[place]:
                raise ValueError(f"line {number}: index {word} lies outside {header.shape}")
            words[place] = str(int(value)) if whole else repr(value)
        tidy.append(" ".join(words))
    if len(lines) - 1 != header.entries:
        fault = "it is cut short" if len(lines) - 1 < header.entries else "it is too long"
        raise ValueError(
            f"{fault}: the header says {header.entries} entries, found {len(lines) - 1}"
        )
    return "\n".join([*tidy, ""]).encode(), header


def _parse(stream_or_path: Any, header: Header) -> Any:
    import scipy.io

    matrix = scipy.io.mmread(stream_or_path, spmatrix=False)
    if header.layout == "coordinate" and header.symmetry != "general":
        rows, columns = matrix.row[: header.entries], matrix.col[: header.entries]
        if (rows < columns).any() and (rows > columns).any() and matrix.tocsr().nnz < matrix.nnz:
            raise ValueError(f"it is marked {header.symmetry} but stores both triangles")
    return matrix


def _read_plain(source: Source) -> Any:
    """The matrix, or None if the text needs tidying."""
    with source.open() as stream:
        data = source.data or mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    opening = _PLAIN_HEADER.match(data)
    if opening is None:
        return None
    header = _header(*_split_lines(opening[0].decode("latin-1")))
    if not _is_plain(data, opening.end(), header):
        return None
    try:
        return _parse(io.BytesIO(source.data) if source.data else source.path, header)
    except (ValueError, OverflowError):
        return None


def read(source: Source, hints: Hints) -> Contents:
    matrix = _read_plain(source)
    if matrix is None:
        text, header = _tidy(decode(source.whole()))
        matrix = _parse(io.BytesIO(text), header)
    return {"A": Entry.of(matrix)}
