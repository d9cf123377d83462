"""Choosing an array from a file, and turning every failure into one line that names the file."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .common import Contents, Hints, Source

_RIGHT_SIDES = ("b", "rhs")
_BESIDE_A = (*_RIGHT_SIDES, "x", "x0")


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


class File:
    """The arrays in a file."""

    def __init__(self, path: str | os.PathLike[str], hints: Hints) -> None:
        from .formats import read_contents  # The readers would slow every import of the package.

        self._path = Path(path)
        with _blaming(self._path):
            self._contents: Contents = read_contents(Source(self._path), hints)

    def _read(self, name: str) -> Any:
        with _blaming(self._path):
            array = self._contents[name].read()
        return array.astype(float) if array.dtype == bool and hasattr(array, "nnz") else array

    def _refusal(self, fault: str, flag: str) -> ValueError:
        if not self._contents:
            return ValueError(f"{self._path}: it holds no numeric array")
        listing = ", ".join(
            f"{name} ({'×'.join(map(str, entry.shape))})" if entry.shape else name
            for name, entry in self._contents.items()
        )
        return ValueError(f"{self._path}: {fault}: {listing}. Pick one with name= ({flag})")

    def _called(self, *names: str) -> list[str]:
        exact = [name for name in names if name in self._contents]
        return exact or [name for name in self._contents if _last_part(name) in names]

    def named(self, name: str, flag: str) -> Any:
        matches = self._called(name) or self._called(name.strip("/").replace("/", "."))
        if len(matches) != 1:
            raise self._refusal(f"{len(matches) or 'no'} arrays are called {name!r} among", flag)
        return self._read(matches[0])

    def main_array(self, flag: str) -> Any:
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
        if len(candidates) != 1:
            raise self._refusal("it holds several arrays", flag)
        return self._read(candidates[0])

    def right_side(self) -> Any:
        """The array called b or rhs, or None."""
        matches = self._called(*_RIGHT_SIDES)
        if len(matches) > 1:
            raise self._refusal("it holds several right-hand sides", "--rhs-name")
        return self._read(matches[0]) if matches else None


def load(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    lazy: bool = False,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> Any:
    """Read a matrix or vector from a file.

    Args:
        path: Matrix Market, MATLAB, Harwell- or Rutherford-Boeing, a SuiteSparse .tar.gz,
            .npy, .npz, HDF5, or a table in text; any of them gzipped.
        name: Which array, where the file holds several; "b" for a file's own right-hand side.
        lazy: Leave a matrix in a .npy or HDF5 file on disk, for `solve` to read in blocks.
        decimal, header, index: For text that is ambiguous: the decimal mark, and whether the
            first row and the first column are labels.

    Returns:
        A NumPy array or a SciPy sparse array, in the shape that the file states. Text with one
        row or one column gives a 1-D array.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    file = File(path, Hints(lazy, decimal, header, index))
    return file.main_array("--name") if name is None else file.named(name, "--name")
