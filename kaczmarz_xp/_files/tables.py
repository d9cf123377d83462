"""From the cells of a table, in text or in a sheet, to the numbers that were asked for."""

import cmath
import itertools
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import columns, decimals, labels, triplets
from .columns import Names, listed
from .common import Hints, Labelled
from .decimals import is_number
from .decoding import advice_on
from .numerals import parse_number
from .questions import QuestionError
from .rows import UNSAVED_FORMULA, Line

_SAMPLE, _MOST_UNITS = 100, 5
_OF_TOTALS = "To leave such rows out or keep them"
_Row = TypeVar("_Row")


class Table(NamedTuple):
    values: Any
    places: list[int]
    """The columns that `values` holds, with any target last."""
    first_line: int
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    decimal: str
    may_end_in_sums: bool


def both_ends(rows: list[_Row]) -> list[_Row]:
    return rows[:_SAMPLE] + rows[_SAMPLE:][-_SAMPLE:]


def _make_rectangular(rows: list[Line], heading: Line | None, delimiter: str, hints: Hints) -> None:
    # Empty last columns come from a delimiter that ends each line, unless the header names them.
    named = len(heading.cells) if heading and heading.cells[-1] else 1
    while not any(row.cells[-1] or len(row.cells) <= named for row in rows):
        for row in rows:
            row.cells.pop()
    while heading and len(heading.cells) > len(rows[0].cells) and not heading.cells[-1]:
        heading.cells.pop()
    is_open = hints.decimal is None and hints.delimiter is None
    if delimiter == "," and is_open and max(len(row.cells) for row in rows) == 2:
        decimals.check_two_columns(rows, heading, hints)
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.number}: it has {len(row.cells)} cells, "
                f"but line {rows[0].number} has {len(rows[0].cells)}"
            )


def _has_wanted_names(line: Line, hints: Hints) -> bool:
    """Whether the user has named columns by words, and it holds them all."""
    wanted = hints.target, *(hints.columns or ())
    words = [own for own in wanted if isinstance(own, str) and labels.is_word(own)]
    try:
        return bool([columns.find(word, line.cells, len(line.cells)) for word in words])
    except ValueError:
        return False


def _uncommented(line: Line, width: int) -> Line:
    """A percent sign that begins a name is a part of it."""
    first, *others = line.cells
    is_bare_mark = len(line.cells) > width and not columns.without_mark(first)
    return line._replace(cells=others if is_bare_mark else [first.lstrip("# "), *others])


def _header(above: list[Line], comments: list[Line], width: int, hints: Hints) -> Line | None:
    """Among lines above the data, the one with the names that the user gave, even in a comment."""
    for line in (*above, *(_uncommented(own, width) for own in reversed(comments))):
        is_as_wide = width in (len(line.cells), len(line.cells) - (line.cells[-1:] == [""]))
        if is_as_wide and _has_wanted_names(line, hints):
            return line
    return None


def _skipped_places(rows: list[Line], names: Names, has_index: bool, hints: Hints) -> list[int]:
    """The index, and later columns that number the rows."""
    if not names or hints.index is False:
        return [0] * has_index
    later = {
        place: labels.is_key_column(name, [row.cells[place] for row in rows])
        for place, name in enumerate(names)
        if place and name.lower().endswith("id")
    }
    skipped = [0] * has_index + [place for place, is_key in later.items() if is_key]
    places = columns.choose(names, len(names), skipped, hints)[: -1 if hints.target else None]
    doubtful = [place for place in places if later.get(place, False) is None]
    if doubtful and hints.columns is None:
        ways = [own for own in places if own not in doubtful], places
        raise QuestionError(
            f"column {doubtful[0] + 1}, {names[doubtful[0]]!r}, may be an index, or data",
            "columns",
            [columns.spelled(way, names) for way in ways if way],
        )
    return skipped


