"""CSV, TSV and whitespace-separated tables.

A careful reader in Python settles the dialect and words every error. When the start of a large
file shows it to be plain, `numpy.loadtxt` reads it; whatever that refuses comes back here.
"""

import functools
import itertools
import re

import numpy as np

from . import separators, tables
from .common import Contents, Entry, Hints, Labelled, content_lines
from .decoding import decode
from .questions import QuestionError, read_or_ask
from .separators import SPACES, Text
from .sources import Source, count_cells, require_cells

_SAMPLE_BYTES = 1 << 15
_SAMPLE_LINES = 8
_LEADING_COMMENTS = 100


def _records(data: bytes, hints: Hints) -> list[Text]:
    """With such comments as may be a header or a row."""
    comments = itertools.count()

    def is_mere_comment(line: str) -> bool:
        is_late = separators.is_marked(line) and next(comments) >= _LEADING_COMMENTS
        return is_late and not re.search(r"\d", line)

    return list(
        separators.records(list(content_lines(decode(data, hints.encoding), is_mere_comment)))
    )


def _parse(records: list[Text], hints: Hints) -> tuple[tables.Table, str]:
    if not records:
        raise ValueError("it holds no numbers")
    delimiter, *others = separators.best_delimiters(records, hints)
    lines = [separators.split(number, line, delimiter) for number, line in records]
    try:
        return tables.interpret(lines, delimiter, hints), delimiter
    except ValueError as error:
        if isinstance(error, QuestionError) or not others:
            raise
        raise QuestionError(
            str(error), "delimiter", others[:1], "If its cells are cut wrongly"
        ) from error


def _read_plain(source: Source, hints: Hints) -> tables.Table | None:
    """The table by `numpy.loadtxt`, or None if it needs the careful reader."""
    size = _SAMPLE_BYTES
    while (head := source.head(size)).count(b"\n") < _SAMPLE_LINES and len(head) == size:
        size *= 4
    if len(head) < size or hints.decimal == "," or hints.must_be_finite:
        return None
    try:
        sample, delimiter = _parse(_records(head[: head.rindex(b"\n")], hints), hints)
        if sample.decimal != ".":
            return None
        with source.open() as stream:
            values = np.loadtxt(
                source.path if source.data is None else stream,
                delimiter=None if delimiter == SPACES else delimiter,
                skiprows=sample.first_line - 1,
                comments=None,
                ndmin=2,
                # Only ASCII numbers are taken from here; the lines above them may hold any bytes.
                encoding="latin-1" if sample.first_line > 1 else "utf-8-sig",
            )
    except ValueError:
        return None
    if sample.places != list(range(values.shape[1])):
        values = values.take(sample.places, axis=1)
    has_no_points = (sample.values == sample.values.round()).all()
    is_mark_open = has_no_points and delimiter != "," and not hints.decimal
    return None if is_mark_open and _may_be_thousands(values) else sample._replace(values=values)


def _may_be_thousands(values: np.ndarray) -> bool:
    """Whether all that are not whole may have been written as 1.200 is."""
    sizes = np.abs(values[values != values.round()])
    return bool(sizes.size and ((sizes > 1) & (sizes < 1000) & (sizes == sizes.round(3))).all())


def read(source: Source, hints: Hints) -> Contents:
    def read_whole(hints: Hints) -> Labelled:
        if (table := _read_plain(source, hints)) is None:
            table = _parse(records(), hints)[0]
        return tables.as_array(table, hints)

    def read_sample(hints: Hints) -> Labelled:
        return tables.as_array(_parse(tables.both_ends(records()), hints)[0], hints)

    @functools.cache
    def records() -> list[Text]:
        require_cells(count_cells(data := source.whole()), source, one_by_one=True)
        return _records(data, hints)

    found = read_or_ask(read_whole, read_sample, hints)
    return {"A": Entry(found.array.shape, lambda: found)}
