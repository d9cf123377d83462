"""Greedy steps on sparse A that update the distances through the columns a step touches.

That costs the entries of those columns and a scan of the m distances, and needs only Aᵀ.
"""

from typing import Any

import numpy as np

from ...._runtime.jit import helper, kernel
from ...kernel_rule import KernelRule
from ..primitives import column_at, prefetch, row_add, row_span, scaled, value_at
from .chunk_state import ChunkState, is_done
from .scan import choose, survey, take_step

AHEAD = 2
"""Columns lie far apart in memory, so each is asked for this many columns before its use."""
_LINE = 64


@helper
def prefetch_column(columns: Any, column: Any) -> None:
    starts, rows, values = columns
    for place in range(starts[column], starts[column + 1], _LINE // rows.itemsize):
        prefetch(rows, place)
    for place in range(starts[column], starts[column + 1], _LINE // values.itemsize):
        prefetch(values, place)


@helper
def _fill_cosines(matrix: Any, columns: Any, row: int, inverse_norm: Any, cosines: Any) -> None:
    """`Matrix.cosine_rows` for one row."""
    starts, places, values = matrix
    for other in range(cosines.size):
        cosines[other] = 0
    end = np.int64(starts[row + 1])
    for place in range(np.int64(starts[row]), end):
        prefetch_column(columns, places[min(place + AHEAD, end - 1)])
        row_add(
            columns, np.int64(places[place]), scaled(np.conj(values[place]), inverse_norm), cosines
        )


@kernel
def column_steps(
    matrix: Any,
    columns: Any,
    weights: Any,
    u: Any,
    moves: Any,
    scratch: Any,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> None:
    """`GramStepper.iterate` for one system. `columns` is the adjoint of the unit rows."""
    (inverse_norms, shares, gammas), (scores, sums, by_row, by_partner) = weights, scratch
    largest, total = survey(u, shares, scores)
    first_total, held = total, -1
    for step in range(progress.limit[system]):
        row, partner = choose(
            scores, shares, sums, largest, total, gammas, rule, progress, system, step
        )
        if partner != row and partner != held:
            _fill_cosines(matrix, columns, partner, inverse_norms[partner], by_partner)
        _fill_cosines(matrix, columns, row, inverse_norms[row], by_row)
        pair, cosines = (row, partner), (by_row, by_partner)
        largest, total = take_step(u, moves, pair, cosines, shares, scores, rule)
        by_row, by_partner, held = by_partner, by_row, row
        if is_done(progress, system, step, row, total, first_total):
            break


@kernel
def transpose_rows(matrix: Any, factors: Any, adjoint: Any) -> None:
    """Fill in the CSR form of the adjoint of the rows times `factors`. Its starts must be zero."""
    starts, rows, values = adjoint
    for row in range(factors.size):
        first, end = row_span(matrix, row)
        for place in range(first, end):
            starts[column_at(matrix, place)] += 1
    for column in range(1, starts.size):
        starts[column] += starts[column - 1]
    for row in range(factors.size - 1, -1, -1):
        first, end = row_span(matrix, row)
        for place in range(first, end):
            column = column_at(matrix, place)
            starts[column] -= 1
            rows[starts[column]] = row
            values[starts[column]] = scaled(np.conj(value_at(matrix, row, place)), factors[row])


@kernel
def add_cosines(columns: Any, table: Any) -> None:
    """`Matrix.cosines` as a sum over the columns, whose rows must ascend."""
    starts, rows, values = columns
    for column in range(starts.size - 1):
        first = np.uint64(starts[column])
        for left in range(first, np.uint64(starts[column + 1])):
            line, factor = table[rows[left]], values[left]
            for right in range(first, left + np.uint64(1)):
                line[rows[right]] += factor * np.conj(values[right])
    for row in range(len(table)):
        for other in range(row):
            table[other, row] = np.conj(table[row, other])
