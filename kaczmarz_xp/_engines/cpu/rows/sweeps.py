"""`SweepStepper` in kernels. A scheduled step costs the entries of its rows."""

from typing import Any

import numpy as np

from ...._arrays import Host, Shared
from ...._matrices.panels import panels
from ...._methods.gmirk import inverse_gammas
from ...._methods.progress import Chunk
from ...._methods.rows.steps import SweepStepper
from ...._methods.stepper import CHUNK_WORK
from ...._problems.base import Measurement
from ...._problems.box import Box
from ...._runtime.jit import frozen, helper, kernel
from ...._runtime.threads import run_all
from ...._settings import Cyclic
from ...kernel_rule import KernelRule
from ..matrices import lanes
from ..matrices.dense import KernelMatrix
from ..matrices.sparse import KernelSparse
from ..primitives import column_at, project, row_add, row_dot, row_span, scaled
from .chunk_state import ChunkState
from .column_steps import constrained_steps
from .draws import KernelDistribution
from .gram import column_step_work
from .scan import GROUP
from .shared_sweeps import advance_groups, cyclic_steps, group_passes


@helper
def _clip_row(matrix: Any, row: int, change: Any, lower: Any, upper: Any) -> None:
    start, end = row_span(matrix, row)
    for place in range(start, end):
        column = column_at(matrix, place)
        change[column] = min(max(change[column].real, lower[column]), upper[column])


@helper
def _cosine(matrix: Any, row: int, partner: int, inverse_norms: Any, spread: Any) -> Any:
    """`spread` is a vector of zeros, and is left so."""
    row_add(matrix, partner, inverse_norms[partner], spread)
    cosine = scaled(row_dot(matrix, row, spread), inverse_norms[row])
    start, end = row_span(matrix, partner)
    for place in range(start, end):
        spread[column_at(matrix, place)] = 0
    return cosine


@helper
def _sweep(
    matrix: Any,
    inverse_norms: Any,
    residual: Any,
    inverse_scale: float,
    rows: Any,
    partners: Any,
    change: Any,
    spread: Any,
    lower: Any,
    upper: Any,
    one_sided: bool,
    rule: KernelRule,
) -> None:
    for step in range(rows.size):
        row, partner = rows[step], partners[step]
        to_row = (residual[row] * inverse_scale + row_dot(matrix, row, change)) * inverse_norms[row]
        along_row, along_partner = rule.relaxation * to_row, 0.0 * to_row
        if partner != row:
            to_partner = residual[partner] * inverse_scale + row_dot(matrix, partner, change)
            to_partner *= inverse_norms[partner]
            cosine = _cosine(matrix, row, partner, inverse_norms, spread)
            along_row, along_partner = project(
                to_row, to_partner, cosine, True, rule.relaxation, rule.parallel
            )
        if one_sided and (along_row.real < 0 or along_partner.real < 0):
            along_row = rule.relaxation * to_row if to_row.real > 0 else 0.0 * to_row
            along_partner = 0.0 * to_row
        row_add(matrix, row, -along_row * inverse_norms[row], change)
        if along_partner != 0:
            row_add(matrix, partner, -along_partner * inverse_norms[partner], change)
            if lower.size:
                _clip_row(matrix, partner, change, lower, upper)
        if lower.size:
            _clip_row(matrix, row, change, lower, upper)


@kernel
def sweep_each(
    matrices: Any,
    inverse_norms: Any,
    state: Any,
    chunk: Any,
    box: Any,
    one_sided: bool,
    rule: KernelRule,
    first: int,
    last: int,
) -> None:
    (residuals, scales, changes, spread), (limit, rows, partners) = state, chunk
    for system in range(first, last):
        own, drawn = system % len(inverse_norms), system % len(rows)
        _sweep(
            matrices[own],
            inverse_norms[own],
            residuals[system],
            1 / np.float64(scales[system, 0]),
            rows[drawn, : limit[system]],
            partners[drawn, : limit[system]],
            changes[system],
            spread,
            box[0][system],
            box[1][system],
            one_sided,
            rule,
        )


def _sides(box: Box | None, systems: int, dtype: Any) -> tuple[Shared, ...]:
    return tuple(box or np.empty((2, systems, 0), dtype))


