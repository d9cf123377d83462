"""The rule of `auto`: the cheapest likely method first.

Costs are in steps of an iteration. That gets as many as the next factorization would cost, so a
wrong guess at most doubles the time.
"""

import math
from dataclasses import replace
from functools import partial

from ..._algebra.limits import DEVICE_SPEEDUP
from ..._algebra.rank import has_full_column_rank
from ..._factors import costs
from ..._factors.choice import trusted_gram
from ..._matrices.dense import Dense
from ..._matrices.scaled import column_scales, equilibrate, has_uneven_columns
from ..._methods.bounded.quasi_newton import ProjectedQuasiNewton
from ..._methods.penalised import working_set
from ..._methods.penalised.interior_point import InteriorPoint
from ..._methods.penalised.restricted import ProximalSteps
from ..._methods.refinement import AcceleratedRefinement, Refinement
from ..._methods.rows.exact import ExactBlock
from ..._methods.stepper import Stepper
from ..._problems.equations import Equations
from ..._problems.least_squares import LeastSquares
from ..._problems.penalised import Penalised
from ..._problems.terms import Sparsity
from ..._settings import Cyclic
from . import hermitian, on_host, stages
from .attempt import Attempt, Plan, Situation
from .low_rank import HIGHER_RANK, LOW_RANK, unless_low_rank

_VERY_TALL = 8
_WORTH_SWEEPING = 1 << 18
"""Entries below which a pass stays in cache, and averaged steps beat sweeps."""
_WORTH_SELECTING, _TALL_FOR_SETS = 1 << 16, 2
"""The fewest entries, and the most rows for each column, at which working sets pay."""
_FIRST_TRY = 100
"""Steps to take without equilibration, which must first prove the rank."""
_HARDLY_ANY = 8
_ORTHOGONAL = 4
"""Orthogonal factors of a block cost this many times its exact projection."""
_LARGEST_OF_A_STACK = 1000
_BOUNDED_PASSES = 16
"""Within bounds an iteration takes this many times more passes."""
_PASSES_PER_NEWTON_STEP = 20_000

_CRAIG = Attempt(stages.craig_on_unit_rows, progress=0.99)
_CGLS = Attempt(stages.cgls, progress=1.0)
_DENSE_FACTOR = Attempt(stages.dense_factor, lambda now: now.factor_cost < math.inf, progress=0.1)


def _before_host_factors(iteration: Attempt) -> Attempt:
    def is_first(now: Situation) -> bool:
        return not hermitian.has_run(now) and on_host.iterates_first(now)

    return replace(iteration, when=is_first, steps=on_host.until_a_factor_is_cheaper)


def _refinement(now: Situation) -> Stepper | None:
    """Least squares takes whole corrections from a factor that can also tell when to stop."""
    factor, least_squares = on_host.factor(now), isinstance(now.problem, LeastSquares)
    if factor and factor.is_proven and least_squares:
        return Refinement(factor, now.problem)
    return AcceleratedRefinement(factor, unit_rows=not least_squares) if factor else None


_HOST_FACTOR = Attempt(_refinement, on_host.quote, progress=0.8, times=8, quote=on_host.quote)
"""Once for each factor that the host offers."""


def _is_worth_sweeping(now: Situation) -> bool:
    matrix, (m, n) = now.matrix, now.matrix.shape
    is_large = m >= _VERY_TALL * n and matrix.entries >= _WORTH_SWEEPING
    return is_large and now.engine.has_host_kernels and matrix.has_sparse_rows and matrix.is_local


def _sweeps(now: Situation) -> Stepper:
    stepper = stages.rows(now, Cyclic(), now.matrix)
    stepper.patience = _VERY_TALL * now.matrix.shape[1]
    return stepper


def _block_rows(now: Situation, is_whole: bool) -> int:
    """Of the exact projection onto all rows, or first onto 2n of them; 0 where there is none."""
    matrix, (m, n) = now.matrix, now.matrix.shape
    fitting = costs.rows_that_fit(matrix, now.budget) * matrix.has_rows
    if is_whole:
        return m * (m <= fitting and (m <= 2 * n or matrix.is_local))
    return 2 * n * (2 * n <= min(m - 1, fitting))


def _exact_block(is_whole: bool) -> Plan:
    rows = partial(_block_rows, is_whole=is_whole)

    def cost(now: Situation) -> int:
        return costs.block_cost(now.matrix, size) if (size := rows(now)) else 0

    def start(now: Situation) -> Stepper:
        stepper = ExactBlock(now.matrix, rows(now), now.engine.gram_inverse)
        stepper.patience = 2
        return stepper

    def is_dear(now: Situation) -> bool:
        return cost(now) > costs.few_passes(now.matrix) and block not in now.tried

    block = Attempt(start, rows, progress=0.1)
    return replace(_CRAIG, when=is_dear, steps=unless_low_rank(cost)), block


