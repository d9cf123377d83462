"""Solving with Gram matrices, and telling when their squared condition number allows it."""

import math
from typing import Self

import numpy as np

from .._arrays import Array, Host
from .._backend import Backend


def gram_of(backend: Backend, blocks: Array, damp: Array | None) -> Array:
    """The smaller of BᴴB and BBᴴ, plus damp²·I."""
    adjoint = backend.adjoint(blocks)
    gram = adjoint @ blocks if blocks.shape[1] > blocks.shape[2] else blocks @ adjoint
    return gram if damp is None else gram + damp[..., None] ** 2 * backend.identity(gram.shape[1])


class GramInverse:
    """G⁻¹ for a stack of Gram matrices, which it may overwrite.

    Attributes:
        conditions: Estimates for G with its diagonal scaled to 1, so free of units.
        errors: The relative error of an answer.
    """

    def __init__(self, backend: Backend, grams: Array) -> None:
        self.backend, xp = backend, backend.xp
        identity = backend.identity(grams.shape[1])
        diagonal = xp.sum(xp.abs(grams * identity), axis=2)
        self._scales = backend.divide(1.0, xp.sqrt(diagonal)) * backend.cast_real(
            diagonal > backend.safe_square
        )
        grams = grams * (self._scales[:, :, None] * self._scales[:, None, :])
        size = xp.max(xp.sum(xp.abs(grams), axis=2), axis=1) + 1
        # The shift keeps `inv` from raising on a singular block; refinement removes its effect.
        try:
            self._inverse = backend.inverse(grams + backend.eps * size[:, None, None] * identity)
            inverse_size = xp.max(xp.sum(xp.abs(self._inverse), axis=2), axis=1)
            self.conditions = backend.to_host(inverse_size * size).astype(np.float64)
        except (ValueError, RuntimeError):
            self._inverse, self.conditions = grams, np.full(grams.shape[0], math.inf)
        self.errors = 2 * backend.eps * self.conditions

    @classmethod
    def of_blocks(cls, backend: Backend, blocks: Array, damp: Array | None) -> Self:
        return cls(backend, gram_of(backend, blocks, damp))

    def trusted(self, eps: float) -> Host:
        """Where refinement, with residuals of precision `eps`, is sure to converge fast."""
        # Single precision has too few digits for the wider margin, and needs fewer.
        return self.contraction(eps) < (1e-4 if eps < 1e-10 else 1e-2)

    def contraction(self, eps: float) -> Host:
        """The factor by which a round of such refinement shrinks the error."""
        return self.errors + eps * np.sqrt(self.conditions)

    def solve(self, vectors: Array) -> Array:
        return self._scales * self.backend.times(self._inverse, self._scales * vectors)
