"""Greedy steps on sparse A that update the distances through the columns a step touches.

That costs the entries of those columns and a scan of the m distances, and needs only Aᵀ.
"""

from typing import Any

import numpy as np

from ...._runtime.jit import helper, kernel
from ...kernel_rule import KernelRule
from ..primitives import abs2, larger, prefetch, project, row_add, scaled
from .chunk_state import ChunkState, is_done
from .scan import choose, survey, take_step

_AHEAD = 2
"""Columns lie far apart in memory, so each is asked for this many columns before its use."""
_LINE = 64


@helper
def _prefetch_column(columns: Any, column: Any) -> None:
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
        _prefetch_column(columns, places[min(place + _AHEAD, end - 1)])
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


@helper
def _survey_violations(u: Any, shares: Any, scores: Any) -> tuple[Any, Any]:
    largest = total = nothing = shares.dtype.type(0)
    for row in range(u.size):
        score = scores[row] = abs2(larger(u[row], nothing))
        largest = larger(largest, score)
        total += shares[row] * score
    return largest, total


@helper
def _move(matrix: Any, columns: Any, row: int, wanted: Any, change: Any, box: Any, u: Any) -> None:
    """Take the wanted moves in this row's columns, as far as the box allows, and clear them."""
    starts, places, _ = matrix
    end = np.int64(starts[row + 1])
    for place in range(np.int64(starts[row]), end):
        ahead = places[min(place + _AHEAD, end - 1)]
        if wanted[ahead] != 0:
            _prefetch_column(columns, ahead)
        column = np.int64(places[place])
        move, wanted[column] = wanted[column], 0
        if box[0].size:
            move = min(max(move, box[0][column] - change[column]), box[1][column] - change[column])
        if move != 0:
            change[column] += move
            row_add(columns, column, move, u)


@kernel
def constrained_steps(
    matrix: Any,
    columns: Any,
    weights: Any,
    u: Any,
    change: Any,
    box: Any,
    one_sided: bool,
    scratch: Any,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> None:
    """`SweepStepper.iterate` for a greedy choice, on one real system."""
    (inverse_norms, shares, gammas), (scores, sums, wanted) = weights, scratch
    starts, places, values = matrix
    for step in range(progress.limit[system]):
        largest, total = (
            _survey_violations(u, shares, scores) if one_sided else survey(u, shares, scores)
        )
        if step and not total > progress.reduction[system] * progress.reduction[system]:
            break
        row, partner = choose(
            scores, shares, sums, largest, total, gammas, rule, progress, system, step
        )
        cosine = 0.0
        if partner != row:
            row_add(matrix, partner, inverse_norms[partner], wanted)
            for place in range(starts[row], starts[row + 1]):
                cosine += values[place] * inverse_norms[row] * wanted[places[place]]
        along_row, along_partner = project(
            u[row], u[partner], cosine, row != partner, rule.relaxation, rule.parallel
        )
        if one_sided and (along_row < 0 or along_partner < 0):
            along_row, along_partner = rule.relaxation * max(u[row], 0.0), 0.0
        for place in range(starts[partner], starts[partner + 1]):
            wanted[places[place]] *= -along_partner
        row_add(matrix, row, -along_row * inverse_norms[row], wanted)
        _move(matrix, columns, row, wanted, change, box, u)
        _move(matrix, columns, partner, wanted, change, box, u)
        progress.previous[system], progress.steps[system] = row, step + 1


@kernel
def transpose_unit_rows(matrix: Any, inverse_norms: Any, adjoint: Any) -> None:
    """Fill in the CSR form of the adjoint of the unit rows. Its starts must be zero."""
    (starts, columns, values), (own_starts, own_rows, own_values) = matrix, adjoint
    for column in columns:
        own_starts[column] += 1
    for column in range(1, own_starts.size):
        own_starts[column] += own_starts[column - 1]
    for row in range(inverse_norms.size - 1, -1, -1):
        for place in range(starts[row], starts[row + 1]):
            own_starts[columns[place]] -= 1
            slot = own_starts[columns[place]]
            own_rows[slot] = row
            own_values[slot] = scaled(np.conj(values[place]), inverse_norms[row])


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
