"""Sparse matrices as rows of i, j and value."""

from typing import Any

import numpy as np

from .common import require_sparse_memory

_INDEX_NAMES = {"i", "j", "r", "c", "row", "rows", "col", "cols", "column", "columns"}


def _without_sizes(table: Any) -> tuple[Any, tuple[int, ...] | None]:
    """A first row may give m, n and the count of the other rows, as in Matrix Market."""
    first, rest = table[0].real, table[1:]
    if len(rest) and first[2] == len(rest) and (first[:2] >= rest[:, :2].real.max(axis=0)).all():
        return rest, (int(first[0]), int(first[1]))
    return table, None


def _are_indices(places: Any) -> bool:
    return bool(np.isfinite(places).all() and ((places.real % 1 == 0) & (places.real >= 0)).all())


def may_be_triplets(table: Any, names: tuple[str, ...] | None) -> bool:
    """Whether two columns name distinct places that leave few rows and columns of A empty."""
    if table.shape[1] != 3 or len(table) < 3 or not _are_indices(table[:, :2]):
        return False
    if names:
        return {name.lower() for name in names[:2]} <= _INDEX_NAMES
    table = _without_sizes(table)[0]
    places = table[:, :2].real
    for indices in map(np.unique, places.T):
        if indices[0] > 1 or len(indices) < max(2, indices[-1] / 2):
            return False
    keys = places @ [places.max() + 1, 1], places @ [1, places.max() + 1]
    is_sorted = any((np.diff(key) > 0).all() for key in keys)
    if _are_indices(abs(table[:, 2])):  # A small table of whole numbers may be so by chance.
        return len(table) > 4 and (is_sorted or len(table) > 20) and _are_distinct(keys[0])
    return _are_distinct(keys[0])


def _are_distinct(keys: Any) -> bool:
    return len(np.unique(keys)) == len(keys)


def as_sparse(table: Any) -> tuple[Any, int]:
    """The matrix, and its first index: 0 if any index is, and otherwise 1. Repeats add up."""
    import scipy.sparse

    if table.shape[1] not in (3, 4) or not _are_indices(table[:, :2]):
        raise ValueError("triplets must be rows of two whole numbers ≥ 0 and a value")
    table, sizes = _without_sizes(table)
    first = int(table[:, :2].real.min() > 0)
    shape = sizes or tuple(int(last) + 1 - first for last in table[:, :2].real.max(axis=0))
    require_sparse_memory(shape, len(table))
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    places = table[:, :2].real.T.astype(np.int64) - first
    return scipy.sparse.csr_array((values, tuple(places)), shape=shape), first
