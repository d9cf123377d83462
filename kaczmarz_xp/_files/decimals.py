"""Whether points and commas in the numbers of a table mark decimals or thousands."""

import re
from collections.abc import Iterator

from .common import Hints
from .numerals import parse_number
from .questions import QuestionError
from .rows import Line, Stored

_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other} \xa0\u2009\u202f'’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MAYBE_ONE_NUMBER = re.compile(r"(.* )?[+-]?\d+(,\d+([eE][+-]?\d+)?)?")


def parse_cell(cell: str, mark: str) -> float | complex | None:
    """With this decimal mark. The other, a space or an apostrophe may set off thousands."""
    if isinstance(cell, Stored):
        return parse_number(cell)
    if mark == "." and (value := parse_number(cell)) is not None:
        return value
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if mark == ",":
        return None if "." in cell else parse_number(cell.replace(",", "."))
    return parse_number(cell)


def is_number(cell: str) -> bool:
    return parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None


def check_two_columns(rows: list[Line], heading: Line | None, hints: Hints) -> None:
    """1,5 is two whole numbers, or one with a decimal comma."""
    texts = [(row.number, ",".join(row.cells)) for row in rows]
    if not all(_MAYBE_ONE_NUMBER.fullmatch(text) for _, text in texts):
        return
    pairs = [(number, text) for number, text in texts if "," in text]
    if heading and len(heading.cells) > 1:
        sign = r".*-0,"
    elif len(pairs) < len(rows) or hints.length is not None or heading:
        sign = r"[^a-zA-Z]*,|.*-0,"
    else:
        sign = r".*(-0,|,0\d)|[^a-zA-Z]*,(\d{4}|\d+[eE])"
    for number, text in pairs:
        if re.match(sign, text):
            raise QuestionError(
                f"line {number}: {text!r} may be two columns or one number with a decimal comma",
                "decimal",
                ".,",
                "To name the decimal mark",
            )


def _may_count_thousands(rows: list[Line], mark: str) -> bool:
    """Whether a column reads like 300, 450, 1.200. A fixed format would give 300 decimals too."""
    for column in zip(*(row.cells for row in rows), strict=True):
        marked = [cell for cell in column if mark in cell and not isinstance(cell, Stored)]
        digits = [len(cell) for cell in column if cell.isdecimal()]
        if marked and (3 in digits or (digits and any(cell[-1] == "0" for cell in marked))):
            return True
    return False


def decimal_mark(rows: list[Line], delimiter: str, hints: Hints) -> str:
    if hints.decimal and not hints.decimal_of_A:
        return hints.decimal

    def cells_with(mark: str) -> Iterator[tuple[int, str]]:
        for row in rows:
            for cell in row.cells:
                if mark in cell and not isinstance(cell, Stored) and is_number(cell):
                    yield row.number, cell

    for mark, other in ".,", ",.":
        for _, cell in cells_with(other):
            if mark in cell or cell.count(other) > 1:
                if _GROUPED[mark].fullmatch(cell):
                    return mark  # 1,200.5 and 1,200,000 leave no doubt.
            elif other == "." and not _EITHER_WAY.fullmatch(cell):
                break
    comma, point = (next(cells_with(mark), None) for mark in ",.")
    if (first := comma or point) is None:
        return "."
    mark = "," if comma else "."
    if not all(_EITHER_WAY.fullmatch(cell) for _, cell in cells_with(mark)):
        in_doubt = bool(comma and point)
    elif comma:
        is_usual = delimiter == ";" and not _may_count_thousands(rows, mark)
        in_doubt = bool(point) or not (is_usual or hints.decimal_of_A == ",")
    elif hints.decimal_of_A:
        in_doubt = hints.decimal_of_A == ","
    else:
        in_doubt = delimiter == ";" or (delimiter != "," and _may_count_thousands(rows, mark))
    if in_doubt:
        raise QuestionError(
            f"line {first[0]}: the {'comma' if comma else 'point'} in {first[1]!r} may mark "
            "decimals or thousands",
            "decimal",
            ".,",
            "To name the decimal mark",
        )
    return mark
