"""Ax = b."""

import numpy as np

from .._arrays import Array, Host, greatest, some
from .._matrices.scaled import column_scales, equilibrate, has_uneven_columns
from .base import Measurement, Objective, Problem

_ROUNDINGS = 4
"""Rounding moves Ax by about ε times the size of its terms, over this."""
_FEW = 16
"""Systems are taken out of a batch only if it has this many times more."""


class Equations(Problem):
    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        if is_zero:
            residual, misfit, lengths = self.matrix.negated(self.b), self.reachable, None
        else:
            residual, misfit, lengths = self.matrix.residual_and_lengths(x, self.b)
        goal, norm = self.tolerance, misfit
        gap = misfit if self.balance is None else self.balanced(residual, misfit)
        if some(self.unreachable):
            left = goal * np.sqrt(1 - (self.unreachable / goal) ** 2) * (1 - 1e-12)
            goal = np.where(self.unreachable < goal, left, goal)
            norm = np.hypot(misfit, self.unreachable)
        at = Measurement(x, residual, norm, gap, goal, gap <= goal, misfit, None, self.b)
        if not is_zero and some(at.solved):
            self._rule_out_luck(at, self.matrix.backend.norms(x) if lengths is None else lengths)
        return at

    def _rule_out_luck(self, at: Measurement, lengths: Host) -> None:
        """Where rounding in Ax exceeds the tolerance, a small residual proves nothing."""
        matrix, backend = self.matrix, self.matrix.backend
        size = matrix.frobenius
        if self.balance is not None:
            size = np.maximum(size, self.balance * matrix.shape[0] ** 0.5)
        if backend.eps * greatest(size) * greatest(lengths) <= -greatest(-at.goal):
            return
        allowed = _ROUNDINGS * np.maximum(at.goal, 16 * backend.eps * self.scale)
        doubtful = np.flatnonzero(at.solved & (backend.eps * size * lengths > allowed))
        if not len(doubtful):
            return
        rounding = np.zeros(len(lengths))
        if _FEW * len(doubtful) > len(lengths):
            rounding = backend.eps * self.terms_of_product(at.x)
        else:
            x = backend.select(at.x, doubtful)
            rounding[doubtful] = backend.eps * self.select(doubtful).terms_of_product(x)
        is_lucky = at.solved & (rounding > allowed)
        at.gap = np.where(is_lucky, rounding / _ROUNDINGS, at.gap)
        at.solved = at.solved & ~is_lucky

    def objective(self) -> Objective:
        if self.early_stop:
            return Objective(self.matrix.inverse_frobenius, box=self.box)
        if not self.matrix.is_local:
            scales = column_scales(self.matrix) if has_uneven_columns(self.matrix) else None
            return Objective(self.matrix.inverse_frobenius, box=self.box, scales=scales)
        rows, columns = equilibrate(self.matrix)
        return Objective(rows, box=self.box, scales=columns)
