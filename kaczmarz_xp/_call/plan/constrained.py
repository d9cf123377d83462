"""The plans of `auto` for bounds, inequalities and outliers."""

import math
from functools import partial

from ..._factors import costs
from ..._methods.bounded.quasi_newton import ProjectedQuasiNewton
from ..._methods.stepper import Stepper
from ..._problems.equations import Equations
from . import stages
from .attempt import Attempt, Pace, Plan, Situation
from .least_squares import (
    FACTOR_TO_THE_END,
    iterates_before_factor,
    iterates_first,
    worth_of_a_factor,
)

_PASSES_PER_NEWTON_STEP = 20_000
_BEFORE_NEWTON = 200


def _suits_quasi_newton(now: Situation) -> bool:
    """On a GPU each of its many vector operations would be a launch."""
    is_plain = not (now.problem.early_stop or now.problem.is_lopsided)
    return now.matrix.backend.on_host and is_plain and iterates_first(now)


def _quasi_newton(now: Situation) -> Stepper:
    return ProjectedQuasiNewton(now.problem)


def _half_a_factor(now: Situation, pace: Pace) -> int:
    steps = worth_of_a_factor(now, pace)
    return 1 + steps // 2 if steps else 0


def _rounds_of_a_factor(now: Situation, pace: Pace) -> int:
    """A step of projected conjugate gradients takes some passes."""
    steps = worth_of_a_factor(now, pace)
    return 1 + steps // costs.few_passes(now.matrix) if steps else 0


def _is_small(now: Situation) -> bool:
    matrix, m = now.matrix, now.matrix.shape[0]
    fits = costs.rows_that_fit(matrix, now.budget) >= now.systems // matrix.stack * m
    return fits and matrix.is_local and costs.block_cost(matrix, m) <= _PASSES_PER_NEWTON_STEP


def _suits_active_set(now: Situation) -> bool:
    """On Dask a few rounds for a factor beat a round for each step."""
    is_distant = not (now.matrix.is_local or now.problem.early_stop) and now.factor_cost < math.inf
    return isinstance(now.problem, Equations) and (is_distant or _is_small(now))


def _before_newton(now: Situation, pace: Pace) -> int:
    return 0 if now.problem.early_stop else _BEFORE_NEWTON


PROJECTED_TO_THE_END = Attempt(
    name="projected conjugate gradients", start=stages.projected, last=True
)

BOUNDED_LEAST_SQUARES: Plan = (
    Attempt(
        name="projected quasi-Newton steps",
        start=_quasi_newton,
        when=_suits_quasi_newton,
        limit=_half_a_factor,
        progress=0.8,
    ),
    Attempt(
        name="projected conjugate gradients before a factor",
        start=stages.projected,
        when=iterates_before_factor,
        limit=_rounds_of_a_factor,
        progress=1.0,
    ),
    FACTOR_TO_THE_END,
    PROJECTED_TO_THE_END,
)

CONSTRAINTS: Plan = (
    Attempt(
        name="projected conjugate gradients before Newton steps",
        start=stages.projected,
        when=_is_small,
        limit=_before_newton,
    ),
    Attempt(name="active set", start=stages.dense_factor, when=_suits_active_set, progress=0.1),
    Attempt(
        name="projected Newton steps",
        start=partial(stages.projected, exact=True),
        when=_is_small,
        last=True,
    ),
    PROJECTED_TO_THE_END,
)
"""For inequalities, outliers and bounded equations."""
