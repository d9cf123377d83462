"""Which plan a call follows."""

from ..._factors.costs import whole_fits
from ..._problems.base import Problem
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._problems.penalised import Penalised
from ..._settings import SART, Block, Quantile
from ..capabilities import is_row_method
from ..gate import System
from . import auto, stages
from .attempt import Attempt, Plan, Situation, next_attempt
from .on_host import TINY

__all__ = ["Attempt", "Situation", "next_attempt", "plan_for"]


def plan_for(system: System, problem: Problem) -> Plan:
    method, matrix, (m, n) = system.method, problem.matrix, problem.matrix.shape
    constrained = problem.box or isinstance(problem, Inequalities) or isinstance(method, Quantile)
    if isinstance(problem, Penalised):
        return auto.PENALTIES
    if system.preconditioner is not None:
        start = stages.preconditioned
    elif is_row_method(method):
        start = stages.named_rows
    elif isinstance(method, SART):
        start = stages.sart
    elif isinstance(method, Block) and not constrained:
        start = stages.named_block
    elif system.options.sweeps is not None:
        # Their count is a regularisation, so they get the plain iteration and no factor.
        plain = stages.cgls if isinstance(problem, LeastSquares) else stages.craig
        start = stages.projected if constrained else plain
    elif isinstance(problem, LeastSquares):
        return auto.BOUNDED_LEAST_SQUARES if constrained else auto.LEAST_SQUARES
    elif constrained:
        return auto.CONSTRAINTS
    else:
        is_tiny = m * n * matrix.stack <= TINY and whole_fits(matrix, system.engine.budget)
        return auto.TINY_EQUATIONS if is_tiny and not problem.early_stop else auto.EQUATIONS
    return (Attempt(start, last=True),)