def _fault(cell: str) -> str:
    if cell == UNSAVED_FORMULA:
        return "the formula has no saved value until a spreadsheet opens and saves the file"
    if (value := parse_number(cell)) is not None and not cmath.isfinite(value):
        return f"{cell!r} is not a finite number"
    if cell.endswith("%") and is_number(cell[:-1].strip()):
        return f"{cell[:40]!r} is a percentage, which must be written as a plain number"
    return f"{cell[:40]!r} is not a number" if cell else "the cell is empty"


def _refusal(
    rows: list[Line], row: Line, at: int, places: list[int], names: Names, hints: Hints
) -> ValueError:
    """For a cell that is no number. A whole column of text gets the way to leave it out."""
    name = f" (under {names[places[at]]!r})" if names else ""
    message = f"line {row.number}, column {places[at] + 1}: {_fault(row.cells[at])}{name}"
    sample = zip(*(own.cells for own in rows[:_SAMPLE]), strict=True)
    is_text = [len(rows) > 1 and not any(map(is_number, column)) for column in sample]
    of_A = list(zip(places, is_text, strict=True))[: -1 if hints.target else None]
    kept = [place for place, is_left_out in of_A if not is_left_out]
    if is_text[at] and at < len(of_A) and kept and hints.columns is None and hints.length is None:
        texts = [repr(names[place]) if names else str(place + 1) for place, own in of_A if own]
        return QuestionError(
            message,
            "columns",
            [columns.spelled(kept, names)],
            f"To leave out column{'s' * (len(texts) > 1)} {', '.join(texts[:30])}",
        )
    return ValueError(message + advice_on(row.cells[at]))


def _units(rows: list[Line], places: list[int]) -> list[Line]:
    """The first rows, as long as they have no number in these columns, and words.

    A unit may be a mere dash, so words in the other columns of numbers count too.
    """
    of_numbers = [place for place, cell in enumerate(rows[-1].cells) if is_number(cell)]

    def is_text(row: Line) -> bool:
        cells = [row.cells[place] for place in places]
        others = [row.cells[place] for place in of_numbers]
        cells += [] if any(map(is_number, others)) else others
        return any(map(labels.is_word, cells)) and not any(map(is_number, cells))

    units = list(itertools.takewhile(is_text, rows[: _MOST_UNITS + 1]))
    return units if len(units) <= min(_MOST_UNITS, len(rows) - 1) else []


def _note(line: Line) -> str:
    return f"line {line.number} ({listed(line.cells)[:40]})"


def _without_comments(lines: list[Line], hints: Hints) -> tuple[list[Line], list[Line]]:
    """The other lines, and such comments as have the shape of a row."""
    plain = [line for line in lines if not line.is_marked]
    if len(plain) == len(lines):
        return plain, []
    has_rows = any(any(map(is_number, line.cells)) for line in plain)
    width = len((plain if has_rows else lines)[-1].cells)

    def may_be_a_row(line: Line) -> bool:
        return len(line.cells) == width and any(map(is_number, line.cells[1:]))

    if hints.comments is False or (hints.comments is None and plain and not has_rows):
        return [line for line in lines if not line.is_marked or may_be_a_row(line)], []
    return plain, [line for line in lines if line.is_marked and may_be_a_row(line)]


def _called_totals(rows: list[Line], hints: Hints) -> list[Line]:
    totals = [] if hints.totals is False else labels.rows_called_totals(rows)
    if totals and hints.totals is None:
        raise QuestionError(f"{_note(totals[-1])} may hold totals", "totals", purpose=_OF_TOTALS)
    return totals


def _numbers(rows: list[Line], mark: str, places: list[int], names: Names, hints: Hints) -> Any:
    values = []
    for row in rows:
        numbers = [decimals.parse_cell(cell, mark) for cell in row.cells]
        if hints.must_be_finite:
            numbers = [own if own is not None and cmath.isfinite(own) else None for own in numbers]
        if None in numbers:
            raise _refusal(rows, row, numbers.index(None), places, names, hints)
        values.append(numbers)
    return np.array(values)


