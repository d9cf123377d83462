"""Telling the labels of a table from its data. Where that is in doubt, the user is asked."""

import itertools
import re
from collections.abc import Callable

from .common import Hints
from .decimals import is_number
from .decoding import ODD_BYTE
from .numerals import parse_real
from .questions import QuestionError
from .rows import Line
from .separators import SPACES

_MISSING = {"na", "n/a", "null", "none", "missing", "-", "?", "true", "false"}
_BOTCHED = re.compile(
    rf"(?!1/[^\W\d])({ODD_BYTE})?[-\u2212+(='$€£]*[.,]?\d\S*|#(N/A|[A-Z/0]+[!?]|#+)"
)
_MOST_TITLES = 10_000
_UNNAMED = {"", "unnamed: 0"}
_INDEX_NAMES = {*_UNNAMED, "index", "name"}
_KEY_NAMES = re.compile(r"(?i:(.*[ _.-]|row|sample)?id)|.*[a-z](Id|ID)")
_RECORD_KEYS = re.compile(
    r"id|Id|(?i:(row|sample|subject|patient|participant|person|passenger|student|employee|user"
    r"|customer|order|record|run|trial|case|item|product)[ _.-]?id)"
)
"""Any other ID may be a measurement, such as the inner diameter of a pipe."""
_LABEL_NAMES = re.compile(
    rf"{_KEY_NAMES.pattern}|(?i:(row|sample|label|name|obs|subject)s?|row[ _.]?names?|nr|no\.)"
)
_TOTALS = re.compile(
    r"(?i)((grand |sub-?)?total[es]?\b.*|.* totals?|sums?|summe|somme|suma|(ins)?gesamt|overall"
    r"|mean|average|avg|mittelwert|median|[Σ∑])[:.]?"
)


def looks_numeric(cell: str) -> bool:
    """True also for a botched or missing number, which must not pass for a heading."""
    return is_number(cell) or bool(_BOTCHED.fullmatch(cell)) or cell.lower() in _MISSING


def is_word(cell: str) -> bool:
    return bool(cell) and not looks_numeric(cell)


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+", cell))


def _written_as_floats(cells: list[str]) -> bool:
    return bool(cells) and not any(map(_is_whole, cells))


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(place) for place, cell in enumerate(cells))


def have_row_names(rows: list[Line]) -> bool:
    return bool(rows) and all(is_word(row.cells[0]) for row in rows)


def _is_title(line: Line, last: Line, delimiter: str) -> bool:
    """Whether it cannot be a row like the `last`, even with cells missing."""
    first, *others = line.cells
    width = len(last.cells)
    if width == 1 and re.fullmatch(r"\S* ?[+-]?\d+[.,]\d+", " ".join(line.cells)):
        return False  # "about 1.5" is a botched entry sooner than a title.
    if not any(map(looks_numeric, line.cells)):
        return True
    if others and first.lower() in _INDEX_NAMES and _counts_from_zero(others):
        return len(line.cells) == width
    if not is_word(first):
        return False
    is_prose = delimiter == SPACES and any(map(is_word, others))
    if is_word(last.cells[0]) and any(map(is_number, others)):
        return is_prose and sum(map(is_number, others)) < sum(map(is_number, last.cells))
    return is_prose or len([*filter(None, line.cells)]) != width


def is_header(line: Line, width: int, delimiter: str) -> bool:
    """Whether a line above the data names its columns, where a title would not."""
    if len(line.cells) == width:
        return width == 1 or any(line.cells[1:])
    is_plainly_cut = delimiter != SPACES and width > 2
    return len(line.cells) == width - 1 and (line.opens_with_quote or is_plainly_cut)


def _stands_out(cells: list[str], below: list[str]) -> list[float]:
    """The steps of numbers that run one way from 100 up, far above all that lie under them."""
    steps = _steps(cells)
    least = min(parse_real(cell.replace(",", ".")) or 0 for cell in cells) if steps else 0
    sizes = (abs(parse_real(cell.replace(",", ".")) or 0) for cell in below)
    return steps if least >= 100 and all(10 * size < least for size in sizes) else []


def _steps(cells: list[str]) -> list[float]:
    """Between numbers that all rise or all fall."""
    ticks = [parse_real(cell.replace(",", ".")) for cell in cells]
    if None in ticks:
        return []
    steps = [(after or 0) - (before or 0) for before, after in itertools.pairwise(ticks)]
    return [] if min(steps, default=0) <= 0 <= max(steps, default=0) else steps


def _may_be_a_scale(cells: list[str], below: list[str]) -> bool:
    """Whether a row reads like column numbers, years or wavelengths above measurements."""
    if _counts_from_zero(cells) and _written_as_floats(below):
        return True
    if not (steps := _steps(cells)) or len(below) < 2 * len(cells):
        return False
    is_even = len(steps) > 1 and max(steps) - min(steps) <= 1e-6 * abs(steps[0])
    is_whole = all(map(_is_whole, cells))
    if is_even and is_whole and _written_as_floats(below):
        return True
    is_regular = is_even or len(steps) > 6 or (is_whole and not all(map(_is_whole, below)))
    return is_regular and bool(_stands_out(cells, below))


def _breaks_numbering(first: str, below: list[Line]) -> bool:
    """As "nm" does above "leaf 1" and "leaf 2". So does a row called "control"."""
    stems = {re.sub(r"\d+", "0", row.cells[0]) for row in below}
    is_numbered = len(below) > 1 and len(stems) == 1 and "0" in min(stems)
    return is_numbered and re.sub(r"\d+", "0", first) not in stems


