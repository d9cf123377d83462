"""Choosing an array from a file, and turning every failure into one line that names the file."""

import contextlib
import dataclasses
import operator
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .common import Contents, Hints, Labelled, checked_delimiter
from .decoding import checked_encoding
from .sources import Source
from .stored import StoredCsr

STANDARD_STREAM = "-"
_RIGHT_SIDES = ("b", "rhs")
_BESIDE_A = (*_RIGHT_SIDES, "x", "x0")
_ONLY_STREAMED = (
    "rows can be read one by one only from a plain .npy or HDF5 file, or from CSR in an "
    "uncompressed .npz"
)


def _last_part(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return sum(side > 1 for side in shape) > 1


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, ImportError):
        raise
    except Exception as error:
        # The libraries underneath raise almost any type on damaged bytes.
        cause = " ".join(str(error).split()) or type(error).__name__
        if type(error) is not ValueError:
            cause = f"it is damaged or cut short ({cause})"
        raise ValueError(f"{path}: {cause}") from error


def open_source(name: str) -> Source:
    """For the command, where "-" is standard input."""
    if name != STANDARD_STREAM:
        with _blaming(Path(name)):
            return Source.at(Path(name))
    with _blaming(path := Path("standard input")):
        return Source.of_stream(path, sys.stdin.buffer)


class File:
    """The arrays in a file. `taken` is the name of the one that was read last."""

    def __init__(self, source: Source, hints: Hints) -> None:
        from .formats import read_contents  # The readers would slow every import of the package.

        self._path, self._hints, self.taken = source.path, hints, ""
        self._is_piped = source.data is not None
        with _blaming(self._path):
            self._contents: Contents = read_contents(source, hints)

    def _read(self, name: str) -> Labelled:
        with _blaming(self._path):
            found, self.taken = self._contents[name].read(), name
            is_picked = self._hints.columns is not None or self._hints.target is not None
            if is_picked and not isinstance(found, Labelled):
                raise ValueError("columns and a target are picked from tables, in text or .xlsx")
        if self._hints.lazy:
            self._say_if_loaded(found.array if isinstance(found, Labelled) else found)
        if isinstance(found, Labelled):
            return found
        is_pattern = found.dtype == bool and hasattr(found, "nnz")
        return Labelled(found.astype(float) if is_pattern else found)

    def _say_if_loaded(self, array: Any) -> None:
        is_on_disk = isinstance(array, np.memmap | StoredCsr) or hasattr(array, "file")
        if is_on_disk or not _is_matrix(array.shape):
            return
        why = self._contents[self.taken].why_loaded or _ONLY_STREAMED
        why = "it comes from a pipe" if self._is_piped else why
        why = "it is a stack" if len(array.shape) > 2 else why
        warnings.warn(f"{self._path} is loaded whole and not streamed: {why}", stacklevel=5)

    def _refusal(self, fault: str, flag: str) -> ValueError:
        readable = {name: own for name, own in self._contents.items() if not own.is_refused}
        if not readable:
            return ValueError(f"{self._path}: it holds no numeric array")
        listing = ", ".join(
            f"{name} ({'×'.join(map(str, entry.shape))})" if entry.shape else name
            for name, entry in readable.items()
        )
        advice = f"Pick one with name= ({flag})" if flag else "Save the one that you mean alone"
        return ValueError(f"{self._path}: {fault}: {listing}. {advice}")

    def _called(self, *names: str) -> list[str]:
        exact = [name for name in names if name in self._contents]
        return exact or [name for name in self._contents if _last_part(name) in names]

    def named(self, name: str, flag: str) -> Labelled:
        matches = self._called(name) or self._called(name.strip("/").replace("/", "."))
        if len(matches) != 1:
            raise self._refusal(f"{len(matches) or 'no'} arrays are called {name!r} among", flag)
        return self._read(matches[0])

    def main_array(self, flag: str) -> Labelled:
        """The only array, the only matrix, or A where the rest plainly belongs to it."""
        shapes = {name: entry.shape for name, entry in self._contents.items()}
        matrices = [name for name, shape in shapes.items() if _is_matrix(shape)]
        if len(called_a := self._called("A")) == 1:
            family = called_a[0].removesuffix("A")
            rivals = [name for name in matrices if _last_part(name) not in ("A", *_BESIDE_A)]
            if not rivals or (family.endswith(".") and all(r.startswith(family) for r in rivals)):
                return self._read(called_a[0])
        vectors = [name for name, shape in shapes.items() if max(shape, default=1) > 1]
        candidates = matrices or vectors or list(shapes)
        refused = [name for name, entry in self._contents.items() if entry.is_refused]
        is_clear = not refused or (matrices and _last_part(matrices[0]) not in _BESIDE_A)
        if refused and not is_clear and len(shapes) > 1:
            raise self._refusal(f"{refused[0]} cannot be read, and beside it there is only", flag)
        if len(candidates) != 1:
            raise self._refusal("it holds several arrays", flag)
        return self._read(candidates[0])

    def right_side(self) -> Labelled | None:
        """The array called b or rhs, or None."""
        matches = self._called(*_RIGHT_SIDES)
        if len(matches) > 1:
            raise self._refusal("it holds several right-hand sides", "--rhs-name")
        return self._read(matches[0]) if matches else None

    def vector_beside(self, other: str | None, length: int, flag: str) -> Labelled:
        """The one array that has this length, apart from the one called `other`."""
        shapes = {name: entry.shape for name, entry in self._contents.items() if name != other}
        fitting = [name for name, shape in shapes.items() if length in shape[:2]]
        vectors = [name for name in fitting if not _is_matrix(shapes[name])]
        if len(vectors or fitting) == 1:
            return self._read((vectors or fitting)[0])
        if other is None and len(vectors) < 2:
            return self.main_array(flag)
        if len(shapes) == 1:
            return self._read(*shapes)
        if not shapes:
            raise ValueError(
                f"{self._path}: it holds A and no right-hand side: give b in a file of its own, "
                "or name its column with --target"
            )
        raise self._refusal("it holds several arrays", flag)


