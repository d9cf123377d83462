"""From the cells of a table, in text or in a sheet, to the numbers that were asked for."""

import re
from typing import Any, NamedTuple

import numpy as np

from . import labels, triplets
from .common import Hints, Labelled
from .labels import Line
from .numerals import parse_number

_MAYBE_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Table(NamedTuple):
    values: Any
    places: list[int]
    """The columns that `values` holds, with any target last."""
    first_line: int
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    decimal_comma: bool


def is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _check_two_columns(rows: list[Line], heading: Line | None, hints: Hints) -> None:
    """1,5 is two whole numbers, or one with a decimal comma."""
    if hints.decimal is not None or (heading and len(heading.cells) > 1):
        return
    if not all(_MAYBE_ONE_NUMBER.fullmatch(",".join(row.cells)) for row in rows):
        return
    pairs = [row for row in rows if len(row.cells) == 2]
    in_doubt = len(pairs) < len(rows) or hints.expects_vector or heading
    for row in pairs:
        if in_doubt or re.match(r"0\d|\d{4}|\d+[eE]", row.cells[-1]):
            raise ValueError(
                f"line {row.number}: {','.join(row.cells)!r} may be two columns or one number "
                f"with a decimal comma; pass decimal='.' or ',' (--{hints.prefix}decimal)"
            )


def _uses_decimal_comma(rows: list[Line], delimiter: str | None, hints: Hints) -> bool:
    if hints.decimal is not None:
        return hints.decimal == ","
    commas = [(row.number, cell) for row in rows for cell in row.cells if "," in cell]
    if not (commas := [pair for pair in commas if labels.looks_numeric(pair[1])]):
        return False
    dotted = any("." in cell for row in rows for cell in row.cells)
    grouped = delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if dotted or grouped:
        number, cell = commas[0]
        raise ValueError(
            f"line {number}: the comma in {cell!r} may mark decimals or thousands; remove "
            f"thousands separators, or pass decimal=',' (--{hints.prefix}decimal)"
        )
    return True


def _make_rectangular(
    rows: list[Line], heading: Line | None, delimiter: str | None, hints: Hints
) -> None:
    # Empty last columns come from a delimiter that ends each line, unless the header names them.
    named = len(heading.cells) if heading and heading.cells[-1] else 1
    used = max(max((p + 1 for p, cell in enumerate(r.cells) if cell), default=0) for r in rows)
    if spare := max(0, min(len(row.cells) for row in rows) - max(named, used)):
        for row in rows:
            del row.cells[-spare:]
    while heading and len(heading.cells) > len(rows[0].cells) and not heading.cells[-1]:
        heading.cells.pop()
    if delimiter == "," and max(len(row.cells) for row in rows) == 2:
        _check_two_columns(rows, heading, hints)
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.number}: it has {len(row.cells)} cells, "
                f"but line {rows[0].number} has {len(rows[0].cells)}"
            )


def _find(wanted: str | int, names: list[str] | None, width: int) -> list[int]:
    """By name; else a number counts from 1 in text and from 0 in Python, and commas make a list."""
    if isinstance(wanted, int):
        if -width <= wanted < width:
            return [wanted % width]
    elif names and (count := names.count(wanted)):
        if count > 1:
            raise ValueError(f"{count} columns are called {wanted!r}: give the number of one")
        return [names.index(wanted)]
    elif names and (folded := [name.casefold() for name in names]).count(wanted.casefold()) == 1:
        return [folded.index(wanted.casefold())]
    elif "," in wanted:
        parts = filter(None, map(str.strip, wanted.split(",")))
        return [place for part in parts for place in _find(part, names, width)]
    elif wanted.isdecimal() and 1 <= int(wanted) <= width:
        return [int(wanted) - 1]
    known = f"they are {_listed(names)}" if names else f"it has {width}, and no header"
    raise ValueError(f"there is no column {wanted!r}; {known}")


def _listed(names: list[str]) -> str:
    return ",".join(names[:30]) + ",…" * (len(names) > 30)


def _choose(names: list[str] | None, width: int, skipped: list[int], hints: Hints) -> list[int]:
    target = [] if hints.target is None else _find(hints.target, names, width)
    if len(target) > 1:
        raise ValueError(f"the target must be one column, got {hints.target!r}")
    if hints.columns is None:
        return sorted({*range(width)} - {*skipped, *target}) + target
    places = [place for wanted in hints.columns for place in _find(wanted, names, width)]
    if {*target} & {*places}:
        raise ValueError(f"the target {hints.target!r} is among the columns too")
    return places + target


