"""When `auto` takes greedy steps at full depth, of which a numerical rank of r needs about r."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._algebra.gram_inverse import gram_of
from ..._algebra.limits import has_time
from ..._arrays import Array
from ..._arrays.backend import Backend
from ..._factors import costs
from ..._methods.stepper import Stepper
from ..._settings import GMIRK, Rule
from . import row_methods, stages
from .attempt import Attempt, Pace, Situation

_SAMPLE_WORK = 8
"""The Gram matrix of a first sample of √(8m) rows costs less than half a pass over A."""
_FEWEST_ROWS = 64
_FAR_REACH = 4
_FIRST_LOOK, _LONG_WAY = 48, 200
"""Steps of an iteration beside which a look at its rate is cheap, and a larger sample."""
_NEGLIGIBLE = 1e-10
"""Of an eigenvalue of the Gram matrix of unit rows."""
_PROBES = 4
_LOW = 0.6
"""A sample shows the rank only if that is below this share of its rows."""
_PER_RANK = 3
"""Candidates, and the most steps, for each unit of rank. Negligible values take some steps too."""


def _spread_evenly(backend: Backend, count: int, among: int) -> Array:
    places = (np.arange(count) + np.random.default_rng(0).random(count)) * among / count
    return backend.from_host(places.astype(np.int64), backend.index)


def _rank_if_low(now: Situation, wide: Backend, rows: Array) -> float:
    """Of rows of about unit length, as Σ λ/(λ + μ) by random probes; infinite if it is not low."""
    xp, count, shift = wide.xp, rows.shape[1], max(_NEGLIGIBLE, 1000 * wide.eps)
    used = int(wide.to_host(xp.count_nonzero(xp.any(rows != 0, axis=2), axis=1))[0])
    gram = gram_of(wide, rows, wide.column(np.array([shift**0.5])))
    signs = np.sign(np.random.default_rng(1).standard_normal((_PROBES, count)))
    probes = wide.cast(wide.from_host(signs))
    images = now.engine.gram_inverse(wide, gram).solve(probes)
    rank = count - shift * float(wide.to_host(wide.real_inner(probes, images)).mean())
    return max(rank, 1) if rank < _LOW * used else math.inf


def _sample_rank(now: Situation, count: int) -> float:
    """Of rows spread evenly over A. A few of their columns mostly show that it is not low."""
    matrix, backend, (m, n) = now.matrix, now.matrix.backend, now.matrix.shape
    wide = backend.wide
    rows = matrix.unit_rows(_spread_evenly(backend, count, m)[None, :])
    square = backend.xp.take(rows, _spread_evenly(backend, count, n), axis=2)
    with matrix.making_passes(1):  # BLAS threads would spin on through the passes that follow.
        if _rank_if_low(now, wide, wide.cast(square)) == math.inf:
            return math.inf
    return _rank_if_low(now, wide, wide.cast(rows))


def _may_pay(now: Situation) -> bool:
    """Each system takes its own steps, for some passes, where one factor would serve them all."""
    matrix, problem, (m, n) = now.matrix, now.problem, now.matrix.shape
    if min(m, n) < 2 * _FEWEST_ROWS or matrix.is_sparse or matrix.stack > 1:
        return False
    cost, few = costs.block_cost(matrix, min(m, 2 * n)), costs.few_passes(matrix)
    is_dear = cost > max(few, 2 * now.systems) and matrix.has_rows and matrix.is_local
    return is_dear and problem.may_be_consistent


def _steps(now: Situation, reach: int) -> int:
    """For the route, or 0 unless a sample of rows shows that it will pay."""
    if not _may_pay(now):
        return 0
    matrix, (m, n) = now.matrix, now.matrix.shape
    room = costs.rows_that_fit(matrix, now.budget) // (4 * _PER_RANK * now.systems)
    count = min(reach * math.isqrt(_SAMPLE_WORK * m), min(m, n) // 2, 2 * room)
    if count < _FEWEST_ROWS or not has_time(matrix.backend, count * count * n):
        return 0
    rank = matrix.keep(("sample rank", count), lambda: _sample_rank(now, count))
    return 0 if rank == math.inf else int(_PER_RANK * rank) + _FEWEST_ROWS


def _start(now: Situation, reach: int) -> Stepper | None:
    if not (steps := _steps(now, reach)):
        return None
    stepper = row_methods.start(now, Rule.of(GMIRK(depth="all", candidates=steps)), now.matrix)
    stepper.name, stepper.most_steps = f"gmirk at full depth, among {steps} candidates", steps
    return stepper


def _has_iterated(now: Situation) -> bool:
    return any(attempt.start is stages.craig_on_unit_rows for attempt in now.tried)


def _has_higher_rank(now: Situation) -> bool:
    return _has_iterated(now) and _steps(now, _FAR_REACH) > 0


LOW_RANK = Attempt(
    name="gmirk at full depth", start=partial(_start, reach=1), when=partial(_steps, reach=1)
)
HIGHER_RANK = Attempt(
    name="gmirk at full depth, by a larger sample",
    start=partial(_start, reach=_FAR_REACH),
    when=_has_higher_rank,
)
"""A larger sample sees a higher rank, and is cheap beside an iteration that has proved slow."""


def unless_low_rank(limit: Callable[[Situation], int]) -> Callable[[Situation, Pace], int]:
    """So many steps for an iteration, unless it has far to go and `HIGHER_RANK` applies."""

    def steps(now: Situation, pace: Pace) -> int:
        done, needed = pace
        if HIGHER_RANK in now.tried or not _may_pay(now):
            return limit(now)
        if done and needed > _LONG_WAY and _steps(now, _FAR_REACH):
            return done
        return min(limit(now), max(_FIRST_LOOK, 2 * done))

    return steps
