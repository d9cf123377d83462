"""CSV, TSV and whitespace-separated tables.

A careful reader in Python settles the dialect and words every error. When the start of a large
file shows it to be plain, `numpy.loadtxt` reads it; whatever that refuses comes back here.
"""

import csv
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .common import Contents, Entry, Hints, Source, decode, wide_encoding
from .numerals import parse_number

_SAMPLE_BYTES = 1 << 15
_SAMPLE_LINES = 8
_MISSING = {"na", "n/a", "#n/a", "null", "none", "missing", "-", "?", "true", "false"}
_INDEX_NAMES = {"", "unnamed: 0", "index"}
_MAYBE_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class Table:
    values: Any
    delimiter: str | None
    first_line: int
    has_index: bool


def _content_lines(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(text.split("\n"), 1)
    return [
        (number, line)
        for number, line in numbered
        if line.strip().strip(",;\t| ") and not _is_comment(line.lstrip())
    ]


def _is_comment(line: str) -> bool:
    spreadsheet_error = re.match(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)", line)
    return line.lower().startswith(("#", "%", "sep=")) and not spreadsheet_error


def _delimiter(lines: list[tuple[int, str]], hints: Hints) -> str | None:
    """Judged on the last lines, since titles come first. None stands for whitespace."""
    data = [line for _, line in lines[-_SAMPLE_LINES:] if not re.search(r"[A-Za-z]{4}", line)]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in data or [lines[-1][1]]]
    last = sample[-1]
    for mark in ";|":
        if mark in last.rstrip().rstrip(mark):
            return mark
    spaced_decimals = any(re.search(r"\d,\d+([eEdD][+-]?\d+)?\s+[+-]?\d", line) for line in sample)
    if any("," in line for line in sample) and hints.decimal != "," and not spaced_decimals:
        tabbed = any(re.search(r"[^,\s] *\t *[^,\s]", line) for line in sample)
        if not tabbed and not last.rstrip().endswith(";"):
            return ","
    if last.rstrip().endswith(";") and len(last.split()) == 1:
        return ";"
    if "\t" in last and all(
        len(cell.split()) <= 1 or cell[-1] in "ij" for cell in last.split("\t")
    ):
        return "\t"
    return None


def _split(number: int, line: str, delimiter: str | None) -> Line:
    if delimiter is None:
        joined = re.sub(r"(?<=\d)\s+([+-])\s+(?=\S+[ij]\b)", r"\1", line.rstrip().rstrip(";"))
        return Line(number, [cell.strip('"') for cell in joined.split()])
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from error
    return Line(number, [cell.strip() for cell in cells])


def _looks_numeric(cell: str) -> bool:
    """True also for a botched or missing number, which must not pass for a heading."""
    numeral = parse_number(cell) is not None or re.match(r"[-+(=']*[.,]?\d\S*$", cell)
    return bool(numeral) or cell.lower() in _MISSING or cell.startswith("#")


def _is_heading(line: Line, width: int, delimiter: str | None) -> bool:
    first, *others = line.cells
    if width == 1 and re.fullmatch(r"\S* ?[+-]?\d+[.,]\d+", " ".join(line.cells)):
        return False  # "about 1.5" is a botched entry sooner than a title.
    if not any(map(_looks_numeric, line.cells)):
        return any(line.cells)
    counts = others == [str(column) for column in range(len(others))]
    if others and counts and first.lower() in _INDEX_NAMES and len(line.cells) == width:
        return True
    is_title = bool(first) and not _looks_numeric(first)
    words = sum(not _looks_numeric(cell) for cell in line.cells if cell)
    return is_title and (len(line.cells) != width or (delimiter is None and words > 1))


def _check_two_columns(rows: list[Line], heading: Line | None, hints: Hints) -> None:
    """1,5 is two whole numbers, or one with a decimal comma."""
    if hints.decimal is not None or (heading and len(heading.cells) > 1):
        return
    if not all(_MAYBE_ONE_NUMBER.fullmatch(",".join(row.cells)) for row in rows):
        return
    for row in rows:
        fraction = row.cells[-1]
        uneven = len(row.cells) != len(rows[0].cells)
        if uneven or hints.expects_vector or heading or re.match(r"0\d|\d{4}|\d+[eE]", fraction):
            raise ValueError(
                f"line {row.number}: {','.join(row.cells)!r} may be two columns or one number "
                "with a decimal comma; pass decimal='.' or ',' (--decimal)"
            )


def _uses_decimal_comma(rows: list[Line], delimiter: str | None, hints: Hints) -> bool:
    if hints.decimal is not None:
        return hints.decimal == ","
    commas = [(row.number, cell) for row in rows for cell in row.cells if "," in cell]
    if not commas:
        return False
    dotted = any("." in cell for row in rows for cell in row.cells)
    grouped = delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if dotted or grouped:
        number, cell = commas[0]
        raise ValueError(
            f"line {number}: the comma in {cell!r} may mark decimals or thousands; remove "
            "thousands separators, or pass decimal=',' (--decimal)"
        )
    return True