class KernelSweeps(SweepStepper):
    engine = "numba"
    distribution = KernelDistribution
    matrix: KernelMatrix

    def chunk(self, taken: int) -> int:
        m, systems = self.matrix.shape[0], len(self.keys)
        passes = (
            group_passes(self.matrix, systems) if isinstance(self.rule.method, Cyclic) else systems
        )
        allowed = int(CHUNK_WORK / (4 * self.matrix.entries / m + 40) / passes)
        # A measurement reads all of A, so a chunk is not cut so short that this would dominate.
        least = 2 * m if passes < systems else min(max(m, self.matrix.entries // 2), 1024)
        return min(self.steps_to_next_check(taken), max(allowed, least))

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        """Right-hand sides that meet the same rows travel together."""
        matrix, limits = self.matrix, chunk.limit[chunk.limit > 0]
        in_step = len(chunk.rows) == 1 == matrix.stack and limits.min() == limits.max()
        if not in_step or len(limits) < lanes.FEWEST:
            return super().take_steps(at, chunk)
        b = matrix.matvec(at.x) - at.residual if at.b is None else at.b
        ceiling = lanes.empty_group(2, self.backend.real)
        ceiling[0] = -np.inf
        ceilings = ceiling[: int(self.one_sided)], ceiling[1 : 1 + self.one_sided]

        def run(own: int, rows: Any, *vectors: Any) -> None:
            steps = matrix.inverse_norms[0], chunk.rows[0], self.rule.relaxation
            cyclic_steps(rows, *vectors, *steps, ceilings)

        return advance_groups(matrix, at, b, self.box, chunk.limit, run), chunk.limit, None

    def iterate(
        self, residual: Shared, scale: Shared, box: Box | None, chunk: Chunk
    ) -> tuple[Shared, Host]:
        backend, matrix, rule, count = self.backend, self.matrix, KernelRule.of(self), len(residual)
        change, sides = backend.zeros(count, matrix.shape[1]), _sides(box, count, backend.real)
        vectors = np.ascontiguousarray(residual), np.ascontiguousarray(scale), change
        drawn = (
            chunk.limit,
            frozen(chunk.rows, chunk.rows.dtype),
            frozen(chunk.partners, chunk.rows.dtype),
        )

        def serve(own: slice) -> None:
            state = *vectors, backend.zeros(matrix.shape[1])
            sweep_each(
                matrix.all_rows(),
                matrix.inverse_norms,
                state,
                drawn,
                sides,
                self.one_sided,
                rule,
                own.start,
                own.stop,
            )

        run_all(serve, list(panels(count, count // 64)))
        return change, chunk.limit


class GreedySweeps(SweepStepper):
    """With a greedy choice, on a sparse matrix."""

    engine = "numba"
    matrix: KernelSparse

    def chunk(self, taken: int) -> int:
        allowed = CHUNK_WORK / (2 * column_step_work(self.matrix)) / len(self.keys)
        return min(max(self.patience, taken // 4), max(16, int(allowed)))

    def iterate(
        self, residual: Shared, scale: Shared, box: Box | None, chunk: Chunk
    ) -> tuple[Shared, Host]:
        backend, matrix, (m, n), count = self.backend, self.matrix, self.matrix.shape, len(residual)
        u = np.ascontiguousarray(residual * matrix.inverse_norms / scale)
        change, (lower, upper) = backend.zeros(count, n), _sides(box, count, backend.real)
        weights = (
            matrix.inverse_norms[0],
            matrix.shares[0],
            inverse_gammas(matrix, self.rule.tightened)[0],
        )
        rule = KernelRule.of(self)
        progress = ChunkState.of(self, chunk)
        columns = matrix.unit_columns

        def serve(system: int) -> None:
            scratch = np.empty(m, backend.real), np.empty(-(-m // GROUP)), backend.zeros(n)
            state = (
                u[system],
                change[system],
                (lower[system], upper[system]),
                self.one_sided,
                scratch,
            )
            constrained_steps(matrix.rows_of(0), columns, weights, *state, rule, progress, system)

        run_all(serve, np.flatnonzero(chunk.limit).tolist())
        return change, progress.steps
