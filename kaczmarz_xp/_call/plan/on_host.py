"""When `auto` stops iterating to analyse a factorization on the host, and when it makes one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..._deadline import seconds_left
from ..._factors import costs
from ..._factors.contract import HostFactor, Quote, refinement_stage
from ..._problems.least_squares import LeastSquares
from .attempt import Situation

if TYPE_CHECKING:
    from ..._factors.host.offers import Offers

TINY = 1 << 12
"""Entries below which choosing rows takes longer than projecting onto them all."""
_SMALL_FACTOR = 1 << 27
"""Work below which a dense factor costs less than proving a sparse one."""
_FIRST_LOOK = 12
"""Steps that show a rate."""
_GRAM_SET_UP, _LU_SET_UP = 4e-3, 1e-3
"""Seconds in Python around a factorization, beyond those in its quote."""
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
def _maker_of_offers() -> Callable[..., "Offers | None"]:
    from ..._factors.host.offers import offers_for  # SciPy takes long to import.

    return offers_for


def _offers(now: Situation) -> "Offers | None":
    matrix, damp = now.matrix, now.problem.damp
    least_squares = isinstance(now.problem, LeastSquares)
    if (key := ("offers", least_squares, damp)) not in matrix.kept and _dense_is_best(now):
        return None
    if not (matrix.backend.on_host and now.budget) or (least_squares and now.problem.early_stop):
        return None
    given = matrix, now.budget, least_squares, damp, now.engine.has_host_kernels
    return matrix.keep(key, lambda: _maker_of_offers()(*given))


def _priced(now: Situation, offers: "Offers") -> Iterator[tuple[Quote, float]]:
    """The quotes that are untried and fit the budget and the time, with the seconds left to pay."""
    if offers.analysis_seconds() > seconds_left():
        return
    for quote in offers:
        seconds = quote.seconds_per_system * now.systems / now.matrix.stack
        seconds += quote.seconds * (quote.name not in offers.factors)
        is_new = refinement_stage(quote.name) not in now.stages
        fits = quote.size <= offers.host.budget and seconds <= seconds_left()
        if is_new and fits and offers.factors.get(quote.name, True):
            yield quote, seconds


def _price(now: Situation, offers: "Offers") -> float:
    return next((seconds for _, seconds in _priced(now, offers)), math.inf)


def quote(now: Situation) -> Quote | None:
    offers = _offers(now)
    return next((quote for quote, _ in _priced(now, offers)), None) if offers else None


def factor(now: Situation) -> HostFactor | None:
    """The first that proves of use. It is kept with the matrix."""
    if (offers := _offers(now)) is None:
        return None
    return next(filter(None, (offers.factor(quote) for quote, _ in _priced(now, offers))), None)


def _set_up(now: Situation) -> float:
    return _LU_SET_UP if now.matrix.shape[0] == now.matrix.shape[1] else _GRAM_SET_UP


def _has_quick_steps(now: Situation, offers: "Offers") -> bool:
    """So quick that not even the estimate of an analysis is worth making yet."""
    is_quick = 4 * _FIRST_LOOK * now.step_seconds < _set_up(now)
    return is_quick and now.matrix.is_sparse and not offers.factors


def has_offers(now: Situation) -> bool:
    return _offers(now) is not None


def iterates_first(now: Situation, step_share: float = 1.0) -> bool:
    """`step_share` is the cost of the iteration's step, in steps that take both products."""
    if (offers := _offers(now)) is None or any(attempt.quote for attempt in now.tried):
        return False
    hardly_any = 2 * _FIRST_LOOK * now.step_seconds * step_share
    return (
        _has_quick_steps(now, offers)
        or _FACTOR_OVER_ANALYSIS * offers.least_analysis_seconds() > hardly_any
        or _FACTOR_OVER_ANALYSIS * offers.analysis_seconds() > hardly_any
        or _price(now, offers) > hardly_any
    )


def until_a_factor_is_cheaper(
    now: Situation, done: int, needed: float, step_share: float = 1.0
) -> int:
    """A rate flatters a run that is slowing down, so the steps taken count against it too."""
    offers, set_up, step = _offers(now), _set_up(now), now.step_seconds * step_share
    assert offers is not None
    if not done:
        look = set_up / 2 if _has_quick_steps(now, offers) else offers.least_analysis_seconds() / 8
        return max(_FIRST_LOOK, int(look / step))
    outlook, analysis = max(needed, min(done, 4 * needed)) * step, offers.analysis_seconds()
    if outlook > set_up + _FACTOR_OVER_ANALYSIS * analysis and analysis <= seconds_left():
        price = _price(now, offers)
        if outlook > price or price == math.inf:
            return done
    return done + (int(max(done, needed)) if outlook < set_up else done)