def _refusal(rows: list[Line], row: Line, place: int, table: Table, hints: Hints) -> ValueError:
    """For a cell that is no number. A whole column of text gets the way to leave it out."""
    titles = table.names or tuple(str(own + 1) for own in table.places)
    is_text = [not any(is_number(r.cells[own]) for r in rows[:100]) for own in range(len(titles))]
    kept = [title for title, text in zip(titles, is_text, strict=True) if not text]
    if len(rows) > 1 and is_text[place] and row.cells[place] and kept and not hints.prefix:
        if hints.target is not None and is_text[-1]:
            return ValueError(f"the target {titles[-1]!r} holds text")
        texts = ", ".join(repr(title) for title, text in zip(titles, is_text, strict=True) if text)
        return ValueError(
            f"line {row.number}: column{'s' * (sum(is_text) > 1)} {texts}: text such as "
            f"{row.cells[place][:40]!r} is not a number. To leave it out, name the others with "
            f"columns= (--columns {_listed(kept[: len(kept) - (hints.target is not None)])})"
        )
    cell, name = row.cells[place], f" (under {titles[place]!r})" if table.names else ""
    fault = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    return ValueError(f"line {row.number}, column {table.places[place] + 1}: {fault}{name}")


def interpret(lines: list[Line], delimiter: str | None, hints: Hints) -> Table:
    start = labels.count_headings(lines, delimiter, hints)
    above, rows = [line for line in lines[:start] if any(line.cells)], lines[start:]
    if not rows:
        raise ValueError("it holds a header and no numbers")
    heading = above[-1] if above else None
    _make_rectangular(rows, heading, delimiter, hints)
    width, skipped = len(rows[0].cells), int(labels.has_index(rows, heading, hints))
    # Under a header there may be a line of units; the names are in the first that is as wide.
    fitting = (line.cells for line in above if width - skipped <= len(line.cells) <= width)
    names = next(([""] * (width - len(c)) + c for c in fitting if all(c[1:])), None)
    skipped_places = [0] * skipped + [
        place
        for place, name in enumerate(names if names and hints.index is not False else ())
        if place and labels.is_key_column(name, (row.cells[place] for row in rows))
    ]
    places = _choose(names, width, skipped_places, hints)
    notes = [f"line {line.number} ({_listed(line.cells)[:40]})" for line in lines[:start]]
    for place in skipped_places:
        title = (names and names[place]) or f"{rows[0].cells[place][:20]},…"
        notes += [f"column {place + 1} ({title})"] * (place not in places)

    rows = [Line(row.number, [row.cells[place] for place in places]) for row in rows]
    comma = _uses_decimal_comma(rows, delimiter, hints)
    titles = tuple(names[place] for place in places) if names else None
    table = Table(None, places, rows[0].number, titles, tuple(notes), comma)
    values = []
    for row in rows:
        cells = [c.replace(".", "?").replace(",", ".") for c in row.cells] if comma else row.cells
        values.append(list(map(parse_number, cells)))
        if None in values[-1]:
            raise _refusal(rows, row, values[-1].index(None), table, hints)
    return table._replace(values=np.array(values))


def as_array(table: Table, hints: Hints) -> Labelled:
    values, is_chosen = table.values, hints.target is not None or hints.columns is not None
    if not values.size:
        raise ValueError("it holds no numbers")
    if hints.triplets:
        matrix, first = triplets.as_sparse(values)
        return Labelled(matrix, None, (*table.notes, f"columns 1 and 2 (indices from {first})"))
    may_be_sparse = hints.triplets is None and not (is_chosen or hints.expects_vector)
    if may_be_sparse and triplets.may_be_triplets(values, table.names):
        raise ValueError(
            "its rows may be i, j and value of a sparse matrix; "
            f"pass triplets=True or False ({hints.flags('triplets')})"
        )
    names = table.names or tuple(f"column {place + 1}" for place in table.places)
    flat = 1 in values.shape and not is_chosen
    return Labelled(values.ravel() if flat else values, names, table.notes, table.decimal_comma)
