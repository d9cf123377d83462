"""Iterating on a scaled matrix diag(rows)·A·N, with x = x₀ + Ny.

Of several minimisers that finds the one with the shortest y, and not the one nearest x₀.
"""

from dataclasses import replace

import numpy as np

from ..._algebra.normal_equations import Hessian, NormalEquations
from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._matrices.scaled import Scaled
from ..._problems.base import Measurement
from ..stepper import Advance, Stepper


class Substituted(Stepper):
    """A method for Ax = b, whose own matrix is the scaled one."""

    def __init__(self, scaled: Scaled, inner: Stepper, name: str) -> None:
        super().__init__(scaled.inner)
        self._inner, self._scaled, self.name = inner, scaled, name
        self.patience, self.most_steps = inner.patience, inner.most_steps
        self._origin: Array | None = None

    def chunk(self, taken: int) -> int:
        return self._inner.chunk(taken)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        if self._origin is None:
            self._origin = at.x
            self._change = self.backend.zeros(at.x.shape[0], self._scaled.shape[1])
        residual = self._scaled.row_scales * at.residual
        inner = replace(at, x=self._change, residual=residual, misfit=self.backend.norms(residual))
        advance = self._inner.advance(inner, limit, False)
        self._change = advance.x
        x = self._origin + self._scaled.to_x(advance.x)
        return advance._replace(x=self.backend.where(advance.steps > 0, x, at.x))


class PreconditionedNormal(NormalEquations):
    """Least squares in the unknowns y, scaled so that its Hessian is of size 1."""

    may_drift = False  # The nearest minimiser is not promised.

    def __init__(self, matrix: Matrix, preconditioner: Matrix, damp: float) -> None:
        super().__init__(matrix, damp, equilibrated=False)
        self._preconditioner, self._scaled = preconditioner, Scaled(matrix, 1.0, preconditioner)
        size = np.hypot(self._scaled.frobenius, damp * preconditioner.frobenius)
        self._scale = self.backend.column(np.where(size > 0, matrix.frobenius / size, 0))

    def own_gradient(self, at: Measurement) -> Array:
        return self._scale * self._scaled.from_x(super().own_gradient(at))

    def own_hessian(self) -> Hessian:
        return replace(self.hessian(), scales=self._scale, preconditioner=self._preconditioner)

    def change_of_x(self, y: Array) -> Array:
        return self.to_x * self._scaled.to_x(self._scale * y)
