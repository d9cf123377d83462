"""The product of two sparse matrices in one pass (Gustavson, ACM Trans. Math. Software 4, 1978).

SciPy's takes two, to count the entries first.
"""

from typing import Any

import numpy as np

from ..._runtime.jit import kernel


@kernel
def _multiply(left: Any, right: Any, product: Any, places: Any) -> None:
    (starts, inner, values), (inner_starts, columns, others) = left, right
    (ends, found, sums), free = product, 0
    for row in range(starts.size - 1):
        first = free
        for own in range(starts[row], starts[row + 1]):
            value, middle = values[own], np.uint32(inner[own])
            for other in range(
                np.uint32(inner_starts[middle]), np.uint32(inner_starts[middle + 1])
            ):
                column = np.uint32(columns[other])
                if places[column] < first:
                    places[column], found[free], sums[free], free = free, column, 0, free + 1
                sums[np.uint32(places[column])] += value * others[other]
        ends[row + 1] = free


def sparse_product(left: Any, right: Any, most_entries: int) -> Any:
    """Of CSR matrices of one dtype. All counts must fit 31 bits."""
    shape = left.shape[0], right.shape[1]
    ends, columns = np.zeros(shape[0] + 1, np.int32), np.empty(most_entries, np.int32)
    values, index = np.empty(most_entries, left.dtype), np.int32
    factors = (
        (own.indptr.astype(index, copy=False), own.indices.astype(index, copy=False), own.data)
        for own in (left, right)
    )
    _multiply(*factors, (ends, columns, values), np.full(shape[1], -1, index))
    values.resize(ends[-1], refcheck=False)
    columns.resize(ends[-1], refcheck=False)
    return type(left)((values, columns, ends), shape)
