"""min ‖Ax − b‖² + damp²‖x‖²."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, Host
from .._matrices.scaled import column_scales, has_uneven_columns
from .._methods.projected import Objective
from .._methods.stepper import Measurement
from .base import Diagnosis, Problem


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Problem):
    """A small residual shows a minimiser. For any other it takes one of `_methods.checks`."""

    damp: float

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
        return Measurement(x, residual, norm, gap, goal, solved, misfit, objective, product)

    def converged(self, at: Measurement) -> Host:
        return at.solved

    def objective(self) -> Objective:
        matrix = self.matrix
        scaled = has_uneven_columns(matrix) and not self.early_stop
        scales = column_scales(matrix, self.damp) if scaled else None
        return Objective(lambda at: matrix.inverse_frobenius, self.damp, self.box, scales=scales)

    def diagnose(self, x: Array, asked: Host, passes: int, invert: Any = None) -> Diagnosis:
        return Diagnosis(np.zeros_like(asked), np.zeros(len(asked)))
