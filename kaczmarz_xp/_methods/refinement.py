"""Iterative refinement (Wilkinson, 1963): steps by a factor, each from a fresh residual."""

from dataclasses import replace

import numpy as np

from .._algebra.conjugate_residuals import ConjugateResiduals
from .._arrays import Host
from .._factors.contract import Factor, HostFactor, refinement_stage
from .._problems.base import Measurement, Problem
from .stepper import Advance, Stepper


class Refinement(Stepper):
    """Each step takes the whole correction."""

    patience, most_steps, minimises = 2, 100, True
    factor: Factor

    def __init__(self, factor: Factor, problem: Problem) -> None:
        super().__init__(problem.matrix)
        self.factor, self._problem, self.name = factor, problem, factor.name
        if isinstance(factor, HostFactor):
            self.name, self.patience = refinement_stage(factor.name), 2 - factor.is_regular

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        factor, active = self.factor, limit > 0
        if at.improved is None:
            at = replace(at)
            at.improved, at.gap, _ = factor.estimate(at, self._problem)
        x = self.backend.where(active, factor.improve(at, at.improved, active), at.x)
        return Advance(x, active.astype(np.int64), ranks=factor.ranks)


class AcceleratedRefinement(Stepper):
    """Each step minimises the residual over the correction and the last few moves."""

    patience, minimises = 24, True
    factor: HostFactor

    def __init__(self, factor: HostFactor, unit_rows: bool) -> None:
        super().__init__(factor.normal.matrix)
        self.factor, self.name = factor, refinement_stage(factor.name)
        self._iteration = ConjugateResiduals(self.matrix, factor.solve, unit_rows)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        move, sound = self._iteration.step(at.residual, limit > 0)
        steps = (limit > 0).astype(np.int64)
        return Advance(at.x - move, steps, exhausted=~sound, ranks=self.factor.ranks)
