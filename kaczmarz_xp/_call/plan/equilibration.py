"""When an iteration should run on equilibrated columns."""

import math

from ..._algebra.rank import has_full_column_rank
from ..._matrices.scaled import column_scales, equilibrate, has_uneven_columns
from ..._problems.least_squares import LeastSquares
from .attempt import Pace, Situation

FIRST_TRY = 100
"""Steps to take without equilibration, which must first prove the rank."""


def first_try(now: Situation, pace: Pace) -> int:
    return FIRST_TRY


def is_uneven(now: Situation) -> bool:
    """Whether an iteration that no factor will follow could gain from equilibrated columns."""
    if not (now.matrix.is_local and (now.factor_cost == math.inf or now.problem.early_stop)):
        return False
    if isinstance(now.problem, LeastSquares):
        return has_uneven_columns(now.matrix)
    return equilibrate(now.matrix).columns is not None


def may_equilibrate(now: Situation) -> bool:
    """That keeps the solution only where it is unique."""
    matrix, problem = now.matrix, now.problem
    if not is_uneven(now):
        return False
    if not isinstance(problem, LeastSquares):
        return has_full_column_rank(matrix, *equilibrate(matrix))
    # A slighter damp makes x unique too, but by less than the tolerance can see.
    is_damped = problem.damp and problem.damp >= problem.rtol**0.5 * matrix.frobenius.max()
    scales = matrix.inverse_frobenius, column_scales(matrix)
    return bool(is_damped or has_full_column_rank(matrix, *scales))