def _is_uneven(now: Situation) -> bool:
    """Whether an iteration that no factor will follow could gain from equilibrated columns."""
    if not (now.matrix.is_local and (now.factor_cost == math.inf or now.problem.early_stop)):
        return False
    if isinstance(now.problem, LeastSquares):
        return has_uneven_columns(now.matrix)
    return equilibrate(now.matrix).columns is not None


def _may_equilibrate(now: Situation) -> bool:
    """That keeps the solution only where it is unique."""
    matrix, problem = now.matrix, now.problem
    if not _is_uneven(now):
        return False
    if not isinstance(problem, LeastSquares):
        return has_full_column_rank(matrix, *equilibrate(matrix))
    # A slighter damp makes x unique too, but by less than the tolerance can see.
    is_damped = problem.damp and problem.damp >= problem.rtol**0.5 * matrix.frobenius.max()
    scales = matrix.inverse_frobenius, column_scales(matrix)
    return bool(is_damped or has_full_column_rank(matrix, *scales))


def _has_row_scales(now: Situation) -> bool:
    return now.matrix.has_rows or now.problem.balance is not None


def _many(now: Situation) -> int:
    return 100 + 4 * min(now.matrix.shape)


BEFORE_EQUILIBRATING = replace(_CRAIG, when=_is_uneven, steps=lambda *_: _FIRST_TRY)


def _is_square_stack(now: Situation) -> bool:
    """LU costs less than a factor to keep, and does not square the condition number."""
    matrix, (m, n) = now.matrix, now.matrix.shape
    is_stack = (
        isinstance(matrix, Dense) and matrix.stack > 1 and matrix.stored_bytes > 8 * on_host.TINY
    )
    fits = _ORTHOGONAL * n * n * matrix.backend.itemsize <= max(
        now.budget, matrix.backend.panel_bytes
    )
    is_cheap = m == n <= _LARGEST_OF_A_STACK and fits and not now.options.is_repeated
    return is_stack and is_cheap and now.problem.may_be_consistent


def _square_stack(now: Situation) -> Stepper:
    assert isinstance(now.matrix, Dense)
    return now.engine.square_stack(now.matrix)


_BEFORE_ALL_ROWS, _ALL_ROWS = _exact_block(is_whole=True)

EQUATIONS: Plan = (
    Attempt(stages.craig, lambda now: now.problem.early_stop, progress=1.0),
    Attempt(_square_stack, _is_square_stack),
    Attempt(_sweeps, _is_worth_sweeping, progress=0.01),
    LOW_RANK,
    hermitian.MINRES,
    _before_host_factors(_CRAIG),
    _HOST_FACTOR,
    *hermitian.ON_UNEVEN_ROWS,
    HIGHER_RANK,
    *_exact_block(is_whole=False),
    _BEFORE_ALL_ROWS,
    _ALL_ROWS,
    replace(
        _CRAIG,
        when=lambda now: now.factor_cost < math.inf and not _block_rows(now, is_whole=True),
        steps=unless_low_rank(lambda now: int(_HARDLY_ANY * (now.factor_cost + 1))),
    ),
    _DENSE_FACTOR,
    BEFORE_EQUILIBRATING,
    Attempt(stages.craig_equilibrated, _may_equilibrate, progress=1.0, times=3),
    # Scaling the rows usually helps. But it magnifies any noise in b on short rows, and can lead
    # x far off, so the unscaled iteration gets its own try from the start.
    replace(_CRAIG, when=_has_row_scales, steps=unless_low_rank(_many)),
    Attempt(stages.craig, _has_row_scales, lambda now, *_: 12 * _many(now), 1.0, afresh=True),
    replace(_CRAIG, when=_has_row_scales, steps=lambda now, *_: 12 * _many(now)),
    replace(_CRAIG, when=lambda now: now.problem.balance is not None, last=True),
    Attempt(stages.craig, last=True),
)
TINY_EQUATIONS = EQUATIONS[EQUATIONS.index(_ALL_ROWS) :]
"""Choosing rows would take longer than projecting onto them all."""


def _iterates_first(now: Situation) -> bool:
    few = costs.few_passes(now.matrix) * (_BOUNDED_PASSES if now.problem.box else 1)
    return now.problem.early_stop or now.factor_cost > few


