"""Arrays that are known by a shape, a dtype and slices: zarr's, netCDF4's, AnnData's and others."""

from typing import Any

import numpy as np

from ..._files.stored import StoredCsr
from . import conversion

_IN_MEMORY = "__array_ufunc__", "__array_function__", "__array_interface__", "__array_struct__"
"""An object that takes part in NumPy's operations holds its entries, or gives them a meaning."""
_ENTRIES_AT_ONCE = 1 << 20


def is_sliceable(value: Any) -> bool:
    kind = type(value)
    if not hasattr(kind, "__getitem__") or any(hasattr(kind, name) for name in _IN_MEMORY):
        return False
    return hasattr(value, "shape") and hasattr(value, "dtype")


def from_sliceable(name: str, value: Any) -> Any:
    """A matrix stays on disk, unless it is sparse and not stored by rows. All else is read."""
    shape = tuple(map(int, value.shape))
    if getattr(value, "format", None) == "csr" and hasattr(value, "group"):  # AnnData's.
        return StoredCsr(
            value.group["data"], value.group["indices"], value.group["indptr"][:], shape
        )
    if len(shape) == 2 and all(shape) and not conversion.is_sparse(first := value[0:1]):
        return Sliceable(name, value, np.asarray(first).dtype)
    whole = value[:] if shape else value[()]
    return whole if conversion.is_sparse(whole) else np.asanyarray(whole)


class Sliceable:
    """It asks its source for nothing but runs of rows. `dtype` is that which those come in."""

    ndim = 2

    def __init__(self, name: str, source: Any, dtype: np.dtype) -> None:
        self._name, self._source, self.dtype = name, source, dtype
        self.shape = tuple(map(int, source.shape))
        self.size = self.shape[0] * self.shape[1]
        self.chunks = getattr(source, "chunks", None)

    def _run(self, first: int, last: int) -> Any:
        rows = self._source[first:last]
        if np.ma.is_masked(rows):
            conversion.require_unmasked(f"{self._name} from row {first} on", rows)
        return np.asarray(rows)

    def __getitem__(self, rows: Any) -> Any:
        """A slice, or ascending rows."""
        if isinstance(rows, slice):
            return self._run(*rows.indices(self.shape[0])[:2])
        blocks = np.asarray(rows) // max(1, _ENTRIES_AT_ONCE // self.shape[1])
        runs = np.split(rows, np.flatnonzero(np.diff(blocks)) + 1)
        return np.concatenate(
            [self._run(int(own[0]), int(own[-1]) + 1)[own - own[0]] for own in runs]
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self[:], dtype)
