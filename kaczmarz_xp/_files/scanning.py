"""Counting the plain numerals in a large text, in far less time than parsing them takes."""

from collections.abc import Callable
from typing import IO, Any

import numpy as np

from .._runtime.jit import helper, kernel
from .._runtime.threads import run_all

_PIECE = 1 << 19
_PIECES_PER_TASK = 16
_LONGEST_LINE = 1 << 10
_SPACES, _DIGITS = b" \t\r\n", b"0123456789"

# A state is the offset of its row in the table. Only the state after a numeral is above 2¹².
_SPACE, _SIGN, _WHOLE, _POINT, _FRACTION, _LETTER, _POWER_SIGN, _POWER, _WRONG = range(0, 2304, 256)
_ENDED = 1 << 12


def _automaton(whole_only: bool) -> Any:
    """The next state at index state + byte."""
    opening = {_SPACES: _SPACE, b"+-": _SIGN, _DIGITS: _WHOLE, b".": _POINT}
    moves = {
        _SPACE: opening,
        _ENDED: opening,
        _SIGN: {_DIGITS: _WHOLE, b".": _POINT},
        _WHOLE: {_DIGITS: _WHOLE, b".": _FRACTION, b"eE": _LETTER, _SPACES: _ENDED},
        _POINT: {_DIGITS: _FRACTION},
        _FRACTION: {_DIGITS: _FRACTION, b"eE": _LETTER, _SPACES: _ENDED},
        _LETTER: {b"+-": _POWER_SIGN, _DIGITS: _POWER},
        _POWER_SIGN: {_DIGITS: _POWER},
        _POWER: {_DIGITS: _POWER, _SPACES: _ENDED},
    }
    table = np.full(_ENDED + 256, _WRONG, np.uint16)
    for state, choices in moves.items():
        for marks, following in choices.items():
            if not (whole_only and marks in (b".", b"eE")):
                table[state + np.frombuffer(marks, np.uint8).astype(int)] = following
    return table


@helper
def _finish(table: Any, state: Any, codes: Any) -> float:
    count = 0
    for code in codes:
        state = table[state + code]
        count += state >> 12
    return count if state == _SPACE or state == _ENDED else np.nan  # noqa: SIM109


@kernel
def _count(table: Any, one: Any, two: Any, three: Any, four: Any) -> float:
    """NaN unless all is plain. Four texts at once hide the wait for each lookup."""
    common = min(one.size, two.size, three.size, four.size)
    first = second = third = fourth = np.uint16(_SPACE)
    ended = np.uint64(0)
    for place in range(common):
        first, second = table[first + one[place]], table[second + two[place]]
        third, fourth = table[third + three[place]], table[fourth + four[place]]
        ended += (first >> 12) + (second >> 12) + (third >> 12) + (fourth >> 12)
    return (
        ended
        + _finish(table, first, one[common:])
        + _finish(table, second, two[common:])
        + _finish(table, third, three[common:])
        + _finish(table, fourth, four[common:])
    )


def count_numerals(
    open_text: Callable[[], IO[bytes]], start: int, end: int, whole_only: bool
) -> float:
    """The numerals in the lines from `start` to `end`, or NaN if anything else stands there."""
    table, counts = _automaton(whole_only), []

    def serve(first: int) -> None:
        buffer = bytearray(_PIECE + _LONGEST_LINE)
        codes = np.frombuffer(buffer, np.uint8)
        stream: Any
        with open_text() as stream:
            for offset in range(first, min(end, first + _PIECES_PER_TASK * _PIECE), _PIECE):
                # Each quarter runs from one line end to another, and so do neighbouring pieces.
                stream.seek(offset - 1)
                length = stream.readinto(buffer)
                marks = (min(quarter * _PIECE // 4, length - 1) for quarter in range(5))
                cuts = [buffer.find(b"\n", mark, length) + 1 for mark in marks]
                texts = (codes[cuts[quarter] : cuts[quarter + 1]] for quarter in range(4))
                counts.append(_count(table, *texts) if all(cuts) else np.nan)

    run_all(serve, range(start, end, _PIECES_PER_TASK * _PIECE))
    return sum(counts)
