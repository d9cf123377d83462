"""`SweepStepper` in kernels, for a greedy choice. Distances follow the columns that move."""

from typing import Any

import numpy as np

from ...._arrays import Host, Shared, cached_property
from ...._methods.gmirk import inverse_gammas
from ...._methods.progress import Chunk
from ...._methods.rows.steps import SweepStepper
from ...._methods.stepper import CHUNK_WORK
from ...._problems.box import Box
from ...._runtime.jit import helper, kernel
from ...._runtime.threads import run_all
from ...kernel_rule import KernelRule
from ...stored_rows import StoredRows
from ..matrices.sparse import KernelSparse
from ..primitives import by_layout, column_at, project, row_add, row_dot, row_span, within
from .chunk_state import ChunkState
from .column_steps import AHEAD, prefetch_column
from .gram import column_step_work
from .kernel_rows import KernelRows, sides_of
from .scan import GROUP, choose, survey, survey_violations

_ask_for = by_layout(
    lambda columns, column: None, lambda columns, column: prefetch_column(columns, column)
)


@helper
def _move(
    matrix: Any, columns: Any, row: int, wanted: Any, change: Any, box: Any, is_damped: bool, u: Any
) -> None:
    """Take the wanted moves in this row's columns, as far as the box allows, and clear them."""
    start, end = row_span(matrix, row)
    for place in range(start, end):
        ahead = column_at(matrix, min(place + AHEAD, end - 1))
        if wanted[ahead] != 0:
            _ask_for(columns, ahead)
        column = np.int64(column_at(matrix, place))
        move, wanted[column] = wanted[column], 0
        before = change[column]
        change[column] += move
        if box[0].size:
            lower, upper = box[0][column], box[1][column]
            after = within(change[column], lower, upper)
            if after != change[column] or not lower <= before <= upper:
                move = after - within(before, lower, upper)
            if not is_damped:
                change[column] = after
        if move != 0:
            row_add(columns, column, move, u)


@kernel
def constrained_steps(
    matrix: Any,
    columns: Any,
    weights: Any,
    u: Any,
    change: Any,
    box: Any,
    scratch: Any,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> None:
    """`SweepStepper.iterate` for one real system."""
    (factors, slack_shares, shares, gammas), (scores, sums, wanted) = weights, scratch
    is_damped = slack_shares.size > 0
    for step in range(progress.limit[system]):
        largest, total = (
            survey_violations(u, shares, scores) if rule.one_sided else survey(u, shares, scores)
        )
        if step and not total > progress.reduction[system] * progress.reduction[system]:
            break
        row, partner = choose(
            scores, shares, sums, largest, total, gammas, rule, progress, system, step
        )
        cosine = 0.0
        if partner != row:
            row_add(matrix, partner, factors[partner], wanted)
            cosine = row_dot(matrix, row, wanted) * factors[row]
        along_row, along_partner = project(
            u[row], u[partner], cosine, row != partner, rule.relaxation, rule.parallel
        )
        if rule.one_sided and (along_row < 0 or along_partner < 0):
            along_row, along_partner = rule.relaxation * max(u[row], 0.0), 0.0
        start, end = row_span(matrix, partner)
        for place in range(start, end):
            wanted[column_at(matrix, place)] *= -along_partner
        row_add(matrix, row, -along_row * factors[row], wanted)
        for own, along in ((row, along_row), (partner, along_partner)):
            _move(matrix, columns, own, wanted, change, box, is_damped, u)
            if is_damped:
                change[wanted.size + own] -= along * slack_shares[own]
                u[own] -= along * slack_shares[own] * slack_shares[own]
        progress.previous[system], progress.steps[system] = row, step + 1


class GreedySweeps(SweepStepper):
    engine = "numba"

    @cached_property
    def _rows(self) -> KernelRows:
        return KernelRows(self.matrix)

    def chunk(self, taken: int) -> int:
        stored = StoredRows.of(self.matrix).stored
        work = 2 * column_step_work(stored) if isinstance(stored, KernelSparse) else stored.entries
        allowed = CHUNK_WORK / (work + 200) / len(self.keys)
        return min(max(self.patience, taken // 4), max(16, int(allowed)))

    def iterate(
        self, residual: Shared, scale: Shared, box: Box | None, chunk: Chunk, change: Shared
    ) -> tuple[Shared, Host]:
        backend, matrix, m = self.backend, self.matrix, self.matrix.shape[0]
        u = np.ascontiguousarray(residual * matrix.inverse_norms / scale)
        change = np.ascontiguousarray(change)
        lower, upper = sides_of(box, len(residual), backend.real)
        gammas = inverse_gammas(matrix, self.rule.tightened)
        all_weights: Shared = *self._rows.scales[1:], matrix.shares, gammas
        rule, progress = KernelRule.of(self), ChunkState.of(self, chunk)
        columns = self._rows.unit_columns()

        def serve(system: int) -> None:
            own = system % matrix.stack
            weights = tuple(part[own] for part in all_weights)
            wanted = backend.zeros(self.unknowns)
            scratch = np.empty(m, backend.real), np.empty(-(-m // GROUP)), wanted
            state = u[system], change[system], (lower[system], upper[system]), scratch
            constrained_steps(
                self._rows.of(own), columns[own], weights, *state, rule, progress, system
            )

        run_all(serve, np.flatnonzero(chunk.limit).tolist())
        return change, progress.steps
