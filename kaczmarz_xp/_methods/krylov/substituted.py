"""Iterating on equilibrated columns, which is right only where the minimiser is unique."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.hessian import Hessian
from ..._arrays import Array, Host
from ..._deadline import expired
from ..._matrices.base import Matrix
from ..._matrices.scaled import Scaled
from ..._problems.base import Measurement
from ..stepper import Advance, Stepper


def has_full_column_rank(scaled: Scaled) -> bool:
    """Whether the iteration recovers a random z from Az. Zero columns do not count.

    A null vector would leave an error of about 1; one that is left smaller is rare luck.
    """
    matrix = scaled.inner
    backend, xp, n = matrix.backend, matrix.backend.xp, matrix.shape[1]
    used = backend.to_host(xp.count_nonzero(scaled.column_scales, axis=1))
    if used.max() > matrix.shape[0]:
        return False
    product = Hessian(matrix, scaled.column_scales, weights=scaled.row_scales)
    z = xp.where(scaled.column_scales > 0, backend.random(1, n), 0.0)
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


class Substituted(Stepper):
    """A method for Ax = b, run on the matrix diag(rows)·A·N, where `to_x` multiplies by N."""

    def __init__(
        self, matrix: Matrix, inner: Stepper, rows: Array | float, to_x: Callable[[Array], Array]
    ) -> None:
        super().__init__(matrix)
        self._inner, self._rows, self._to_x = inner, rows, to_x
        self.patience, self.most_steps = inner.patience, inner.most_steps
        self._origin: Array | None = None

    def chunk(self, taken: int) -> int:
        return self._inner.chunk(taken)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        if self._origin is None:
            self._origin = at.x
            self._change = self.backend.zeros(at.x.shape[0], self._inner.matrix.shape[1])
        residual = self._rows * at.residual
        inner = replace(at, x=self._change, residual=residual, misfit=self.backend.norms(residual))
        advance = self._inner.advance(inner, limit, False)
        self._change = advance.x
        x = self._origin + self._to_x(advance.x)
        return advance._replace(x=self.backend.where(advance.steps > 0, x, at.x))
