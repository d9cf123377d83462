"""When `auto` stops iterating to analyse a factorization on the host, and when it makes one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..._factors import costs
from ..._factors.contract import CostEstimate, HostFactor
from ..._methods.refinement import AcceleratedRefinement, Refinement
from ..._methods.stepper import Stepper
from ..._problems.least_squares import LeastSquares
from ..._runtime.deadline import seconds_left
from .attempt import Attempt, Pace, Situation

if TYPE_CHECKING:
    from ..._factors.host.catalogue import HostFactors

TINY = 1 << 12
"""Entries below which choosing rows takes longer than projecting onto them all."""
_SMALL_FACTOR = 1 << 27
"""Work below which a dense factor costs less than proving a sparse one."""
_FIRST_LOOK = 12
"""Steps that show a rate."""
_GRAM_SET_UP, _LU_SET_UP = 4e-3, 1e-3
"""Seconds in Python around a factorization, beyond those in its estimate."""
_FACTOR_OVER_ANALYSIS = 2
"""Analysis leads to a factor that costs at least about as much again."""


def _dense_is_best(now: Situation) -> bool:
    matrix, (m, n), few = now.matrix, now.matrix.shape, costs.few_passes(now.matrix)
    if not matrix.is_sparse:
        return m != n or m * n <= TINY or matrix.stack > 1 or bool(now.problem.damp)
    if isinstance(now.problem, LeastSquares):
        is_small = matrix.stack * m * n * min(m, n) <= _SMALL_FACTOR
        return now.factor_cost < math.inf if is_small else now.factor_cost <= few
    # A few short rows seldom have full rank, and then their factor costs far more.
    rows = min(m, 2 * n)
    pins_x_down = rows == m or 8 * matrix.entries >= m * n
    is_cheap = (pins_x_down and costs.block_cost(matrix, rows) <= few) or m * n <= TINY
    return is_cheap and rows <= costs.rows_that_fit(matrix, now.budget)


@functools.cache
def _catalogue_maker() -> Callable[..., "HostFactors | None"]:
    from ..._factors.host.catalogue import host_factors_for  # SciPy takes long to import.

    return host_factors_for


def _catalogue(now: Situation) -> "HostFactors | None":
    matrix, damp = now.matrix, now.problem.damp
    least_squares = isinstance(now.problem, LeastSquares)
    key = "host factors", least_squares, damp
    if key not in matrix.kept and _dense_is_best(now):
        return None
    if not (matrix.backend.on_host and now.budget) or (least_squares and now.problem.early_stop):
        return None
    given = matrix, now.budget, least_squares, damp, now.engine.has_host_kernels
    return matrix.keep(key, lambda: _catalogue_maker()(*given))


def _unused(now: Situation, catalogue: "HostFactors") -> Iterator[tuple[CostEstimate, float]]:
    """The factors that fit the budget and the time, each with what it would still cost."""
    if catalogue.analysis_seconds() > seconds_left():
        return
    for estimate in catalogue:
        seconds = estimate.seconds_per_system * now.systems / now.matrix.stack
        if estimate not in catalogue.factors:
            seconds += estimate.seconds
        elif catalogue.factors[estimate] in (None, *now.used):
            continue
        if estimate.size <= catalogue.host.budget and seconds <= seconds_left():
            yield estimate, now.in_steps(seconds)


def _next_cost(now: Situation, catalogue: "HostFactors") -> float:
    return next((cost for _, cost in _unused(now, catalogue)), math.inf)


def estimate(now: Situation) -> CostEstimate | None:
    """For the next factor."""
    catalogue = _catalogue(now)
    return next((found for found, _ in _unused(now, catalogue)), None) if catalogue else None


def factor(now: Situation) -> HostFactor | None:
    """The first that proves of use. It is kept with the matrix."""
    catalogue = _catalogue(now)
    if catalogue is None:
        return None
    factors = (catalogue.factor(found) for found, _ in _unused(now, catalogue))
    return next(filter(None, factors), None)


def _set_up_cost(now: Situation) -> float:
    return now.in_steps(_LU_SET_UP if now.matrix.shape[0] == now.matrix.shape[1] else _GRAM_SET_UP)


def _has_quick_steps(now: Situation, catalogue: "HostFactors") -> bool:
    """So quick that not even the estimate of an analysis is worth making yet."""
    return now.matrix.is_sparse and not catalogue.factors and _set_up_cost(now) > 4 * _FIRST_LOOK


def has_factors(now: Situation) -> bool:
    return _catalogue(now) is not None


def iterates_first(now: Situation, step_cost: float = 1.0) -> bool:
    """`step_cost` is less than 1 for an iteration whose step does not take both products."""
    catalogue = _catalogue(now)
    if catalogue is None or any(attempt.takes_host_factor for attempt in now.tried):
        return False
    hardly_any = 2 * _FIRST_LOOK * step_cost
    return (
        _has_quick_steps(now, catalogue)
        or _FACTOR_OVER_ANALYSIS * now.in_steps(catalogue.least_analysis_seconds()) > hardly_any
        or _FACTOR_OVER_ANALYSIS * now.in_steps(catalogue.analysis_seconds()) > hardly_any
        or _next_cost(now, catalogue) > hardly_any
    )


def until_a_factor_is_cheaper(now: Situation, pace: Pace, step_cost: float = 1.0) -> int:
    """A rate flatters a run that is slowing down, so the steps taken count against it too."""
    catalogue, set_up = _catalogue(now), _set_up_cost(now)
    done, needed = pace
    assert catalogue is not None
    if not done:
        is_quick = _has_quick_steps(now, catalogue)
        look = set_up / 2 if is_quick else now.in_steps(catalogue.least_analysis_seconds()) / 8
        return max(_FIRST_LOOK, int(look / step_cost))
    outlook = max(needed, min(done, 4 * needed)) * step_cost
    analysis_seconds = catalogue.analysis_seconds()
    may_pay = outlook > set_up + _FACTOR_OVER_ANALYSIS * now.in_steps(analysis_seconds)
    if may_pay and analysis_seconds <= seconds_left():
        cost = _next_cost(now, catalogue)
        if outlook > cost or cost == math.inf:
            return done
    return done + (int(max(done, needed)) if outlook < set_up else done)


def _refinement(now: Situation) -> Stepper | None:
    """Least squares takes whole corrections from a factor that can also tell when to stop."""
    found = factor(now)
    if found is None:
        return None
    least_squares = isinstance(now.problem, LeastSquares)
    if found.is_proven and least_squares:
        return Refinement(found, now.problem)
    return AcceleratedRefinement(found, unit_rows=not least_squares)


HOST_FACTOR = Attempt(
    name="host factor",
    start=_refinement,
    when=estimate,
    progress=0.8,
    times=8,
    takes_host_factor=True,
)
"""Once for each factor that the host has for A."""
