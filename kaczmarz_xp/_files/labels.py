"""Telling the labels of a table from its data. Where that is in doubt, the user is asked."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from .common import Hints
from .numerals import parse_number, parse_real

_MISSING = {"na", "n/a", "#n/a", "null", "none", "missing", "-", "?", "true", "false"}
_INDEX_NAMES = {"", "unnamed: 0", "index", "name"}
_KEY_NAMES = re.compile(r"(?i:(.*[ _.-]|row|sample)?id)|.*[a-z](Id|ID)")
_LABEL_NAMES = re.compile(
    rf"{_KEY_NAMES.pattern}|(?i:(row|sample|label|name|obs|subject)s?|row[ _.]?names?|nr|no\.)"
)


class Line(NamedTuple):
    number: int
    cells: list[str]
    opens_with_quote: bool = False


def looks_numeric(cell: str) -> bool:
    """True also for a botched or missing number, which must not pass for a heading."""
    numeral = parse_number(cell) is not None or re.match(r"[-+(=']*[.,]?\d\S*$", cell)
    return bool(numeral) or cell.lower() in _MISSING or cell.startswith("#")


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+", cell))


def _written_as_floats(cells: list[str]) -> bool:
    return bool(cells) and not any(map(_is_whole, cells))


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(place) for place, cell in enumerate(cells))


def _are_names(cells: list[str]) -> bool:
    return all(cell and not looks_numeric(cell) for cell in cells)


def _is_heading(line: Line, width: int, delimiter: str | None) -> bool:
    first, *others = line.cells
    if width == 1 and re.fullmatch(r"\S* ?[+-]?\d+[.,]\d+", " ".join(line.cells)):
        return False  # "about 1.5" is a botched entry sooner than a title.
    if not any(map(looks_numeric, line.cells)):
        return any(line.cells)
    counts = others and first.lower() in _INDEX_NAMES and _counts_from_zero(others)
    if counts and len(line.cells) == width:
        return True
    is_title = bool(first) and not looks_numeric(first)
    words = sum(not looks_numeric(cell) for cell in line.cells if cell)
    return is_title and (
        len([*filter(None, line.cells)]) != width or (delimiter is None and words > 1)
    )


def _heads_row_names(line: Line, below: list[Line]) -> bool:
    """Whether its first cell is the name of the column of labels, and not one of them."""
    first, others = line.cells[0], [row.cells[0] for row in below]
    if len(line.cells) < 2 or not others or looks_numeric(first):
        return False
    if first.lower() in _INDEX_NAMES - {""} or _LABEL_NAMES.fullmatch(first):
        return True
    if not _are_names(others):
        return False
    stems = {re.sub(r"\d+", "0", name) for name in others}
    is_numbered = len(others) > 1 and len(stems) == 1 and "0" in min(stems)
    return not first or (is_numbered and re.sub(r"\d+", "0", first) not in stems)


def _names_columns(line: Line, below: list[Line], hints: Hints) -> bool:
    """For a header with some numbers in it, such as "y,400,410" or "x,y,2020"."""
    words = {cell for cell in line.cells if cell and not looks_numeric(cell)}
    if words & {hints.target, *(hints.columns or ())}:
        return True
    pairs = zip(line.cells, below[0].cells if below else (), strict=False)
    above_numbers = sum(cell in words and looks_numeric(under) for cell, under in pairs)
    return above_numbers > 1 and 2 * len(words) > len(line.cells)


def _may_be_a_scale(cells: list[str], below: list[str]) -> bool:
    """Whether a row reads like column numbers, years or wavelengths above measurements."""
    if _counts_from_zero(cells) and _written_as_floats(below):
        return True
    ticks = [parse_real(cell.replace(",", ".")) for cell in cells]
    if len(ticks) < 2 or len(below) < 2 * len(ticks) or None in ticks:
        return False
    numbers = [tick or 0.0 for tick in ticks]
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    if min(steps) <= 0 <= max(steps):
        return False
    is_even = len(steps) > 1 and max(steps) - min(steps) <= 1e-6 * abs(steps[0])
    is_whole = all(map(_is_whole, cells))
    if is_even and is_whole and _written_as_floats(below):
        return True
    sizes = (abs(parse_real(cell.replace(",", ".")) or 0) for cell in below)
    stands_out = is_even or len(steps) > 6 or (is_whole and not all(map(_is_whole, below)))
    return stands_out and min(numbers) >= 100 and all(10 * size < min(numbers) for size in sizes)


def count_headings(lines: list[Line], delimiter: str | None, hints: Hints) -> int:
    """The number of lines before the data."""
    if hints.header is False:
        return 0
    width, start = len(lines[-1].cells), 0
    while start < len(lines) and (
        _is_heading(lines[start], width, delimiter) or (start and not any(lines[start].cells))
    ):
        cells = lines[start].cells
        is_row = len(cells) == width and any(map(looks_numeric, cells))
        if (
            start
            and is_row
            and len(lines[start - 1].cells) == width
            and _are_names(lines[start - 1].cells)
        ):
            break  # Under a header, a line with words is a row with columns of text.
        start += 1
    if start == len(lines):
        raise ValueError(f"line {lines[0].number}: no numbers were found here or below")
    first, below = lines[start], lines[start + 1 : start + 1000]
    if start and is_header(lines[start - 1], width, delimiter):
        return start
    if hints.header or _heads_row_names(first, below) or _names_columns(first, below, hints):
        return start + 1
    # A header of numbers is one cell short where the rows have names.
    skipped = int(_are_names([row.cells[0] for row in below]) and width > 1)
    cells = first.cells[skipped if len(first.cells) == width else 0 :]
    if cells and _may_be_a_scale(cells, [cell for row in below for cell in row.cells[skipped:]]):
        raise ValueError(
            f"line {first.number}: it counts or measures the columns and may be a header; "
            f"pass header=True or False ({hints.flags('header')})"
        )
    return start


def is_header(line: Line, width: int, delimiter: str | None) -> bool:
    """Whether a line above the data names its columns, where a title would not."""
    if len(line.cells) == width:
        return width == 1 or any(line.cells[1:])
    return len(line.cells) == width - 1 and (line.opens_with_quote or bool(delimiter and width > 2))


def _are_keys(cells: Iterable[str]) -> bool:
    cells = list(cells)
    return all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells) and len({*cells}) == len(
        cells
    )


def is_key_column(name: str, cells: Iterable[str]) -> bool:
    """Distinct whole numbers under a name such as "id"."""
    return bool(_KEY_NAMES.fullmatch(name)) and _are_keys(cells)


def has_index(rows: list[Line], heading: Line | None, hints: Hints) -> bool:
    if hints.index is not None:
        return hints.index
    width, firsts = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2:
        return False
    name = heading.cells[0] if heading and len(heading.cells) == width else None
    if name is not None and name.lower() in _INDEX_NAMES:
        return True
    if name and _LABEL_NAMES.fullmatch(name) and _counts_from_zero(["0", *firsts]):
        return True
    if is_key_column(name or "", firsts):
        return True
    if len(rows) > 1 and _are_names(firsts):
        # In a regression a repeated word is a feature, which must not be left out in silence.
        return hints.target is None or len({*firsts}) == len(firsts)
    is_short = heading is not None and len(heading.cells) == width - 1
    if is_short and all(row.opens_with_quote for row in rows):
        return True
    counts = _counts_from_zero(firsts) or (bool(heading) and _counts_from_zero(["0", *firsts]))
    if is_short and (counts or (_are_keys(firsts) and heading and is_header(heading, width, ","))):
        in_doubt = len(rows) > 1
    else:
        others = [cell for row in rows for cell in row.cells[1:]]
        in_doubt = len(rows) > 2 and counts and _written_as_floats(others)
    if in_doubt and hints.columns is None:
        raise ValueError(
            f"line {rows[0].number}: the first column{f', {name!r},' if name else ''} counts the "
            f"rows and may be an index; pass index=True or False ({hints.flags('index')})"
        )
    return False
