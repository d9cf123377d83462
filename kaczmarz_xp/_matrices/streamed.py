"""Matrices that are visited a run of rows at a time, and never held whole."""

import functools
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array, Host, add_up
from .._arrays.backend import Backend
from .._runtime.deadline import between_pieces, while_time_lasts
from .base import Matrix
from .dense import Dense
from .operator import RowsOf
from .panels import panels, panels_of_entries
from .sparse import Sparse
from .views import Adjoint, visit_each

BLOCK_BYTES = 32 << 20

Pending = Callable[[], Matrix]
"""Ends the loading of some rows. On a device the copy overlaps the work queued since it began."""


class Streamed(Matrix):
    kind = "streamed matrix"
    is_streamed = True

    @property
    def gram_products(self) -> float:
        by_kernel = self.has_sparse_rows and not self.backend.workspace
        return self.entries**2 / self.shape[0] if by_kernel else super().gram_products

    @abstractmethod
    def _spans(self) -> Iterator[slice]:
        """The runs of rows that are loaded as one."""

    @abstractmethod
    def _begin(self, span: slice) -> Pending: ...

    @abstractmethod
    def subset(self, rows: Host) -> Matrix:
        """Of ascending rows, from at most one visit to each run."""

    def _known_norms(self, span: slice) -> Array | None:
        """They show that these rows have passed every check before."""
        return self.row_norms[:, span] if "row_norms" in vars(self) else None

    def _loaded(self, start: int) -> Iterator[tuple[slice, Matrix]]:
        waiting: deque[tuple[slice, Pending]] = deque()
        for span in (span for span in self._spans() if span.stop > start):
            between_pieces(span.start / self.shape[0])
            waiting.append((span, self._begin(span)))
            while len(waiting) > (not self.backend.on_host and span.stop < self.shape[0]):
                yield waiting[0][0], waiting.popleft()[1]()

    def visits(self, start: int = 0) -> Iterator[tuple[slice, Matrix]]:
        """The runs in order, from the one that holds this row."""
        for outer, part in self._loaded(start):
            if isinstance(part, Streamed):
                for inner, own in part.visits(start - outer.start):
                    yield slice(outer.start + inner.start, outer.start + inner.stop), own
            else:
                yield outer, part

    def matvec(self, x: Array) -> Array:
        return self.backend.xp.concat([part.matvec(x) for _, part in self.visits()], axis=1)

    def rmatvec(self, y: Array) -> Array:
        return add_up(part.rmatvec(y[:, span]) for span, part in self.visits())

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        return visit_each(self.backend, self.visits(), u, move, weights)

    def rows(self, indices: Array) -> Array:
        backend = self.backend
        wanted, order = np.unique(backend.to_host(indices).ravel(), return_inverse=True)
        places = backend.from_host(order.reshape(indices.shape), backend.index)
        return self.subset(wanted).rows(places)

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def adjoint_rows(self, indices: Array) -> Array:
        """In one pass, however many they are."""
        pieces = [part.adjoint_rows(indices) for _, part in self.visits()]
        return self.backend.xp.concat(pieces, axis=2)

    def _by_row(self, measure: Callable[[Matrix], Array]) -> Array:
        return self.backend.xp.concat([measure(part) for _, part in self._loaded(0)], axis=1)

    def measure_rows(self) -> Array:
        return self._by_row(lambda part: part.row_norms)

    def measure_scaled_rows(self, scales: Array) -> Array:
        return self._by_row(lambda part: part.measure_scaled_rows(scales))

    def measure_parts(self) -> tuple[Array, Array]:
        real, imaginary = zip(*(part.measure_parts() for _, part in self.visits()), strict=True)
        return self.backend.xp.concat(real, axis=1), self.backend.xp.concat(imaginary, axis=1)

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        for outer, part in self.visits():
            for inner, rows in part.blocks(least):
                yield slice(outer.start + inner.start, outer.start + inner.stop), rows

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        norms = (
            part.measure_columns(unit_rows, None if weights is None else weights[:, span])
            for span, part in self.visits()
        )
        return functools.reduce(self.backend.xp.hypot, norms)

    def absolute_sums(self) -> tuple[Array, Array]:
        return self._join_sums(part.absolute_sums() for _, part in self.visits())

    def weighted_gram(self, scales: Array, weights: Array | None) -> Array:
        return add_up(
            part.gram(scales) if weights is None else part.weighted_gram(scales, weights[:, span])
            for span, part in while_time_lasts(self.visits())
        )

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        return add_up(
            part.sketch(buckets, seed + span.start, None if weights is None else weights[:, span])
            for span, part in while_time_lasts(self.visits())
        )


class Sliced(Streamed):
    """A host or on-disk matrix. `begin` takes its rows by a slice or a list, and their norms."""

    def __init__(
        self,
        backend: Backend,
        source: Any,
        is_sparse: bool,
        begin: Callable[[Any, Array | None], Pending],
    ) -> None:
        m, n = source.shape
        super().__init__(backend, (int(m), int(n)))
        self.is_sparse = self.has_sparse_rows = is_sparse
        self.entries = max(1, source.nnz) if self.is_sparse else self.entries
        self._source, self._begin_rows = source, begin

    def _spans(self) -> Iterator[slice]:
        size, m = min(BLOCK_BYTES, 2 * self.backend.panel_bytes), self.shape[0]
        if self.is_sparse:
            return panels_of_entries(self._source.indptr, size // (self.backend.itemsize + 4))
        length = max(1, size * m // self.stored_bytes)
        # Whole HDF5 chunks, so that none is decompressed twice in a pass.
        chunk = (getattr(self._source, "chunks", None) or (1,))[0]
        return panels(m, length - length % chunk if chunk <= length else length)

    def _begin(self, span: slice) -> Pending:
        return self._begin_rows(span, self._known_norms(span))

    def subset(self, rows: Host) -> Matrix:
        is_run = rows[-1] - rows[0] + 1 == len(rows)
        return self._begin_rows(slice(rows[0], rows[-1] + 1) if is_run else rows, None)()


def row_subset(matrix: Matrix, rows: Host) -> Matrix:
    """The matrix of these rows, as sparse as they are stored."""
    if isinstance(matrix, Sparse):
        return matrix.row_subset(rows)
    if not matrix.is_local:
        return matrix.subset(rows)  # type: ignore[attr-defined]
    if not matrix.has_rows:
        return RowsOf(matrix, rows)
    if isinstance(matrix, Streamed) and (np.diff(rows) > 0).all():
        return matrix.subset(rows)
    if isinstance(matrix, Streamed):
        wanted, order = np.unique(rows, return_inverse=True)
        return row_subset(matrix.subset(wanted), order)
    return Dense(matrix.backend, matrix.rows(matrix.backend.from_host(rows[None, :])))
