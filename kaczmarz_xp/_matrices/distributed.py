"""A row-chunked Dask array, solved where it lies.

Vectors of length m stay on the workers. A residual is not even stored there: it is named by its
x and recomputed in each round, so a lost worker costs only its chunks of A and b.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array
import numpy as np

from .._arrays import Host, Shared
from .._backend import Backend, locate, make_backend
from .base import Matrix, Pass, RightSide, RowBlock
from .dense import Dense
from .norms import HEAVY
from .panels import panels
from .placement import place
from .sketch import LAYERS

_FAN_IN = 8


@dataclass(frozen=True)
class Remote:
    """The vectors scale·(Ax − b), for the chosen systems of a chunked b."""

    chunks: list[Any]
    systems: Host
    x: Host
    scale: Host


class Distributed(Matrix):
    kind = "Dask array"
    is_local = False
    backend: Shared

    def __init__(self, backend: Backend, array: Any) -> None:
        super().__init__(backend, array.shape)
        array = array.rechunk({1: -1}).astype(backend.dtype)
        self._lengths = array.chunks[0]
        self._offsets = np.cumsum((0, *self._lengths)).tolist()
        self._filled = [index for index, length in enumerate(self._lengths) if length]
        self._placement = place(self._delayed(array))

    def _delayed(self, array: Any) -> list[Any]:
        chunks = array.to_delayed(optimize_graph=False).ravel()
        return [chunks[index] for index in self._filled]

    def _round(
        self, work: Callable[..., Any], merge: Callable[..., Any], u: Remote | None, *args: Any
    ) -> Any:
        """Run `work` beside every chunk and merge the answers in a tree."""
        placement = self._placement
        shared = placement.constant(_Round(work, u and (u.systems, u.x, u.scale), args))

        def build() -> Any:
            norms = placement.kept(_row_norms, placement.chunks)
            sides = placement.kept(_copy, u.chunks) if u else [None] * len(norms)
            offsets = [self._offsets[index] for index in self._filled]
            parts = [
                placement.task(_beside_chunk, *own, shared, beside=position)
                for position, own in enumerate(
                    zip(placement.chunks, norms, sides, offsets, strict=True)
                )
            ]
            while len(parts) > 1:
                parts = [
                    placement.task(merge, *parts[group]) for group in panels(len(parts), _FAN_IN)
                ]
            return parts[0]

        return placement.compute(build)

    def matvec(self, x: Shared) -> Shared:
        raise TypeError("a Dask array keeps vectors of length m on its workers")

    rmatvec = rows = matvec  # type: ignore[assignment]

    def measure_rows(self) -> Shared:
        raise TypeError("a Dask array keeps its row norms on its workers")

    @cached_property
    def _row_survey(self) -> Host:
        """Per chunk: the Frobenius, largest and median norm of its rows, and how many count."""
        return self._round(_survey_rows, _merge_rows, None)

    def summarise_rows(self) -> tuple[Host, float, float]:
        return np.hypot.reduce(self._row_survey[:, :1], axis=0), 0.0, self._row_survey[:, 1].max()

    @cached_property
    def row_cap(self) -> Shared:
        _, largest, medians, counts = self._row_survey[np.argsort(self._row_survey[:, 2])].T
        median = medians[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
        return (
            self.backend.column(np.array([2 * median])) if largest.max() > HEAVY * median else None
        )

    def measure_columns(self, unit_rows: bool = False, weights: Shared = None) -> Shared:
        return self._round(_column_norms, _merge_norms, None, unit_rows)

    def gram(self, scales: Shared) -> Shared:
        return self._round(_gram, _merge_sums, None, scales)[0]

    def triangle(self, buckets: int | None, capped: bool, seed: int = 0) -> Shared:
        cap = self.row_cap if capped else None
        return self._round(_triangle, _merge_triangles, None, buckets, cap)

    def capped_norms(self, residual: Remote) -> Host:
        return self._round(_capped_norms, _merge_norms, residual, self.row_cap)

    def image_norms(self, x: Shared, capped: bool) -> Host:
        return self._round(_image_norms, _merge_norms, None, x, self.row_cap if capped else None)

    def select_vectors(self, vectors: Remote, systems: Host) -> Remote:
        return Remote(
            vectors.chunks, vectors.systems[systems], vectors.x[systems], vectors.scale[systems]
        )

    def split(self, b: Any) -> RightSide:
        count = b.shape[0]
        chunked = dask.array.asarray(b).rechunk((-1, self._lengths))
        origin = self.backend.zeros(count, self.shape[1])
        self._placement.forget(_copy)
        side = Remote(
            self._placement.hold(self._delayed(chunked)), np.arange(count), origin, np.ones(count)
        )
        return RightSide(side, *self._round(_residual_norms, _merge_norms, side))

    def negated(self, b: Remote) -> Remote:
        return b

    def gradient(self, residual: Remote, norm: Host, product: Shared | None = None) -> Shared:
        return self._scaled_gradient(residual)

    def residual(self, x: Shared | None, b: Remote) -> tuple[Remote, Host]:
        residual = b if x is None else replace(b, x=x)
        return residual, self._round(_residual_norms, _merge_norms, residual)[0]

    def _weighting(self, unit_rows: bool) -> tuple[bool, float]:
        return unit_rows, self.backend.to_host(self.inverse_frobenius).item()

    def begin_passes(self, residual: Remote, unit_rows: bool) -> tuple[Pass, Host]:
        scale = self._round(_weighted_norms, _merge_norms, residual, *self._weighting(unit_rows))
        unit = replace(residual, scale=1 / np.maximum(scale, self.backend.tiny))
        return self.next_pass(unit, None, unit_rows), scale

    def next_pass(self, u: Remote, move: Shared | None, unit_rows: bool) -> Pass:
        if move is not None:
            u = replace(u, x=u.x - move / self.backend.column(u.scale))
        return Pass(u, *self._round(_pass, _merge_sums, u, *self._weighting(unit_rows)))

    def normal_product(self, x: Shared, unit_rows: bool) -> Shared:
        return self._round(_normal_product, _merge_sums, None, x, *self._weighting(unit_rows))[0]

    def worst_rows(self, residual: Remote, count: int, active: Host) -> RowBlock:
        shares = active / np.maximum(
            self._round(_weighted_norms, _merge_norms, residual, True, 0.0), self.backend.tiny
        )
        return self._round(_offer, _merge_offers, residual, count, shares)[2]


def _copy(side: Shared) -> Shared:
    """Run beside a chunk of A, this brings its part of b there once."""
    return side.copy()


def _as_matrix(chunk: Shared) -> Dense:
    return Dense(make_backend(*locate(chunk), chunk.dtype.name), chunk)


def _row_norms(chunk: Shared) -> Shared:
    matrix = _as_matrix(chunk)
    with matrix.backend.scope():
        return matrix.row_norms


@dataclass
class _Piece:
    """One worker's view of a round."""

    matrix: Dense
    offset: int
    residual: Shared = None
    unreachable: Shared = None

    def weights(self, unit_rows: bool, inverse_frobenius: float) -> Shared:
        return self.matrix.inverse_norms if unit_rows else inverse_frobenius

    def capped_at(self, cap: Host) -> Dense:
        """The chunk, told the cap of the whole matrix."""
        self.matrix.row_cap = None if cap is None else self.matrix.backend.from_host(cap)
        return self.matrix


