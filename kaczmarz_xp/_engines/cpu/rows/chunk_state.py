"""A chunk's limits and progress, in the form that the row kernels take."""

from typing import Any, NamedTuple

import numpy as np

from ...._methods.progress import Chunk
from ...._methods.rows.steps import RowStepper
from ...._runtime.jit import inlined


class ChunkState(NamedTuple):
    """One entry or row per system. Kernels write to the last four."""

    limit: Any
    reduction: Any
    keys: Any
    taken: Any
    rows: Any
    partners: Any
    previous: Any
    steps: Any
    first_total: Any
    trace: Any

    @classmethod
    def of(cls, stepper: RowStepper, chunk: Chunk) -> "ChunkState":
        count = len(chunk.limit)
        # Steps already handed out keep their own copy of the previous row.
        stepper.previous = stepper.previous.copy()
        return cls(
            limit=chunk.limit.astype(np.int64),
            reduction=chunk.reduction,
            keys=stepper.keys,
            taken=stepper.taken,
            rows=chunk.rows,
            partners=chunk.partners,
            previous=stepper.previous.reshape(count),
            steps=np.zeros(count, np.int64),
            first_total=np.zeros(count),
            trace=np.zeros((count, int(chunk.limit.max()) if chunk.record else 0)),
        )


@inlined
def is_done(progress: ChunkState, system: int, step: int, row: int, total: Any, first: Any) -> bool:
    """Note a step, with ‖r‖² after it and before the chunk."""
    progress.previous[system], progress.steps[system] = row, step + 1
    if progress.trace.shape[1]:
        progress.trace[system, step] = np.sqrt(total / first)
    return not total > first * progress.reduction[system] * progress.reduction[system]
