"""min ‖Ax − b‖² + damp²‖x‖²."""

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Host
from .._methods.faces import Objective
from .._methods.stepper import Reading
from .base import Diagnosis, Problem


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Problem):
    """The gap is ‖Aᴴr + damp²x‖/‖A‖_F, over the entries of x that no bound holds."""

    damp: float

    def read(self, x: Array, is_zero: bool = False) -> Reading:
        matrix, backend = self.matrix, self.matrix.backend
        residual, reachable = matrix.residual(None if is_zero else x, self.b)
        norm = np.hypot(reachable, self.unreachable)
        first, scale = matrix.begin_passes(residual, False)
        gradient = first.direction * backend.column(scale)
        objective = reachable
        if self.damp:
            gradient = gradient + (self.damp * matrix.inverse_frobenius) ** 2 * x
            objective = np.hypot(reachable, self.damp * backend.norms(x))
        if self.box:
            gradient = backend.xp.where(self.box.free(x, gradient), gradient, 0.0)
        gap = matrix.frobenius * backend.norms(gradient)
        goal = self.rtol * objective + (backend.eps * self.scale if self.rtol else 0)
        misfit = norm if self.early_stop else np.hypot(objective, self.unreachable)
        solved = (gap <= goal) | (objective <= self.rtol * self.scale) | (misfit <= self.atol)
        return Reading(x, residual, norm, gap, goal, solved, gradient)

    def converged(self, at: Reading) -> Host:
        return at.solved

    def objective(self) -> Objective:
        return Objective(lambda at: self.matrix.inverse_frobenius, self.damp, self.box)

    def diagnose(self, x: Array, asked: Host, passes: int) -> Diagnosis:
        return Diagnosis(np.zeros_like(asked), np.zeros(len(asked)))
