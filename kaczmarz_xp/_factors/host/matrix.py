"""Any matrix on the host, with its weights and further rows, as SciPy takes it."""

import copy
import functools
from typing import Any

import numpy as np
import scipy.sparse

from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Array, Host, cached_property
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.identity import Identity
from ..._matrices.sparse import Sparse
from ..._matrices.streamed import Streamed
from ..._matrices.views import Adjoint, RealParts, Stacked, View, Weighted

_COPIES, _MOST_COPIES = 4, 10
"""Scaled, permuted and transposed copies of a sparse A that an analysis holds, and at its peak."""
_SAMPLE, _KEPT_NORMALS = 16, 1 << 13
_NARROW = 4
"""A row lies in a band if it spans no more than this many columns for each entry."""


def is_in_memory(matrix: Matrix, budget: int) -> bool:
    """Or streamed, but so small that it may be gathered."""
    if isinstance(matrix, View):
        return all(is_in_memory(part, budget) for part in matrix.parts)
    if isinstance(matrix, Streamed):
        return matrix.is_sparse and 2 * _MOST_COPIES * matrix.stored_bytes <= budget
    return isinstance(matrix, Dense | Sparse | Identity) and matrix.stack == 1


def scale(csr: Any, rows: Host | None, columns: Host | None) -> Any:
    """A copy in double precision, with its rows and columns multiplied by these factors."""
    values = csr.data.astype(np.result_type(csr.dtype, np.float64))
    if rows is not None:
        values *= np.repeat(rows, np.diff(csr.indptr))
    if columns is not None:
        values *= columns[csr.indices]
    scaled = copy.copy(csr)  # The constructor would check all again.
    scaled.data, scaled.indices, scaled.indptr = values, csr.indices.copy(), csr.indptr.copy()
    if not values.all():
        scaled.eliminate_zeros()
    return scaled


@functools.cache
def _normals() -> Host:
    """Seeding a generator costs as much as a small solve."""
    return np.random.default_rng(0).standard_normal(_KEPT_NORMALS)


def probes(count: int, length: int, dtype: Any) -> Host:
    is_short = count * length <= _KEPT_NORMALS
    draws = _normals() if is_short else np.random.default_rng(0).standard_normal(count * length)
    vectors = draws[: count * length].reshape(count, length)
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(dtype)


def _csr(matrix: Matrix) -> Any:
    to_host = matrix.backend.to_host
    if isinstance(matrix, Sparse) and isinstance(matrix.csr, scipy.sparse.csr_array):
        return matrix.csr
    if isinstance(matrix, Sparse):
        parts = matrix.csr.data, matrix.csr.indices, matrix.csr.indptr
        return scipy.sparse.csr_array(tuple(map(to_host, parts)), shape=matrix.shape)
    if isinstance(matrix, Identity):
        return scipy.sparse.eye_array(matrix.shape[0], format="csr")
    if isinstance(matrix, Streamed):
        runs = (_csr(part) for _, part in matrix.visits())
        return matrix.keep("gathered", lambda: scipy.sparse.vstack(list(runs), "csr"))
    if not isinstance(matrix, View):
        return scipy.sparse.csr_array(to_host(matrix.to_dense())[0])
    if isinstance(matrix, Stacked):
        return scipy.sparse.vstack([_csr(part) for part in matrix.parts], "csr")
    inner = _csr(matrix.inner)
    if isinstance(matrix, Weighted):
        return scale(inner, to_host(matrix.row_weights)[0], None)
    if isinstance(matrix, Adjoint):
        return inner.T.conj().tocsr()
    assert isinstance(matrix, RealParts)
    order = np.arange(matrix.shape[0]).reshape(2, -1).T.ravel()
    return scipy.sparse.vstack([inner.real, inner.imag], "csr")[order]


def _patterns(matrix: Matrix) -> list[Any]:
    if isinstance(matrix, Weighted | Stacked | RealParts):
        return [pattern for part in matrix.parts for pattern in _patterns(part)]
    return [_csr(matrix)]


class HostMatrix:
    """What is to be factored. A stack becomes the blocks of one diagonal.

    Args:
        least_squares: Whether the residual is to be least, so that rows must keep their weights.
        compiles: Whether kernels may take the place of library code.
    """

    def __init__(
        self, matrix: Matrix, budget: int, least_squares: bool, damp: float, compiles: bool
    ) -> None:
        self.matrix, self.budget, self.compiles = matrix, budget, compiles
        self.least_squares, self.damp, (m, n) = least_squares, damp, matrix.shape
        self.shape = (matrix.stack * m, matrix.stack * n)
        self.entries = matrix.stack * matrix.entries
        self.is_square, self.is_tall = m == n and not damp, m > n or bool(damp)
        self.itemsize = matrix.backend.wide.itemsize
        size, is_strict = self.entries * (self.itemsize + 4), bool(matrix.backend.workspace)
        copies = _MOST_COPIES if is_strict else _COPIES + isinstance(matrix, View)
        self.has_room = copies * size <= budget
        if self.has_room and matrix.is_sparse and is_strict:
            self.budget -= _COPIES * size

    @cached_property
    def normal(self) -> NormalEquations:
        return NormalEquations(self.matrix, self.damp, equilibrated=False)

    @cached_property
    def csr(self) -> Any:
        blocks = [_csr(self.matrix.select(np.array([k]))) for k in range(self.matrix.stack)]
        return blocks[0] if len(blocks) == 1 else scipy.sparse.block_diag(blocks, "csr")

    @cached_property
    def patterns(self) -> list[Any]:
        """Of the parts of one block, for estimates that are not worth a copy."""
        return _patterns(self.matrix)

    @cached_property
    def looks_banded(self) -> bool:
        """By a few rows. Those of a tall matrix may come in any order."""
        for csr in self.patterns:
            m, n = csr.shape
            for row in range(0, m, -(-m // _SAMPLE)):
                columns = csr.indices[csr.indptr[row] : csr.indptr[row + 1]].tolist()
                columns += [row * n // m] * (not self.is_tall)
                if columns and max(columns) - min(columns) > _NARROW * len(columns):
                    return False
        return True

    def along(self, axis: int, values: Array) -> Host:
        """Real values for the rows or the columns of each block, as one vector."""
        zeros = np.zeros((self.matrix.stack, self.matrix.shape[axis]))
        return (self.matrix.backend.to_host(values) + zeros).ravel()
