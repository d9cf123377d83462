"""Matrix Market, through SciPy.

SciPy's reader stops at the first character it does not know and skips the rest of the line, so
it takes 1.5D+02 and 1,5 for other numbers. It therefore sees only text that has been checked.
"""

import io
import re
from typing import Any, NamedTuple

from .common import (
    Contents,
    Entry,
    Hints,
    content_lines,
    require_memory,
    require_sparse_memory,
)
from .decoding import decode, with_plain_minus
from .numerals import parse_real
from .sources import Source

_VALUES_PER_ENTRY = {"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_PLAIN_HEADER = re.compile(rb"%%MatrixMarket[ -~]*\r?\n(?:%[^\n\0]*\n)*[ \d]+\r?\n")
_LONGEST_HEADER = 1 << 18
_WORTH_A_KERNEL = 8 << 20
"""Bytes from which loading Numba costs less than checking with a regular expression."""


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
    text = text.lstrip()
    lines = content_lines(text, lambda line: line.startswith("%"))
    return [(number, line.split()) for number, line in lines], text[
        : text.find("\n") % (len(text) + 1)
    ]


def _is_plain(source: Source, start: int, header: Header) -> bool:
    """Whether the body holds the right count of plain numerals and nothing else."""
    expected, whole_only = header.entries * header.width, header.field == "integer"
    if source.size() > _WORTH_A_KERNEL:
        from .._runtime.jit import ENABLED
        from .scanning import count_numerals

        if ENABLED:
            return count_numerals(source.open, start, source.size(), whole_only) == expected
    body = source.whole()[start:]
    numeral = rb"\d++" if whole_only else rb"(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+"
    plain = re.fullmatch(rb"[ \t\r\n]*+(?:[+-]?+%s[ \t\r\n]++)*+" % numeral, body)
    return bool(plain) and body.endswith(b"\n") and len(body.split()) == expected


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
    opening = _PLAIN_HEADER.match(source.head(_LONGEST_HEADER))
    if opening is None:
        return None
    header = _header(*_split_lines(opening[0].decode("latin-1")))
    if not _is_plain(source, opening.end(), header):
        return None
    try:
        return _parse(io.BytesIO(source.data) if source.data else source.path, header)
    except (ValueError, OverflowError):
        return None


def read(source: Source, hints: Hints) -> Contents:
    matrix = _read_plain(source)
    if matrix is None:
        text, header = _tidy(with_plain_minus(decode(source.whole(), hints.encoding)))
        matrix = _parse(io.BytesIO(text), header)
    return {"A": Entry.of(matrix)}
