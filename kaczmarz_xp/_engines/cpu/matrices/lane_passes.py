"""Products and fused passes for many right-hand sides of one sparse matrix, a group at a time."""

from typing import Any

import numpy as np

from ...._arrays import Shared
from ...._matrices.panels import panels
from ...._runtime.jit import frozen, kernel
from ...._runtime.threads import run_all
from .lanes import (
    add,
    as_real,
    deinterleave,
    dot,
    empty_group,
    groups,
    interleave,
    load,
    store,
    times,
    zero,
)

_LONG_ROW = 64
"""Shorter rows lose more by being read out of order than they can gain."""
_STRIP = 12
"""Rows are sorted by their last column within strips of this many √m, of like first columns."""
_LEAST_JOBS = 2
"""Fewer groups than this are split by rows too. The count is fixed, so that sums round alike."""


def neighbouring_order(starts: Shared, columns: Shared) -> Shared:
    """An order of the rows in which a pass finds more of a group in cache.

    Long rows that begin and end near the same columns, as rays and bands do, share many between.
    """
    m = len(starts) - 1
    if len(columns) < _LONG_ROW * m:
        return np.arange(m)
    first, last = (
        columns.take(ends.astype(np.int64), mode="clip") for ends in (starts[:-1], starts[1:] - 1)
    )
    order = np.argsort(first, kind="stable")
    return order[np.lexsort((last[order], np.arange(m) // int(_STRIP * m**0.5)))]


@kernel
def group_pass(matrix: Any, weights: Any, u: Any, move: Any, direction: Any, rows: Any) -> None:
    """u −= W·A·move and then direction += (WA)ᴴu, leaving out what has an empty vector."""
    for row in rows:
        value = load(u, row) if u.size else zero(u)
        if move.size:
            value = value - times(dot(move, matrix, row), weights[row])
        if move.size and u.size:
            store(u, row, value)
        if direction.size:
            add(direction, matrix, row, times(value, weights[row]))


def pass_in_groups(
    matrix: Any,
    order: Shared,
    weights: Shared,
    u: Shared | None,
    move: Shared | None,
    n: int | None,
    parts: int,
) -> tuple[Shared, Shared]:
    """`group_pass` on (systems, length) arrays: the new u, and with `n` the direction.

    None stands for zeros. The rows are split into up to `parts` where there are few groups.
    """
    given: Shared = u if move is None else move
    m, count, dtype = len(weights), len(given), given.dtype
    every_group = groups(np.arange(count), dtype.itemsize)
    spans = list(panels(m, -(-m // min(parts, -(-_LEAST_JOBS // len(every_group))))))
    new_u = u if move is None else np.empty((count, m), dtype)
    directions = np.empty((len(spans), count, n or 0), dtype)
    nothing = as_real(empty_group(0, dtype))

    def serve(job: tuple[Shared, int]) -> None:
        members, span = job[0], spans[job[1]]
        own_u = as_real(empty_group(m, dtype)) if u is None else interleave(u, members)
        own_move = nothing if move is None else interleave(move, members)
        direction = as_real(empty_group(n, dtype)) if n else nothing
        rows = order[(order >= span.start) & (order < span.stop)]
        group_pass(matrix, frozen(weights), own_u, own_move, direction, rows)
        if move is not None:
            deinterleave(own_u, members, new_u, part=span)
        if n:
            deinterleave(direction, members, directions[job[1]])

    run_all(serve, [(members, span) for members in every_group for span in range(len(spans))])
    return new_u, directions[0] if len(spans) == 1 else directions.sum(axis=0)