def _iterates_before_factor(now: Situation) -> bool:
    return now.factor_cost < math.inf and _iterates_first(now)


def _limit(now: Situation) -> int:
    """The steps that a dense factor is worth, or 0 where they are not to be cut short."""
    return 0 if now.problem.early_stop or now.factor_cost == math.inf else int(now.factor_cost)


def _until_a_dense_factor(now: Situation, done: int, needed: float) -> int:
    """The limit allows for Cholesky's factor, and orthogonal ones cost far more."""
    if not done or not now.matrix.is_sparse or trusted_gram(now.problem, now.engine):
        return _limit(now)
    return _ORTHOGONAL * costs.block_cost(now.matrix, now.matrix.shape[0])


def _best_cgls(now: Situation) -> Stepper:
    return stages.cgls(now, _may_equilibrate(now))


def _has_factor(now: Situation, regular: bool = False) -> bool:
    return (factor := on_host.factor(now)) is not None and (factor.is_regular or not regular)


_REFINEMENT = replace(_HOST_FACTOR, when=_has_factor, aside=True)


def _has_heavy_rows(now: Situation) -> bool:
    """If the system is consistent, unit rows solve it however heavy some are."""
    problem = now.problem
    return problem.balance is not None and problem.may_be_consistent and _iterates_first(now)


LEAST_SQUARES: Plan = (
    replace(LOW_RANK, aside=True),
    hermitian.MINRES,
    _before_host_factors(_CGLS),
    replace(_REFINEMENT, when=partial(_has_factor, regular=True), aside=False, last=True),
    _REFINEMENT,
    *hermitian.ON_UNEVEN_ROWS,
    replace(_CRAIG, when=_has_heavy_rows, steps=lambda now, *_: _limit(now), aside=True),
    replace(
        _CGLS,
        when=lambda now: _is_uneven(now) and now.factor_cost > _FIRST_TRY,
        steps=lambda *_: _FIRST_TRY,
    ),
    Attempt(_best_cgls, _iterates_before_factor, _until_a_dense_factor, progress=1.0),
    replace(_DENSE_FACTOR, last=True),
    Attempt(_best_cgls, last=True),
)


def _suits_quasi_newton(now: Situation) -> bool:
    """On a GPU each of its many vector operations would be a launch."""
    is_plain = not now.problem.early_stop and now.problem.balance is None
    return now.matrix.backend.on_host and is_plain and _iterates_first(now)


BOUNDED_LEAST_SQUARES: Plan = (
    Attempt(
        lambda now: ProjectedQuasiNewton(now.problem),
        _suits_quasi_newton,
        lambda now, *_: _limit(now) and 1 + _limit(now) // 2,
        progress=0.8,
    ),
    Attempt(
        stages.projected,
        _iterates_before_factor,
        lambda now, *_: _limit(now) and 1 + _limit(now) // costs.few_passes(now.matrix),
        progress=1.0,
    ),
    replace(_DENSE_FACTOR, last=True),
    Attempt(stages.projected, last=True),
)


def _is_small(now: Situation) -> bool:
    matrix, m = now.matrix, now.matrix.shape[0]
    fits = costs.rows_that_fit(matrix, now.budget) >= now.systems // matrix.stack * m
    return fits and matrix.is_local and costs.block_cost(matrix, m) <= _PASSES_PER_NEWTON_STEP


def _suits_active_set(now: Situation) -> bool:
    """On Dask a few rounds for a factor beat a round for each step."""
    is_distant = not (now.matrix.is_local or now.problem.early_stop) and now.factor_cost < math.inf
    return isinstance(now.problem, Equations) and (is_distant or _is_small(now))


CONSTRAINTS: Plan = (
    Attempt(stages.projected, _is_small, lambda now, *_: 0 if now.problem.early_stop else 200),
    replace(_DENSE_FACTOR, when=_suits_active_set),
    Attempt(partial(stages.projected, exact=True), _is_small, last=True),
    Attempt(stages.projected, last=True),
)
"""For inequalities, outliers and bounded equations."""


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
    has_sweeps = engine.has_host_kernels and not now.matrix.backend.is_complex
    minimiser = engine.coordinate_descent if has_sweeps else ProximalSteps
    return working_set.WorkingSet(problem, now.budget, minimiser, engine.gram_inverse)


PENALTIES: Plan = (
    Attempt(_working_set, _suits_working_set, progress=0.9),
    Attempt(_penalised, _newton_cost, lambda now, *_: _newton_cost(now), progress=1.0),
    Attempt(partial(_penalised, by_newton=True), _newton_cost, progress=1.0),
    Attempt(_penalised, last=True),
)
