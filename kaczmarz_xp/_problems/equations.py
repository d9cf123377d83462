"""Ax = b."""

import math

import numpy as np

from .._backend import Array, Host
from .._methods.columns import Descent
from .._methods.faces import Objective
from .._methods.stepper import Reading
from .base import Diagnosis, Problem

_CLEAR_REST = 1e-3


class Equations(Problem):
    def read(self, x: Array, is_zero: bool = False) -> Reading:
        residual, gap = self.matrix.residual(None if is_zero else x, self.b)
        at = self.reading(x, residual, gap)
        if not is_zero and at.solved.any():
            self._rule_out_luck(at)
        return at

    def _rule_out_luck(self, at: Reading) -> None:
        """Where x is so large that rounding in Ax rivals the tolerance, measure it twice."""
        matrix, backend = self.matrix, self.matrix.backend
        allowed = np.maximum(at.goal, 16 * backend.eps * self.scale)
        rounding = backend.eps * matrix.frobenius * backend.norms(at.x)
        doubtful = at.solved & (rounding > allowed / 8)
        if doubtful.any():
            second = matrix.residual(at.x * (1 + 2 * backend.eps), self.b)[1]
            lucky = doubtful & (second > allowed)
            at.gap, at.solved = np.where(lucky, second, at.gap), at.solved & ~lucky

    def objective(self) -> Objective:
        weights = self.matrix.weights(unit_rows=not self.early_stop)
        return Objective(lambda at: weights, box=self.box)

    def diagnose(self, x: Array, asked: Host, passes: int) -> Diagnosis:
        """Take from r all that x can reach. A rest that Aᴴ annihilates proves inconsistency.

        Rows are scaled to unit length, which changes the conditioning but not the answer.
        """
        if self.box is not None:
            return super().diagnose(x, asked, passes)
        matrix, backend = self.matrix, self.matrix.backend
        flat = backend.eps**0.7 * math.sqrt(matrix.shape[0])
        unsolvable = np.zeros_like(asked)
        residual, gap = matrix.residual(x, self.b)
        while (asked := asked & (gap > np.maximum(self.tolerance, self.rounding_level(x)))).any():
            first, scale = matrix.begin_passes(residual, True)
            descent = Descent(backend, first.direction, lambda p: matrix.normal_product(p, True))
            start = backend.norms(first.direction)
            descent.run(asked * (start > flat) * passes, flat / 1000 / start)
            rest = matrix.next_pass(first.residual, -descent.change, True)
            size = np.sqrt(backend.to_host(rest.square)[:, 0])
            unsolvable |= (
                asked & (size > _CLEAR_REST) & (backend.norms(rest.direction) <= flat * size)
            )
            x = x + backend.column(scale) * descent.change
            before, (residual, gap) = gap, matrix.residual(x, self.b)
            # A rest too small to judge is looked at again, from the better x.
            asked = asked & (size <= _CLEAR_REST) & (gap < before / 2)
        return Diagnosis(unsolvable, gap)
