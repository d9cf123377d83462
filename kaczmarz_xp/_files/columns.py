"""The columns of a table that the user names, and how to name them in advice."""

import itertools
import re

from .common import Hints
from .decoding import advice_on

Names = list[str] | None


def without_mark(name: str) -> str:
    return name.lstrip("#% \t")


def _folded(name: str) -> str:
    return (without_mark(name) or name).casefold()


def listed(names: list[str]) -> str:
    return ",".join(names[:30]) + ",…" * (len(names) > 30)


def find(wanted: str | int, names: Names, width: int) -> list[int]:
    """By name; else a number counts from 1 in text and from 0 in Python, and commas make a list."""
    if isinstance(wanted, int):
        if -width <= wanted < width:
            return [wanted % width]
    elif names and (count := names.count(wanted)):
        if count > 1:
            raise ValueError(f"{count} columns are called {wanted!r}: give the number of one")
        return [names.index(wanted)]
    elif (alike := [_folded(name) for name in names or ()]).count(_folded(wanted)) == 1:
        return [alike.index(_folded(wanted))]
    elif "," in wanted:
        parts = filter(None, map(str.strip, wanted.split(",")))
        return [place for part in parts for place in find(part, names, width)]
    elif span := re.fullmatch(r"(\d+)(?:-(\d+))?", wanted):
        first, last = int(span[1]), int(span[2] or span[1])
        if 1 <= first <= last <= width:
            return list(range(first - 1, last))
    known = f"they are {listed(names)}" if names else f"it has {width}, and no header"
    raise ValueError(f"there is no column {wanted!r}; {known}{advice_on(*names or ())}")


def choose(names: Names, width: int, skipped: list[int], hints: Hints) -> list[int]:
    """With any target last."""
    target = [] if hints.target is None else find(hints.target, names, width)
    if len(target) > 1:
        raise ValueError(f"the target must be one column, got {hints.target!r}")
    if hints.columns is None:
        return sorted({*range(width)} - {*skipped, *target}) + target
    places = [place for wanted in hints.columns for place in find(wanted, names, width)]
    if {*target} & {*places}:
        raise ValueError(f"the target {hints.target!r} is among the columns too")
    return places + target


def spelled(places: list[int], names: Names) -> tuple[str, ...]:
    """What `find` takes for these places: their names if those are few and plain, or else spans."""
    if names and len(places) <= 12:
        own = [names[place] for place in places]
        if all(re.fullmatch(r"[^-,][^,]*", name) and names.count(name) == 1 for name in own):
            return tuple(own)
    spans = []
    for _, run in itertools.groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
        numbers = [str(place + 1) for _, place in run]
        is_plain = len(numbers) == 1 and numbers[0] not in (names or ())
        spans.append(numbers[0] if is_plain else f"{numbers[0]}-{numbers[-1]}")
    return tuple(spans)
