"""`GramStepper.iterate` on sparse rows of cosines. A step costs what it touches.

The cosines come as a product of two CSR matrices: the identity and the Gram matrix itself, or,
where that is too large or saves nothing, conj(N) and Nᵀ for the unit rows N.
"""

from typing import Any

import numpy as np

from ..._jit import helper, kernel
from ..kernel_rule import FARTHEST, RESIDUAL, SCHEDULED, KernelRule
from .chunk_state import ChunkState
from .primitives import abs2, project, row_add, scaled
from .ranking import Ranking, build_tree, draw, farthest, set_score

_RECOUNT = 1e-4
"""The running total is summed afresh when it has fallen this far, before cancellation tells."""


@helper
def _cosine(left: Any, right: Any, mover: int, row: int) -> Any:
    total = left[2].dtype.type(0)
    for outer in range(left[0][mover], left[0][mover + 1]):
        middle = np.int64(left[1][outer])
        for inner in range(right[0][middle], right[0][middle + 1]):
            if np.int64(right[1][inner]) == row:
                total += left[2][outer] * np.conj(right[2][inner])
                break  # There is no second match, and LLVM 15 fails to vectorize the full loop.
    return total


@helper
def _move(left: Any, right: Any, mover: int, length: Any, u: Any) -> None:
    for outer in range(left[0][mover], left[0][mover + 1]):
        row_add(right, np.int64(left[1][outer]), -length * left[2][outer], u)


@helper
def _rescore(left: Any, right: Any, mover: int, u: Any, shares: Any, ranking: Ranking) -> float:
    """Bring the ranking up to date with the rows that a move touched; give the change in total."""
    change = 0.0
    for outer in range(left[0][mover], left[0][mover + 1]):
        middle = np.int64(left[1][outer])
        for inner in range(right[0][middle], right[0][middle + 1]):
            row = np.int64(right[1][inner])
            score = np.float64(abs2(u[row]))
            if score != ranking.tree[row]:
                change += shares[row] * (score - ranking.tree[row])
                set_score(ranking, row, score)
    return change


@helper
def _total(shares: Any, scores: Any) -> float:
    total = 0.0
    for row in range(shares.size):
        total += shares[row] * scores[row]
    return total


@kernel
def sparse_steps(
    left: Any,
    right: Any,
    shares: Any,
    gammas: Any,
    u: Any,
    moves: Any,
    ranking: Ranking,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> None:
    """Advance one system. The cosines are left · conj(right)."""
    largest_share = 0.0
    for row in range(u.size):
        ranking.tree[row] = abs2(u[row])
        largest_share = max(largest_share, shares[row])
    build_tree(ranking)
    first_total = peak = total = _total(shares, ranking.tree)
    enough = first_total * progress.reduction[system] * progress.reduction[system]
    for step in range(progress.limit[system]):
        if rule.sampling == SCHEDULED:
            row, partner = progress.rows[system, step], progress.partners[system, step]
        else:
            row, position, largest = -1, progress.taken[system] + step, ranking.tree[-1]
            mean = total * gammas[min(position, 2)]
            threshold = min(rule.theta * largest + (1 - rule.theta) * mean, largest)
            if rule.sampling != FARTHEST and 0 < threshold < np.inf:
                by_residual, key = rule.sampling == RESIDUAL, progress.keys[system]
                row = draw(ranking, shares, largest_share, threshold, by_residual, key, position)
            if row < 0:
                row = farthest(ranking)
            previous = progress.previous[system]
            partner = previous if rule.inertial and previous >= 0 else row

        cosine = _cosine(left, right, partner, row)
        along_row, along_partner = project(
            u[row], u[partner], cosine, row != partner, rule.relaxation, rule.parallel
        )
        _move(left, right, row, along_row, u)
        # A partner at right angles to the row is off only by rounding, and is left alone.
        if cosine != 0 or not rule.inertial or step == 0:
            _move(left, right, partner, along_partner, u)
            total += _rescore(left, right, partner, u, shares, ranking)
            moves[partner] += along_partner
        total += _rescore(left, right, row, u, shares, ranking)
        moves[row] += along_row

        peak = max(peak, total)
        if total < _RECOUNT * peak:
            peak = total = _total(shares, ranking.tree)
        progress.previous[system], progress.steps[system] = row, step + 1
        if progress.trace.shape[1]:
            progress.trace[system, step] = np.sqrt(total / first_total)
        if not total > enough:
            break


@kernel
def factor_cosines(matrix: Any, inverse_norms: Any, left_values: Any, right: Any) -> None:
    """Fill in the values of conj(N), and all of its transpose, whose starts must be zero."""
    starts, columns, values = matrix
    right_starts, right_rows, right_values = right
    for column in columns:
        right_starts[column] += 1
    for column in range(1, right_starts.size):
        right_starts[column] += right_starts[column - 1]
    for row in range(inverse_norms.size - 1, -1, -1):
        for place in range(starts[row], starts[row + 1]):
            left_values[place] = scaled(np.conj(values[place]), inverse_norms[row])
            right_starts[columns[place]] -= 1
            slot = right_starts[columns[place]]
            right_rows[slot], right_values[slot] = row, left_values[place]
