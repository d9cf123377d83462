"""min ‖Ax − b‖² + damp²‖x‖²."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Host, cached_property, some
from .._matrices.base import Matrix
from .._matrices.scaled import column_scales, has_uneven_columns
from .base import Measurement, Objective, Problem

_ROUNDINGS = 16
_STIFFEST = 1e-4
"""Beyond this share of the data rows, the rounding in the rows of L hides them."""


@dataclass(kw_only=True)
class LeastSquares(Problem):
    """A small residual shows a minimiser. For any other the error must be bounded."""

    roughness: tuple[Matrix, ...] = ()
    """The last rows of the matrix, which are no data and do not count in the user's residual."""

    def _with_unreachable(self, norm: Host) -> Host:
        return np.hypot(norm, self.unreachable) if some(self.unreachable) else norm

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        residual, misfit, product = self.matrix.residual_and_gradient(
            None if is_zero else x, self.b
        )
        norm, objective = self._with_unreachable(misfit), misfit
        if self.roughness:
            rows = self.matrix.shape[0] - sum(part.shape[0] for part in self.roughness)
            norm = self._with_unreachable(self.matrix.leading_norms(residual, rows))
        gap, goal = misfit, self.rtol * self.scale
        if self.balance is not None and (self.is_lopsided or some(misfit <= goal)):
            gap = self.balanced(residual, misfit)
        if self.damp:
            penalty = self.damp * self.matrix.backend.norms(x)
            objective = np.hypot(misfit, penalty)
            gap = np.hypot(gap, penalty * self.unevenness)  # It may matter to the light rows.
        whole = norm if self.early_stop else self._with_unreachable(objective)
        solved = (gap <= goal) | (whole <= self.atol)
        return Measurement(x, residual, norm, gap, goal, solved, misfit, product)

    @cached_property
    def stiffness(self) -> Host:
        """‖[A; L]‖_F / ‖A‖_F. A singular value for unit columns may be its inverse."""
        if not self.roughness:
            return np.ones(1)
        data = self.matrix.inner.frobenius  # type: ignore[attr-defined]
        return np.where(data > 0, self.matrix.frobenius / data, 1)

    @cached_property
    def _is_too_coarse(self) -> Host:
        is_inexact = self.eps > max(self.rtol, self.matrix.backend.eps)
        is_stiff = (self.eps * self.stiffness > _STIFFEST) & bool(self.roughness)
        return is_stiff | is_inexact | self.lacks_adjoint

    @property
    def may_be_consistent(self) -> bool:
        return not self.roughness and super().may_be_consistent

    @property
    def may_be_in_doubt(self) -> bool:
        is_exact = self.eps == self.matrix.backend.eps and not self.mismatch
        return bool((self.roughness or not is_exact) and self._is_too_coarse.any())

    def in_doubt(self, at: Measurement) -> Host:
        return np.broadcast_to(self._is_too_coarse, at.norm.shape)

    def value(self, x: Array, norm: Host) -> Host:
        """The objective, for the residual norm of x."""
        norms, value = self.matrix.backend.norms, norm * norm
        for part in self.roughness:
            value = value + norms(part.matvec(x)) ** 2
        return value + (self.damp * norms(x)) ** 2 if self.damp else value

    def merit(self, at: Measurement) -> tuple[Host, Host | float]:
        return self.damped_misfit(at), _ROUNDINGS * self.eps * self.scale

    def converged(self, at: Measurement) -> Host:
        return at.solved

    def objective(self) -> Objective:
        matrix = self.matrix
        scaled = has_uneven_columns(matrix) and not self.early_stop
        scales = column_scales(matrix, self.damp) if scaled else None
        return Objective(matrix.inverse_frobenius, self.damp, self.box, scales=scales)
