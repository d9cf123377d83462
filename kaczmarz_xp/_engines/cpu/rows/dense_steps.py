"""`GramStepper.iterate` on dense rows of cosines. A step costs two vectorized passes over u."""

from typing import Any

from ...._runtime.jit import kernel
from ...kernel_rule import KernelRule
from .chunk_state import ChunkState, is_done
from .scan import choose, survey, survey_violations, take_step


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
        largest, total = (
            survey_violations(u, shares, scores) if rule.one_sided else survey(u, shares, scores)
        )
        if progress.steps[system] == 0:
            progress.first_total[system] = total
        for step in range(progress.steps[system], progress.limit[system]):
            row, partner = choose(
                scores, shares, sums, largest, total, gammas, rule, progress, system, step
            )
            if slots[row] < 0 or slots[partner] < 0:
                return system, row, partner

            pair, cosines = (row, partner), (table[slots[row]], table[slots[partner]])
            largest, total = take_step(u, moves, pair, cosines, shares, scores, rule)
            if is_done(progress, system, step, row, total, progress.first_total[system]):
                break
    return last, 0, 0
