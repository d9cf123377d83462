"""Excel workbooks, through openpyxl. Each sheet with numbers is a table."""

import dataclasses
import functools
import warnings
from typing import Any

from .._optional import require
from . import tables
from .common import Contents, Entry, Hints, Labelled
from .labels import Line
from .sources import Source

_MOST_EMPTY_CELLS = 10**7


def _lines(sheet: Any) -> list[Line]:
    """The rows that hold something, without the empty columns on either side."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    lines, empty = [], 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if value is None else str(value).strip() for value in row]
        if (empty := empty + cells.count("")) > _MOST_EMPTY_CELLS:
            raise ValueError(f"sheet {sheet.title} has over {_MOST_EMPTY_CELLS} empty cells")
        if any(cells):
            lines.append(Line(number, cells))
    used = {place for line in lines for place, cell in enumerate(line.cells) if cell}
    first, end = min(used, default=0), max(used, default=0) + 1
    return [Line(number, (cells + [""] * end)[first:end]) for number, cells, _ in lines]


def _read_sheet(title: str, lines: list[Line], hints: Hints) -> Labelled:
    try:
        table = tables.interpret(lines, ";", dataclasses.replace(hints, decimal=None))
        return tables.as_array(table, hints)
    except ValueError as error:
        raise ValueError(f"in sheet {title}: {error}") from error


def read(source: Source, hints: Hints) -> Contents:
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    contents: Contents = {}
    # Its warnings are about styles and extensions, which hold no numbers.
    with source.open() as stream, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            lines = _lines(sheet)
            counts = [sum(map(tables.is_number, line.cells)) for line in lines]
            if any(counts):
                shape = len(counts) - counts.count(0), max(counts)
                read_sheet = functools.partial(_read_sheet, sheet.title, lines, hints)
                contents[sheet.title] = Entry(shape, read_sheet)
        book.close()
    return contents
