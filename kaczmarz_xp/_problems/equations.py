"""Ax = b."""

import numpy as np

from .._arrays import Array, Host, greatest, some
from .._matrices.scaled import column_scales, equilibrate, has_uneven_columns
from .base import Measurement, Objective, Problem

_NOISY = 0.1
_FEW = 16
"""Systems are taken out of a batch only if it has this many times more."""


class Equations(Problem):
    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        residual, misfit = (
            (self.matrix.negated(self.b), self.reachable)
            if is_zero
            else self.matrix.residual(x, self.b)
        )
        goal, norm = self.tolerance, misfit
        gap = misfit if self.balance is None else self.balanced(residual, misfit)
        if some(self.unreachable):
            left = goal * np.sqrt(1 - (self.unreachable / goal) ** 2) * (1 - 1e-12)
            goal = np.where(self.unreachable < goal, left, goal)
            norm = np.hypot(misfit, self.unreachable)
        at = Measurement(x, residual, norm, gap, goal, gap <= goal, misfit, None, self.b)
        if self.balance is not None:
            # Noise within the tolerance may keep light rows from it, but not from half its digits.
            at.acceptable = (norm <= self.tolerance) & (gap <= self.rtol**0.5 * self.scale)
        if not is_zero and some(at.solved):
            self._rule_out_luck(at)
        return at

    def has_only_noise_left(self, x: Array) -> Host:
        """For an x that no other betters on the light rows. It counts if it meets the tolerance,
        unless that exceeds all of their b, or they keep more than a small share of it.
        """
        if self.balance is None:
            return np.zeros(len(self.scale), bool)
        at, sees_light_rows = self.measure(x), self.tolerance * self.balance < self.scale
        return (at.norm <= self.tolerance) & sees_light_rows & (at.gap <= _NOISY * self.scale)

    def _rule_out_luck(self, at: Measurement) -> None:
        """Where x is so large that rounding in Ax rivals the tolerance, measure it twice."""
        matrix, backend = self.matrix, self.matrix.backend
        lengths = backend.norms(at.x)
        longest = 8 * backend.eps * greatest(matrix.frobenius) * greatest(lengths)
        if longest <= -greatest(-at.goal):
            return
        rounding = 8 * backend.eps * matrix.frobenius * lengths
        allowed = np.maximum(at.goal, 16 * backend.eps * self.scale)
        if some(doubtful := at.solved & (rounding > allowed)):
            x, second = at.x * (1 + 2 * backend.eps), np.zeros(len(doubtful))
            if _FEW * len(own := np.flatnonzero(doubtful)) > len(doubtful):
                second = matrix.residual(x, self.b)[1]
            else:
                sides = matrix.select_vectors(self.b, own)
                second[own] = matrix.select(own).residual(backend.select(x, own), sides)[1]
            lucky = doubtful & (second > allowed)
            at.gap, at.solved = np.where(lucky, second, at.gap), at.solved & ~lucky

    def objective(self) -> Objective:
        if self.early_stop:
            return Objective(self.matrix.inverse_frobenius, box=self.box)
        if not self.matrix.is_local:
            scales = column_scales(self.matrix) if has_uneven_columns(self.matrix) else None
            return Objective(self.matrix.inverse_frobenius, box=self.box, scales=scales)
        rows, columns = equilibrate(self.matrix)
        return Objective(rows, box=self.box, scales=columns)
