"""`SweepStepper` in kernels, for scheduled rows. A step costs the entries of its rows."""

from typing import Any

import numpy as np

from ...._arrays import Host, Shared, cached_property
from ...._matrices.panels import panels
from ...._methods.progress import Chunk
from ...._methods.rows.steps import SweepStepper
from ...._methods.stepper import CHUNK_WORK
from ...._problems.base import Measurement
from ...._problems.box import Box
from ...._runtime.jit import frozen, helper, inlined, kernel
from ...._runtime.threads import run_all
from ...._settings import Cyclic
from ...kernel_rule import KernelRule
from ..matrices import lanes
from ..matrices.lanes import clipped_dot
from ..primitives import column_at, project, row_add, row_dot, row_span, scaled, within
from .draws import KernelDistribution
from .kernel_rows import KernelRows, sides_of
from .shared_sweeps import advance_groups, cyclic_steps, dense_damped_steps, group_passes


@helper
def _clip_row(matrix: Any, row: int, change: Any, box: Any) -> None:
    start, end = row_span(matrix, row)
    for place in range(start, end):
        column = column_at(matrix, place)
        change[column] = within(change[column], box[0][column], box[1][column])


@helper
def _cosine(matrix: Any, row: int, partner: int, factors: Any, spread: Any) -> Any:
    """`spread` is a vector of zeros, and is left so."""
    row_add(matrix, partner, factors[partner], spread)
    cosine = scaled(row_dot(matrix, row, spread), factors[row])
    start, end = row_span(matrix, partner)
    for place in range(start, end):
        spread[column_at(matrix, place)] = 0
    return cosine


@inlined
def _gain(matrix: Any, row: int, factors: Any, slack_shares: Any, change: Any, box: Any) -> Any:
    """What the change has added to the distance from this row."""
    if slack_shares.size and box[0].size:
        gain = clipped_dot(change, box, matrix, row) * factors[row]
    else:
        gain = row_dot(matrix, row, change) * factors[row]
    if slack_shares.size:
        gain += slack_shares[row] * change[change.size - slack_shares.size + row]
    return gain


@inlined
def _move(matrix: Any, row: int, along: Any, factors: Any, slack_shares: Any, change: Any) -> None:
    row_add(matrix, row, -along * factors[row], change)
    if slack_shares.size:
        change[change.size - slack_shares.size + row] -= along * slack_shares[row]


@helper
def _sweep(
    matrix: Any,
    scales: Any,
    residual: Any,
    inverse_scale: float,
    rows: Any,
    partners: Any,
    change: Any,
    spread: Any,
    box: Any,
    rule: KernelRule,
) -> None:
    inverse_norms, factors, slack_shares = scales
    clips_change = box[0].size > 0 and not slack_shares.size
    for step in range(rows.size):
        row, partner = rows[step], partners[step]
        to_row = residual[row] * inverse_scale * inverse_norms[row]
        to_row += _gain(matrix, row, factors, slack_shares, change, box)
        along_row, along_partner = rule.relaxation * to_row, 0.0 * to_row
        if partner != row:
            to_partner = residual[partner] * inverse_scale * inverse_norms[partner]
            to_partner += _gain(matrix, partner, factors, slack_shares, change, box)
            cosine = _cosine(matrix, row, partner, factors, spread)
            along_row, along_partner = project(
                to_row, to_partner, cosine, True, rule.relaxation, rule.parallel
            )
        if rule.one_sided and (along_row.real < 0 or along_partner.real < 0):
            along_row = rule.relaxation * to_row if to_row.real > 0 else 0.0 * to_row
            along_partner = 0.0 * to_row
        _move(matrix, row, along_row, factors, slack_shares, change)
        if along_partner != 0:
            _move(matrix, partner, along_partner, factors, slack_shares, change)
            if clips_change:
                _clip_row(matrix, partner, change, box)
        if clips_change:
            _clip_row(matrix, row, change, box)


