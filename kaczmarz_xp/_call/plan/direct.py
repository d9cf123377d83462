"""When `auto` stops iterating to analyse a factorization, and when it goes on to make it."""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._algebra.normal_equations import NormalEquations
from ..._deadline import seconds_left
from ..._factors.dense import Factor, NormalFactor
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.sparse import Sparse
from ..._matrices.views import View
from ..._methods.corrected import ProvenCorrector
from ..._problems.base import Problem
from . import costs
from .stages import Stage, Stages

if TYPE_CHECKING:
    from ..._factors.host.candidates import Candidates

_FIRST_LOOK = 12
"""Steps that show a rate."""
_GRAM_SET_UP, _LU_SET_UP = 4e-3, 1e-3
"""Seconds in Python around a factorization, beyond those in its quote."""
_FACTOR_OVER_ANALYSIS = 2
"""Analysis leads to a factor that costs at least about as much again."""


def candidates_for(
    stages: Stages, matrix: Matrix, least_squares: bool = False, damp: float = 0.0
) -> "Candidates | None":
    """None where the engine has no factorization of its own for such a matrix."""
    engine, (m, n) = stages.engine, matrix.shape
    is_square = isinstance(matrix, Dense) and m == n and matrix.stack == 1 and not damp
    if not (
        engine.has_direct_solvers and engine.budget and (is_square or isinstance(matrix, Sparse))
    ):
        return None
    from ..._factors.host.candidates import Candidates

    key = "candidates", least_squares, damp
    return matrix.keep(key, lambda: Candidates(matrix, engine.budget, least_squares, damp))


def assembler_for(stages: Stages, matrix: Matrix) -> Callable[[], Matrix] | None:
    """What makes one sparse matrix of a view, if the engine could then factor it."""
    has_room = matrix.entries * (matrix.backend.itemsize + 4) * 5 <= stages.engine.budget
    if not (isinstance(matrix, View) and stages.engine.has_direct_solvers and has_room):
        return None
    from ..._factors.host.assembly import assemble, can_assemble

    return partial(assemble, matrix) if can_assemble(matrix) else None


def iterate_or_factor(
    stages: Stages,
    candidates: "Candidates",
    iteration: Stage,
    matrix: Matrix,
    systems: int,
    refine: Callable[[Callable[[], Any], str], Stage | None],
) -> Generator[Stage, None, None]:
    """The iteration, until a factor is the cheaper way to the end; then each factor that fits."""
    step_seconds = costs.step_seconds(matrix, systems)
    set_up = _LU_SET_UP if matrix.shape[0] == matrix.shape[1] else _GRAM_SET_UP

    def price(number: int) -> float | None:
        """None past the last quote, and infinite for one that must not be begun."""
        if (quote := candidates.quote(number)) is None:
            return None
        seconds = systems * quote.seconds_per_system + quote.seconds * (
            number not in candidates.factors
        )
        fits = quote.size <= stages.engine.budget and seconds <= seconds_left()
        return seconds if fits and candidates.factors.get(number, True) else math.inf

    def first_price(start: int) -> tuple[int, float]:
        number = start
        while (seconds := price(number)) == math.inf:
            number += 1
        return number, math.inf if seconds is None else seconds

    def more_steps(done: int, remaining: float) -> int:
        """A rate flatters a run that is slowing down, so the steps taken count against it too."""
        outlook = max(remaining, min(done, 4 * remaining)) * step_seconds
        analysis = candidates.analysis_seconds()
        if outlook > set_up + _FACTOR_OVER_ANALYSIS * analysis and analysis <= seconds_left():
            seconds = first_price(0)[1]
            if outlook > seconds or seconds == math.inf:
                return 0
        return int(max(done, remaining)) if outlook < set_up else done

    number, hardly_any, look = 0, 2 * _FIRST_LOOK * step_seconds, set_up / 2 / step_seconds
    # Where steps are this quick, not even the estimate of an analysis is worth making yet.
    iterates_first = 2 * hardly_any < set_up and matrix.is_sparse and not candidates.factors
    if not iterates_first:
        analysis = candidates.least_analysis_seconds()
        look = analysis / step_seconds / 8
        iterates_first = (
            _FACTOR_OVER_ANALYSIS * analysis > hardly_any
            or _FACTOR_OVER_ANALYSIS * candidates.analysis_seconds() > hardly_any
            or first_price(0)[1] > hardly_any
        )
    if iterates_first:
        yield iteration._replace(most_steps=max(_FIRST_LOOK, int(look)), more_steps=more_steps)
    while True:
        if candidates.analysis_seconds() > seconds_left():
            return
        number, seconds = first_price(number)
        if seconds == math.inf:
            return
        quote = candidates.quotes[number]
        if stage := refine(partial(candidates.factor, number), quote.name):
            yield stage._replace(quote=quote)
        number += 1


def refine_least_squares(
    stages: Stages, problem: Problem, factor: Callable[[], Any], name: str
) -> Stage | None:
    """A factor serves as far as it can tell that x is a minimiser."""
    matrix = problem.matrix
    if (corrector := factor()) is None:
        return None
    # A small residual needs no check. But a run that finds none must leave no trace in x.
    if_consistent = stages.corrected(factor, name)._replace(tentative=True)
    if not hasattr(corrector, "contraction"):
        return if_consistent if corrector.rank == matrix.shape[1] else None
    is_regular = corrector.contraction < 1
    if not is_regular and problem.damp:
        return None
    if not (is_regular or corrector.hides_nothing):
        stages.has_hidden_singular_values = True
        if costs.factor_fits(matrix, stages.engine.budget):
            return if_consistent
        stages.demand_gradient_at_rounding_level()
        return stages.corrected(factor, name, checked=True)

    def make(part: Problem) -> Factor:
        proven: Factor
        if is_regular and corrector.by_columns:
            proven = NormalFactor(NormalEquations(matrix, problem.damp))
            proven.solve, proven.ranks = corrector.solve, np.array([corrector.rank])
            proven.contraction = np.array([corrector.contraction])
            proven.sensitivity = np.array([matrix.backend.eps * corrector.condition**0.5])
        else:
            proven = ProvenCorrector(matrix, corrector, corrector.rank)
        proven.name = f"{name}, with refinement"
        return proven

    return stages.factored(make)._replace(tentative=not is_regular)
