"""Which plan a call follows.

The rule of `auto` is the cheapest likely method first. An iteration gets as many steps as the next
factorization would cost, so a wrong guess at most doubles the time.
"""

from ..._factors.costs import whole_fits
from ..._problems.base import Problem
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._problems.penalised import Penalised
from ..._settings import SART, Block, Quantile
from ..gate import System
from . import constrained, equations, least_squares, penalised, stages
from .attempt import Attempt, Pace, Plan, Situation, next_attempt
from .on_host import TINY

__all__ = ["Attempt", "Pace", "Situation", "next_attempt", "plan_for"]

# What the user has fixed is a plan of one attempt.
_ROWS = (Attempt(name="the row method", start=stages.named_rows, last=True),)
_SART = (Attempt(name="SART", start=stages.sart, last=True),)
_BLOCK = (Attempt(name="the block method", start=stages.named_block, last=True),)
_PRECONDITIONED = (Attempt(name="the preconditioner", start=stages.preconditioned, last=True),)


def plan_for(system: System, problem: Problem) -> Plan:
    method, matrix = system.method, problem.matrix
    if isinstance(problem, Penalised):
        return penalised.PLAN
    if system.preconditioner is not None:
        return _PRECONDITIONED
    if system.rule:
        return _ROWS
    if isinstance(method, SART):
        return _SART
    # A count of sweeps is a regularisation, so it gets the plain iteration and no factor.
    counts_sweeps = system.options.sweeps is not None
    is_fit = isinstance(problem, LeastSquares)
    if problem.box or isinstance(problem, Inequalities) or isinstance(method, Quantile):
        if counts_sweeps:
            return (constrained.PROJECTED_TO_THE_END,)
        return constrained.BOUNDED_LEAST_SQUARES if is_fit else constrained.CONSTRAINTS
    if isinstance(method, Block):
        return _BLOCK
    if is_fit:
        return (least_squares.PLAIN_CGLS,) if counts_sweeps else least_squares.PLAN
    if counts_sweeps:
        return (equations.CRAIG_TO_THE_END,)
    is_tiny = matrix.shape[0] * matrix.shape[1] * matrix.stack <= TINY
    if is_tiny and not problem.early_stop and whole_fits(matrix, system.engine.budget):
        return equations.TINY_PLAN
    return equations.PLAN