def _written_as_floats(cells: list[str]) -> bool:
    return bool(cells) and not any(re.fullmatch(r"[+-]?\d+", cell) for cell in cells)


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(place) for place, cell in enumerate(cells))


def _has_index(rows: list[Line], heading: Line | None, hints: Hints) -> bool:
    if hints.index is not None:
        return hints.index
    width, firsts = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2:
        return False
    if heading and len(heading.cells) == width and heading.cells[0].lower() in _INDEX_NAMES:
        return True
    if len(rows) > 1 and all(cell and not _looks_numeric(cell) for cell in firsts):
        return True
    counts = _counts_from_zero(firsts) or (bool(heading) and _counts_from_zero(["0", *firsts]))
    if len(rows) > 2 and counts and _written_as_floats([c for row in rows for c in row.cells[1:]]):
        raise ValueError(
            f"line {rows[0].number}: the first column counts the rows and may be an index; "
            "pass index=True or False (--index, --no-index)"
        )
    return False


def _take_headings(lines: list[Line], delimiter: str | None, hints: Hints) -> int:
    """The number of lines before the data."""
    if hints.header is False:
        return 0
    width, start = len(lines[-1].cells), 0
    while start < len(lines) and _is_heading(lines[start], width, delimiter):
        start += 1
    if start == len(lines):
        raise ValueError(f"line {lines[0].number}: no numbers were found here or below")
    if start and len(lines[start - 1].cells) == width:
        return start
    below = [cell for line in lines[start + 1 :] for cell in line.cells]
    if hints.header is None and _counts_from_zero(lines[start].cells) and _written_as_floats(below):
        raise ValueError(
            f"line {lines[start].number}: it counts the columns and may be a header; "
            "pass header=True or False (--header, --no-header)"
        )
    return start + bool(hints.header)


def _value(cell: str, decimal_comma: bool, number: int, column: int) -> float | complex:
    mixed = decimal_comma and "." in cell
    value = None if mixed else parse_number(cell.replace(",", ".") if decimal_comma else cell)
    if value is None:
        fault = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
        raise ValueError(f"line {number}, column {column}: {fault}")
    return value


def parse(text: str, hints: Hints) -> Table:
    content = _content_lines(text)
    if not content:
        raise ValueError("it holds no numbers")
    delimiter = _delimiter(content, hints)
    lines = [_split(number, line, delimiter) for number, line in content]
    lines = [line if line.cells else Line(line.number, [""]) for line in lines]
    start = _take_headings(lines, delimiter, hints)
    heading, rows = lines[start - 1] if start else None, lines[start:]
    if not rows:
        raise ValueError("it holds a header and no numbers")
    # Empty last columns come from a delimiter that ends each line, unless the header names them.
    named = len(heading.cells) if heading and heading.cells[-1] else 1
    while all(len(row.cells) > named and not row.cells[-1] for row in rows):
        for row in rows:
            row.cells.pop()
    while heading and len(heading.cells) > len(rows[0].cells) and not heading.cells[-1]:
        heading.cells.pop()
    if delimiter == "," and max(len(row.cells) for row in rows) == 2:
        _check_two_columns(rows, heading, hints)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.number}: it has {len(row.cells)} cells, "
                f"but line {rows[0].number} has {width}"
            )
    skipped = int(_has_index(rows, heading, hints))
    rows = [Line(row.number, row.cells[skipped:]) for row in rows]
    decimal_comma = _uses_decimal_comma(rows, delimiter, hints)
    values = [
        [
            _value(cell, decimal_comma, number, place)
            for place, cell in enumerate(cells, 1 + skipped)
        ]
        for number, cells in rows
    ]
    return Table(np.array(values), delimiter, rows[0].number, bool(skipped))


def _read_plain(source: Source, hints: Hints) -> Any:
    """The table by `numpy.loadtxt`, or None if it needs the careful reader."""
    size = _SAMPLE_BYTES
    while (head := source.head(size)).count(b"\n") < _SAMPLE_LINES and len(head) == size:
        size *= 4
    if len(head) < size or wide_encoding(head) or hints.decimal == ",":
        return None
    try:
        sample = parse(decode(head[: head.rindex(b"\n")]), hints)
        with source.open() as stream:
            values = np.loadtxt(
                source.path if source.data is None else stream,
                delimiter=sample.delimiter,
                skiprows=sample.first_line - 1,
                comments=None,
                ndmin=2,
                encoding="utf-8-sig" if head.startswith(b"\xef\xbb\xbf") else "latin-1",
            )
    except ValueError:
        return None
    return np.ascontiguousarray(values[:, int(sample.has_index) :])


def read(source: Source, hints: Hints) -> Contents:
    values = _read_plain(source, hints)
    if values is None:
        values = parse(decode(source.whole()), hints).values
    if not values.size:
        raise ValueError("it holds no numbers")
    return {"A": Entry.of(values.ravel() if 1 in values.shape else values)}
