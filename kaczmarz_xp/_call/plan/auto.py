"""The rule of `auto`: the cheapest likely method first.

An iteration gets as long as a factorization would take, so a wrong guess at most doubles the time.
"""

import functools
import math
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from ..._matrices.base import Matrix
from ..._matrices.scaled import Scaled, column_scales, equilibrate, equilibrated, has_uneven_columns
from ..._matrices.sparse import Sparse
from ..._matrices.views import Stacked
from ..._methods.krylov.substituted import has_full_column_rank
from ..._problems.base import Problem
from ..._problems.equations import Equations
from ..._problems.least_squares import LeastSquares
from ..._problems.penalised import Penalised
from ..._settings import Cyclic
from . import costs
from .direct import assembler_for, candidates_for, iterate_or_factor, refine_least_squares
from .factoring import choose_factor, trusted_gram
from .low_rank import low_rank_route, until_low_rank
from .stages import Stage, Stages

_VERY_TALL = 8
_WORTH_SWEEPING = 1 << 18
"""Entries below which a pass stays in cache, and averaged steps beat sweeps."""
_TINY = 1 << 12
"""Entries below which choosing rows takes longer than projecting onto them all."""
_SMALL_FACTOR = 1 << 27
"""Work below which a dense factor costs less than proving a sparse one."""
_FIRST_TRY = 100
"""Steps to take without equilibration, which must first prove the rank."""
_BEFORE_ASSEMBLY = 1000
"""Steps on a view of sparse matrices, before it is copied into one for a factorization."""
_BRIEF = 1.0
"""Seconds that are worth spending to spare an iteration that is unlikely to get there."""
_HARDLY_ANY = 8
_ORTHOGONAL = 4
"""Orthogonal factors of a block cost this many times its exact projection."""
_BOUNDED_PASSES = 16
"""Within bounds an iteration takes this many times more passes."""
_PASSES_PER_NEWTON_STEP = 20_000
_DEAR_NEWTON = 1000
"""Proximal steps beyond which the interior point method is no cheap way to a proof."""


def for_equations(
    stages: Stages,
    matrix: Matrix,
    systems: int = 1,
    early_stop: bool = False,
    balanced: bool = False,
) -> Iterator[Stage]:
    (m, n), budget = matrix.shape, stages.engine.budget
    if early_stop:
        yield stages.averaged(unit_rows=False)._replace(progress=1.0)
    tall_and_large = m >= _VERY_TALL * n and matrix.entries >= _WORTH_SWEEPING
    if tall_and_large and stages.engine.has_fast_sweeps and isinstance(matrix, Sparse):
        yield stages.rows(Cyclic())._replace(progress=0.01, patience=_VERY_TALL * n)
    if not early_stop:
        yield from low_rank_route(stages, matrix, systems)

    if not _dense_block_is_best(matrix, budget) and (candidates := candidates_for(stages, matrix)):
        iteration = stages.averaged(unit_rows=True)
        yield from iterate_or_factor(
            stages, candidates, iteration, matrix, systems, stages.corrected
        )

    has_looked = False

    def iterate(iteration: Stage) -> Iterable[Stage]:
        nonlocal has_looked
        is_first, has_looked = not has_looked, True
        return until_low_rank(stages, iteration, matrix, systems) if is_first else [iteration]

    whole, fitting = False, costs.rows_that_fit(matrix, budget) * matrix.has_rows
    skips_choice = m * n * matrix.stack <= _TINY and costs.whole_fits(matrix, budget)
    for size in (m,) if m <= 2 * n or skips_choice else (2 * n, m):
        if size > fitting or (size > 2 * n and not matrix.is_local):
            break
        passes, whole = costs.block_cost(matrix, size), size == m
        if passes > costs.few_passes(matrix):
            yield from iterate(stages.averaged(unit_rows=True, most_steps=passes))
        yield stages.exact_blocks(size, patience=2)

    scaled, plain = stages.averaged(unit_rows=True), stages.averaged(unit_rows=False)
    if (cost := costs.factor_cost(matrix, budget)) < math.inf:
        if not whole:
            yield from iterate(scaled._replace(most_steps=int(_HARDLY_ANY * (cost + 1))))
        yield stages.factored()._replace(block_rows=min(m, 2 * n))
    elif matrix.is_local:

        def is_uneven() -> bool:
            return equilibrate(matrix).columns is not None

        @functools.cache
        def may_equilibrate() -> bool:
            return is_uneven() and has_full_column_rank(equilibrated(matrix))

        yield scaled._replace(most_steps=_FIRST_TRY, applies=is_uneven)
        yield from [stages.equilibrated()._replace(applies=may_equilibrate)] * 3

    if matrix.has_rows or balanced:
        # Scaling the rows usually helps. But it magnifies any noise in b on short rows, and can
        # lead x far astray, so the unscaled iteration gets its own try from the start.
        steps = 100 + 4 * min(m, n)
        yield from iterate(scaled._replace(most_steps=steps))
        yield plain._replace(most_steps=12 * steps, progress=1.0, afresh=True)
        yield scaled._replace(most_steps=12 * steps)
    yield (scaled if balanced else plain)._replace(last=True)