@dataclass
class _Round:
    """What every worker is sent in a round."""

    work: Callable[..., Any]
    state: Any
    arguments: tuple[Any, ...]


def _beside_chunk(chunk: Shared, norms: Shared, b: Shared, offset: int, progress: _Round) -> Any:
    piece = _Piece(_as_matrix(chunk), offset)
    matrix, backend = piece.matrix, piece.matrix.backend
    matrix.row_norms = norms
    with backend.scope():
        if progress.state is not None:
            systems, x, scale = progress.state
            b = backend.select(backend.xp.asarray(b, dtype=backend.dtype), systems)
            reachable = backend.xp.where(matrix.inverse_norms > 0, b, 0.0)
            piece.unreachable = b - reachable
            image = matrix.matvec(backend.from_host(x))
            piece.residual = (image - reachable) * backend.column(scale)
        return progress.work(piece, *progress.arguments)


def _survey_rows(piece: _Piece) -> Host:
    backend, norms = piece.matrix.backend, piece.matrix.row_norms
    facts = backend.xp.max(norms), backend.median(norms), backend.xp.count_nonzero(norms, axis=1)
    return np.array([[piece.matrix.frobenius[0], *(backend.to_host(f).item() for f in facts)]])


def _column_norms(piece: _Piece, unit_rows: bool) -> Host:
    return piece.matrix.backend.to_host(piece.matrix.measure_columns(unit_rows))


