"""The rows of a table, before anything is known of what they mean."""

from typing import NamedTuple

UNSAVED_FORMULA = "#FORMULA!"


class Stored(str):
    """A number that a workbook holds as one, so that no decimal mark applies to it."""

    __slots__ = ()


class Line(NamedTuple):
    number: int
    cells: list[str]
    opens_with_quote: bool = False
    ends_with_quote: bool = False
    is_marked: bool = False
    """By # or %, as a comment is."""