def _dense_block_is_best(matrix: Matrix, budget: int) -> bool:
    (m, n), rows = matrix.shape, min(matrix.shape[0], 2 * matrix.shape[1])
    if not matrix.is_sparse:
        return m != n or m * n <= _TINY
    # A few short rows seldom have full rank, and then their factor costs far more.
    pins_x_down = rows == m or 8 * matrix.entries >= m * n
    is_cheap = pins_x_down and costs.block_cost(matrix, rows) <= costs.few_passes(matrix)
    is_cheap = is_cheap or m * n <= _TINY
    return is_cheap and rows <= costs.rows_that_fit(matrix, budget)


def _with_sparse_factors(stages: Stages, problem: Problem, cost: float) -> Iterator[Stage]:
    """The engine's own factorizations, where a dense one of all of A is dear."""
    matrix, systems, budget = problem.matrix, len(problem.systems), stages.engine.budget
    (m, n), is_dear = matrix.shape, cost > costs.few_passes(matrix)
    if not matrix.is_sparse:
        is_dear = not _dense_block_is_best(matrix, budget)
    elif m * n * min(m, n) <= _SMALL_FACTOR:
        is_dear = cost == math.inf
    if is_dear and cost > _BEFORE_ASSEMBLY and (assemble := assembler_for(stages, matrix)):
        yield stages.cgls()._replace(most_steps=_BEFORE_ASSEMBLY)
        matrix = assemble()
    if is_dear and (candidates := candidates_for(stages, matrix, True, problem.damp)):
        refine = functools.partial(refine_least_squares, stages, problem)
        yield from iterate_or_factor(stages, candidates, stages.cgls(), matrix, systems, refine)
        is_brief = cost * costs.step_seconds(matrix, systems) < _BRIEF
        if stages.has_hidden_singular_values and is_brief:
            yield stages.factored()._replace(last=True)


