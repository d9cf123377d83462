"""Matrices that stay in their files, and are read a few rows at a time."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime.threads import run_all

_PIECE_BYTES = 4 << 20
"""A longer run is read by several threads."""
_GAP, _RUN = 1 << 12, 1 << 21
"""Entries: a shorter gap between wanted rows is read too, and no run of rows is longer."""


def _cut_short(path: Any) -> ValueError:
    return ValueError(f"{path} ends early: it was cut short after it was opened")


def require_unchanged(path: Path, facts: os.stat_result, stamp: int) -> None:
    if facts.st_mtime_ns != stamp:
        raise ValueError(f"{path} has changed since it was opened")


def require_intact(source: Any) -> None:
    """Beyond the end of its file a memory map crashes the process, and HDF5 gives zeros."""
    while isinstance(getattr(source, "base", None), np.ndarray):
        source = source.base
    if (mapping := getattr(source, "_mmap", None)) is not None:
        if mapping.size() < source.offset + source.nbytes:
            raise _cut_short(source.filename)
    elif getattr(file := getattr(source, "file", None), "driver", "") == "sec2":
        assert file is not None
        if file.mode == "r" and os.fstat(file.id.get_vfd_handle()).st_size < file.id.get_filesize():
            raise _cut_short(file.filename)


class StoredVector:
    """Numbers that lie in a file one after the other, from an offset."""

    def __init__(self, path: Path, offset: int, dtype: np.dtype, length: int) -> None:
        self.path, self._offset, self.dtype, self.shape = path.resolve(), offset, dtype, (length,)
        self._stamp = path.stat().st_mtime_ns

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """It raises afterwards if the file has changed, since what was read may be mixed."""
        with self.path.open("rb", buffering=0) as stream:
            yield stream
            facts = os.fstat(stream.fileno())
            if facts.st_size < self._offset + self.shape[0] * self.dtype.itemsize:
                raise _cut_short(self.path)
            require_unchanged(self.path, facts, self._stamp)

    def fill(self, stream: Any, start: int, target: memoryview) -> None:
        """From this byte on."""
        stream.seek(self._offset + start)
        while len(target):
            if not (count := stream.readinto(target)):
                raise _cut_short(self.path)
            target = target[count:]

    def __getitem__(self, span: slice) -> Any:
        first, last, _ = span.indices(self.shape[0])
        values = np.empty(last - first, self.dtype)
        target = values.view(np.uint8).data

        def read(start: int) -> None:
            with self.opened() as stream:
                piece = target[start : start + _PIECE_BYTES]
                self.fill(stream, first * self.dtype.itemsize + start, piece)

        run_all(read, range(0, len(target), _PIECE_BYTES))
        return values


class StoredCsr:
    """A CSR matrix whose entries stay on disk. Only the starts of its rows are in memory.

    `A[rows]` and `A @ x` read what they need. Any other member of a SciPy array loads all of it.
    """

    ndim, format = 2, "csr"

    def __init__(self, values: Any, columns: Any, starts: Any, shape: tuple[int, ...]) -> None:
        is_whole = {starts.dtype.kind, columns.dtype.kind} <= {"i", "u"}
        if not (is_whole and len(shape) == 2 and starts.shape == (shape[0] + 1,)):
            raise ValueError(f"its sparse index pointers do not fit the shape {shape}")
        if starts[0] != 0 or (starts[1:] < starts[:-1]).any():
            raise ValueError("its sparse index pointers decrease")
        if len(values.shape) != 1 or not starts[-1] <= values.shape[0] == columns.shape[0]:
            raise ValueError(f"it is cut short: its rows need {starts[-1]} entries")
        self._values, self._columns, self.shape, self.nnz = values, columns, shape, int(starts[-1])
        self.indptr = starts.astype(starts.dtype.newbyteorder("="), copy=False)
        self.dtype = np.dtype(float if values.dtype == bool else values.dtype.newbyteorder("="))

    def __repr__(self) -> str:
        return f"<CSR matrix on disk of shape {self.shape}, {self.nnz} entries of {self.dtype}>"

    @property
    def notices_changes(self) -> bool:
        """Whether rows that have been checked once can be trusted at a later reading."""
        return isinstance(self._values, StoredVector) and isinstance(self._columns, StoredVector)

    def _entries(self, first: int, last: int) -> tuple[Any, Any]:
        for vector in (self._values, self._columns):
            require_intact(vector)
        return self._values[first:last], self._columns[first:last]

    def _scattered(self, rows: Any) -> tuple[Any, Any]:
        """The entries of ascending rows."""
        starts, ends = (self.indptr[own].astype(np.int64) for own in (rows, rows + 1))
        is_apart = (starts[1:] - ends[:-1] > _GAP) | (np.diff(starts // _RUN) > 0)
        edges, pieces = [0, *np.flatnonzero(is_apart) + 1, len(rows)], []
        for run in map(slice, edges, edges[1:]):
            first, lengths = int(starts[run][0]), ends[run] - starts[run]
            shifts = starts[run] - first - (np.cumsum(lengths) - lengths)
            places = np.arange(lengths.sum()) + np.repeat(shifts, lengths)
            pieces.append([own[places] for own in self._entries(first, int(ends[run][-1]))])
        values, columns = map(np.concatenate, zip(*pieces, strict=True))
        return values, columns

    def read_rows(self, rows: Any) -> Any:
        """Those of a slice, or ascending ones. Their column indices have yet to be checked."""
        import scipy.sparse

        if isinstance(rows, slice):
            starts = self.indptr[rows.start : rows.stop + 1]
            values, columns = self._entries(int(starts[0]), int(starts[-1]))
            starts = starts - starts[0]
        else:
            values, columns = self._scattered(rows)
            starts = np.r_[0, np.cumsum(self.indptr[rows + 1] - self.indptr[rows], dtype=np.int64)]
        is_narrow = columns.itemsize <= 4 and max(len(values), self.shape[1]) < 2**31
        index = np.int32 if is_narrow else np.int64
        parts = (
            values.astype(self.dtype, copy=False),
            *(own.astype(index, copy=False) for own in (columns, starts)),
        )
        return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, self.shape[1]))

    def _checked_rows(self, rows: Any) -> Any:
        (block := self.read_rows(rows)).check_format(full_check=True)
        return block

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, slice | list | np.ndarray) or getattr(key, "ndim", 1) > 1:
            return self.tocsr()[key]
        rows = np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else None
        rows = np.arange(self.shape[0])[key] if rows is None else rows
        wanted, order = np.unique(rows, return_inverse=True)
        return self._checked_rows(wanted if len(wanted) else slice(0, 0))[order]

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, np.ndarray):
            return self.tocsr() @ other
        firsts = np.searchsorted(self.indptr, np.arange(_RUN, self.nnz, _RUN)).tolist()
        edges = sorted({0, *firsts, self.shape[0]})
        return np.concatenate([self._checked_rows(s) @ other for s in map(slice, edges, edges[1:])])

    def tocsr(self, copy: bool = False) -> Any:
        """All of it, in memory."""
        return self._checked_rows(slice(0, self.shape[0]))

    def __getattr__(self, name: str) -> Any:
        import scipy.sparse

        if name.startswith("_") or not hasattr(scipy.sparse.csr_array((1, 1)), name):
            raise AttributeError(f"a CSR matrix on disk has no attribute {name!r}")
        return getattr(self.tocsr(), name)


def _in_memory(name: str) -> Callable[..., Any]:
    return lambda matrix, *others: getattr(matrix.tocsr(), name)(*others)


for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rmatmul", "neg", "abs"):
    setattr(StoredCsr, f"__{_name}__", _in_memory(f"__{_name}__"))
StoredCsr.__array_priority__ = 11  # type: ignore[attr-defined]
