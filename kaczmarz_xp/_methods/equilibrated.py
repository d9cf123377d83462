"""Iterating on equilibrated columns, which is right only where the minimiser is unique."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend import Array, Host
from .._matrices.base import Matrix
from .._matrices.scaled import Scaled, Scaling
from .cgls import ConjugateGradients
from .stepper import Advance, Measurement, Stepper


def has_full_column_rank(matrix: Matrix, scaling: Scaling, expired: Callable[[], bool]) -> bool:
    """Whether the iteration recovers a random z from Az. Zero columns do not count.

    A null vector would leave an error of about 1; one that is left smaller is rare luck.
    """
    backend, xp, n = matrix.backend, matrix.backend.xp, matrix.shape[1]
    used = backend.to_host(xp.count_nonzero(scaling.columns, axis=1))
    if used.max() > matrix.shape[0]:
        return False
    scaled = Scaled(matrix, scaling)

    def product(y: Array) -> Array:
        return scaled.rmatvec(scaled.matvec(y))

    z = backend.from_host(np.random.default_rng(0).standard_normal((1, n)), backend.dtype)
    z = xp.where(scaling.columns > 0, z, 0.0)
    descent, before, taken = ConjugateGradients(backend, product(z), product), np.inf, 0
    while not expired():
        length = np.full(matrix.stack, min(max(16, taken), 512))
        steps = int(descent.run(length, np.zeros(matrix.stack)).max())
        error = backend.norms(z + descent.change).max()
        if error < max(1e-4, 30 * backend.eps**0.5):
            return True
        if steps < length[0] or not error < 0.95 * before:
            break
        before, taken = error, taken + steps
    return False


class Equilibrated(Stepper):
    """A method for Ax = b, run on the equilibrated matrix."""

    def __init__(
        self, matrix: Matrix, scaling: Scaling, start: Callable[[Matrix], Stepper]
    ) -> None:
        super().__init__(matrix)
        self._scaling, self._inner = scaling, start(Scaled(matrix, scaling))
        self.patience, self.most_steps = self._inner.patience, self._inner.most_steps
        self._origin: Array = None
        self._change: Array = None

    def chunk(self, taken: int) -> int:
        return self._inner.chunk(taken)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        if self._origin is None:
            self._origin, self._change = at.x, self.backend.xp.zeros_like(at.x)
        residual = self._scaling.rows * at.residual
        inner = replace(at, x=self._change, residual=residual, misfit=self.backend.norms(residual))
        advance = self._inner.advance(inner, limit, False)
        self._change = advance.x
        x = self._origin + self._scaling.columns * advance.x
        return advance._replace(x=self.backend.where(advance.steps > 0, x, at.x))
