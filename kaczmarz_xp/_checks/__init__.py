"""What shows that x solves a problem, where a small residual alone does not.

The problem decides which check applies. A stepper lends evidence, and can weaken none of them.
"""

from collections.abc import Callable
from functools import partial

from .._factors import costs
from .._factors.choice import Resources, choose_factor
from .._methods.penalised.composite import CompositeStepper
from .._methods.stepper import Stepper
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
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

    def __init__(self, names_method: bool, counts_sweeps: bool) -> None:
        self._names_method, self._counts_sweeps = names_method, counts_sweeps
        self._curvature, self._is_first = Curvature(), True

    def of(self, problem: Problem, stepper: Stepper, resources: Resources) -> Check:
        matrix = problem.matrix
        budget = resources.budget
        is_first = self._is_first
        self._is_first = False
        if isinstance(problem, Outliers):
            return partial(check_trusted_rows, problem)
        if isinstance(stepper, CompositeStepper):
            is_dear = costs.interior_point_cost(matrix, budget, len(problem.scale)) > _DEAR_NEWTON
            lenient = is_dear or self._counts_sweeps or problem.early_stop or not is_first
            return DualityCheck(stepper, lenient)
        if not (isinstance(problem, LeastSquares) and stepper.minimises):
            return by_residual
        if stepper.factor and stepper.factor.is_proven:
            return FactorCheck(stepper.factor, problem, polish=not problem.atol)
        if stepper.factor:  # It has met singular values too small for it.
            self._curvature.least = 0.0
        eager = self._names_method and not problem.box
        is_cheap = eager and costs.factor_cost(matrix, budget) <= costs.few_passes(matrix)
        factor = partial(choose_factor, problem, resources) if is_cheap else None
        return GradientCheck(problem, self._curvature, eager, factor)