def interpret(every_line: list[Line], delimiter: str, hints: Hints) -> Table:
    lines, marked_rows = _without_comments(every_line, hints)
    if not lines:
        raise ValueError("it holds no numbers")
    start = labels.count_headings(
        lines, delimiter, lambda line: _has_wanted_names(line, hints), hints
    )
    above, rows = [line for line in lines[:start] if any(line.cells)], lines[start:]
    if not rows:
        raise ValueError("it holds a header and no numbers")
    comments = [
        own for own in every_line[:_SAMPLE] if own.is_marked and own.number < rows[0].number
    ]
    header = _header(above, comments, len(rows[-1].cells), hints)
    heading = header or (above[-1] if above else None)
    _make_rectangular(rows, heading, delimiter, hints)
    totals, width = _called_totals(rows, hints), len(rows[0].cells)
    if numbers_of_totals := {row.number for row in totals}:
        rows = [row for row in rows if row.number not in numbers_of_totals]

    every_value = list(range(labels.have_row_names(rows[1:_SAMPLE]) and width > 1, width))
    data = rows[len(_units(rows, every_value) if heading else []) :]
    has_index = labels.has_index(data, heading, hints)
    # Under a header there may be a line of units; the names are in the first that is as wide.
    fitting = (own.cells for own in above if width - has_index <= len(own.cells) <= width)
    names = next(([""] * (width - len(c)) + c for c in fitting if all(c[1:])), None)
    names = header.cells[:width] if header and len(header.cells) >= width else names
    skipped = _skipped_places(data, names, has_index, hints)
    places = columns.choose(names, width, skipped, hints)
    rows = rows[len(units := _units(rows, places) if heading else []) :]
    for line in marked_rows if hints.comments is None else ():
        is_header = header is not None and line.number == header.number
        if not is_header and all(is_number("".join(line.cells[p : p + 1])) for p in places):
            raise QuestionError(f"{_note(line)} may be a comment or a row", "comments")

    left_out = [header] * bool(header and header.is_marked) + lines[:start] + units + totals
    notes = [_note(line) for line in left_out if line]
    for place in skipped:
        title = (names and names[place]) or f"{rows[0].cells[place][:20]},…"
        notes += [f"column {place + 1} ({title})"] * (place not in places)
    if places != list(range(width)):
        rows = [Line(row.number, [row.cells[place] for place in places]) for row in rows]
    mark = decimals.decimal_mark(rows, delimiter, hints)
    return Table(
        values=_numbers(rows, mark, places, names, hints),
        places=places,
        first_line=rows[0].number,
        names=tuple(names[place] for place in places) if names else None,
        notes=tuple(notes),
        decimal=mark,
        may_end_in_sums=bool(names or has_index) and not totals and hints.totals is not False,
    )


def _ends_in_sums(values: Any) -> bool:
    """Of so many terms that it is no coincidence."""
    if len(values) < 4 or values.shape[1] < 2 or not np.isfinite(values[-1]).all():
        return False
    with np.errstate(all="ignore"):
        are_sums = np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-9, atol=0)
    return bool(are_sums and (np.count_nonzero(values[:-1], axis=0) > 1).all() and values[-1].all())


def as_array(table: Table, hints: Hints) -> Labelled:
    values, is_chosen = table.values, hints.target is not None or hints.columns is not None
    if not values.size:
        raise ValueError("it holds no numbers")
    if hints.triplets:
        matrix, first = triplets.as_sparse(values)
        return Labelled(matrix, None, (*table.notes, f"columns 1 and 2 (indices from {first})"))
    may_be_sparse = hints.triplets is None and not is_chosen and hints.length is None
    if may_be_sparse and triplets.may_be_triplets(values, table.names):
        raise QuestionError("its rows may be i, j and value of a sparse matrix", "triplets")
    notes = table.notes
    if table.may_end_in_sums and _ends_in_sums(values):
        if hints.totals is None:
            raise QuestionError(
                "its last row may hold totals: it is the sum of the others",
                "totals",
                purpose=_OF_TOTALS,
            )
        values, notes = values[:-1], (*notes, "the last row (totals)")
    names = table.names or tuple(f"column {place + 1}" for place in table.places)
    flat = 1 in values.shape and not is_chosen
    return Labelled(values.ravel() if flat else values, names, notes, table.decimal == ",")
