"""Ax = b."""

import math
from typing import Any

import numpy as np

from .._backend import Array, Host
from .._matrices.scaled import equilibrate
from .._methods.cgls import ConjugateGradients
from .._methods.projected import Objective
from .._methods.stepper import Measurement
from .base import Diagnosis, Problem

_CLEAR_REST = 1e-3


class Equations(Problem):
    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        residual, gap = self.matrix.residual(None if is_zero else x, self.b)
        at = self.measurement(x, residual, gap)
        if not is_zero and at.solved.any():
            self._rule_out_luck(at)
        return at

    def _rule_out_luck(self, at: Measurement) -> None:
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
        if self.early_stop:
            return Objective(lambda at: self.matrix.inverse_frobenius, box=self.box)
        rows, columns = equilibrate(self.matrix)
        return Objective(lambda at: rows, box=self.box, scales=columns)

    def diagnose(self, x: Array, asked: Host, passes: int, invert: Any = None) -> Diagnosis:
        """Take from r all that x can reach. A rest that Aᴴ annihilates proves inconsistency.

        Rows and then columns get unit length, which changes the conditioning but not the answer.
        """
        if self.box is not None:
            return super().diagnose(x, asked, passes, invert)
        matrix, backend = self.matrix, self.matrix.backend
        flat = backend.eps**0.7 * math.sqrt(matrix.shape[1])
        scales = backend.divide(1.0, matrix.measure_columns(unit_rows=True))
        unsolvable, at = np.zeros_like(asked), self.measure(x)
        while (asked := asked & (at.gap > np.maximum(at.goal, self.rounding_level(at.x)))).any():
            first, scale = matrix.begin_passes(at.residual, True)
            descent = ConjugateGradients(
                backend,
                scales * first.direction,
                lambda y: scales * matrix.normal_product(scales * y, True),
            )
            start = backend.norms(scales * first.direction)
            descent.run(asked * (start > flat) * passes, flat / 1000 / start)
            change = scales * descent.change
            rest = matrix.next_pass(first.residual, -change, True)
            size = np.sqrt(backend.to_host(rest.square)[:, 0])
            slope = backend.norms(scales * rest.direction)
            unsolvable |= asked & (size > _CLEAR_REST) & (slope <= flat * size)
            before, at = at.gap, self.measure(at.x + backend.column(scale) * change)
            # A rest too small to judge is looked at again, from the better x.
            asked = asked & (size <= _CLEAR_REST) & (at.gap < before / 2)
        return Diagnosis(unsolvable, at.gap)
