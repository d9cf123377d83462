"""What all readers share: their result, the user's hints, and their limits."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._runtime.machine import physical_memory

_MOST_IDLE_LINES = 10**6
_CONTENT = re.compile(r"[^\s,;|]")


class Labelled(NamedTuple):
    """An array, with what a table said beside its numbers."""

    array: Any
    names: tuple[str, ...] | None = None
    """Of the columns of a table."""
    labels: tuple[str, ...] = ()
    """The lines and columns that were taken for labels."""
    decimal_comma: bool = False


class Entry(NamedTuple):
    """An array in a file, read only if it is chosen."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    """Gives an array, or a `Labelled` one."""
    why_loaded: str = ""
    """Why it cannot stay on disk, in a format that others can."""
    is_refused: bool = False
    """It may be a matrix, but reading it raises."""

    @classmethod
    def refused(cls, name: str, content: str) -> "Entry":
        def refuse() -> None:
            raise ValueError(f"{name} must hold numbers, but holds {content}")

        return cls((), refuse, is_refused=True)

    @classmethod
    def of(cls, array: Any) -> "Entry":
        return cls(tuple(array.shape), lambda: array)


Contents = dict[str, Entry]


@dataclass(frozen=True)
class Hints:
    """The user's answers to what a file leaves open."""

    lazy: bool = False
    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    triplets: bool | None = None
    delimiter: str | None = None
    comments: bool | None = None
    totals: bool | None = None
    columns: tuple[str | int, ...] | None = None
    target: str | None = None
    """A column that is put last, after `columns` or all the others."""
    encoding: str | None = None
    length: int | None = None
    """Of the vector that is expected."""
    decimal_of_A: str | None = None
    """Where `decimal` was said or found of A's file, and so is only likely here."""
    must_be_finite: bool = False
    prefix: str | None = ""
    """What the options of the command for this file begin with; None if it has none."""


def checked_delimiter(delimiter: object) -> str | None:
    marks = {"tab": "\t", "space": " "} | {mark: mark for mark in ",;|\t "}
    if delimiter is not None and str(delimiter) not in marks:
        raise ValueError(f"delimiter must be ',', ';', '|', 'tab' or 'space', got {delimiter!r}")
    return marks.get(str(delimiter))


def readable_bytes(count: float) -> str:
    power = min(6, int(math.log(max(count, 1), 1024)))
    return (
        f"{count / 1024**power:.{4 if power == 0 or count >= 1000 * 1024**power else 3}g} "
        + (["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power])
    )


def require_memory(count: int, what: str) -> None:
    if count > physical_memory():
        raise ValueError(
            f"{what} needs {readable_bytes(count)}, more than this machine's "
            f"{readable_bytes(physical_memory())} of memory"
        )


def require_sparse_memory(shape: tuple[int, ...], entries: int) -> None:
    """A sparse matrix is of no use without room for vectors as long as its sides."""
    claim = f"the header's {' × '.join(map(str, shape))} matrix with {entries} entries"
    require_memory(16 * (entries + sum(shape)), claim)


def too_many_idle_lines() -> ValueError:
    return ValueError(f"it has over {_MOST_IDLE_LINES} blank or comment lines, and few others")


def require_content(data: bytes) -> None:
    """A few bytes can expand to more blank lines than any reader gets through in a minute."""
    lines = max(data.count(b"\n"), data.count(b"\r"))
    if lines > _MOST_IDLE_LINES + 4 * len(data.translate(None, b" \t\r\n,;|#%\0")):
        raise too_many_idle_lines()


def content_lines(text: str, is_comment: Callable[[str], bool]) -> Iterator[tuple[int, str]]:
    """The lines that hold more than delimiters, with their numbers."""
    number, end, kept = 1, 0, 0
    while found := _CONTENT.search(text, end):
        start = text.rfind("\n", end, found.start()) + 1
        number += text.count("\n", end, start)
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if number > _MOST_IDLE_LINES + 5 * kept:
            raise too_many_idle_lines()
        if not is_comment((line := text[start:end]).lstrip()):
            kept += 1
            yield number, line


def checked_sparse(matrix: Any) -> Any:
    """CSR from a compressed matrix whose indices came from a file and may be anything."""
    import numpy as np
    import scipy.sparse

    require_sparse_memory(matrix.shape, 0)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its sparse index pointers decrease")
    return scipy.sparse.csr_array(matrix)
