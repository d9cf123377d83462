"""Residuals, gradients and the choice of rows, on top of the protocol and what it gives."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, Host, every
from .pairing import Pairing
from .summaries import Summarised

Residual: TypeAlias = Any
"""Vectors of length m: an `Array`, or where those stay on other machines, a name for them."""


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
    norm: Host

    @classmethod
    def of(cls, reachable: Residual, reachable_norm: Host, unreachable_norm: Host) -> "RightSide":
        norm = np.hypot(reachable_norm, unreachable_norm)
        return cls(reachable, reachable_norm, unreachable_norm, norm)


class Matrix(Summarised):
    """A kind of matrix overrides what it can do in fewer passes, or without vectors of length m."""

    pairing = Pairing()
    """How well the two products of an operator agree."""
    descent_kernel: Callable[..., Host | None] | None = None
    """An engine's replacement for `ConjugateGradients.iterate` on Hessians of this matrix."""

    def adjoint(self) -> "Matrix":
        """Aᴴ with access to its rows."""
        raise NotImplementedError

    def adjoint_rows(self, indices: Array) -> Array:
        return self.keep("adjoint", self.adjoint).rows(indices)

    def select_vectors(self, vectors: Residual, systems: Host) -> Any:
        """The same for b or a residual."""
        return self.backend.select(vectors, systems)

    def split(self, b: Array) -> RightSide:
        backend = self.backend
        if not self.has_zero_rows:
            norm = backend.norms(b)
            return RightSide(b, norm, np.zeros(b.shape[0]), norm)
        reachable = backend.xp.where(self.inverse_norms > 0, b, 0.0)
        return RightSide.of(reachable, backend.norms(reachable), backend.norms(b - reachable))

    def negated(self, b: Residual) -> Residual:
        """The residual of x = 0."""
        return -b

    def residual(self, x: Array | None, b: Residual) -> tuple[Residual, Host]:
        """Ax − b and its norm. None stands for x = 0 and costs no pass."""
        residual = self.negated(b) if x is None else self.difference(x, b)
        return residual, self.backend.norms(residual)

    def difference(self, x: Array, b: Array) -> Array:
        residual = self.matvec(x)
        residual -= b
        return residual

    def residual_and_lengths(self, x: Array, b: Residual) -> tuple[Residual, Host, Host | None]:
        """`residual`, and ‖x‖ if that comes with the same read from a device."""
        return *self.residual(x, b), None

    def leading_norms(self, residual: Residual, rows: int) -> Host:
        """Those of the first rows of a residual."""
        return self.backend.norms(residual[:, :rows])

    def with_rows(self, below: Sequence["Matrix"]) -> "Matrix":
        """For a matrix that is not local; any other is `Stacked`."""
        raise NotImplementedError

    def count_nonzero_rows(self) -> Host:
        return self.backend.to_host(self.backend.xp.count_nonzero(self.inverse_norms, axis=1))

    def distance_norms(self, residual: Residual) -> Host:
        """The norm that a residual, or b, would have if all rows had unit length."""
        return self.backend.norms(residual * self.inverse_norms)

    def image_norms(self, x: Array, on_unit_rows: bool) -> Host:
        """‖Ax‖, for the rows as they are or at unit length."""
        image = self.matvec(x)
        return self.distance_norms(image) if on_unit_rows else self.backend.norms(image)

    def residual_and_gradient(
        self, x: Array | None, b: Residual
    ) -> tuple[Residual, Host, Array | None]:
        """`residual`, and `gradient` if the same pass over A gives it; otherwise None."""
        if x is None or not self.is_streamed:
            return *self.residual(x, b), None
        residual, product = self.visit(-b, -x, self.backend.column(np.ones(1)))
        norm = self.backend.norms(residual)
        return residual, norm, self.gradient(residual, norm, product)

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
        u, direction = self.visit(u, move, self.weights(unit_rows))
        square = self.backend.square(u)
        plain_square = self.backend.square(u * self.relative_norms) if unit_rows else square
        return Pass(u, direction, square, plain_square)

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        """u − WA·move, and (WA)ᴴ times that. None stands for zero, and u may be overwritten."""
        if move is not None:
            u = weights * self.matvec(-move) if u is None else u - weights * self.matvec(move)
        assert u is not None
        return u, self.rmatvec(weights * u)

    def normal_product(self, x: Array, unit_rows: bool) -> Array:
        """(WA)ᴴ(WA)x."""
        return self.next_pass(self.backend.zeros(x.shape[0], self.shape[0]), -x, unit_rows)[1]

    def weighted_normal_product(self, x: Array, weights: Array) -> Array:
        """The same for any row weights."""
        if self.is_streamed:
            return self.visit(None, -x, weights)[1]
        return self.rmatvec(weights * (weights * self.matvec(x)))

    def weighted_parts(self, weights: Array) -> list[tuple["Matrix", Array]]:
        """The matrices whose rows make up WA, each with its weights, which a kernel applies."""
        return [(self, weights)]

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
