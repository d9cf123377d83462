"""The plan: the stages that a call runs through. Each is made only when the last has failed."""

from collections.abc import Iterator

from ..._problems.base import Problem
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._problems.penalised import Penalised
from ..._settings import SART, Block, Quantile
from ..capabilities import is_averaged, is_row_method, serves
from ..gate import System
from . import auto, costs
from .stages import Stage, Stages


def plan(system: System, problem: Problem) -> Iterator[Stage]:
    method, stages = system.method, Stages(system.engine, system.options, system.engine_name)
    least_squares = isinstance(problem, LeastSquares)
    constrained = problem.box or isinstance(problem, Inequalities) or isinstance(method, Quantile)
    if isinstance(problem, Penalised):
        return auto.for_penalties(stages, problem)
    if system.preconditioner is not None:
        return iter([stages.preconditioned(system.preconditioner)])
    if method is not None and is_row_method(method):
        return iter([stages.named(stages.rows(method))])
    if isinstance(method, SART):
        return iter([stages.sart(method)])
    if isinstance(method, Block) and not constrained:
        return iter([_block(stages, problem, method)._replace(last=True)])
    if system.options.sweeps is not None:
        return auto.for_sweeps(stages, problem, bool(constrained), (method or Block).name)
    if least_squares:
        return auto.for_least_squares(stages, problem)
    if constrained:
        return auto.for_constraints(stages, problem, (method or Block).name)
    balanced = problem.balance is not None
    return auto.for_equations(
        stages, problem.matrix, len(problem.systems), problem.early_stop, balanced
    )


def _block(stages: Stages, problem: Problem, method: Block) -> Stage:
    matrix, least_squares = problem.matrix, isinstance(problem, LeastSquares)
    if is_averaged(method, matrix.kind):
        if least_squares:
            return stages.named(stages.cgls())
        return stages.averaged(unit_rows=True, smooth=False, size=method.size)
    if least_squares and method.size is None:
        if costs.factor_fits(matrix, stages.engine.budget):
            return stages.factored()
        if method.averaged is None or not serves("lstsq by rows or blocks of them", matrix.kind):
            return stages.cgls()
    return stages.named(stages.exact_blocks(method.size))
