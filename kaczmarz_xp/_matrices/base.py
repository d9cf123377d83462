"""What the methods ask of a matrix.

Vectors carry a leading axis over systems. Data that depends on A alone has that axis too, of
length 1 unless A is a stack.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, Host, add_up, every, some
from .._backend import Backend
from .._deadline import while_time_lasts
from .kept import Kept
from .pairing import Pairing
from .panels import PANEL_BYTES, panels
from .sketch import SignSketch

T = TypeVar("T")
Residual: TypeAlias = Any
"""Vectors of length m: an `Array`, or where those stay on other machines, a name for them."""

HEAVY = 16
"""A row is heavy if its norm is more than this many times the median."""


class cached_property(Generic[T]):
    """Without the lock of Python 3.11's, which costs more than most of these properties."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build

    def __get__(self, instance: Any, owner: Any = None) -> T:
        value = instance.__dict__[self._build.__name__] = self._build(instance)
        return value


class Pass(NamedTuple):
    """A weighted residual u and what one pass over A tells about it."""

    residual: Residual
    direction: Array
    """(WA)ᴴu, for the row weights W."""
    square: Array
    """‖u‖²."""
    plain_square: Array
    """‖W⁻¹u‖² / ‖A‖_F²."""


class RowBlock(NamedTuple):
    """Some rows of A scaled to unit length, and the signed distance of x to each."""

    indices: Array
    unit_rows: Array
    distances: Array


class RightSide(NamedTuple):
    """b, split at the zero rows of A, which no x can match."""

    reachable: Residual
    reachable_norm: Host
    unreachable_norm: Host

    @property
    def norm(self) -> Host:
        if not some(self.unreachable_norm):
            return self.reachable_norm
        return np.hypot(self.reachable_norm, self.unreachable_norm)


