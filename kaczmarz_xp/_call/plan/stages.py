"""What starts each method on the systems that are still running."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._algebra.normal_equations import NormalEquations
from ..._engines.portable import Engine
from ..._factors import costs
from ..._factors.choice import choose_factor
from ..._matrices.base import Matrix
from ..._matrices.scaled import Scaled, equilibrate
from ..._matrices.streamed import Streamed
from ..._methods.bounded.projected import DistantDescent
from ..._methods.krylov.cgls import Cgls
from ..._methods.krylov.substituted import PreconditionedNormal, Substituted
from ..._methods.reductions import Augmented, Extended
from ..._methods.refinement import Refinement
from ..._methods.rows.candidates import CandidateRounds, DistantRounds
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.draws import new_keys
from ..._methods.rows.exact import ExactBlock
from ..._methods.rows.steps import RowStepper
from ..._methods.rows.streamed import StreamedSweeps
from ..._methods.stepper import Stepper
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._settings import RK, SART, Block, Cyclic, Method, Rule
from ..capabilities import is_averaged, serves
from .attempt import Situation

_BY_COLUMNS = "lstsq by rows or blocks of them"


def _kernels(now: Situation) -> type[Engine]:
    return type(now.engine) if now.system.engine_name == now.engine.name else Engine


def rows(now: Situation, method: Method, matrix: Matrix) -> Stepper:
    """Steps on this matrix as on a consistent system."""
    problem, engine, kernels = now.problem, now.engine, _kernels(now)
    on_columns = matrix is not now.matrix and matrix.shape == now.matrix.shape[::-1]
    rule = Rule.of(_for_columns(method) if on_columns else method)
    if rule.candidates is not None and rule.candidates >= matrix.shape[0] and matrix.is_local:
        is_on_disk = on_columns and matrix.kind == "streamed matrix"  # Each column costs a pass.
        rule = replace(rule, candidates=matrix.shape[0] if is_on_disk else None)
    one_sided, keys = isinstance(problem, Inequalities), now.options.keys(problem.systems)
    budget = engine.budget
    if isinstance(problem, LeastSquares) and matrix.backend.workspace:
        budget = budget * 3 // 8  # Rows and columns have tables, and the adjoint may be a copy.
    if rule.candidates is not None:  # Their copy takes the other half.
        budget //= 2
    engine = engine if budget == engine.budget else type(engine)(budget, engine.required)
    held = None
    if rule.depth > 1:
        noise = min(1, problem.atol / problem.scale.max()) if problem.early_stop else 0
        held = HeldRows(matrix, rule.depth, len(keys), engine.budget, noise)

    def on_loaded_rows(plain: Rule, own: Matrix) -> RowStepper:
        maker = type(engine) if own.backend.on_host else Engine
        return maker.row_stepper(engine, own, plain, keys, problem.box, one_sided, False)

    def start(own: Matrix) -> RowStepper:
        if held:
            return kernels.deep_stepper(engine, own, rule, keys, held)
        record = bool(now.options.history)
        needs_table = (record and not problem.box and not one_sided) or engine.required
        if isinstance(own, Streamed) and not (rule.greedy or needs_table):
            on_some = partial(on_loaded_rows, replace(rule, method=Cyclic()))
            return StreamedSweeps(own, rule, keys, problem.box, one_sided, on_some, engine)
        return kernels.row_stepper(engine, own, rule, keys, problem.box, one_sided, record)

    cuts = [f"a depth of {held.most_slots - 1}"] if held and held.is_cut_short else []
    if rule.candidates is None:
        stepper: Stepper = start(matrix)
    else:
        stepper = rounds = (CandidateRounds if matrix.is_local else DistantRounds)(
            matrix,
            rule,
            keys,
            lambda chosen: start(engine.row_subset(matrix, chosen)),
            held,
            engine.budget,
            one_sided,
            overshoots=not problem.early_stop,
        )
        cuts += [f"{rounds.count} candidates"] * (rounds.count < rule.candidates)
    stepper.name += f", with room in gram_budget for {' and '.join(cuts)}" * bool(cuts)
    return stepper


def _for_columns(method: Method) -> Method:
    """An order or weights for the rows say nothing about the columns."""
    if isinstance(method, Cyclic) and method.order != "shuffle":
        return replace(method, order=None)
    if isinstance(method, RK) and not isinstance(method.sampling, str):
        return replace(method, sampling="norm")
    return method


def _reduced(now: Situation, start: Callable[[Matrix], Stepper], spares_rows: bool) -> Stepper:
    """A method for consistent systems, to which least squares is reduced."""
    matrix, damp, (m, n) = now.matrix, now.problem.damp, now.matrix.shape
    if not isinstance(now.problem, LeastSquares):
        return start(matrix)
    # A slack for each row needs a step for each, which depth and candidates are there to avoid.
    if not damp or (spares_rows and m > n):
        return Extended(matrix, start, damp)
    damped = matrix.keep(("damped", damp), lambda: now.engine.damped(matrix, damp))
    return Augmented(matrix, damp, start(damped))


def named_rows(now: Situation) -> Stepper:
    method = now.system.method
    assert method is not None
    rule, has_columns = Rule.of(method), serves(_BY_COLUMNS, now.matrix.kind)
    spares_rows = rule.candidates is not None or (rule.depth > 1 and has_columns)
    return _reduced(now, partial(rows, now, method), spares_rows)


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
    return _kernels(now).sart(now.problem, method, key, now.budget)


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
    kind = _kernels(now).projected if now.matrix.is_local else DistantDescent
    stepper = kind(now.matrix, now.problem.objective(), gentle, invert)
    stepper.family = (now.system.method or Block).name
    return stepper
