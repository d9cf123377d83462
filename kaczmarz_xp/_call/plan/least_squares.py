"""The plan of `auto` for a sum of squares without bounds."""

from dataclasses import replace

from ..._factors import costs
from ..._factors.choice import trusted_gram
from ..._methods.stepper import Stepper
from . import equilibration, hermitian, on_host, stages
from .attempt import Attempt, Pace, Plan, Situation
from .low_rank import LOW_RANK

_ORTHOGONAL = 4
"""Orthogonal factors of a block cost this many times its exact projection."""
_BOUNDED_PASSES = 16
"""Within bounds an iteration takes this many times more passes."""


def iterates_first(now: Situation) -> bool:
    few = costs.few_passes(now.matrix) * (_BOUNDED_PASSES if now.problem.box else 1)
    return now.problem.early_stop or now.factor_cost > few


def iterates_before_factor(now: Situation) -> bool:
    return stages.factor_fits(now) and iterates_first(now)


def worth_of_a_factor(now: Situation, pace: Pace) -> int:
    """The steps that a dense factor costs, or 0 where they are not to be cut short."""
    return int(now.factor_cost) if stages.factor_fits(now) and not now.problem.early_stop else 0


def _until_a_dense_factor(now: Situation, pace: Pace) -> int:
    """The first limit allows for Cholesky's factor, and orthogonal ones cost far more."""
    if not pace.done or not now.matrix.is_sparse or trusted_gram(now.problem, now.engine):
        return worth_of_a_factor(now, pace)
    return _ORTHOGONAL * costs.block_cost(now.matrix, now.matrix.shape[0])


def _best_cgls(now: Situation) -> Stepper:
    return stages.cgls(now, equilibration.may_equilibrate(now))


def _has_regular_factor(now: Situation) -> bool:
    factor = on_host.factor(now)
    return factor is not None and factor.is_regular


def _has_lopsided_rows(now: Situation) -> bool:
    """If the system is consistent, unit rows solve it however heavy some are."""
    return now.problem.is_lopsided and now.problem.may_be_consistent and iterates_first(now)


def _may_equilibrate_later(now: Situation) -> bool:
    return equilibration.is_uneven(now) and now.factor_cost > equilibration.FIRST_TRY


PLAIN_CGLS = Attempt(name="CGLS", start=stages.cgls, last=True)
FACTOR_TO_THE_END = Attempt(
    name="dense factor", start=stages.dense_factor, when=stages.factor_fits, last=True
)

PLAN: Plan = (
    replace(LOW_RANK, leaves_row_space=True),
    hermitian.MINRES,
    Attempt(
        name="CGLS before a host factor",
        start=stages.cgls,
        when=hermitian.leaves_the_first_steps,
        limit=on_host.until_a_factor_is_cheaper,
        progress=1.0,
    ),
    replace(on_host.HOST_FACTOR, name="regular host factor", when=_has_regular_factor, last=True),
    replace(on_host.HOST_FACTOR, when=on_host.factor, leaves_row_space=True),
    hermitian.ON_EVEN_ROWS,
    Attempt(
        name="Craig's method on uneven rows",
        start=stages.craig_on_unit_rows,
        when=_has_lopsided_rows,
        limit=worth_of_a_factor,
        progress=0.99,
        leaves_row_space=True,
    ),
    Attempt(
        name="CGLS before equilibrating",
        start=stages.cgls,
        when=_may_equilibrate_later,
        limit=equilibration.first_try,
        progress=1.0,
    ),
    Attempt(
        name="CGLS before a dense factor",
        start=_best_cgls,
        when=iterates_before_factor,
        limit=_until_a_dense_factor,
        progress=1.0,
    ),
    FACTOR_TO_THE_END,
    Attempt(name="CGLS", start=_best_cgls, last=True),
)
