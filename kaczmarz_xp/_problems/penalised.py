"""Least squares plus sums of norms: sparsity and total variation."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Host
from .base import Measurement
from .least_squares import LeastSquares
from .terms import SumOfNorms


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
