"""What shows that x solves a problem, where a small residual alone does not.

The problem decides which check applies. A stepper lends evidence, and can weaken none of them.
"""

from collections.abc import Callable
from functools import partial

from .._arrays import cached_property
from .._factors import costs
from .._factors.choice import Resources, choose_factor
from .._methods.penalised.composite import CompositeStepper
from .._methods.penalised.working_set import WorkingSet
from .._methods.stepper import Stepper
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .._settings import Method
from .duality import DualityCheck
from .least_squares import Curvature, FactorCheck, GradientCheck
from .outliers import check_trusted_rows

Check = Callable[[Measurement], Measurement]

_DEAR_NEWTON = 1000
"""Proximal steps beyond which the interior point method is no cheap way to a proof."""


def by_residual(at: Measurement) -> Measurement:
    return at


class Checks:
    """Those of one run, which remember what its earlier stages have met."""

    _is_first = True

    def __init__(self, method: Method | None, sweeps: int | None) -> None:
        self._names_method, self._counts_sweeps = method is not None, sweeps is not None

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature()

    def of(self, problem: Problem, stepper: Stepper, resources: Resources) -> Check:
        if isinstance(problem, Outliers):
            return partial(check_trusted_rows, problem)
        if not isinstance(problem, LeastSquares):
            return by_residual
        matrix, budget = problem.matrix, resources.budget
        if isinstance(stepper, WorkingSet):
            return DualityCheck(stepper, lenient=False)
        is_first, self._is_first = self._is_first, False
        if isinstance(stepper, CompositeStepper):
            is_dear = costs.interior_point_cost(matrix, budget, len(problem.scale)) > _DEAR_NEWTON
            lenient = is_dear or self._counts_sweeps or problem.early_stop or not is_first
            return DualityCheck(stepper, lenient)
        if not stepper.minimises:
            return by_residual
        if stepper.factor and stepper.factor.is_proven:
            return FactorCheck(stepper.factor, problem, polish=not problem.atol)
        if stepper.factor:  # It has met singular values too small for it.
            self._curvature.least = 0.0
        eager = self._names_method and not problem.box
        is_cheap = eager and costs.factor_cost(matrix, budget) <= costs.few_passes(matrix)
        factor = partial(choose_factor, problem, resources) if is_cheap else None
        return GradientCheck(problem, self._curvature, eager, factor)