def load(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    lazy: bool = False,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
    triplets: bool | None = None,
    columns: Sequence[str | int] | str | None = None,
    delimiter: str | None = None,
    comments: bool | None = None,
    totals: bool | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a matrix or vector from a file.

    Args:
        path: Matrix Market, MATLAB, Octave, Harwell- or Rutherford-Boeing, .npy, .npz, HDF5, or a
            table in text or .xlsx; any of them compressed, in an archive or from a pipe.
        name: Which array or sheet, where there are several; "b" for a file's own right-hand side.
        lazy: Leave the matrix on disk, for `solve` to read in blocks: a dense one in .npy or HDF5,
            or CSR in HDF5 or an uncompressed .npz. Any other is loaded, with a warning.
        decimal, header, index, triplets: For a table that is ambiguous: the decimal mark, whether
            the first row and the first column are labels, and whether rows are i, j and value.
        columns: The columns of a table to read, by name or by position from 0. The others may
            hold text. A list gives a matrix, and one name a vector.
        delimiter, comments, totals: Likewise for an ambiguous table: ",", ";", "|", "tab" or
            "space", whether rows that open with # or % are comments, and whether rows that look
            like totals are left out.
        encoding: Of text without a byte-order mark; UTF-8 by default. Bytes that do not decode
            may stand in names and comments.

    Returns:
        A NumPy array or a SciPy sparse array, in the shape that the file states. A table with one
        row or one column gives a 1-D array.

    Raises:
        ValueError: For a damaged or ambiguous file, with the cause and the keyword that settles it.
        OSError: If the file cannot be opened.

    Example:
        >>> np.savetxt("A.csv", [[1.5, 2], [3, 4]], delimiter=",")
        >>> kx.load("A.csv").tolist()
        [[1.5, 2.0], [3.0, 4.0]]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    is_one, wanted = isinstance(columns, str | int), None
    if columns is not None:
        listed: Any = [columns] if is_one else columns
        wanted = tuple(c if isinstance(c, str) else operator.index(c) for c in listed)
    with _blaming(Path(path)):
        source = Source.at(Path(path))
    mark = checked_delimiter(delimiter)
    hints = Hints(lazy, decimal, header, index, triplets, mark, comments, totals, wanted)
    file = File(source, dataclasses.replace(hints, encoding=checked_encoding(encoding)))
    array = (file.main_array("--name") if name is None else file.named(name, "--name")).array
    return array[:, 0] if is_one and array.shape[1] == 1 else array
