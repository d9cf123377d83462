"""Cutting text into cells, at the separator that gives the most lines of one width."""

import csv
import re
from collections.abc import Iterator

from .common import Hints
from .decimals import is_number
from .decoding import with_plain_minus
from .questions import QuestionError
from .rows import Line

SPACES = " "
DELIMITERS = ";", "|", "\t", ",", SPACES
"""Of two that serve equally well the first counts, since cells often hold the later ones."""

_SAMPLE, _LONGEST_CELL = 50, 100
"""Lines."""
_OPEN_QUOTE = re.compile(r'(?:^|([,;|\t])) *"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+" *(?:[,;|\t]|$)')
_SIDE_BY_SIDE = re.compile(r"[+-]?[\d.,]+([eEdD][+-]?\d+)?(\s+[+-]?[\d.,]+([eEdD][+-]?\d+)?)+")
_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2}(\s\d{3})+|\d{1,3})([.,]\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")

Text = tuple[int, str]
"""A line, after its number."""


def is_marked(line: str) -> bool:
    line = line.lstrip()
    is_comment = line.startswith(("#", "%")) or line[:4].lower() == "sep="
    return is_comment and not _SPREADSHEET_ERROR.match(line)


def _lines_of_record(lines: list[Text], first: int) -> int:
    """For a line that leaves a quote open."""
    if is_marked(line := lines[first][1]) or not (opening := _OPEN_QUOTE.search(line)):
        return 1
    quotes = 1
    for count, (_, following) in enumerate(lines[first + 1 : first + _LONGEST_CELL], 2):
        is_row = opening[1] and following.count(opening[1]) == line.count(opening[1])
        if is_row and re.search(rf"(^|[{opening[1]}])\s*[+-]?[\d.,]+\s*[{opening[1]}]", following):
            return 1  # Then the quote is a ditto mark, or a slip.
        if (quotes := quotes + following.count('"')) % 2 == 0:
            return count if _CLOSING_QUOTE.match(following) else 1
    return 1


def records(lines: list[Text]) -> Iterator[Text]:
    """The lines, with those joined that a quoted cell spans."""
    end = 0
    for place, (number, line) in enumerate(lines):
        if place >= end and line.count('"') % 2:
            end = place + _lines_of_record(lines, place)
            yield number, " ".join(own for _, own in lines[place:end])
        elif place >= end:
            yield number, line


def _quoted_cells(line: str, delimiter: str) -> list[str]:
    """A quote that does not close its cell is a ditto mark or a slip, and stays in it."""
    pad = "[ ]" if delimiter == "\t" else "[ \t]"
    line = re.sub(rf'"{pad}+(?=[{delimiter}]|$)|(?<=[{delimiter}]){pad}+"', '"', line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(None if delimiter == SPACES else delimiter)


def _with_plain_minus(cell: str) -> str:
    """In a number. A name keeps its own."""
    plain = with_plain_minus(cell)
    return plain if is_number(plain) or re.fullmatch(r"[-+\d.,\s]+", plain) else cell


def split(number: int, line: str, delimiter: str) -> Line:
    if delimiter == SPACES:
        joined = line.strip().rstrip(";")
        if "i" in joined or "j" in joined:
            joined = re.sub(r"(?<=\d)\s+([+\u2212-])\s+(?=\S+[ij]\b)", r"\1", joined)
        cells = joined.split()
        cells = _quoted_cells(" ".join(cells), SPACES) if '"' in joined else cells
    else:
        cells = _quoted_cells(line, delimiter) if '"' in line else line.split(delimiter)
    cells = [cell.strip() for cell in cells] or [""]
    if not line.isascii():
        cells = list(map(_with_plain_minus, cells))
    quotes = line.lstrip().startswith('"'), line.rstrip(" \t,;|").endswith('"')
    return Line(number, cells, *quotes, is_marked(line))


def _may_separate(line: str, delimiter: str) -> bool:
    """Whether the mark does more there than end the line, or pad another."""
    bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
    if delimiter == SPACES:
        is_tabbed = bare.split() == [cell.strip() for cell in bare.strip().split("\t")]
        return not (is_tabbed or re.search(r"(?<!\d),|,(?!\d)|[;|](?!$)", bare))
    *cells, last = (cell.strip() for cell in bare.split(delimiter))
    if not cells or (delimiter == "\t" and all(cell.endswith(",") for cell in cells)):
        return False
    return len([*filter(None, [*cells, last])]) > 1 or len(bare.split()) == 1


def _consistent_lines(sample: list[Text], delimiter: str) -> int:
    """Those as wide as the last line, or else as the two before it. Titles come first."""
    widths = [len(split(number, line, delimiter).cells) for number, line in sample]
    ends = [-1, -2] if len(sample) > 2 and widths[-2] == widths[-3] else [-1]
    usable = (end for end in ends if _may_separate(sample[end][1], delimiter))
    return max((widths.count(widths[end]) for end in usable), default=0)


def _check_thousands(cells: list[Text]) -> None:
    """Of cells that hold numbers side by side."""
    if cells and all(_THOUSANDS.fullmatch(cell) for _, cell in cells):
        raise QuestionError(
            f"line {cells[0][0]}: the space in {cells[0][1]!r} may set off thousands or a column",
            "delimiter",
            ("\t", SPACES),
            "To name what stands between columns",
        )


def _with_inner_spaces(sample: list[Text], delimiter: str) -> list[Text]:
    rows = (split(number, line, delimiter) for number, line in sample)
    return [(row.number, own) for row in rows for own in row.cells if _SIDE_BY_SIDE.fullmatch(own)]


def best_delimiters(lines: list[Text], hints: Hints) -> list[str]:
    """The one to use, and then any that give as consistent a table."""
    if hints.delimiter:
        return [hints.delimiter]
    plain = [own for own in lines if not is_marked(own[1])]
    plain = plain if any(re.search(r"\d", line) for _, line in plain) else lines
    sample = plain[:_SAMPLE] + plain[_SAMPLE:][-_SAMPLE:]
    counts = {delimiter: _consistent_lines(sample, delimiter) for delimiter in DELIMITERS}
    if hints.decimal == "," and not any(re.search(r'"\s*,|,\s*"', line) for _, line in sample):
        counts[","] = 0
    most = max(counts.values())
    best = [delimiter for delimiter in DELIMITERS if counts[delimiter] == most > 0]
    if not best:
        has_commas = hints.decimal != "," and any("," in line for _, line in sample[1:])
        best = ["," if has_commas else SPACES]
    if best[0] == SPACES:
        below = [with_plain_minus(line.strip()) for _, line in sample[1:]]
        is_vector = hints.length is not None or len({len(own.split()) for _, own in sample}) > 1
        looks_grouped = is_vector or any(re.search(r"\s0\d\d|[^ -~\t]", line) for line in below)
        if looks_grouped and all(map(_THOUSANDS.fullmatch, below)):
            _check_thousands(_with_inner_spaces(sample, "\t"))
    elif SPACES in best and best[0] in "\t," and (cells := _with_inner_spaces(sample, best[0])):
        if best[0] == "\t":
            _check_thousands(cells)
        return [SPACES]
    return best
