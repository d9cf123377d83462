"""The CSR matrix for kernels, with its transposed copy."""

import bisect
import functools
import itertools
from typing import Any

import numpy as np

from ...._arrays import Host, Shared, cached_property
from ...._arrays.backend import Backend
from ...._matrices.base import Pass
from ...._matrices.sparse import Sparse, malformed
from ...._runtime.jit import frozen
from ...._runtime.memory import PANEL_BYTES
from ..rows.column_steps import add_cosines, transpose_rows
from . import lanes, passes
from .dense import KernelMatrix, add_parts, split_rows
from .lane_passes import neighbouring_order, pass_in_groups

_ROW_WORK = 4
"""Starting a row costs as much as so many entries."""


def kernel_triple(csr: Any) -> tuple[Shared, Shared, Shared]:
    starts, columns = csr.indptr, csr.indices
    if not starts.itemsize == columns.itemsize == 4:
        starts, columns = (part.astype(np.int64, copy=False) for part in (starts, columns))
    unsigned = np.uint32 if starts.itemsize == 4 else np.uint64
    return frozen(starts, unsigned), frozen(columns, unsigned), frozen(csr.data, csr.data.dtype)


class KernelSparse(KernelMatrix, Sparse):
    """Entries may come in any order; only duplicates cost a copy."""

    def __init__(self, backend: Backend, csr: Any, row_norms: Shared = None) -> None:
        super().__init__(backend, csr)
        self._triple = kernel_triple(csr)
        if row_norms is not None:
            self.row_norms = row_norms
            return
        verdict = self._scan()
        if verdict == passes.MALFORMED:
            raise malformed(csr)
        if verdict == passes.HAS_DUPLICATES or csr.indptr[-1] != csr.data.size:
            self.csr = csr.copy()
            self.csr.has_canonical_format = self.csr.has_sorted_indices = False
            self.csr.sum_duplicates()
            self._triple = kernel_triple(self.csr)
            self._scan()

    def _scan(self) -> int:
        (m, n), (starts, columns, values) = self.shape, self._triple
        if starts.size != m + 1 or columns.size != values.size:
            return passes.MALFORMED
        self.row_norms = np.empty((1, m), self.backend.real)
        verdicts = []

        def work(system: int, part: int, first: int, last: int) -> None:
            seen, safe = np.zeros(n, np.int64), self.backend.safe_square
            verdicts.append(
                passes.sparse_norms(self._triple, self.row_norms[0], seen, safe, first, last)
            )

        self.each_part(1, work)
        return max(verdicts)

    @cached_property
    def parts(self) -> list[slice]:
        """Of equal work, since a graph often has its hubs together."""
        starts, m = self._triple[0], self.shape[0]
        if len(even := split_rows(m, self.entries, self.shape[1])) == 1:
            return even

        def work(row: int) -> int:
            return int(starts[row]) + _ROW_WORK * row

        shares = (work(m) * part // len(even) for part in range(1, len(even)))
        cuts = sorted({0, m, *(bisect.bisect(range(m), own, key=work) for own in shares)})
        return [slice(*ends) for ends in itertools.pairwise(cuts)]

    def rows_of(self, system: int) -> Any:
        return self._triple

    def _subtract(self, x: Shared, b: Shared | None) -> tuple[Shared, Host]:
        if len(x) >= lanes.FEWEST:
            minus = np.full(self.shape[0], -1, self.backend.real)
            out = self._in_groups(minus, None if b is None else -b, x, False)[0]
            return out, self.backend.square(out)[:, 0].astype(float)
        x = np.ascontiguousarray(x)
        out = np.empty((len(x), self.shape[0]), self.backend.dtype)
        squares = np.empty((len(x), len(self.parts)))

        def work(system: int, part: int, first: int, last: int) -> None:
            side = frozen(self.nothing if b is None else b[system])
            squares[system, part] = passes.multiply(
                self._triple, x[system], side, out[system], first, last
            )

        self.each_part(len(x), work)
        return out, add_parts(squares)

    @cached_property
    def group_order(self) -> Shared:
        return neighbouring_order(*self._triple[:2])

    def _in_groups(
        self, weights: Shared, u: Shared | None, move: Shared | None, adjoint: bool
    ) -> tuple[Shared, Shared]:
        n = self.shape[1] if adjoint else None
        return pass_in_groups(self._triple, self.group_order, weights, u, move, n, len(self.parts))

    def fused(self, u: Shared | None, move: Shared, weighting: tuple[Shared, Shared]) -> Pass:
        if len(move) < lanes.FEWEST:
            return super().fused(u, move, weighting)
        u, direction = self._in_groups(weighting[0][0], u, move if move.size else None, True)
        return Pass(u, direction, self.backend.square(u), self.backend.square(u * weighting[1]))

    def matvec(self, x: Shared) -> Shared:
        return self._subtract(x, None)[0]

    def residual(self, x: Shared | None, b: Shared) -> tuple[Shared, Host]:
        if x is None:
            return super().residual(x, b)
        backend = self.backend
        residual, squares = self._subtract(x, b)
        return residual, np.sqrt(squares) if backend.are_safe(squares) else backend.norms(residual)

    def rmatvec(self, y: Shared) -> Shared:
        if len(y) >= lanes.FEWEST:
            return self._in_groups(np.ones(self.shape[0], self.backend.real), y, None, True)[1]
        y = np.ascontiguousarray(y)
        out = self.backend.zeros(len(y), len(self.parts), self.shape[1])
        self.each_part(
            len(y),
            lambda system, part, first, last: passes.multiply_adjoint(
                self._triple, y[system], out[system, part], first, last
            ),
        )
        return add_parts(out)

    def rows(self, indices: Shared) -> Shared:
        return self.csr[indices.ravel()].toarray().reshape(*indices.shape, -1)

    def to_dense(self) -> Shared:
        return self.csr.toarray()[None]

    @cached_property
    def gram_work(self) -> int:
        """Products in the sparse AAᴴ, which bound its entries."""
        return int(np.square(self._column_counts).sum())

    @cached_property
    def _column_counts(self) -> Shared:
        passes.count_columns(self._triple[1], counts := np.zeros(self.shape[1]))
        return counts

    def some_columns(self, indices: Shared) -> Sparse:
        import scipy.sparse

        starts = np.r_[0, np.cumsum(self._column_counts[indices[0]])].astype(np.int64)
        is_chosen, ends = np.zeros(self.shape[1], bool), np.empty(self.shape[1], np.int64)
        is_chosen[indices[0]], ends[indices[0]] = True, starts[:-1]
        values, rows = np.empty(starts[-1], self.backend.dtype), np.empty(starts[-1], np.int64)
        passes.gather_columns(self._triple, is_chosen, ends, rows, values)
        shape = indices.shape[1], self.shape[0]
        return Sparse(self.backend, scipy.sparse.csr_array((values, rows, starts), shape=shape))

    @property
    def _row_index(self) -> Any:
        return np.uint16 if self.shape[0] <= 1 << 16 else self._triple[1].dtype.type

    @property
    def columns_bytes(self) -> int:
        return self.entries * (self.backend.itemsize + self._row_index().itemsize)

    @cached_property
    def unit_columns(self) -> tuple[Shared, ...]:
        return self._transpose()

    def _transpose(self) -> tuple[Shared, ...]:
        return self.adjoint_of(self._triple, self.inverse_norms[0])

    def adjoint_of(self, rows: Any, factors: Shared) -> tuple[Shared, ...]:
        """That of these rows or of their `Parts`, each times its factor, as kernels take it."""
        starts, columns, values = self._triple
        in_parts = len(factors) > self.shape[0]
        entries = len(columns) * (1 + in_parts)
        adjoint = (
            np.zeros(self.shape[1] + 1, np.uint64 if in_parts else starts.dtype),
            np.empty(entries, np.uint32 if in_parts else self._row_index),
            np.empty(entries, values.real.dtype if in_parts else values.dtype),
        )
        transpose_rows(rows, factors, adjoint)
        return tuple(map(frozen, adjoint))

    @property
    def gram_products(self) -> float:
        return self.entries**2 / self.shape[0]

    def weighted_gram(self, scales: Shared, weights: Shared | None) -> Shared:
        m, n = self.shape
        if (work := np.square(np.diff(self.csr.indptr), dtype=float).sum()) * 20 > m * n * n:
            return super().weighted_gram(scales, weights)
        gram = self.backend.wide.zeros(1, n, n)
        weights = np.ones(m) if weights is None else weights[0].astype(np.float64)
        add = functools.partial(passes.sparse_gram, self._triple, scales[0].astype(float), weights)
        self.backend.cubic(add, gram[0], work * 3)
        return gram

    def cosines(self) -> Shared:
        (m, n), itemsize = self.shape, self.backend.itemsize
        if self.gram_work * 15 < (m + 100) * m * n:  # The cost against a dense copy and product.
            table = self.backend.zeros(1, m, m)
            add = functools.partial(add_cosines, self._transpose())
            self.backend.cubic(add, table[0], self.gram_work * 3)
            return table
        if m * n * itemsize <= PANEL_BYTES:
            unit = self.csr.toarray()
            unit *= self.inverse_norms.T
            return self.backend.column_gram(unit.T)[None]
        return super().cosines()
