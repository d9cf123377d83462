"""`GramStepper.iterate` on dense rows of cosines. A step costs two vectorized passes over u."""

from typing import Any

import numpy as np

from ..._jit import helper, inlined, kernel
from ..kernel_rule import FARTHEST, RESIDUAL, SCHEDULED, KernelRule
from .chunk_state import ChunkState
from .primitives import abs2, larger, project, uniform

GROUP = 64
"""Rows whose weights are summed together, so that a draw scans one group and not all rows."""


@helper
def _survey(u: Any, shares: Any, scores: Any) -> tuple[Any, Any]:
    largest = total = shares.dtype.type(0)
    for row in range(u.size):
        score = abs2(u[row])
        scores[row] = score
        largest = larger(largest, score)
        total += shares[row] * score
    return largest, total


@helper
def _update(
    u: Any,
    along_row: Any,
    by_row: Any,
    along_partner: Any,
    by_partner: Any,
    shares: Any,
    scores: Any,
) -> tuple[Any, Any]:
    largest = total = shares.dtype.type(0)
    for row in range(u.size):
        distance = u[row] - along_row * by_row[row] - along_partner * by_partner[row]
        u[row] = distance
        score = abs2(distance)
        scores[row] = score
        largest = larger(largest, score)
        total += shares[row] * score
    return largest, total


@inlined
def _weight(score: Any, share: Any, threshold: Any, by_residual: bool) -> Any:
    weight = score * share if by_residual else type(score)(1)
    return weight if score >= threshold else type(score)(0)


@helper
def _draw(
    scores: Any, shares: Any, sums: Any, threshold: Any, by_residual: bool, number: float
) -> int:
    """The row at `number` of the cumulative weights over the set, or −1 if they vanish."""
    total = 0.0
    for group in range(sums.size):
        own_scores = scores[group * GROUP : (group + 1) * GROUP]
        own_shares = shares[group * GROUP : (group + 1) * GROUP]
        weight = scores.dtype.type(0)
        for place in range(own_scores.size):
            weight += _weight(own_scores[place], own_shares[place], threshold, by_residual)
        total += weight
        sums[group] = total
    point, group, chosen = number * total, 0, -1
    while group < sums.size - 1 and sums[group] <= point:
        group += 1
    reached = sums[group - 1] if group else 0.0
    for row in range(group * GROUP, min((group + 1) * GROUP, scores.size)):
        weight = _weight(scores[row], shares[row], threshold, by_residual)
        if weight > 0:
            chosen = row
            reached += weight
            if reached > point:
                break
    return chosen


@helper
def _first_at(scores: Any, largest: Any) -> int:
    for row in range(scores.size):
        if scores[row] >= largest:
            return row
    return 0


@kernel
def dense_steps(
    tables: Any,
    slots: Any,
    all_shares: Any,
    all_gammas: Any,
    distances: Any,
    all_moves: Any,
    scores: Any,
    sums: Any,
    rule: KernelRule,
    progress: ChunkState,
    first: int,
    last: int,
) -> tuple[int, int, int]:
    """Advance systems first to last. `slots` says where each row of cosines lies in its table.

    Gives (last, 0, 0), or (system, row, partner) on meeting a row with a negative slot. Called
    again from that system, it goes on where it stopped.
    """
    for system in range(first, last):
        if progress.steps[system] >= progress.limit[system]:
            continue
        table = tables[(system - first) % len(tables)]
        shares, gammas = all_shares[system % len(all_shares)], all_gammas[system % len(all_gammas)]
        u, moves = distances[system], all_moves[system]
        largest, total = _survey(u, shares, scores)
        if progress.steps[system] == 0:
            progress.first_total[system] = total
        enough = (
            progress.first_total[system] * progress.reduction[system] * progress.reduction[system]
        )
        for step in range(progress.steps[system], progress.limit[system]):
            if rule.sampling == SCHEDULED:
                row, partner = progress.rows[system, step], progress.partners[system, step]
            else:
                row, position = -1, progress.taken[system] + step
                if rule.sampling != FARTHEST:
                    mean = total * gammas[min(position, 2)]
                    threshold = scores.dtype.type(rule.theta * largest + (1 - rule.theta) * mean)
                    if threshold > 0:
                        number = uniform(progress.keys[system], position)
                        threshold = min(threshold, largest)
                        row = _draw(
                            scores, shares, sums, threshold, rule.sampling == RESIDUAL, number
                        )
                if row < 0:
                    row = _first_at(scores, largest)
                previous = progress.previous[system]
                partner = previous if rule.inertial and previous >= 0 else row
            if slots[row] < 0 or slots[partner] < 0:
                return system, row, partner

            by_row, by_partner = table[slots[row]], table[slots[partner]]
            along = project(
                u[row], u[partner], by_partner[row], row != partner, rule.relaxation, rule.parallel
            )
            along_row, along_partner = u.dtype.type(along[0]), u.dtype.type(along[1])
            largest, total = _update(
                u, along_row, by_row, along_partner, by_partner, shares, scores
            )
            moves[row] += along_row
            moves[partner] += along_partner
            progress.previous[system], progress.steps[system] = row, step + 1
            if progress.trace.shape[1]:
                progress.trace[system, step] = np.sqrt(total / progress.first_total[system])
            if not total > enough:
                break
    return last, 0, 0
