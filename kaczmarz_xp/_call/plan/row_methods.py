"""What starts a row method: its rule, its share of the budget, and the engine's stepper."""

from dataclasses import replace

from ..._arrays import Host
from ..._engines.portable import Engine
from ..._matrices.base import Matrix
from ..._matrices.streamed import Streamed
from ..._methods.rows.candidates import CandidateRounds, DistantRounds
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.steps import RowStepper
from ..._methods.rows.streamed import StreamedSweeps
from ..._methods.stepper import Stepper
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._settings import RK, Cyclic, Method, Rule
from .attempt import Situation


def start(now: Situation, rule: Rule, matrix: Matrix) -> Stepper:
    """Steps on this matrix as on a consistent system. It is A, or one made from A."""
    if matrix is not now.matrix or rule.candidates is not None:
        rule = _fitted_rule(now, rule, matrix)
    engine = now.engine
    if rule.candidates is not None or isinstance(now.problem, LeastSquares):
        engine = _with_share_of_budget(now, rule, matrix)
    keys = now.options.keys(now.problem.systems)
    if rule.depth > 1 or rule.candidates is not None:
        return _beyond_the_paper(now, engine, rule, keys, matrix)
    return _plain_steps(now, engine, rule, keys, matrix)


def _fitted_rule(now: Situation, rule: Rule, matrix: Matrix) -> Rule:
    on_columns = matrix is not now.matrix and matrix.shape == now.matrix.shape[::-1]
    if on_columns:
        rule = Rule.of(_for_columns(rule.method))
    if rule.candidates is None or rule.candidates < matrix.shape[0] or not matrix.is_local:
        return rule
    is_on_disk = on_columns and matrix.kind == "streamed matrix"  # Each column costs a pass.
    return replace(rule, candidates=matrix.shape[0] if is_on_disk else None)


def _for_columns(method: Method) -> Method:
    """An order or weights for the rows say nothing about the columns."""
    if isinstance(method, Cyclic) and method.order != "shuffle":
        return replace(method, order=None)
    if isinstance(method, RK) and not isinstance(method.sampling, str):
        return replace(method, sampling="norm")
    return method


def _with_share_of_budget(now: Situation, rule: Rule, matrix: Matrix) -> Engine:
    budget = now.budget
    if isinstance(now.problem, LeastSquares) and matrix.backend.workspace:
        budget = budget * 3 // 8  # Rows and columns have tables, and the adjoint may be a copy.
    if rule.candidates is not None:  # Their copy takes the other half.
        budget //= 2
    return type(now.engine)(budget, now.engine.required)


def _plain_steps(
    now: Situation, engine: Engine, rule: Rule, keys: Host, matrix: Matrix
) -> RowStepper:
    box, one_sided = now.problem.box, isinstance(now.problem, Inequalities)
    record = bool(now.options.history) and not isinstance(now.problem, LeastSquares)
    needs_table = (record and not box and not one_sided) or engine.required
    if rule.greedy or needs_table or not isinstance(matrix, Streamed):
        return now.kernels.row_stepper(engine, matrix, rule, keys, box, one_sided, record)

    def on_loaded_rows(rows: Matrix) -> RowStepper:
        kernels = type(engine) if rows.backend.on_host else Engine
        in_order = replace(rule, method=Cyclic())
        return kernels.row_stepper(engine, rows, in_order, keys, box, one_sided, False)

    return StreamedSweeps(matrix, rule, keys, box, one_sided, on_loaded_rows, engine)


def _beyond_the_paper(
    now: Situation, engine: Engine, rule: Rule, keys: Host, matrix: Matrix
) -> Stepper:
    """At depth, among candidates, or both. Its name says where the budget has cut them down."""
    problem, held, cuts = now.problem, None, []
    if rule.depth > 1:
        noise = min(1, problem.atol / problem.scale.max()) if problem.early_stop else 0
        held = HeldRows(matrix, rule.depth, len(keys), engine.budget, noise)
        if held.is_cut_short:
            cuts.append(f"a depth of {held.most_slots - 1}")

    def steps_on(rows: Matrix) -> RowStepper:
        if held:
            return now.kernels.deep_stepper(engine, rows, rule, keys, held)
        return _plain_steps(now, engine, rule, keys, rows)

    stepper: Stepper
    if rule.candidates is None:
        stepper = steps_on(matrix)
    else:
        stepper = rounds = (CandidateRounds if matrix.is_local else DistantRounds)(
            matrix,
            rule,
            keys,
            lambda chosen: steps_on(engine.row_subset(matrix, chosen)),
            held,
            engine.budget,
            isinstance(problem, Inequalities),
            overshoots=not problem.early_stop,
        )
        if rounds.count < rule.candidates:
            cuts.append(f"{rounds.count} candidates")
    if cuts:
        stepper.name += f", with room in gram_budget for {' and '.join(cuts)}"
    return stepper
