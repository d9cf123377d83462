"""How many thread blocks work on each system, and how large they are. See kernels/team.cuh."""

import math
from typing import Any, NamedTuple

from ..._arrays.backend import Backend
from . import model
from .launcher import MOST_THREADS, WARP, whole_warps

_PARTS_PER_BARRIER = 8
"""Blocks that share the bytes which one would draw during a barrier."""


class Teams(NamedTuple):
    backend: Backend
    systems: int
    parts: int
    """Blocks to a system."""
    threads: int
    step_bytes: float
    """Of one system."""
    waiting_bytes: float = 0
    """What a block could draw while it waits at the barriers of a step."""

    @classmethod
    def of(
        cls, backend: Backend, systems: int, step_bytes: float, barriers: float, threads: float
    ) -> "Teams":
        """For steps that could keep so many threads busy.

        Few systems share out the processors, where that is worth the barriers. Many get small
        blocks, so that one's step runs while another waits for memory.
        """
        processors = model.processors(backend)
        waiting = barriers * model.BYTES_PER_BARRIER
        parts = min(processors // systems, math.ceil(threads / WARP))
        if step_bytes <= waiting or parts < 2 or not model.attribute(backend, "CooperativeLaunch"):
            sharing = math.ceil(systems / processors)
            threads = min(threads, max(model.THREADS_AT_ONCE // sharing, 4 * WARP))
            return cls(backend, systems, 1, whole_warps(threads), step_bytes)
        parts = int(min(parts, _PARTS_PER_BARRIER * step_bytes / max(model.BYTES_PER_BARRIER, 1)))
        return cls(backend, systems, parts, whole_warps(threads / parts), step_bytes, waiting)

    def narrowed(self) -> "Teams":
        """For a kernel that needs the registers of two threads for each."""
        return self._replace(threads=min(self.threads, MOST_THREADS // 2))

    @property
    def blocks(self) -> int:
        return self.systems * self.parts

    def steps_per_launch(self) -> int:
        seconds = model.step_seconds(self.backend, self.blocks, self.step_bytes / self.parts)
        return max(1, int(model.LAUNCH_SECONDS / (seconds + self.waiting_bytes / model.BLOCK_RATE)))

    def arguments(self) -> dict[str, Any]:
        """For one launch."""
        xp = self.backend.xp
        return {
            "parts": self.parts,
            "arrivals": (xp.zeros if self.parts > 1 else xp.empty)(self.systems, dtype=xp.int32),
            "notes": xp.empty(3 * self.blocks, dtype=self.backend.real),
        }