def _is_header_of_numbers(line: Line, below: list[Line], width: int, hints: Hints) -> bool:
    """Such as "sample,400,410" or "x,y,2020"."""
    first, words = line.cells[0], {*filter(is_word, line.cells)}
    pairs = zip(line.cells, below[0].cells if below else (), strict=False)
    above_numbers = sum(cell in words and looks_numeric(under) for cell, under in pairs)
    if above_numbers > 1 and 2 * len(words) > len(line.cells):
        return True
    has_names = width > 1 and have_row_names(below)
    names_rows = first.lower() in _INDEX_NAMES - {""} or _LABEL_NAMES.fullmatch(first)
    if len(line.cells) > 1 and below and (names_rows or (has_names and not first)):
        return True
    # A header of numbers is one cell short where the rows have names.
    cells = line.cells[has_names if len(line.cells) == width else 0 :]
    numbers = [cell for row in below for cell in row.cells[has_names:]]
    is_odd = has_names and is_word(first) and _breaks_numbering(first, below)
    if is_odd and _stands_out(cells, numbers):
        return True
    if (is_odd and _steps(cells)) or (cells and _may_be_a_scale(cells, numbers)):
        raise QuestionError(
            f"line {line.number}: it counts or measures the columns and may be a header", "header"
        )
    return False


def _names_all_columns(line: Line, width: int) -> bool:
    is_complete = len(line.cells) == width > 1 and all(map(is_word, line.cells[1:]))
    return is_complete and not is_number(line.cells[0])


def _may_be_a_row(line: Line, width: int) -> bool:
    has_gaps = len(line.cells) == width and not _names_all_columns(line, width)
    return has_gaps or any(map(is_number, line.cells))


def count_headings(
    lines: list[Line], delimiter: str, names_wanted: Callable[[Line], bool], hints: Hints
) -> int:
    """The titles and the header. Under a header every line is left to be a row."""
    if hints.header is False:
        return 0
    width, start = len(lines[-1].cells), 0
    for count, line in enumerate(lines[:_MOST_TITLES], 1):
        if _names_all_columns(line, width):
            start = count  # Short lines above a header are notes, even with numbers in them.
            if count < len(lines) and _may_be_a_row(lines[count], width):
                break
        elif _is_title(line, lines[-1], delimiter):
            start += start == count - 1
        elif not is_word(line.cells[0]) or len([*filter(None, line.cells)]) == width:
            break
    if start == len(lines):
        raise ValueError(f"line {lines[0].number}: no numbers were found here or below")
    if names_wanted(lines[start]) and not any(map(names_wanted, lines[:start])):
        return start + 1
    if start and is_header(lines[start - 1], width, delimiter):
        return start
    below = lines[start + 1 : start + 1000]
    return start + (hints.header or _is_header_of_numbers(lines[start], below, width, hints))


def is_key_column(name: str, cells: list[str]) -> bool | None:
    """Whether it numbers the rows and is called so. None if it may also be a measurement."""
    is_key = bool(_KEY_NAMES.fullmatch(name))
    keys = [own[1] for cell in cells if (own := re.fullmatch(r"(\d{1,30})([.,]0*)?", cell))]
    are_keys = len({*keys}) == len(cells)
    if not (name.lower() in _INDEX_NAMES or (is_key and are_keys)):
        return False
    counts = are_keys and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(keys))
    return True if counts or _RECORD_KEYS.fullmatch(name) else None


def has_index(rows: list[Line], heading: Line | None, hints: Hints) -> bool:
    if hints.index is not None:
        return hints.index
    width, firsts = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2:
        return False
    name = heading.cells[0] if heading and len(heading.cells) == width else None
    if name is not None and name.lower() in _UNNAMED:
        return True
    if name and _LABEL_NAMES.fullmatch(name) and _counts_from_zero(["0", *firsts]):
        return True
    is_key = is_key_column(name, firsts) if name else False
    if is_key or (is_key is None and not all(map(is_number, firsts))):
        return True
    if len(rows) > 1 and have_row_names(rows):
        # In a regression a repeated word is a feature, which must not be left out in silence.
        return hints.target is None or len({*firsts}) == len(firsts)
    is_short = heading is not None and len(heading.cells) == width - 1
    if is_short and all(row.opens_with_quote for row in rows):
        is_from_r = heading is not None and heading.opens_with_quote
        if is_from_r and not all(row.ends_with_quote for row in rows):
            return True
    counts = _counts_from_zero(firsts) or (bool(heading) and _counts_from_zero(["0", *firsts]))
    are_keys = is_short and is_key_column("id", firsts)
    if is_short and (counts or (are_keys and heading and is_header(heading, width, ","))):
        in_doubt = len(rows) > 1
    else:
        in_doubt = len(rows) > 2 and counts
        in_doubt = in_doubt and _written_as_floats([c for row in rows for c in row.cells[1:]])
    if (in_doubt or is_key is None) and hints.columns is None:
        raise QuestionError(
            f"line {rows[0].number}: the first column{f', {name!r},' if name else ''} may be an "
            "index of the rows, or data",
            "index",
        )
    return False


def rows_called_totals(rows: list[Line]) -> list[Line]:
    """By their first cell. Without one at either end of the table, they are only names."""

    def is_called_so(row: Line) -> bool:
        return bool(_TOTALS.fullmatch(next(filter(None, row.cells), "")))

    has_totals = len(rows) > 2 and (is_called_so(rows[0]) or is_called_so(rows[-1]))
    return [*filter(is_called_so, rows)] if has_totals else []
