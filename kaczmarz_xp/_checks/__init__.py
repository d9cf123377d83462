"""What shows that x solves a problem, where a small residual alone does not.

The problem decides which check applies. A stepper lends evidence, and can weaken none of them.
"""

from collections.abc import Callable
from functools import partial

from .._algebra.normal_equations import PreconditionedNormal
from .._factors import costs
from .._factors.choice import Resources, choose_factor
from .._matrices.base import Matrix
from .._methods.krylov.cgls import Cgls
from .._methods.penalised.composite import CompositeStepper
from .._methods.penalised.working_set import WorkingSet
from .._methods.stepper import Stepper
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .._settings import Method
from .duality import DualityCheck
from .least_squares import FactorCheck, GradientCheck
from .outliers import check_trusted_rows

Check = Callable[[Measurement], Measurement]

_DEAR_NEWTON = 1000
"""Proximal steps beyond which the interior point method is no cheap way to a proof."""
_FEWEST_PROBE_STEPS = 500


def by_residual(at: Measurement) -> Measurement:
    return at


class Checks:
    """Those of one run, which remember what its earlier stages have met."""

    _is_first = True

    def __init__(self, method: Method | None, sweeps: int | None, maxiter: int | None) -> None:
        self._names_method, self._counts_sweeps = method is not None, sweeps is not None
        self._maxiter = maxiter
        self.passes = 0.0
        """Over A, about as many as the run's steps have cost."""

    def _probe_steps(self, matrix: Matrix, budget: int, is_last: bool) -> int:
        """Enough for any A in exact arithmetic, unless a factor or the user's limit is less."""
        steps = _FEWEST_PROBE_STEPS + 4 * min(matrix.shape) + 8 * self.passes
        if self._maxiter is not None or self._counts_sweeps:
            steps = min(steps, _FEWEST_PROBE_STEPS + 4 * max(self._maxiter or 0, self.passes))
        if not is_last:
            steps = min(steps, 2 * (costs.factor_cost(matrix, budget) + self.passes) + 50)
        return int(steps)

    def of(self, problem: Problem, stepper: Stepper, resources: Resources, is_last: bool) -> Check:
        """`is_last` says that no other attempt will follow that of the stepper."""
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
        eager = self._names_method and not problem.box
        is_cheap = eager and costs.factor_cost(matrix, budget) <= costs.few_passes(matrix)
        factor = partial(choose_factor, problem, resources) if is_cheap else None
        steps = partial(self._probe_steps, matrix, budget, is_last)
        normal = stepper.normal if isinstance(stepper, Cgls) else None
        preconditioned = normal if isinstance(normal, PreconditionedNormal) else None
        return GradientCheck(problem, eager, factor, steps, preconditioned)
