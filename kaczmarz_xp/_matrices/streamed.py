"""A host or on-disk matrix, read in blocks of rows and never held whole."""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array, Host, add_up
from .._backend import Backend
from .._deadline import while_time_lasts
from .base import Matrix, Pass
from .dense import Dense
from .panels import panels, panels_of_entries
from .sparse import Sparse
from .views import Adjoint

BLOCK_BYTES = 32 << 20


class Streamed(Matrix):
    """`source` is anything that slices by rows.

    `prepare` takes such a slice and gives the call that turns it into a Matrix. On a device, that
    copy overlaps the work that was queued since `prepare`.
    """

    kind = "streamed matrix"

    def __init__(
        self, backend: Backend, source: Any, prepare: Callable[[Any], Callable[[], Matrix]]
    ) -> None:
        m, n = source.shape
        super().__init__(backend, (int(m), int(n)))
        self.is_sparse = hasattr(source, "nnz")
        self.entries = max(1, source.nnz) if self.is_sparse else self.entries
        self._source = source
        self._prepare = prepare

    @property
    def gram_products(self) -> float:
        by_kernel = self.is_sparse and not self.backend.workspace
        return self.entries**2 / self.shape[0] if by_kernel else super().gram_products

    def _panels(self) -> Iterator[slice]:
        size, m = min(BLOCK_BYTES, 2 * self.backend.panel_bytes), self.shape[0]
        if self.is_sparse:
            return panels_of_entries(self._source.indptr, size // (self.backend.itemsize + 4))
        length = max(1, size * m // self.stored_bytes)
        # Whole HDF5 chunks, so that none is decompressed twice in a pass.
        chunk = (getattr(self._source, "chunks", None) or (1,))[0]
        return panels(m, length - length % chunk if chunk <= length else length)

    def _load(self, rows: Any) -> Matrix:
        return self._prepare(rows)()

    def _parts(self) -> Iterator[tuple[slice, Matrix]]:
        waiting: deque[tuple[slice, Callable[[], Matrix]]] = deque()
        for panel in self._panels():
            waiting.append((panel, self._prepare(self._source[panel])))
            while len(waiting) > (not self.backend.on_host and panel.stop < self.shape[0]):
                yield waiting[0][0], waiting.popleft()[1]()

    def matvec(self, x: Array) -> Array:
        return self.backend.xp.concat([block.matvec(x) for _, block in self._parts()], axis=1)

    def rmatvec(self, y: Array) -> Array:
        return add_up(block.rmatvec(y[:, panel]) for panel, block in self._parts())

    def rows(self, indices: Array) -> Array:
        backend = self.backend
        wanted, order = np.unique(backend.to_host(indices).ravel(), return_inverse=True)
        is_range = wanted[-1] - wanted[0] + 1 == len(wanted)
        block = self._load(self._source[slice(wanted[0], wanted[-1] + 1) if is_range else wanted])
        return block.rows(backend.from_host(order.reshape(indices.shape), backend.index))

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def adjoint_rows(self, indices: Array) -> Array:
        """In one pass, however many they are."""
        pieces = [block.adjoint_rows(indices) for _, block in self._parts()]
        return self.backend.xp.concat(pieces, axis=2)

    def run_of_rows(self, rows: Host) -> Matrix:
        return self._load(self._source[rows[0] : rows[-1] + 1])

    def measure_rows(self) -> Array:
        return self.backend.xp.concat([block.row_norms for _, block in self._parts()], axis=1)

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        for outer, part in self._parts():
            for inner, rows in part.blocks(least):
                yield slice(outer.start + inner.start, outer.start + inner.stop), rows

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        norms = (
            part.measure_columns(unit_rows, None if weights is None else weights[:, panel])
            for panel, part in self._parts()
        )
        return functools.reduce(self.backend.xp.hypot, norms)

    def absolute_sums(self) -> tuple[Array, Array]:
        return self.join_sums(part.absolute_sums() for _, part in self._parts())

    def gram(self, scales: Array) -> Array:
        return add_up(part.gram(scales) for _, part in while_time_lasts(self._parts()))

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        return add_up(
            part.sketch(buckets, seed + panel.start, None if weights is None else weights[:, panel])
            for panel, part in while_time_lasts(self._parts())
        )

    def residual_and_gradient(self, x: Array | None, b: Array) -> tuple[Array, Host, Array | None]:
        if x is None:
            return super().residual_and_gradient(x, b)
        pieces, product = [], self.backend.zeros(1, 1)
        for panel, part in self._parts():
            pieces.append(part.matvec(x) - b[:, panel])
            product = product + part.rmatvec(pieces[-1])
        norm = self.backend.norms(residual := self.backend.xp.concat(pieces, axis=1))
        return residual, norm, self.gradient(residual, norm, product)

    def next_pass(self, u: Array, move: Array | None, unit_rows: bool) -> Pass:
        """Both products from one visit to each block."""
        backend, xp = self.backend, self.backend.xp
        weights = xp.broadcast_to(self.weights(unit_rows), (1, self.shape[0]))
        direction = backend.zeros(u.shape[0], self.shape[1])
        for panel, block in self._parts():
            if move is not None:
                u[:, panel] -= weights[:, panel] * block.matvec(move)
            direction += block.rmatvec(weights[:, panel] * u[:, panel])
        square = backend.square(u)
        plain_square = backend.square(u * self.relative_norms) if unit_rows else square
        return Pass(u, direction, square, plain_square)


def row_subset(matrix: Matrix, rows: Host) -> Matrix:
    """The matrix of these rows, as sparse as they are stored."""
    if isinstance(matrix, Sparse):
        return matrix.row_subset(rows)
    if isinstance(matrix, Streamed) and (np.diff(rows) == 1).all():
        return matrix.run_of_rows(rows)
    return Dense(matrix.backend, matrix.rows(matrix.backend.from_host(rows[None, :])))
