"""Least squares plus sums of norms: sparsity and total variation."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Host
from .base import Measurement
from .least_squares import LeastSquares
from .terms import SumOfNorms

_FINE = 1e-10
"""Products at least this exact count as double precision."""


@dataclass(kw_only=True)
class Penalised(LeastSquares):
    """The gap is a duality gap, which a stepper's check supplies, since it needs dual variables."""

    norms: tuple[SumOfNorms, ...]

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        at = super().measure(x, is_zero)
        at.gap, at.solved = self.scale, np.zeros(len(at.norm), bool)
        if self.atol:
            whole = at.norm if self.early_stop else np.sqrt(self.value(x, at.norm))
            at.solved = whole <= self.atol
        return at

    def value(self, x: Array, norm: Host) -> Host:
        penalties = sum(term.value(self.matrix.backend, x) for term in self.norms)
        return super().value(x, norm) + penalties

    def merit(self, at: Measurement) -> tuple[Host, Host | float]:
        """Within the tolerance the duality gap decides, since only that can end the run."""
        root = np.sqrt(self.value(at.x, at.norm))
        return root, super().merit(at)[1] + self.rtol * root

    @property
    def may_be_in_doubt(self) -> bool:
        return self.eps > _FINE or super().may_be_in_doubt

    def in_doubt(self, at: Measurement) -> Host:
        """Also where the terms of Ax cancel so far that their rounding rivals the tolerance."""
        if self.eps <= _FINE:
            return super().in_doubt(at)
        terms = self.matrix.backend.norms(at.x * self.matrix.column_norms) + self.scale
        cancels = self.eps * terms > self.rtol * np.sqrt(self.value(at.x, at.norm))
        return super().in_doubt(at) | cancels
