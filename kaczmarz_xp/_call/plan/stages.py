"""What starts each method on the systems that are still running."""

import math
from collections.abc import Callable
from functools import partial

from ..._algebra.normal_equations import NormalEquations, PreconditionedNormal
from ..._factors import costs
from ..._factors.choice import choose_factor
from ..._matrices.base import Matrix
from ..._matrices.identity import Damped
from ..._matrices.scaled import Scaled, equilibrate
from ..._methods.bounded.projected import DistantDescent
from ..._methods.draws import new_keys
from ..._methods.krylov.cgls import Cgls
from ..._methods.krylov.substituted import Substituted
from ..._methods.reductions import Augmented, Extended
from ..._methods.refinement import Refinement
from ..._methods.rows.exact import ExactBlock
from ..._methods.stepper import Stepper
from ..._problems.least_squares import LeastSquares
from ..._settings import SART, Block
from ..capabilities import is_averaged, serves
from . import row_methods
from .attempt import Situation

_BY_COLUMNS = "lstsq by rows or blocks of them"


def factor_fits(now: Situation) -> bool:
    return now.factor_cost < math.inf


def _reduced(now: Situation, start: Callable[[Matrix], Stepper], spares_rows: bool) -> Stepper:
    """A method for consistent systems, to which least squares is reduced."""
    matrix, damp, (m, n) = now.matrix, now.problem.damp, now.matrix.shape
    if not isinstance(now.problem, LeastSquares):
        return start(matrix)
    # A slack for each row needs a step for each, which depth and candidates are there to avoid.
    has_start = now.system.extends_from_x0 and now.system.x0 is not None
    if not damp or has_start or (spares_rows and m > n):
        return Extended(matrix, start, damp)
    rule = now.system.rule
    steps_on_x = now.problem.box is not None or (rule is not None and not rule.greedy)
    make = Damped if steps_on_x else now.engine.damped
    damped = matrix.keep(("damped", damp, steps_on_x), lambda: make(matrix, damp))
    return Augmented(now.problem, start(damped))


def named_rows(now: Situation) -> Stepper:
    rule = now.system.rule
    assert rule is not None
    if not isinstance(now.problem, LeastSquares):
        return row_methods.start(now, rule, now.matrix)
    has_columns = serves(_BY_COLUMNS, now.matrix.kind)
    spares_rows = rule.candidates is not None or (rule.depth > 1 and has_columns)
    return _reduced(now, partial(row_methods.start, now, rule), spares_rows)


def named_block(now: Situation) -> Stepper:
    method, matrix = now.system.method, now.matrix
    assert isinstance(method, Block)
    least_squares = isinstance(now.problem, LeastSquares)
    if is_averaged(method, matrix.kind):
        by_weights = now.problem.balance is not None
        if least_squares:
            return cgls(now)
        return now.engine.averaged(matrix, method.size, True, False, by_weights)
    if least_squares and method.size is None:
        if costs.factor_fits(matrix, now.budget):
            return dense_factor(now)
        if method.averaged is None or not serves(_BY_COLUMNS, matrix.kind):
            return cgls(now)

    def start(own: Matrix) -> Stepper:
        size = method.size or costs.default_block_size(own, now.budget)
        return ExactBlock(own, size, now.engine.gram_inverse)

    stepper = _reduced(now, start, spares_rows=False)
    stepper.name = f"exact projection onto {method.size or 'blocks of'} rows"
    return stepper


def sart(now: Situation) -> Stepper:
    method, key = now.system.method, new_keys(now.options.rng, 1)[0]
    assert isinstance(method, SART)
    return now.kernels.sart(now.problem, method, key, now.budget)


def craig(now: Situation) -> Stepper:
    return now.engine.averaged(now.matrix, None, False, True, False)


def craig_on_unit_rows(now: Situation) -> Stepper:
    return now.engine.averaged(now.matrix, None, True, True, now.problem.balance is not None)


def _craig_on(now: Situation, scaled: Scaled, way: str) -> Stepper:
    inner = now.engine.averaged(scaled, None, False, True, False)
    return Substituted(scaled, inner, f"{inner.name} {way}")


def craig_equilibrated(now: Situation) -> Stepper:
    row_scales, columns = equilibrate(now.matrix)
    assert columns is not None
    return _craig_on(
        now, Scaled(now.matrix, row_scales, columns), "on equilibrated rows and columns"
    )


def preconditioned(now: Situation) -> Stepper:
    preconditioner, way = now.system.preconditioner, "with the given preconditioner"
    assert preconditioner is not None
    if not isinstance(now.problem, LeastSquares):
        return _craig_on(now, Scaled(now.matrix, 1.0, preconditioner), way)
    normal = PreconditionedNormal(now.matrix, preconditioner, now.problem.damp)
    stepper = Cgls(normal, now.problem.early_stop)
    stepper.name += f" {way}"
    return stepper


def cgls(now: Situation, equilibrated: bool = False) -> Stepper:
    normal = NormalEquations(now.matrix, now.problem.damp, equilibrated)
    return now.engine.cgls(normal, now.problem.early_stop)


def dense_factor(now: Situation) -> Stepper:
    return Refinement(choose_factor(now.problem, now.engine), now.problem)


def projected(now: Situation, exact: bool = False) -> Stepper:
    gentle = now.problem.early_stop or now.options.sweeps is not None
    invert = now.engine.gram_inverse if exact else None
    kind = now.kernels.projected if now.matrix.is_local else DistantDescent
    stepper = kind(now.matrix, now.problem.objective(), gentle, invert)
    stepper.family = (now.system.method or Block).name
    return stepper
