"""The plan of `auto` for Ax = b."""

from functools import partial

from ..._factors import costs
from ..._factors.choice import trusted_gram
from ..._matrices.dense import Dense
from ..._methods.refinement import Refinement
from ..._methods.rows.exact import ExactBlock
from ..._methods.stepper import Stepper
from ..._settings import Cyclic, Rule
from . import equilibration, hermitian, on_host, row_methods, stages
from .attempt import Attempt, Plan, Situation
from .low_rank import HIGHER_RANK, LOW_RANK, unless_low_rank

_VERY_TALL = 8
_WORTH_SWEEPING = 1 << 18
"""Entries below which a pass stays in cache, and averaged steps beat sweeps."""
_BEFORE_A_FACTOR = 8
"""Craig's method gets this many times the cost of a dense factor."""
_SQUARE_COPIES = 4
_LARGEST_OF_A_STACK = 1000
_SOME_PROGRESS = 0.99


def _stops_at_noise(now: Situation) -> bool:
    return now.problem.early_stop


def _is_square_stack(now: Situation) -> bool:
    """LU costs less than a factor to keep, and does not square the condition number."""
    matrix, (m, n) = now.matrix, now.matrix.shape
    is_stack = (
        isinstance(matrix, Dense) and matrix.stack > 1 and matrix.stored_bytes > 8 * on_host.TINY
    )
    fits = _SQUARE_COPIES * n * n * matrix.backend.itemsize <= max(
        now.budget, matrix.backend.panel_bytes
    )
    is_cheap = m == n <= _LARGEST_OF_A_STACK and fits and not now.options.is_repeated
    return is_stack and is_cheap and now.problem.may_be_consistent


def _square_stack(now: Situation) -> Stepper:
    assert isinstance(now.matrix, Dense)
    return now.engine.square_stack(now.matrix)


def _has_grams(now: Situation) -> bool:
    return isinstance(now.matrix, Dense) and now.matrix.plain_grams is not None


def _cholesky(now: Situation) -> Stepper | None:
    factor = trusted_gram(now.problem, now.engine)
    return None if factor is None else Refinement(factor, now.problem)


def _is_worth_sweeping(now: Situation) -> bool:
    matrix, (m, n) = now.matrix, now.matrix.shape
    is_large = m >= _VERY_TALL * n and matrix.entries >= _WORTH_SWEEPING
    return is_large and now.engine.has_host_kernels and matrix.has_sparse_rows and matrix.is_local


def _sweeps(now: Situation) -> Stepper:
    stepper = row_methods.start(now, Rule.of(Cyclic()), now.matrix)
    stepper.patience = _VERY_TALL * now.matrix.shape[1]
    return stepper


def _block_rows(now: Situation, is_whole: bool) -> int:
    """Of the exact projection onto all rows, or first onto 2n of them; 0 where there is none."""
    matrix, (m, n) = now.matrix, now.matrix.shape
    fitting = costs.rows_that_fit(matrix, now.budget) if matrix.has_rows else 0
    if is_whole:
        return m if m <= fitting and (m <= 2 * n or matrix.is_local) else 0
    return 2 * n if 2 * n <= min(m - 1, fitting) else 0


def _exact_projection(is_whole: bool) -> tuple[Attempt, Attempt]:
    """Craig's method for as many steps as the projection costs, if that is much, and then that."""
    rows = partial(_block_rows, is_whole=is_whole)

    def cost(now: Situation) -> int:
        size = rows(now)
        paid = int(now.paid) if is_whole else 0  # Only the factor of all rows is kept.
        return max(costs.block_cost(now.matrix, size) - paid, 1) if size else 0

    def start(now: Situation) -> Stepper:
        stepper = ExactBlock(now.matrix, rows(now), now.engine.gram_inverse)
        stepper.patience = 2
        return stepper

    def is_dear(now: Situation) -> bool:
        return cost(now) > costs.few_passes(now.matrix) and projection not in now.tried

    name = f"exact projection onto {'all' if is_whole else '2n'} rows"
    projection = Attempt(name=name, start=start, when=rows, progress=0.1)
    iteration = Attempt(
        name=f"Craig's method before the {name}",
        start=stages.craig_on_unit_rows,
        when=is_dear,
        limit=unless_low_rank(cost),
        progress=_SOME_PROGRESS,
    )
    return iteration, projection


def _only_a_factor_fits(now: Situation) -> bool:
    return stages.factor_fits(now) and not _block_rows(now, is_whole=True)


def _worth_of_a_factor(now: Situation) -> int:
    return int(_BEFORE_A_FACTOR * (now.factor_cost + 1))


def _has_row_scales(now: Situation) -> bool:
    return now.matrix.has_rows


def _default_steps(now: Situation) -> int:
    return 25 * (100 + 4 * min(now.matrix.shape))


def _has_uneven_rows(now: Situation) -> bool:
    return now.problem.balance is not None


_BEFORE_ALL_ROWS, _ALL_ROWS = _exact_projection(is_whole=True)
BEFORE_EQUILIBRATING = Attempt(
    name="Craig's method before equilibrating",
    start=stages.craig_on_unit_rows,
    when=equilibration.is_uneven,
    limit=equilibration.first_try,
    progress=_SOME_PROGRESS,
)
CRAIG_TO_THE_END = Attempt(name="Craig's method", start=stages.craig, last=True)

PLAN: Plan = (
    Attempt(
        name="Craig's method down to the noise",
        start=stages.craig,
        when=_stops_at_noise,
        progress=1.0,
    ),
    Attempt(name="LU of each matrix", start=_square_stack, when=_is_square_stack),
    Attempt(name="Cholesky of each matrix", start=_cholesky, when=_has_grams, progress=0.1),
    Attempt(name="cyclic sweeps", start=_sweeps, when=_is_worth_sweeping, progress=0.01),
    LOW_RANK,
    hermitian.MINRES,
    Attempt(
        name="Craig's method before a host factor",
        start=stages.craig_on_unit_rows,
        when=hermitian.leaves_the_first_steps,
        limit=on_host.until_a_factor_is_cheaper,
        progress=_SOME_PROGRESS,
    ),
    on_host.HOST_FACTOR,
    hermitian.ON_EVEN_ROWS,
    HIGHER_RANK,
    *_exact_projection(is_whole=False),
    _BEFORE_ALL_ROWS,
    _ALL_ROWS,
    Attempt(
        name="Craig's method before a dense factor",
        start=stages.craig_on_unit_rows,
        when=_only_a_factor_fits,
        limit=unless_low_rank(_worth_of_a_factor),
        progress=_SOME_PROGRESS,
    ),
    Attempt(name="dense factor", start=stages.dense_factor, when=stages.factor_fits, progress=0.1),
    BEFORE_EQUILIBRATING,
    Attempt(
        name="Craig's method on equilibrated columns",
        start=stages.craig_equilibrated,
        when=equilibration.may_equilibrate,
        progress=1.0,
        times=3,
    ),
    # Scaling the rows usually helps. But it magnifies any noise in b on short rows.
    Attempt(
        name="Craig's method on unit rows",
        start=stages.craig_on_unit_rows,
        when=_has_row_scales,
        limit=unless_low_rank(_default_steps),
        progress=_SOME_PROGRESS,
    ),
    Attempt(
        name="Craig's method on uneven rows",
        start=stages.craig_on_unit_rows,
        when=_has_uneven_rows,
        last=True,
    ),
    CRAIG_TO_THE_END,
)
TINY_PLAN = PLAN[PLAN.index(_ALL_ROWS) :]
"""Choosing rows would take longer than projecting onto them all."""