def _gram(piece: _Piece, scales: Host) -> list[Host]:
    backend = piece.matrix.backend
    return [backend.to_host(piece.matrix.gram(backend.from_host(scales)))]


def _triangle(piece: _Piece, buckets: int | None, cap: Host) -> Host:
    matrix = piece.capped_at(cap)
    shrinks = buckets is not None and matrix.shape[0] > LAYERS * buckets
    triangle = matrix.triangle(buckets if shrinks else None, cap is not None, piece.offset)
    return matrix.backend.to_host(triangle)


def _capped_norms(piece: _Piece, cap: Host) -> Host:
    return piece.capped_at(cap).capped_norms(piece.residual)


def _image_norms(piece: _Piece, x: Host, cap: Host) -> Host:
    return piece.capped_at(cap).image_norms(piece.matrix.backend.from_host(x), cap is not None)


def _residual_norms(piece: _Piece) -> Host:
    norms = piece.matrix.backend.norms
    return np.stack([norms(piece.residual), norms(piece.unreachable)])


def _weighted_norms(piece: _Piece, *weighting: Any) -> Host:
    return piece.matrix.backend.norms(piece.residual * piece.weights(*weighting))


def _pass(piece: _Piece, unit_rows: bool, inverse_frobenius: float) -> list[Host]:
    backend, weights = piece.matrix.backend, piece.weights(unit_rows, inverse_frobenius)
    u = piece.residual * weights
    plain_square = backend.square(piece.residual * inverse_frobenius)
    sums = piece.matrix.rmatvec(u * weights), backend.square(u), plain_square
    return [backend.to_host(value) for value in sums]


def _normal_product(piece: _Piece, x: Host, *weighting: Any) -> list[Host]:
    matrix, weights = piece.matrix, piece.weights(*weighting)
    image = matrix.matvec(matrix.backend.from_host(x)) * weights
    return [matrix.backend.to_host(matrix.rmatvec(image * weights))]


def _offer(piece: _Piece, count: int, shares: Host) -> tuple[int, Host, RowBlock]:
    matrix, backend = piece.matrix, piece.matrix.backend
    distances = piece.residual * matrix.inverse_norms
    scores = backend.xp.max(abs(distances) * backend.column(shares), axis=0, keepdims=True)
    indices = matrix.largest(scores, count)
    block = indices + piece.offset, matrix.unit_rows(indices), backend.pick(distances, indices)
    offered: list[Shared] = [backend.to_host(part) for part in block]
    return count, backend.to_host(backend.pick(scores, indices)), RowBlock(*offered)


def _merge_norms(*parts: Host) -> Host:
    return np.hypot.reduce(parts, axis=0)


def _merge_rows(*parts: Host) -> Host:
    return np.concatenate(parts)


def _merge_triangles(*parts: Host) -> Shared:
    return np.linalg.qr(np.concatenate(parts, axis=1), mode="r")


def _merge_sums(*parts: list[Host]) -> list[Shared]:
    return [sum(terms) for terms in zip(*parts, strict=True)]


def _merge_offers(*offers: tuple[int, Host, RowBlock]) -> tuple[int, Host, RowBlock]:
    count = offers[0][0]
    scores = np.concatenate([offer[1] for offer in offers], axis=1)
    best = np.sort(np.argsort(-scores[0], kind="stable")[:count])
    fields = zip(*map(operator.itemgetter(2), offers), strict=True)
    merged: list[Shared] = [np.concatenate(field, axis=1)[:, best] for field in fields]
    return count, scores[:, best], RowBlock(*merged)
