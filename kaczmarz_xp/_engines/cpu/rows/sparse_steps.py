"""`GramStepper.iterate` on sparse rows of cosines. A step costs what it touches.

The cosines come as a product of two CSR matrices: the identity and the Gram matrix itself, or,
where that is too large or saves nothing, conj(N) and Nᵀ for the unit rows N.
"""

from typing import Any

import numpy as np

from ...._runtime.jit import inlined, kernel
from ...kernel_rule import FARTHEST, RESIDUAL, SCHEDULED, KernelRule
from ..primitives import abs2, project, real_dot, row_add
from .chunk_state import ChunkState, is_done
from .ranking import Ranking, build_tree, draw, farthest, set_score

_RECOUNT = 1e-4
"""The running total is summed afresh when it has fallen this far, before cancellation tells."""


@inlined
def _cosine(left: Any, right: Any, mover: int, row: int) -> Any:
    total = left[2].dtype.type(0)
    for outer in range(left[0][mover], left[0][mover + 1]):
        middle = np.int64(left[1][outer])
        for inner in range(right[0][middle], right[0][middle + 1]):
            if np.int64(right[1][inner]) == row:
                total += left[2][outer] * np.conj(right[2][inner])
                break  # There is no second match, and LLVM 15 fails to vectorize the full loop.
    return total


@inlined
def _move(left: Any, right: Any, mover: int, length: Any, u: Any) -> None:
    for outer in range(left[0][mover], left[0][mover + 1]):
        row_add(right, np.int64(left[1][outer]), -length * left[2][outer], u)


@inlined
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
    first_total = peak = total = real_dot(shares, ranking.tree)
    for step in range(progress.limit[system]):
        if rule.sampling == SCHEDULED:
            own = system % len(progress.rows)
            row, partner = progress.rows[own, step], progress.partners[own, step]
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
            peak = total = real_dot(shares, ranking.tree)
        if is_done(progress, system, step, row, total, first_total):
            break
