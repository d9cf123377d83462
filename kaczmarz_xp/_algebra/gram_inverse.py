"""Solving with Gram matrices, and telling when their squared condition number allows it."""

import math
from typing import Any, Self

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend


def says_singular(error: Exception) -> bool:
    """Each library has a `LinAlgError` of its own. Any other error is a fault of the device."""
    return type(error).__name__.endswith("LinAlgError")


def gram_of(backend: Backend, blocks: Array, damp: Array | None) -> Array:
    """The smaller of BᴴB and BBᴴ, plus damp²·I."""
    if blocks.shape[1] > blocks.shape[2]:
        gram = backend.column_gram(blocks)
    else:
        gram = backend.cubic(lambda wide: backend.product(wide, backend.adjoint(wide)), blocks)
    return gram if damp is None else gram + damp[..., None] ** 2 * backend.identity(gram.shape[1])


class GramInverse:
    """G⁻¹ for a stack of Gram matrices, which it may overwrite.

    `conditions` holds estimates for G with its diagonal scaled to 1, so free of units.
    """

    def __init__(self, backend: Backend, grams: Array) -> None:
        self.backend, self.eps = backend, 2 * backend.eps
        self._invert(grams)

    def _inverse_of(self, grams: Array) -> Array:
        return self.backend.inverse(grams)

    def _invert(self, grams: Array) -> None:
        backend, xp = self.backend, self.backend.xp
        diagonal = xp.abs(xp.linalg.diagonal(grams))
        self._scales = backend.divide(1.0, xp.sqrt(diagonal)) * backend.cast_real(
            diagonal > backend.safe_square
        )
        grams = grams * (self._scales[:, :, None] * self._scales[:, None, :])
        size = xp.max(xp.sum(xp.abs(grams), axis=2), axis=1) + 1
        # The shift keeps `inv` from raising on a singular block; refinement removes its effect.
        grams += backend.eps * size[:, None, None] * backend.identity(grams.shape[1])
        try:
            self._inverse = self._inverse_of(grams)
            inverse_size = xp.max(xp.sum(xp.abs(self._inverse), axis=2), axis=1)
            self.conditions = np.fmin(backend.to_host(inverse_size * size), math.inf, dtype=float)
        except (ValueError, RuntimeError) as error:
            if not says_singular(error):
                raise
            self._inverse, self.conditions = grams, np.full(grams.shape[0], math.inf)

    @classmethod
    def of_blocks(cls, backend: Backend, blocks: Array, damp: Array | None) -> Self:
        """In double precision if single is not enough: the other way is an SVD or QR of each."""
        inverse, wide = cls(backend, gram_of(backend, blocks, damp)), backend.wide
        if wide is backend or inverse.trusted(backend.eps).all():
            return inverse
        damp = None if damp is None else wide.cast_real(damp)
        return cls(wide, gram_of(wide, wide.cast(blocks), damp))

    @classmethod
    def if_trusted(cls, backend: Backend, grams: Array, terms: int) -> Self | None:
        """For sums of so many terms in the backend's own precision, whose rounding counts."""
        inverse = cls(backend, grams)
        inverse.eps += backend.eps * math.sqrt(terms) / 4
        return inverse if inverse.trusted(backend.eps).all() else None

    def contraction(self, eps: float, conditions: Any) -> Any:
        """The factor by which a round of refinement, in the precision `eps`, shrinks the error."""
        return self.eps * conditions + eps * conditions**0.5

    def trusted(self, eps: float, conditions: Any = None) -> Any:
        """Where such refinement is sure to converge fast."""
        contraction = self.contraction(eps, self.conditions if conditions is None else conditions)
        # Single precision has too few digits for the wider margin, and needs fewer.
        return contraction < (1e-4 if eps < 1e-10 else 1e-2)

    def solve(self, vectors: Array) -> Array:
        backend = self.backend
        own = self._scales * backend.times(self._inverse, self._scales * backend.cast(vectors))
        return backend.xp.astype(own, vectors.dtype, copy=False)

    def newton_step(self, wide: Backend, gradient: Array) -> tuple[Array, Host]:
        """G⁻¹g and the root of gᴴG⁻¹g, for a g of any size."""
        size = np.maximum(wide.norms(gradient), wide.tiny)
        step = self.solve(unit := gradient / wide.column(size))
        decrement = np.sqrt(np.abs(wide.to_host(wide.real_inner(unit, step))[:, 0]))
        return wide.column(size) * step, size * decrement