def for_least_squares(stages: Stages, problem: Problem) -> Iterator[Stage]:
    matrix, engine, few = problem.matrix, stages.engine, costs.few_passes(problem.matrix)
    cost = costs.factor_cost(matrix, engine.budget, len(problem.systems), bool(problem.box))
    if not (problem.box or problem.early_stop or problem.damp or isinstance(matrix, Stacked)):
        route = low_rank_route(stages, matrix, len(problem.systems))
        yield from (stage._replace(tentative=True) for stage in route)
    if not (problem.box or problem.early_stop):
        yield from _with_sparse_factors(stages, problem, cost)
    if problem.early_stop or cost > few * (_BOUNDED_PASSES if problem.box else 1):
        limit = None if problem.early_stop or cost == math.inf else int(cost)
        if problem.box:
            # On a GPU each of its many vector operations would be a launch.
            if matrix.backend.on_host and not problem.early_stop and problem.balance is None:
                yield stages.quasi_newton()._replace(most_steps=limit and 1 + limit // 2)
            iteration, limit = stages.projected()._replace(progress=1.0), limit and 1 + limit // few
        else:
            iteration = yield from _before_cgls(stages, problem, cost, limit)

        def more_steps(done: int, needed: float) -> int:
            """The limit allowed for Cholesky's factor, and orthogonal ones cost far more."""
            if problem.box or not matrix.is_sparse or trusted_gram(problem, engine):
                return 0
            return max(0, _ORTHOGONAL * costs.block_cost(matrix, matrix.shape[0]) - done)

        yield iteration._replace(most_steps=limit, more_steps=more_steps, last=cost == math.inf)
    yield stages.factored()._replace(last=True)
    # There was no time for that factor.
    yield (stages.projected() if problem.box else stages.cgls())._replace(last=True)


def _before_cgls(
    stages: Stages, problem: Problem, cost: float, limit: int | None
) -> Generator[Stage, None, Stage]:
    """What is worth trying first; then gives CGLS, equilibrated if that keeps the minimiser."""
    matrix, unique = problem.matrix, False
    # A slighter damp makes x unique too, but by less than the tolerance can see.
    is_damped = bool(problem.damp) and problem.damp >= problem.rtol**0.5 * matrix.frobenius.max()
    may_be_consistent = not (problem.damp or problem.early_stop or isinstance(matrix, Stacked))
    if problem.balance is not None and may_be_consistent:
        # If the system is consistent, unit rows solve it however heavy some are. If it is not,
        # x may have run far along null vectors, which no later stage would undo.
        yield stages.averaged(unit_rows=True, most_steps=limit)._replace(tentative=True)
    uneven = limit is None and has_uneven_columns(matrix)
    if problem.early_stop and cost <= (costs.few_passes(matrix) if uneven else _HARDLY_ANY):
        used = np.count_nonzero(matrix.backend.to_host(matrix.column_norms), axis=1)
        unique = bool(problem.damp or (choose_factor(problem, stages.engine).ranks == used).all())
    elif uneven and matrix.is_local:
        yield stages.cgls()._replace(most_steps=_FIRST_TRY)
        scaled = Scaled(matrix, matrix.inverse_frobenius, column_scales(matrix))
        unique = is_damped or has_full_column_rank(scaled)
    return stages.cgls(equilibrated=unique)


def for_penalties(stages: Stages, problem: Penalised) -> Iterator[Stage]:
    cost = costs.interior_point_cost(problem.matrix, stages.engine.budget, len(problem.systems))
    if cost < math.inf and not problem.early_stop and stages.options.sweeps is None:
        yield stages.proximal(lenient=cost > _DEAR_NEWTON)._replace(most_steps=int(cost) + 1)
        yield stages.interior_point()
    yield stages.proximal(lenient=True)._replace(last=True)


def for_constraints(stages: Stages, problem: Problem, method: str) -> Iterator[Stage]:
    """For inequalities, outliers and bounded equations."""
    matrix, (m, _), iteration = problem.matrix, problem.matrix.shape, stages.projected(method)
    copies = len(problem.systems) // matrix.stack
    fits = costs.rows_that_fit(matrix, stages.engine.budget) >= copies * m
    if not fits or costs.block_cost(matrix, m) > _PASSES_PER_NEWTON_STEP:
        yield iteration._replace(last=True)
    yield iteration._replace(most_steps=None if problem.early_stop else 200)
    if isinstance(problem, Equations):
        yield stages.factored()
    yield stages.projected(method, exact=True)._replace(last=True)
    yield iteration._replace(last=True)  # There was no time for a factor.


def for_sweeps(stages: Stages, problem: Problem, constrained: bool, method: str) -> Iterator[Stage]:
    """A count of sweeps is a regularisation, so it takes the plain iteration and no factor."""
    if constrained:
        yield stages.projected(method)._replace(last=True)
    plain = stages.cgls() if isinstance(problem, LeastSquares) else stages.averaged(unit_rows=False)
    yield plain._replace(last=True)
