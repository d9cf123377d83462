"""Excel workbooks, through openpyxl. Each sheet with numbers is a table."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from .._runtime.optional import require
from . import tables
from .common import Contents, Entry, Hints, Labelled
from .decimals import is_number
from .questions import read_or_ask
from .rows import UNSAVED_FORMULA, Line, Stored
from .sources import Source, require_cells

_MOST_EMPTY_CELLS = 10**7


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else str(value).strip()


def _rows(sheet: Any, values_only: bool) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    return enumerate(sheet.iter_rows(values_only=values_only), 1)


def _put_in_saved_values(formulas: dict[int, tuple[list[str], list[int]]], sheet: Any) -> None:
    """`formulas` has the cells of each row that holds any, and their places."""
    for number, row in _rows(sheet, values_only=False):
        cells, places = formulas.get(number, ([], []))
        for place in places:
            is_saved = row[place].value is not None or row[place].data_type == "str"
            cells[place] = _text(row[place].value) if is_saved else UNSAVED_FORMULA


def _lines(sheet: Any, with_values: Callable[[], Any], count: Callable[[int], None]) -> list[Line]:
    """The rows that hold something, as far as they do."""
    lines, formulas, empty = [], {}, 0
    for number, row in _rows(sheet, values_only=True):
        if (empty := empty + (unset := row.count(None))) > _MOST_EMPTY_CELLS:
            raise ValueError(f"it has over {_MOST_EMPTY_CELLS} empty cells")
        count(len(row) - unset + 1)
        lines.append(Line(number, cells := list(map(_text, row))))
        if places := [place for place, cell in enumerate(cells) if cell.startswith(("=", "<"))]:
            formulas[number] = cells, places  # One for an array prints as an object.
    if formulas:
        _put_in_saved_values(formulas, with_values()[sheet.title])
    for line in lines:
        while line.cells and not line.cells[-1]:
            line.cells.pop()
    return [line for line in lines if line.cells]


def _read_lines(lines: list[Line], hints: Hints) -> Labelled:
    first = min(next(p for p, cell in enumerate(line.cells) if cell) for line in lines)
    end = len((widest := max(lines, key=lambda line: len(line.cells))).cells)
    if sum(end - len(line.cells) for line in lines) > _MOST_EMPTY_CELLS:
        raise ValueError(
            f"line {widest.number}, column {end}: this cell lies so far out that the table would "
            f"have over {_MOST_EMPTY_CELLS} empty cells; delete it"
        )
    padded = [Line(line.number, (line.cells + [""] * end)[first:end]) for line in lines]
    return tables.as_array(tables.interpret(padded, "\t", hints), hints)


def _read_sheet(title: str, lines: list[Line] | ValueError, hints: Hints) -> Labelled:
    try:
        if isinstance(lines, ValueError):
            raise lines
        whole, sample = (
            functools.partial(_read_lines, own) for own in (lines, tables.both_ends(lines))
        )
        return read_or_ask(whole, sample, hints)
    except ValueError as error:
        raise ValueError(f"in sheet {title}: {error}") from error


def read(source: Source, hints: Hints) -> Contents:
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    load = functools.partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    contents: Contents = {}
    total, packed = 0, Source(source.path, b"", source.packed_size or source.size())

    def count(cells: int) -> None:
        nonlocal total
        require_cells(total := total + cells, packed, one_by_one=True)

    # Its warnings are about styles and extensions, which hold no numbers.
    with source.open() as stream, warnings.catch_warnings(action="ignore"):
        with_values = functools.cache(lambda: load(stream, data_only=True))
        for sheet in load(stream).worksheets:
            try:
                lines = _lines(sheet, with_values, count)
            except ValueError as error:  # Another sheet may be the one that is wanted.
                read_sheet = functools.partial(_read_sheet, sheet.title, error, hints)
                contents[sheet.title] = Entry((), read_sheet, is_refused=True)
                continue
            counts = [
                sum(is_number(cell) or cell == UNSAVED_FORMULA for cell in line.cells if cell)
                for line in lines
            ]
            if any(counts):
                shape = len(counts) - counts.count(0), max(counts)
                read_sheet = functools.partial(_read_sheet, sheet.title, lines, hints)
                contents[sheet.title] = Entry(shape, read_sheet)
    return contents
