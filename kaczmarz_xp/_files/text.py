"""CSV, TSV and whitespace-separated tables.

A careful reader in Python settles the dialect and words every error. When the start of a large
file shows it to be plain, `numpy.loadtxt` reads it; whatever that refuses comes back here.
"""

import csv
import re

import numpy as np

from . import tables
from .common import Contents, Entry, Hints, content_lines, decode, wide_encoding
from .labels import Line
from .sources import Source

_SAMPLE_BYTES = 1 << 15
_SAMPLE_LINES = 8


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
    quoted = line.lstrip().startswith('"')
    if delimiter is None:
        joined = re.sub(r"(?<=\d)\s+([+-])\s+(?=\S+[ij]\b)", r"\1", line.rstrip().rstrip(";"))
        words = re.findall(r'"[^"]*"(?!\S)|\S+', joined) if '"' in joined else joined.split()
        return Line(number, [word.strip('"') for word in words] or [""], quoted)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from error
    return Line(number, [cell.strip() for cell in cells] or [""], quoted)


def _parse(text: str, hints: Hints) -> tuple[tables.Table, str | None]:
    content = list(content_lines(text, _is_comment))
    if not content:
        raise ValueError("it holds no numbers")
    delimiter = _delimiter(content, hints)
    lines = [_split(number, line, delimiter) for number, line in content]
    return tables.interpret(lines, delimiter, hints), delimiter


def _read_plain(source: Source, hints: Hints) -> tables.Table | None:
    """The table by `numpy.loadtxt`, or None if it needs the careful reader."""
    size = _SAMPLE_BYTES
    while (head := source.head(size)).count(b"\n") < _SAMPLE_LINES and len(head) == size:
        size *= 4
    if len(head) < size or wide_encoding(head) or hints.decimal == ",":
        return None
    try:
        sample, delimiter = _parse(decode(head[: head.rindex(b"\n")]), hints)
        with source.open() as stream:
            values = np.loadtxt(
                source.path if source.data is None else stream,
                delimiter=delimiter,
                skiprows=sample.first_line - 1,
                comments=None,
                ndmin=2,
                encoding="utf-8-sig" if head.startswith(b"\xef\xbb\xbf") else "latin-1",
            )
    except ValueError:
        return None
    is_whole = sample.places == list(range(values.shape[1]))
    return sample._replace(values=values if is_whole else values.take(sample.places, axis=1))


def read(source: Source, hints: Hints) -> Contents:
    table = _read_plain(source, hints) or _parse(decode(source.whole()), hints)[0]
    found = tables.as_array(table, hints)
    return {"A": Entry(found.array.shape, lambda: found)}
