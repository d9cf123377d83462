"""When `auto` takes greedy steps at full depth, of which a numerical rank of r needs about r."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._algebra.gram_inverse import gram_of
from ..._algebra.limits import has_time
from ..._arrays import Array
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._settings import GMIRK
from . import costs
from .stages import Stage, Stages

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


def _rank_if_low(stages: Stages, wide: Backend, rows: Array) -> float:
    """Of rows of about unit length, as Σ λ/(λ + μ) by random probes; infinite if it is not low."""
    xp, count, shift = wide.xp, rows.shape[1], max(_NEGLIGIBLE, 1000 * wide.eps)
    used = int(wide.to_host(xp.count_nonzero(xp.any(rows != 0, axis=2), axis=1))[0])
    gram = gram_of(wide, rows, wide.column(np.array([shift**0.5])))
    signs = np.sign(np.random.default_rng(1).standard_normal((_PROBES, count)))
    probes = wide.cast(wide.from_host(signs))
    images = stages.engine.gram_inverse(wide, gram).solve(probes)
    rank = count - shift * float(wide.to_host(wide.real_inner(probes, images)).mean())
    return max(rank, 1) if rank < _LOW * used else math.inf


def _sample_rank(stages: Stages, matrix: Matrix, count: int) -> float:
    """Of rows spread evenly over A. A few of their columns mostly show that it is not low."""
    backend, wide, (m, n) = matrix.backend, matrix.backend.wide, matrix.shape
    rows = matrix.unit_rows(_spread_evenly(backend, count, m)[None, :])
    square = backend.xp.take(rows, _spread_evenly(backend, count, n), axis=2)
    with matrix.making_passes(1):  # BLAS threads would spin on through the passes that follow.
        if _rank_if_low(stages, wide, wide.cast(square)) == math.inf:
            return math.inf
    return _rank_if_low(stages, wide, wide.cast(rows))


def _may_pay(matrix: Matrix, systems: int) -> bool:
    """Each system takes its own steps, for some passes, where one factor would serve them all."""
    m, n = matrix.shape
    if min(m, n) < 2 * _FEWEST_ROWS or matrix.is_sparse or matrix.stack > 1:
        return False
    is_dear = costs.block_cost(matrix, min(m, 2 * n)) > max(costs.few_passes(matrix), 2 * systems)
    return is_dear and matrix.has_rows and matrix.is_local


def low_rank_route(stages: Stages, matrix: Matrix, systems: int, reach: int = 1) -> list[Stage]:
    """The stage, if a sample of rows shows that it will pay. More `reach` sees a higher rank."""
    (m, n), budget = matrix.shape, stages.engine.budget
    if not _may_pay(matrix, systems):
        return []
    room = costs.rows_that_fit(matrix, budget) // (4 * _PER_RANK * systems)
    count = min(reach * math.isqrt(_SAMPLE_WORK * m), min(m, n) // 2, 2 * room)
    if count < _FEWEST_ROWS or not has_time(matrix.backend, count * count * n):
        return []
    rank = matrix.keep(("sample rank", count), lambda: _sample_rank(stages, matrix, count))
    if rank == math.inf:
        return []
    steps = int(_PER_RANK * rank) + _FEWEST_ROWS
    stage = stages.on_equations(GMIRK(depth="all", candidates=steps))
    return [stage._replace(most_steps=steps)]


def until_low_rank(
    stages: Stages, iteration: Stage, matrix: Matrix, systems: int
) -> Iterator[Stage]:
    """The iteration, and if that has far to go, the route that a larger sample shows."""
    route, limit = (
        partial(low_rank_route, stages, matrix, systems, _FAR_REACH),
        iteration.most_steps,
    )
    if not _may_pay(matrix, systems) or stages.options.noise or limit is None:
        yield iteration
        return

    def more_steps(done: int, needed: float) -> int:
        return 0 if needed > _LONG_WAY and route() else min(done, limit - done)

    yield iteration._replace(most_steps=min(_FIRST_LOOK, limit), more_steps=more_steps)
    yield from route()
