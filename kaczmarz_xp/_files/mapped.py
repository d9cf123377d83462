"""A .npy file that the user gets as a memory map, and that the solver reads by ordinary calls.

Touching a mapped page of a file that has been saved over kills the process. A read gives an error.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from .stored import StoredVector

_GAP_BYTES = 1 << 15
"""A shorter gap between wanted entries is read too."""
_RUN_BYTES = 1 << 24


def map_file(path: Path) -> Any:
    mapping: Any = np.load(path, mmap_mode="r", allow_pickle=False)
    mapping.entries_on_disk = StoredVector(path, mapping.offset, mapping.dtype, mapping.size)
    return mapping


def _root(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def is_our_map(array: Any) -> bool:
    """Or any view of one."""
    root = _root(array)
    return hasattr(root, "entries_on_disk") and root.dtype == array.dtype


class StoredDense:
    """The entries behind a view of such a map, which itself only tells where they lie."""

    def __init__(self, view: Any) -> None:
        self._view, root = np.asarray(view), _root(view)
        self._entries: StoredVector = root.entries_on_disk
        self._origin = root.ctypes.data
        self.shape, self.dtype, self.size = view.shape, view.dtype, view.size

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._read(self._view), dtype)

    def __getitem__(self, rows: Any) -> Any:
        """By a slice, or ascending indices."""
        if isinstance(rows, slice):
            return self._read(self._view[rows])
        is_apart = np.diff(rows) * abs(self._view.strides[0]) > _GAP_BYTES
        is_apart |= np.diff(rows * self._view[0].nbytes // _RUN_BYTES) > 0
        runs = np.split(rows, np.flatnonzero(is_apart) + 1)
        return np.concatenate([self[run[0] : run[-1] + 1][run - run[0]] for run in runs])

    def _read(self, view: Any) -> Any:
        low, high = byte_bounds(view)
        if high - low <= 2 * view.nbytes + _GAP_BYTES:
            first, last = ((end - self._origin) // view.itemsize for end in (low, high))
            covering = self._entries[first:last]
            return np.ndarray(
                view.shape, view.dtype, covering, view.ctypes.data - low, view.strides
            )
        if view.ndim == 1:
            pieces = np.array_split(view, min(len(view), 1 + (high - low) // _RUN_BYTES))
            return np.concatenate([self._line(piece) for piece in pieces])
        axis = int(np.argmax(np.abs(view.strides)))
        return np.stack([self._read(line) for line in np.moveaxis(view, axis, 0)], axis=axis)

    def _line(self, view: Any) -> Any:
        first, last = ((end - self._origin) // view.itemsize for end in byte_bounds(view))
        return self._entries[first:last][:: view.strides[0] // view.itemsize].copy()
