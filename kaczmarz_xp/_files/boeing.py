"""Harwell-Boeing and Rutherford-Boeing: assembled matrices of any type, with right-hand sides."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .common import Contents, Entry, Hints, checked_sparse, require_sparse_memory
from .decoding import decode, with_plain_minus
from .numerals import parse_real
from .sources import Source

TYPE_LINE = re.compile(r"([rcpiq])([suhzr])([ae])\s+([0-9]+)\s+([0-9]+)\s+([0-9]+)", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:([+-]?[0-9]{1,2})P,?)?([0-9]{0,4})\(?(?:I|ES?|D|F|G)([0-9]{1,3})"
    r"(?:\.([0-9]{1,2})(?:E[0-9])?)?\)?\)",
    re.IGNORECASE,
)


class Format(NamedTuple):
    """A Fortran format such as (1P,5D16.9)."""

    per_line: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def of(cls, match: re.Match[str]) -> "Format":
        scale, repeat, width, decimals = (int(group or 0) for group in match.groups())
        return cls(max(repeat, 1), max(width, 1), decimals, scale)

    def real(self, field: str) -> float | None:
        field = field.replace(" ", "")
        value = parse_real(field)
        if value is None or not re.fullmatch(r"[+-]?[0-9.]+", field):
            return value
        # Only a field without an exponent is scaled, and one without a point has it implied.
        return value / 10.0 ** (self.scale + self.decimals * ("." not in field))


def _whole(field: str) -> int | None:
    return int(field) if re.fullmatch(r"[+-]?[0-9]{1,18}", field.strip()) else None


class _Cards:
    """The lines after the header, taken block by block."""

    def __init__(self, lines: list[str], position: int) -> None:
        self._lines, self._position = lines, position

    def take(self, count: int, form: Format, parse: Callable[[str], Any], what: str) -> Any:
        values: list[Any] = []
        while len(values) < count:
            if self._position >= len(self._lines):
                raise ValueError(f"it is cut short: found {len(values)} of {count} {what}")
            line, self._position = self._lines[self._position].rstrip(), self._position + 1
            if line:
                values += self._fields(line, min(form.per_line, count - len(values)), form, parse)
        return np.array(values)

    def _fields(self, line: str, wanted: int, form: Format, parse: Callable[[str], Any]) -> Any:
        # Some writers ignore their own widths but leave spaces; others leave no space.
        words = line.split()
        spaced = [parse(word) for word in words]
        ends_file = self._position == len(self._lines)
        if ends_file and len(line) <= (wanted * form.width) - 2 - wanted:
            raise ValueError(f"line {self._position}: it is cut short")
        if len(words) == wanted and None not in spaced:
            return spaced
        fields = [line[place * form.width : (place + 1) * form.width] for place in range(wanted)]
        fixed = [parse(field) for field in fields]
        if None in fixed:
            field = fields[fixed.index(None)].strip()
            fault = f"{field!r} is not a number" if field else "it is cut short"
            raise ValueError(f"line {self._position}: {fault}")
        return fixed

    def values(self, count: int, form: Format, is_complex: bool, what: str) -> Any:
        values = self.take(count * (1 + is_complex), form, form.real, what).astype(np.float64)
        return values.view(np.complex128) if is_complex else values


def _mirrored(matrix: Any, symmetry: str) -> Any:
    import scipy.sparse

    if symmetry in "ur":
        return matrix
    below, above = scipy.sparse.tril(matrix, -1), scipy.sparse.triu(matrix, 1)
    if matrix.shape[0] != matrix.shape[1] or (below.nnz and above.nnz):
        raise ValueError("line 3: its type is symmetric, but it is not one triangle of a square")
    mirror = (below + above).T
    return (matrix + {"s": mirror, "h": mirror.conj(), "z": -mirror}[symmetry]).tocsr()


def read(source: Source, hints: Hints) -> Contents:
    import scipy.sparse

    lines = with_plain_minus(decode(source.whole(), hints.encoding)).split("\n")
    described = TYPE_LINE.match(lines[2].strip()) if len(lines) > 4 else None
    if described is None:
        raise ValueError("line 3: expected a matrix type such as RUA and three sizes")
    field, symmetry, storage = (letter.lower() for letter in described.groups()[:3])
    m, n, entries = map(int, described.groups()[3:])
    if storage == "e" or field == "q":
        raise ValueError("line 3: only assembled matrices that hold their own values can be read")
    require_sparse_memory((m, n), entries)
    card_counts = lines[1].split()
    has_rhs = len(card_counts) > 4 and bool(_whole(card_counts[4]))
    formats = [Format.of(match) for match in _FORMAT.finditer(lines[3].replace(" ", ""))]
    if len(formats) < 2 + (field != "p") + has_rhs:
        raise ValueError(f"line 4: cannot read the Fortran formats {lines[3].strip()[:80]!r}")

    cards = _Cards(lines, 4 + has_rhs)
    starts = cards.take(n + 1, formats[0], _whole, "column pointers") - 1
    rows = cards.take(entries, formats[1], _whole, "row indices").astype(np.int64) - 1
    if starts[-1] != entries:
        raise ValueError(f"its column pointers end at {starts[-1]}, not at its {entries} entries")
    if field == "p":
        values = np.ones(entries)
    else:
        values = cards.values(entries, formats[2], field == "c", "values")
    matrix = checked_sparse(scipy.sparse.csc_array((values, rows, starts), shape=(m, n)))
    contents = {"A": Entry.of(_mirrored(matrix, symmetry))}
    full_rhs = re.match(r"\s*F\w*\s+([1-9][0-9]*)", lines[4], re.IGNORECASE) if has_rhs else None
    if full_rhs:
        count = int(full_rhs[1])
        sides = cards.values(m * count, formats[-1], field == "c", "right-hand side values")
        contents["b"] = Entry.of(sides if count == 1 else sides.reshape(count, m).T)
    return contents
