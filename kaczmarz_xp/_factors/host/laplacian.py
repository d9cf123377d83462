"""The null space of a graph Laplacian, grounded or not, which its pattern shows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Shared
from ..._matrices.base import Matrix
from ..._matrices.sparse import Sparse
from ..._runtime.jit import ENABLED, Deferred, frozen

_ROUNDINGS = 4
_MOST_UNCOMPILED = 1e6


@Deferred
def _join(starts: Any, columns: Any, values: Any, roots: Any, sums: Any) -> tuple[int, int]:
    """Find the connected parts, and count the positive and negative entries below the diagonal.

    `sums` gets the diagonal and the sums of the rows.
    """
    positive = negative = 0
    for row in range(len(roots)):
        roots[row] = own = row
        total = 0.0
        for place in range(starts[row], starts[row + 1]):
            other, value = int(columns[place]), values[place]
            total += np.float64(value)
            if other == row:
                sums[0, row] = value
            elif other < row and value != 0:
                positive, negative = positive + int(value > 0), negative + int(value < 0)
                if roots[other] == own:  # As for nearly all edges of a large part.
                    continue
                while roots[other] != other:
                    roots[other] = roots[roots[other]]
                    other = int(roots[other])
                roots[max(own, other)] = min(own, other)
                own = min(own, other)
        sums[1, row] = total
    for row in range(len(roots)):
        roots[row] = roots[roots[row]]
    return positive, negative


def null_remover(matrix: Matrix) -> Callable[[Shared], Shared] | None:
    """For a symmetric A; None unless it is diagonally dominant and its other entries oppose that.

    The null vectors of such an A are constant on each connected part whose rows all sum to zero.
    """
    backend, n = matrix.backend, matrix.shape[0]
    if not (isinstance(matrix, Sparse) and backend.is_numpy) or backend.is_complex:
        return None
    if not ENABLED and matrix.entries > _MOST_UNCOMPILED:
        return None
    csr, labels, sums = matrix.csr, np.empty(n, matrix.csr.indices.dtype), np.zeros((2, n))
    parts = (frozen(part, part.dtype) for part in (csr.indptr, csr.indices, csr.data))
    positive, negative = _join.for_work(csr.nnz)(*parts, labels, sums)
    if positive and negative:
        return None
    diagonal, excess = sums[0], -sums[1] if positive else sums[1]
    rounding = _ROUNDINGS * backend.eps * np.sqrt(np.diff(csr.indptr)) * abs(diagonal)
    if (excess < -rounding).any():
        return None
    if (is_grounded := excess > rounding).any():
        is_grounded = np.bincount(labels, is_grounded, n) > 0
        if (is_grounded & (np.bincount(labels, excess - rounding, n) <= 0)).any():
            return None  # So lightly that rounding decides the rank.
    shares = ~is_grounded / np.maximum(np.bincount(labels, minlength=n), 1)

    def without_null(vectors: Shared) -> Shared:
        means = np.array([(np.bincount(labels, own, n) * shares)[labels] for own in vectors])
        return vectors - means.astype(vectors.dtype, copy=False)

    return without_null
