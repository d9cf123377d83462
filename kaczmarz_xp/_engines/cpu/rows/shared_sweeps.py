"""Cyclic sweeps and SART on x itself, for one system or for a group that shares its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._arrays import Host, Shared
from ...._matrices.base import Matrix
from ...._matrices.panels import panels
from ...._methods.rows.sart import Sart
from ...._problems.base import Measurement
from ...._problems.box import Box
from ...._runtime.jit import frozen, inlined, kernel
from ...._runtime.threads import run_all
from ..matrices import lanes
from ..matrices.dense import KernelMatrix
from ..matrices.lanes import (
    add,
    clip,
    clipped_dot,
    dot,
    limit,
    load,
    look_ahead,
    store,
    times,
    zero,
)
from ..primitives import column_at, row_span, scaled, value_at


@kernel
def cyclic_steps(
    matrix: Any,
    b: Any,
    x: Any,
    box: Any,
    scales: Any,
    rows: Any,
    relaxation: float,
    ceiling: Any,
    n: int,
) -> None:
    """`SweepStepper.iterate` for one-row steps. `ceiling` is empty, or for inequalities (−∞, 0)."""
    inverse_norms, factors, slack_shares = scales
    is_damped, is_bounded = slack_shares.size > 0, box[0].size > 0
    for row in rows:
        image = (
            clipped_dot(x, box, matrix, row) if is_damped and is_bounded else dot(x, matrix, row)
        )
        distance = times(load(b, row), inverse_norms[row]) - times(image, factors[row])
        if is_damped:
            distance = distance - times(load(x, n + row), slack_shares[row])
        step = times(distance, relaxation)
        if is_damped:
            store(x, n + row, load(x, n + row) + times(step, slack_shares[row]))
        step = times(clip(step, ceiling, 0) if ceiling[0].size else step, factors[row])
        if is_damped or not is_bounded:
            add(x, matrix, row, step)
            continue
        start, end = row_span(matrix, row)
        for place in range(np.uint64(start), np.uint64(end)):
            column = column_at(matrix, place)
            move = times(step, np.conj(value_at(matrix, row, place)))
            store(x, column, clip(load(x, column) + move, box, column))


@kernel
def dense_damped_steps(
    matrix: Any, b: Any, z: Any, bounds: Any, scales: Any, rows: Any, relaxation: float, n: int
) -> None:
    """The same on a dense `Damped` matrix whose unknowns share their bounds.

    Such steps are bound by the cache, so one pass over z moves along a row and measures the next.
    """
    inverse_norms, factors, slack_shares = scales
    lower, upper = load(bounds[0], 0), load(bounds[1], 0)
    previous, move = rows[0], zero(z)
    for row in rows:
        image = zero(z)
        for column in range(np.uint64(n)):
            value = load(z, column) + times(move, value_at(matrix, previous, column))
            store(z, column, value)
            image = image + times(limit(value, lower, upper), value_at(matrix, row, column))
        slack = load(z, n + row)
        distance = times(load(b, row), inverse_norms[row]) - times(image, factors[row])
        step = times(distance - times(slack, slack_shares[row]), relaxation)
        store(z, n + row, slack + times(step, slack_shares[row]))
        previous, move = row, times(step, factors[row])
    add(z, matrix, previous, move)


@inlined
def _clip_and_dot(x: Any, box: Any, matrix: Any, row: int) -> Any:
    (start, end), image = row_span(matrix, row), zero(x)
    for place in range(np.uint64(start), np.uint64(end)):
        column = column_at(matrix, place)
        look_ahead(x, matrix, place)
        value = clip(load(x, column), box, column)
        store(x, column, value)
        image = image + times(value, value_at(matrix, row, place))
    return image


@kernel
def sart_steps(
    matrix: Any,
    b: Any,
    x: Any,
    box: Any,
    steps: Any,
    sums: Any,
    blocks: Any,
    order: Any,
    relaxation: float,
) -> None:
    """`Sart.iterate`, except that an entry of x is clipped when next read, which saves a pass.

    The sums of |B| cost little beside the products, so none is kept.
    """
    (all_rows, starts), real, tiny = blocks, sums.dtype.type, np.finfo(sums.dtype).tiny
    for block in order:
        rows, entries = all_rows[starts[block] : starts[block + 1]], 0
        for own, row in enumerate(rows):
            (start, end), total = row_span(matrix, row), real(0)
            for place in range(np.uint64(start), np.uint64(end)):
                size = abs(value_at(matrix, row, place))
                total += size
                sums[column_at(matrix, place)] += size
            image = _clip_and_dot(x, box, matrix, row) if box[0].size else dot(x, matrix, row)
            store(
                steps,
                own,
                times(load(b, row) - image, real(relaxation / total if total > tiny else 0)),
            )
            entries += end - start
        for own, row in enumerate(rows):
            (start, end), step = row_span(matrix, row), load(steps, own)
            for place in range(np.uint64(start), np.uint64(end)):
                column, value = column_at(matrix, place), value_at(matrix, row, place)
                look_ahead(x, matrix, place)
                if sums[column] > tiny:
                    share = scaled(np.conj(value), real(1) / sums[column])
                    store(x, column, load(x, column) + times(step, share))
        for column in range(sums.size if 8 * entries > sums.size else 0):
            sums[column] = 0
        for row in rows[: 0 if 8 * entries > sums.size else rows.size]:
            start, end = row_span(matrix, row)
            for place in range(np.uint64(start), np.uint64(end)):
                sums[column_at(matrix, place)] = 0


def advance_groups(
    matrix: Matrix,
    at: Measurement,
    b: Shared,
    box: Box | None,
    active: Host,
    run: Callable[..., None],
) -> Shared:
    """The new x, from run(matrix of the stack, b, x, box) on each group or lone system.

    Each is scaled by a power of two to entries of x near 1, so that no product leaves the range.
    """
    backend, systems, x = matrix.backend, np.flatnonzero(active), np.array(at.x, order="C")
    size = at.misfit / matrix.frobenius
    scales = np.ldexp(1.0, -np.frexp(np.where(size > 0, size, 1))[1]).clip(
        backend.tiny, 1 / backend.tiny
    )
    sides: Any = box or (np.empty((1, 0), backend.real),) * 2

    def serve_group(members: Host) -> None:
        own_b, own_x, *own_box = (
            lanes.interleave(v, members, scales[members]) for v in (b, x, *sides)
        )
        run(0, own_b, own_x, tuple(own_box))
        lanes.deinterleave(own_x, members, x, 1 / scales[members])

    def serve_each(own: slice) -> None:
        for system in systems[own]:
            scale = backend.real(scales[system])
            own_b, own_x, *own_box = (v[system % len(v)] * scale for v in (b, x, *sides))
            run(system % matrix.stack, own_b, own_x, tuple(own_box))
            x[system] = own_x / scale

    if matrix.stack == 1 and len(systems) >= lanes.FEWEST:
        run_all(serve_group, lanes.groups(systems, backend.itemsize))
    else:
        run_all(serve_each, list(panels(len(systems), len(systems) // 64)))
    return x


def group_passes(matrix: Matrix, systems: int) -> float:
    """The passes of one system that take as long as one of all."""
    if matrix.stack > 1 or systems < lanes.FEWEST:
        return systems
    return -(-systems * matrix.backend.itemsize // lanes.BYTES)


class KernelSart(Sart):
    engine = "numba"
    matrix: KernelMatrix

    def passes_per_sweep(self) -> float:
        return 2 * group_passes(self.matrix, len(self.problem.systems))

    def iterate(self, at: Measurement, blocks: Host, active: Host) -> Shared:
        lone = len(active) == 1 and len(self.matrix.parts) > 1
        if self.is_whole and lone:
            return super().iterate(at, blocks, active)  # Its two products use all threads.

        def run(own: int, b: Shared, x: Shared, box: Any) -> None:
            rows = self.matrix.rows_of(own)
            most = int(np.diff(self.starts).max())
            steps = np.empty(most, x.dtype) if x.ndim == 1 else lanes.empty_group(most, x.dtype)
            sums = np.zeros(self.matrix.shape[1], self.backend.real)
            layout = (frozen(self.rows), frozen(self.starts))
            sart_steps(rows, b, x, box, steps, sums, layout, blocks, self.method.relaxation)

        bounds = self.problem.box
        x = advance_groups(self.matrix, at, self.problem.b, bounds, active, run)
        return bounds.clip(self.backend, x) if bounds else x
