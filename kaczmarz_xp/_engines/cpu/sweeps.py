"""`SweepStepper.iterate` for scheduled rows. A step costs the entries of its rows."""

from typing import Any

import numpy as np

from ..._arrays import Host, Shared
from ..._jit import frozen, helper, kernel
from ..._matrices.panels import panels
from ..._methods.rows import Chunk, SweepStepper
from ..._methods.stepper import CHUNK_WORK
from ..._problems.box import Box
from ..._threads import run_all
from ..kernel_rule import KernelRule
from .matrices import KernelMatrix
from .primitives import column_at, project, row_add, row_dot, row_span, scaled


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


@kernel
def sweep(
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


class KernelSweeps(SweepStepper):
    engine = "numba"
    matrix: KernelMatrix

    def chunk(self, taken: int) -> int:
        # A well-conditioned system needs some 40n steps. Later checks waste a quarter at most.
        m, n = self.matrix.shape
        wanted = max(taken // 4, min(m, 8 * n), 256) if taken else max(40 * min(m, n), 256)
        allowed = int(CHUNK_WORK / (4 * self.matrix.entries / m + 40) / len(self.keys))
        return min(wanted, max(allowed, min(m, 1024)))

    def iterate(
        self, residual: Shared, scale: Shared, box: Box | None, chunk: Chunk
    ) -> tuple[Shared, Host]:
        backend, matrix, rule = self.backend, self.matrix, KernelRule.of(self)
        change = backend.zeros(len(residual), matrix.shape[1])
        residual = np.ascontiguousarray(residual)
        lower, upper = box or (np.empty((len(residual), 0), backend.real),) * 2

        def serve(systems: slice) -> None:
            spread = backend.zeros(matrix.shape[1])
            for system in range(systems.start, systems.stop):
                own, count = system % matrix.stack, chunk.limit[system]
                sweep(
                    matrix.rows_of(own),
                    matrix.inverse_norms[own],
                    residual[system],
                    1 / float(scale[system, 0]),
                    frozen(chunk.rows[system, :count]),
                    frozen(chunk.partners[system, :count]),
                    change[system],
                    spread,
                    lower[system],
                    upper[system],
                    self.one_sided,
                    rule,
                )

        run_all(serve, list(panels(len(residual), len(residual) // 64)))
        return change, chunk.limit