@kernel
def sweep_each(
    matrices: Any,
    scales: Any,
    state: Any,
    chunk: Any,
    box: Any,
    rule: KernelRule,
    first: int,
    last: int,
) -> None:
    (residuals, sizes, changes, spread), (limit, rows, partners) = state, chunk
    for system in range(first, last):
        own, drawn = system % len(scales[0]), system % len(rows)
        _sweep(
            matrices[system % len(matrices)],
            (scales[0][own], scales[1][own], scales[2][own]),
            residuals[system],
            1 / np.float64(sizes[system, 0]),
            rows[drawn, : limit[system]],
            partners[drawn, : limit[system]],
            changes[system],
            spread,
            (box[0][system], box[1][system]),
            rule,
        )


def _is_uniform(box: Box | None) -> bool:
    return box is not None and box.lower.shape[1] == box.upper.shape[1] == 1


class KernelSweeps(SweepStepper):
    engine = "numba"
    distribution = KernelDistribution
    budget = 0
    """Bytes for a copy of the rows."""

    @cached_property
    def _rows(self) -> KernelRows:
        return KernelRows(self.matrix, self.budget)

    def chunk(self, taken: int) -> int:
        matrix, m, systems = self.matrix, self.matrix.shape[0], len(self.keys)
        passes = group_passes(matrix, systems) if isinstance(self.rule.method, Cyclic) else systems
        entry_work = 4 if self._rows.is_sparse else 1  # Dense rows are taken a vector at a time.
        allowed = int(CHUNK_WORK / (entry_work * matrix.entries / m + 40) / passes)
        # A measurement reads all of A, so a chunk is not cut so short that this would dominate.
        least = 4 * m if passes < systems else min(max(m, matrix.entries // 2), 1024)
        return min(self.steps_to_next_check(taken), max(allowed, least))

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        """Right-hand sides that meet the same rows travel together."""
        matrix, limits = self.matrix, chunk.limit[chunk.limit > 0]
        in_step = len(chunk.rows) == 1 == matrix.stack and limits.min() == limits.max()
        is_fused = self.is_damped and not self._rows.is_sparse and _is_uniform(self.box)
        # Alone, steps on the change of x keep more digits. From zero that is x itself.
        is_first = is_fused and chunk.rows is chunk.partners and not self.taken.any()
        if not in_step or (len(limits) < lanes.FEWEST and not is_first):
            return super().take_steps(at, chunk)
        b = matrix.matvec(at.x) - at.residual if at.b is None else at.b
        ceiling = lanes.empty_group(2, self.backend.real)
        ceiling[0] = -np.inf
        ceilings = ceiling[: int(self.one_sided)], ceiling[1 : 1 + self.one_sided]
        rows, scales = self._rows.of(0), tuple(part[0] for part in self._rows.scales)

        def run(own: int, b: Shared, x: Shared, box: Any) -> None:
            steps = scales, chunk.rows[0], self.backend.real(self.rule.relaxation)
            if is_fused:
                dense_damped_steps(rows, b, x, box, *steps, self.unknowns)
            else:
                cyclic_steps(rows, b, x, box, *steps, ceilings, self.unknowns)

        x = advance_groups(matrix, at, b, self.box, chunk.limit, run)
        return x if self.is_damped else self.clipped(x, self.box), chunk.limit, None

    def iterate(
        self, residual: Shared, scale: Shared, box: Box | None, chunk: Chunk, change: Shared
    ) -> tuple[Shared, Host]:
        backend, rule, count = self.backend, KernelRule.of(self), len(residual)
        change, sides = np.ascontiguousarray(change), sides_of(box, count, backend.real)
        vectors = np.ascontiguousarray(residual), np.ascontiguousarray(scale), change
        dtype = chunk.rows.dtype
        drawn = chunk.limit, frozen(chunk.rows, dtype), frozen(chunk.partners, dtype)
        matrices, scales = self._rows.all(), self._rows.scales

        def serve(own: slice) -> None:
            state = *vectors, backend.zeros(self.unknowns)
            sweep_each(matrices, scales, state, drawn, sides, rule, own.start, own.stop)

        run_all(serve, list(panels(count, count // 64)))
        return change, chunk.limit
