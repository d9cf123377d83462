"""The plan of `auto` for `L1` and `TV`."""

import math
from functools import partial

from ..._algebra.limits import DEVICE_SPEEDUP
from ..._factors import costs
from ..._methods.penalised import working_set
from ..._methods.penalised.interior_point import InteriorPoint
from ..._methods.penalised.restricted import ProximalSteps
from ..._methods.stepper import Stepper
from ..._problems.penalised import Penalised
from ..._problems.terms import Sparsity
from .attempt import Attempt, Pace, Plan, Situation

_WORTH_SELECTING, _TALL_FOR_SETS = 1 << 16, 2
"""The fewest entries, and the most rows for each column, at which working sets pay."""


def _newton_cost(now: Situation) -> int:
    """0 where the interior point method does not serve."""
    cost = costs.interior_point_cost(now.matrix, now.budget, now.systems)
    serves = cost < math.inf and not now.problem.early_stop and now.options.sweeps is None
    return int(cost) + 1 if serves else 0


def _penalised(now: Situation, by_newton: bool = False) -> Stepper:
    problem, engine = now.problem, now.engine
    assert isinstance(problem, Penalised)
    return InteriorPoint(problem, engine.gram_inverse) if by_newton else engine.proximal(problem)


def _suits_working_set(now: Situation) -> bool:
    """Right-hand sides that share A gain more from products with all of it."""
    matrix, problem, backend = now.matrix, now.problem, now.matrix.backend
    assert isinstance(problem, Penalised)
    is_sparsity = all(isinstance(term, Sparsity) for term in problem.norms) and now.systems == 1
    is_large = matrix.entries >= _WORTH_SELECTING * (1 if backend.on_host else DEVICE_SPEEDUP**2)
    has_columns = matrix.has_rows and matrix.is_local and (backend.is_numpy or not matrix.is_sparse)
    has_room = working_set.most_columns(matrix, now.budget) >= working_set.FEWEST
    counts_steps = problem.early_stop or now.options.sweeps is not None or not problem.rtol
    is_wide = matrix.shape[0] <= _TALL_FOR_SETS * matrix.shape[1]
    return is_sparsity and is_wide and is_large and has_columns and has_room and not counts_steps


def _working_set(now: Situation) -> Stepper:
    problem, engine = now.problem, now.engine
    assert isinstance(problem, Penalised)
    minimiser = ProximalSteps if now.matrix.backend.is_complex else engine.real_set_minimiser
    return working_set.WorkingSet(problem, now.budget, minimiser, engine.gram_inverse)


def _until_newton(now: Situation, pace: Pace) -> int:
    return _newton_cost(now)


PLAN: Plan = (
    Attempt(name="working sets", start=_working_set, when=_suits_working_set, progress=0.9),
    Attempt(
        name="proximal gradient before the interior point method",
        start=_penalised,
        when=_newton_cost,
        limit=_until_newton,
        progress=1.0,
    ),
    Attempt(
        name="interior point method",
        start=partial(_penalised, by_newton=True),
        when=_newton_cost,
        progress=1.0,
    ),
    Attempt(name="proximal gradient", start=_penalised, last=True),
)
