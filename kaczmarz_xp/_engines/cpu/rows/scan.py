"""Max, threshold and draw by plain passes over all m scores, which vectorize."""

from typing import Any

from ...._runtime.jit import helper, inlined
from ...kernel_rule import FARTHEST, RESIDUAL, SCHEDULED, KernelRule
from ..primitives import abs2, larger, project, uniform
from .chunk_state import ChunkState

GROUP = 64
"""Rows whose weights are summed together, so that a draw scans one group and not all rows."""


@helper
def survey(u: Any, shares: Any, scores: Any) -> tuple[Any, Any]:
    largest = total = shares.dtype.type(0)
    for row in range(u.size):
        score = abs2(u[row])
        scores[row] = score
        largest = larger(largest, score)
        total += shares[row] * score
    return largest, total


@helper
def survey_violations(u: Any, shares: Any, scores: Any) -> tuple[Any, Any]:
    largest = total = nothing = shares.dtype.type(0)
    for row in range(u.size):
        score = scores[row] = abs2(larger(u[row].real, nothing))
        largest = larger(largest, score)
        total += shares[row] * score
    return largest, total


@inlined
def take_step(
    u: Any, moves: Any, pair: Any, cosines: Any, shares: Any, scores: Any, rule: KernelRule
) -> tuple[Any, Any]:
    """Project onto a row and its partner, given their cosines, and `survey` in the same pass."""
    (row, partner), (by_row, by_partner) = pair, cosines
    along = project(
        u[row], u[partner], by_partner[row], row != partner, rule.relaxation, rule.parallel
    )
    along_row, along_partner = u.dtype.type(along[0]), u.dtype.type(along[1])
    if rule.one_sided and (along_row.real < 0 or along_partner.real < 0):
        along_row = u.dtype.type(rule.relaxation * max(u[row].real, 0.0))
        along_partner = u.dtype.type(0)
    largest = total = shares.dtype.type(0)
    for other in range(u.size):
        distance = u[other] - along_row * by_row[other] - along_partner * by_partner[other]
        u[other] = distance
        score = scores[other] = abs2(distance)
        largest = larger(largest, score)
        total += shares[other] * score
    moves[row] += along_row
    moves[partner] += along_partner
    return survey_violations(u, shares, scores) if rule.one_sided else (largest, total)


@inlined
def _weight(score: Any, share: Any, threshold: Any, by_residual: bool) -> Any:
    weight = score * share if by_residual else type(score)(1)
    return weight if score >= threshold else type(score)(0)


@inlined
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
    own_scores, own_shares = scores[group * GROUP :][:GROUP], shares[group * GROUP :][:GROUP]
    for place in range(own_scores.size):
        reached += _weight(own_scores[place], own_shares[place], threshold, by_residual)
        if reached > point:
            return group * GROUP + place
    for place in range(own_scores.size):  # Rounding has left the point just beyond the group.
        if _weight(own_scores[place], own_shares[place], threshold, by_residual) > 0:
            chosen = group * GROUP + place
    return chosen


@helper
def _first_at(scores: Any, largest: Any) -> int:
    for row in range(scores.size):
        if scores[row] >= largest:
            return row
    return 0


@inlined
def choose(
    scores: Any,
    shares: Any,
    sums: Any,
    largest: Any,
    total: Any,
    gammas: Any,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
    step: int,
) -> tuple[int, int]:
    """`GreedyChoice.choose`, and the partner. `total` is ‖r‖²."""
    if rule.sampling == SCHEDULED:
        own = system % len(progress.rows)
        return progress.rows[own, step], progress.partners[own, step]
    row, position = -1, progress.taken[system] + step
    if rule.sampling != FARTHEST:
        mean = total * gammas[min(position, 2)]
        threshold = scores.dtype.type(rule.theta * largest + (1 - rule.theta) * mean)
        if threshold > 0:
            number = uniform(progress.keys[system], position)
            by_residual = rule.sampling == RESIDUAL
            row = _draw(scores, shares, sums, min(threshold, largest), by_residual, number)
    row, previous = _first_at(scores, largest) if row < 0 else row, progress.previous[system]
    return row, previous if rule.inertial and previous >= 0 else row