class Matrix(ABC):
    """A matrix, or a stack of them. A new kind supplies the four abstract methods."""

    kind: str
    is_sparse = False
    has_rows = True
    """False where only products are available."""
    is_local = True
    """False where vectors of length m never come to this process."""
    pairing = Pairing()
    """How well the two products of an operator agree."""
    descent_kernel: Callable[..., Host] | None = None
    """An engine's replacement for `ConjugateGradients.iterate` on Hessians of this matrix."""

    def __init__(self, backend: Backend, shape: tuple[int, int], stack: int = 1) -> None:
        self.backend = backend
        self.shape = shape
        self.stack = stack
        self.entries = shape[0] * shape[1]
        self.kept = Kept()

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """Ax."""

    @abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """Aᴴy."""

    @abstractmethod
    def rows(self, indices: Array) -> Array:
        """A dense copy of rows, (systems, q, n) for indices (systems, q), with no device wait."""

    @abstractmethod
    def measure_rows(self) -> Array:
        """Row norms, (stack, m). NaN or infinity in A must show in them."""

    def adjoint(self) -> "Matrix":
        """Aᴴ with access to its rows."""
        raise NotImplementedError

    def adjoint_rows(self, indices: Array) -> Array:
        return self.keep("adjoint", self.adjoint).rows(indices)

    def select(self, systems: Host) -> "Matrix":
        """The matrix for some systems of the batch."""
        return self

    def select_vectors(self, vectors: Residual, systems: Host) -> Any:
        """The same for b or a residual."""
        return self.backend.select(vectors, systems)

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something that depends on A alone, once."""
        return self.kept.get(key, build)

    def release(self) -> None:
        """Free what was kept."""
        self.kept.clear()

    @cached_property
    def row_norms(self) -> Array:
        return self.measure_rows()

    def summarise_rows(self) -> tuple[Host, float, float]:
        """‖A‖_F of each matrix, and the least and largest row norm of all."""
        backend, xp, norms = self.backend, self.backend.xp, self.row_norms
        least, largest = backend.to_host(xp.stack([xp.min(norms), xp.max(norms)])).tolist()
        return backend.norms(norms), least, largest

    @cached_property
    def _row_summary(self) -> tuple[Host, float, float]:
        return self.summarise_rows()

    @property
    def frobenius(self) -> Host:
        return self._row_summary[0]

    @property
    def least_row_norm(self) -> float:
        return self._row_summary[1]

    @property
    def has_zero_rows(self) -> bool:
        return self._row_summary[1] < self.backend.tiny

    @cached_property
    def inverse_norms(self) -> Array:
        """1/‖aᵢ‖, and 0 for a zero row."""
        return (
            self.backend.divide(1.0, self.row_norms) if self.has_zero_rows else 1 / self.row_norms
        )

    @cached_property
    def inverse_frobenius(self) -> Array:
        size = self.frobenius
        return self.backend.column(1 / size if every(size) else np.where(size > 0, 1 / size, 0))

    @cached_property
    def frobenius_column(self) -> Array:
        return self.backend.column(self.frobenius)

    @cached_property
    def column_norms(self) -> Array:
        return self.measure_columns()

    @cached_property
    def row_cap(self) -> Array | None:
        """The norm to which heavy rows are cut down, (stack, 1), or None if there are none."""
        backend, xp, norms = self.backend, self.backend.xp, self.row_norms
        if self._row_summary[2] <= HEAVY * self.least_row_norm:
            return None
        median = backend.median(norms)
        return 2 * median if some(backend.to_host(xp.any(norms > HEAVY * median, axis=1))) else None

    @cached_property
    def capped_weights(self) -> Array:
        """Row weights of at most 1 that leave no row heavy."""
        xp, cap = self.backend.xp, self.row_cap
        assert cap is not None
        return xp.where(self.row_norms > cap, cap * self.inverse_norms, 1.0)

    @cached_property
    def relative_norms(self) -> Array:
        """‖aᵢ‖/‖A‖_F."""
        return self.row_norms * self.inverse_frobenius

    @cached_property
    def shares(self) -> Array:
        """‖aᵢ‖²/‖A‖_F²."""
        return self.relative_norms * self.relative_norms

    def weights(self, unit_rows: bool) -> Array:
        """Row weights W that give WA unit rows, or else unit Frobenius norm."""
        return self.inverse_norms if unit_rows else self.inverse_frobenius

    def unit_rows(self, indices: Array) -> Array:
        rows = self.rows(indices)
        rows *= self.backend.pick(self.inverse_norms, indices)[..., None]
        return rows

    def to_dense(self) -> Array:
        """All of A, (stack, m, n)."""
        return self.rows(self.backend.arange(self.shape[0])[None, :])

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        """A in dense panels of at least so many rows, (stack, q, n), which must not be changed."""
        everyone = self.backend.arange(self.shape[0])[None, :]
        for panel in self.row_panels(least):
            yield panel, self.rows(everyone[:, panel])

    def row_panels(self, least: int = 1) -> Iterator[slice]:
        m, n = self.shape
        return panels(m, max(least, PANEL_BYTES // (self.backend.wide.itemsize * n * self.stack)))

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        """Column norms, (stack, n), of A, or of WA for unit rows or the given row weights."""
        backend, xp = self.backend, self.backend.xp
        weights = self.inverse_norms if unit_rows and weights is None else weights
        norms = xp.zeros((self.stack, self.shape[1]), dtype=backend.real, device=backend.device)
        for panel, rows in self.blocks():
            rows = rows if weights is None else rows * weights[:, panel, None]
            norms = xp.hypot(norms, backend.scaled_norms(xp.matrix_transpose(rows)))
        return norms

    def measure_scaled_rows(self, scales: Array) -> Array:
        """Row norms after each column is multiplied by its scale."""
        pieces = [self.backend.scaled_norms(rows * scales[:, None, :]) for _, rows in self.blocks()]
        return self.backend.xp.concat(pieces, axis=1)

    def measure_parts(self) -> tuple[Array, Array]:
        """The row norms of the real part, and of the imaginary part."""
        xp, norms = self.backend.xp, self.backend.scaled_norms
        pieces = ((norms(xp.real(rows)), norms(xp.imag(rows))) for _, rows in self.blocks())
        real, imaginary = zip(*pieces, strict=True)
        return xp.concat(real, axis=1), xp.concat(imaginary, axis=1)

    def absolute_sums(self) -> tuple[Array, Array]:
        """The row and column sums of |A|."""
        xp = self.backend.xp
        sizes = (xp.abs(rows) for _, rows in self.blocks())
        by_row, by_column = zip(
            *((xp.sum(s, axis=2), xp.sum(s, axis=1)) for s in sizes), strict=True
        )
        return xp.concat(by_row, axis=1), add_up(by_column)

    def row_subset(self, rows: Host) -> "Matrix":
        """The matrix of these rows."""
        from .dense import Dense

        return Dense(self.backend, self.rows(self.backend.from_host(rows[None, :])))

    def gram(self, scales: Array) -> Array:
        """BᴴB in double precision, (stack, n, n), for B = A·diag(scales)."""
        return self.weighted_gram(scales, None)

    def weighted_gram(self, scales: Array, weights: Array | None) -> Array:
        """The same for B = diag(weights)·A·diag(scales)."""
        wide = self.backend.wide
        total, scales = wide.zeros(self.stack, *self.shape[1:] * 2), wide.cast_real(scales)
        for panel, rows in while_time_lasts(self.blocks()):
            rows = wide.cast(rows) * scales[:, None, :]
            if weights is not None:
                rows *= wide.cast_real(weights[:, panel, None])
            total += wide.column_gram(rows)
        return total

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        """SWA in double precision, for a sign sketch S and row weights W, which may be None."""
        total = self.backend.wide.zeros(1, 1)
        for panel, rows in while_time_lasts(self.blocks(buckets)):
            rows = rows[0, ...] if weights is None else rows[0, ...] * weights[0, panel, None]
            signs = SignSketch.draw(rows.shape[0], buckets, seed + panel.start)
            total = total + signs.apply(self.backend.wide, rows)
        return total

    def triangle(self, buckets: int | None, capped: bool, seed: int = 0) -> Array:
        """R with ‖Rx‖ ≈ ‖Ax‖, from a sketch; without `buckets`, with ‖Rx‖ = ‖Ax‖.

        `capped` first cuts the heavy rows down.
        """
        wide, weights = self.backend.wide, self.capped_weights if capped else None
        if buckets is not None:
            return wide.triangle(self.sketch(buckets, seed, weights)[None, ...])
        triangle = wide.zeros(self.stack, 0, self.shape[1])
        for panel, rows in while_time_lasts(self.blocks(2 * self.shape[1])):
            rows = wide.cast(rows if weights is None else rows * weights[:, panel, None])
            triangle = wide.triangle(wide.xp.concat([triangle, rows], axis=1))
        return triangle

    def cosine_rows(self, indices: Array) -> Array:
        """For one row i per system, the change in every distance per unit move along that row."""
        moves = self.backend.conj(self.unit_rows(indices)[:, 0, :])
        return self.matvec(moves) * self.inverse_norms

    def cosines(self) -> Array:
        """`cosine_rows` for all i, (stack, m, m): the transposed Gram matrix of the unit rows."""
        backend, (m, n) = self.backend, self.shape
        everyone = backend.arange(m)[:, None]
        parts = panels(m, PANEL_BYTES // (backend.itemsize * max(m, n)))
        rows = (self.cosine_rows(everyone[panel, :]) for panel in while_time_lasts(parts))
        return backend.join_rows(rows, (m, m))[None, ...]

    def split(self, b: Array) -> RightSide:
        backend = self.backend
        if not self.has_zero_rows:
            return RightSide(b, backend.norms(b), np.zeros(b.shape[0]))
        reachable = backend.xp.where(self.inverse_norms > 0, b, 0.0)
        return RightSide(reachable, backend.norms(reachable), backend.norms(b - reachable))

    def negated(self, b: Residual) -> Residual:
        """The residual of x = 0."""
        return -b

    def residual(self, x: Array | None, b: Residual) -> tuple[Residual, Host]:
        """Ax − b and its norm. None stands for x = 0 and costs no pass."""
        if x is None:
            residual = self.negated(b)
        else:
            residual = self.matvec(x)
            residual -= b
        return residual, self.backend.norms(residual)

    def capped_norms(self, residual: Residual) -> Host:
        """The norm of a residual, or of b, with the heavy rows cut down."""
        return self.backend.norms(residual * self.capped_weights)

    def image_norms(self, x: Array, capped: bool) -> Host:
        """‖Ax‖ and, if asked for, the same with the heavy rows cut down, in two rows."""
        image = self.matvec(x)
        plain = self.backend.norms(image)
        return np.stack([plain, self.capped_norms(image) if capped else plain])

    def residual_and_gradient(
        self, x: Array | None, b: Residual
    ) -> tuple[Residual, Host, Array | None]:
        """`residual`, and `gradient` if the same pass over A gives it; otherwise None."""
        return *self.residual(x, b), None

    def gradient(self, residual: Residual, norm: Host, product: Array | None = None) -> Array:
        """Aᴴr/‖A‖_F for a residual of the given norm. `product` is Aᴴr, if that is at hand."""
        backend, size = self.backend, norm * self.frobenius
        if every((size > backend.tiny**0.3) & (size < backend.huge**0.5)):
            return (self.rmatvec(residual) if product is None else product) * self.inverse_frobenius
        return self._scaled_gradient(residual)

    def _scaled_gradient(self, residual: Residual) -> Array:
        first, scale = self.begin_passes(residual, False)
        return first.direction * self.backend.column(scale * self.frobenius)

    def making_passes(self, systems: int) -> AbstractContextManager[None]:
        """Around a loop of passes with small products between them."""
        return nullcontext()

    def begin_passes(self, residual: Residual, unit_rows: bool) -> tuple[Pass, Host]:
        """The pass for u = Wr/‖Wr‖, and ‖Wr‖. The scaling keeps all squares in range."""
        backend = self.backend
        weighted = residual * self.weights(unit_rows)
        scale = backend.norms(weighted)
        weighted /= backend.column(np.maximum(scale, backend.tiny))
        return self.next_pass(weighted, None, unit_rows), scale

    def next_pass(self, u: Residual, move: Array | None, unit_rows: bool) -> Pass:
        """The pass for u − WA·move. It may reuse the memory of u."""
        backend, weights = self.backend, self.weights(unit_rows)
        if move is not None:
            u = u - weights * self.matvec(move)
        square = backend.square(u)
        plain_square = backend.square(u * self.relative_norms) if unit_rows else square
        return Pass(u, self.rmatvec(weights * u), square, plain_square)

    def normal_product(self, x: Array, unit_rows: bool) -> Array:
        """(WA)ᴴ(WA)x."""
        return self.next_pass(self.backend.zeros(x.shape[0], self.shape[0]), -x, unit_rows)[1]

    def weighted_normal_product(self, x: Array, weights: Array) -> Array:
        """The same for any row weights."""
        return self.rmatvec(weights * (weights * self.matvec(x)))

    def largest(self, scores: Array, count: int) -> Array:
        """Indices of the `count` largest scores of each system, in ascending order."""
        xp = self.backend.xp
        return xp.sort(xp.argsort(-scores, axis=1)[:, :count], axis=1)

    def scores(self, distances: Array, active: Host) -> Array:
        """How far x is from each row, (stack, m). Right-hand sides that share A count alike."""
        backend, xp = self.backend, self.backend.xp
        scores = xp.abs(distances)
        if scores.shape[0] > self.stack:
            shares = backend.divide(backend.column(active), xp.max(scores, axis=1, keepdims=True))
            scores = xp.max(scores * shares, axis=0, keepdims=True)
        return xp.where(self.inverse_norms > 0, scores, -1.0) if self.has_zero_rows else scores

    def worst_rows(self, residual: Residual, count: int, active: Host) -> RowBlock:
        """The rows farthest from x. Right-hand sides that share A share one block."""
        distances = residual * self.inverse_norms
        indices = self.largest(self.scores(distances, active), count)
        return RowBlock(indices, self.unit_rows(indices), self.backend.pick(distances, indices))
