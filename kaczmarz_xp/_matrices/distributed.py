"""A row-chunked Dask array, solved where it lies.

Vectors of length m stay on the workers. A residual is not even stored there: it is named by its
x and recomputed in each round, so a lost worker costs only its chunks of A and b.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
import scipy.sparse

from .._arrays import Host, Shared
from .._arrays.backend import Backend
from . import chunks
from .base import Matrix, Pass, RightSide, RowBlock
from .dense import Dense
from .norms import UNEVEN_ROWS
from .panels import panels
from .placement import place
from .sparse import Sparse

_FAN_IN = 8


@dataclass(frozen=True)
class Remote:
    """The vectors scale·(Ax − b), for the chosen systems of a chunked b."""

    chunks: list[Any]
    systems: Host
    x: Host
    scale: Host
    data_norm: Host | None = None
    """Without the rows of Tikhonov terms, as `residual_and_gradient` has just found it."""


class Distributed(Matrix):
    """Weights stay on the workers, and the rows of Tikhonov terms are one more chunk, held here."""

    kind = "Dask array"
    is_local = False
    backend: Shared
    inner: Matrix
    """Without those rows."""
    _weights: list[Any] | None = None
    _below: Sequence[Matrix] = ()

    def __init__(self, backend: Backend, array: Any) -> None:
        super().__init__(backend, array.shape)
        self._lengths = array.chunks[0]
        self._offsets = np.cumsum((0, *filter(None, self._lengths))).tolist()
        self._placement = place(chunks.row_chunks(array.astype(backend.dtype)))

    def _variant(self, more_rows: int) -> "Distributed":
        twin = copy.copy(self)
        shared = "_lengths", "_offsets", "_placement", "_weights"
        twin.__dict__ = {name: getattr(self, name) for name in shared}
        Matrix.__init__(twin, self.backend, (self.shape[0] + more_rows, self.shape[1]))
        return twin

    def weighted(self, weights: Any) -> "Distributed":
        """It weighs its b too."""
        twin = self._variant(0)
        twin._weights = self._hold(weights[None, :])
        return twin

    def with_rows(self, below: Sequence[Matrix]) -> "Distributed":
        twin = self._variant(sum(matrix.shape[0] for matrix in below))
        twin._below, twin.inner = below, self
        return twin

    def _hold(self, vectors: Any) -> list[Any]:
        delayed = dask.array.asarray(vectors).rechunk((-1, self._lengths)).to_delayed(False).ravel()
        return self._placement.hold(
            [d for d, size in zip(delayed, self._lengths, strict=True) if size]
        )

    def _round(
        self, work: Callable[..., Any], merge: Callable[..., Any], u: Remote | None, *args: Any
    ) -> Any:
        """Run `work` beside every chunk and merge the answers in a tree."""
        placement, progress = (
            self._placement,
            chunks.Round(work, u and (u.systems, u.x, u.scale), args),
        )
        shared = placement.constant(progress)

        def beside(handles: list[Any] | None) -> list[Any]:
            return placement.kept(chunks.copy, handles) if handles else [None] * len(self._offsets)

        def build() -> Any:
            prepared = placement.kept(chunks.prepare, placement.chunks)
            vectors = beside(self._weights), beside(u.chunks if u else None)
            parts = [
                placement.task(chunks.beside_chunk, *own, shared, beside=position)
                for position, own in enumerate(
                    zip(placement.chunks, prepared, *vectors, self._offsets, strict=False)
                )
            ]
            while len(parts) > 1:
                parts = [
                    placement.task(merge, *parts[group]) for group in panels(len(parts), _FAN_IN)
                ]
            return parts[0]

        answer = placement.compute(build)
        for number, matrix in enumerate(self._below):
            piece = chunks.Piece(matrix, self.shape[0] * (1 + number), is_data=False)
            answer = merge(answer, chunks.serve(piece, self.backend.zeros(1, 1), progress))
        return answer

    def matvec(self, x: Shared) -> Shared:
        raise TypeError("a Dask array keeps vectors of length m on its workers")

    rmatvec = rows = matvec  # type: ignore[assignment]

    def measure_rows(self) -> Shared:
        raise TypeError("a Dask array keeps its row norms on its workers")

    @cached_property
    def _row_survey(self) -> Host:
        """Per chunk: the Frobenius, largest and least positive norm of its rows, how many count,
        its entries, and whether it is sparse. The last two are noted.
        """
        survey = self._round(chunks.survey_rows, chunks.merge_rows, None)
        self.entries, data = int(survey[:, 4].sum()), survey[: len(self._offsets) - 1]
        self.is_sparse = self.has_sparse_rows = bool(data[:, 5].all())
        return survey

    def count_nonzero_rows(self) -> Host:
        return np.array([int(self._row_survey[:, 3].sum())])

    def summarise_rows(self) -> tuple[Host, float, float]:
        return np.hypot.reduce(self._row_survey[:, :1], axis=0), 0.0, self._row_survey[:, 1].max()

    @cached_property
    def least_positive_row_norms(self) -> Host:
        return self._row_survey[:, 2:3].min(axis=0)

    def _finds_uneven_rows(self) -> bool:
        return bool(self._row_survey[:, 1].max() > UNEVEN_ROWS * self.least_positive_row_norms[0])

    def measure_columns(self, unit_rows: bool = False, weights: Shared = None) -> Shared:
        return self._round(chunks.column_norms, chunks.merge_norms, None, unit_rows)

    def gram(self, scales: Shared) -> Shared:
        return self._round(chunks.gram, chunks.merge_sums, None, scales)[0]

    def triangle(self, buckets: int | None, unit_rows: bool, seed: int = 0) -> Shared:
        return self._round(chunks.triangle, chunks.merge_triangles, None, buckets, unit_rows)

    def distance_norms(self, residual: Remote) -> Host:
        return self._round(chunks.weighted_norms, chunks.merge_norms, residual, True, 0.0)

    def image_norms(self, x: Shared, on_unit_rows: bool) -> Host:
        return self._round(chunks.image_norms, chunks.merge_norms, None, x, on_unit_rows)

    def select_vectors(self, vectors: Remote, systems: Host) -> Remote:
        return Remote(
            vectors.chunks, vectors.systems[systems], vectors.x[systems], vectors.scale[systems]
        )

    def split(self, b: Any) -> RightSide:
        count = b.shape[0]
        origin = self.backend.zeros(count, self.shape[1])
        self._placement.forget(chunks.copy)
        side = Remote(self._hold(b), np.arange(count), origin, np.ones(count))
        return RightSide.of(side, *self._round(chunks.residual_norms, chunks.merge_norms, side))

    def negated(self, b: Remote) -> Remote:
        return b

    def gradient(self, residual: Remote, norm: Host, product: Shared | None = None) -> Shared:
        if product is None:
            return self._scaled_gradient(residual)
        return super().gradient(residual, norm, product)

    def residual_and_gradient(self, x: Shared | None, b: Remote) -> tuple[Remote, Host, Shared]:
        residual = b if x is None else replace(b, x=x)
        norms, product = self._round(chunks.norms_and_pull, chunks.merge_norms_and_pulls, residual)
        gradient = self.gradient(residual, norms[0], product)
        return replace(residual, data_norm=norms[1]), norms[0], gradient

    def leading_norms(self, residual: Remote, rows: int) -> Host:
        assert residual.data_norm is not None
        return residual.data_norm

    def term_sizes(self, residual: Remote) -> Host:
        """The root of the sum of the squared terms in each entry of Aᴴr."""
        return self._round(chunks.term_sizes, chunks.merge_norms, residual)

    def residual(self, x: Shared | None, b: Remote) -> tuple[Remote, Host]:
        residual = b if x is None else replace(b, x=x)
        return residual, self._round(chunks.residual_norms, chunks.merge_norms, residual)[0]

    def _weighting(self, unit_rows: bool) -> tuple[bool, float]:
        return unit_rows, self.backend.to_host(self.inverse_frobenius).item()

    def begin_passes(self, residual: Remote, unit_rows: bool) -> tuple[Pass, Host]:
        scale = self._round(
            chunks.weighted_norms, chunks.merge_norms, residual, *self._weighting(unit_rows)
        )
        unit = replace(residual, scale=1 / np.maximum(scale, self.backend.tiny))
        return self.next_pass(unit, None, unit_rows), scale

    def next_pass(self, u: Remote, move: Shared | None, unit_rows: bool) -> Pass:
        if move is not None:
            u = replace(u, x=u.x - move / self.backend.column(u.scale))
        return Pass(
            u, *self._round(chunks.next_pass, chunks.merge_sums, u, *self._weighting(unit_rows))
        )

    def normal_product(self, x: Shared, unit_rows: bool) -> Shared:
        return self._round(
            chunks.normal_product, chunks.merge_sums, None, x, *self._weighting(unit_rows)
        )[0]

    def weighted_normal_product(self, x: Shared, weights: Shared) -> Shared:
        """For one weight on all rows."""
        return self.normal_product(x, False) * (weights * self.frobenius_column) ** 2

    def _shares(self, residual: Remote, active: Host) -> Host:
        """Factors under which the right-hand sides count alike."""
        if len(active) == 1:
            return np.ones(1)
        return active / np.maximum(self.distance_norms(residual), self.backend.tiny)

    def worst_rows(self, residual: Remote, count: int, active: Host) -> RowBlock:
        rows, own = self.candidates(residual, count, active, np.empty(0, int))
        subset = self.subset(rows[0])
        unit_rows = subset.to_dense() * subset.inverse_norms[..., None]
        return RowBlock(rows, unit_rows, own * subset.inverse_norms)

    def candidates(self, residual: Remote, count: int, active: Host, forced: Host) -> list[Shared]:
        """The numbers and the residuals of the `forced` rows and of those farthest from x."""
        settings = count, self._shares(residual, active), forced
        return list(self._round(chunks.nominate, chunks.merge_nominees, residual, *settings)[2:])

    def residual_at(self, residual: Remote, rows: Host) -> Host:
        return self._round(chunks.residual_at, chunks.merge_rows, residual, rows).T.copy()

    def subset(self, rows: Host) -> Matrix:
        """Ascending rows, brought to this process."""
        pieces = self._round(chunks.fetch, chunks.merge_lists, None, rows)
        if self.has_sparse_rows:
            return Sparse(self.backend, scipy.sparse.vstack(pieces, "csr"))
        dense = (own.toarray() if hasattr(own, "nnz") else own for own in pieces)
        return Dense(self.backend, self.backend.xp.concat(list(dense)))
