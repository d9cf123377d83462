"""min ‖Ax − b‖² + damp²‖x‖²."""

import numpy as np

from .._arrays import Array, Host
from .._matrices.scaled import column_scales, has_uneven_columns
from .base import Measurement, Objective, Problem


class LeastSquares(Problem):
    """A small residual shows a minimiser. For any other the error must be bounded."""

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        residual, misfit, product = self.matrix.residual_and_gradient(
            None if is_zero else x, self.b
        )
        norm, objective = np.hypot(misfit, self.unreachable), misfit
        gap, goal = self.balanced(residual, misfit), self.rtol * self.scale
        if self.damp:
            penalty = self.damp * self.matrix.backend.norms(x)
            objective, gap = np.hypot(misfit, penalty), np.hypot(gap, penalty)
        whole = norm if self.early_stop else np.hypot(objective, self.unreachable)
        solved = (gap <= goal) | (whole <= self.atol)
        return Measurement(x, residual, norm, gap, goal, solved, misfit, product)

    def converged(self, at: Measurement) -> Host:
        return at.solved

    def objective(self) -> Objective:
        matrix = self.matrix
        scaled = has_uneven_columns(matrix) and not self.early_stop
        scales = column_scales(matrix, self.damp) if scaled else None
        return Objective(matrix.inverse_frobenius, self.damp, self.box, scales=scales)
