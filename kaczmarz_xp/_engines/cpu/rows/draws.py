"""`Distribution.draw` in a kernel, on all threads."""

from typing import Any

import numpy as np

from ...._arrays import Host
from ...._matrices.panels import panels
from ...._methods.rows.schedules import Distribution
from ...._runtime.jit import helper, kernel
from ...._runtime.threads import run_all
from ..primitives import uniform

_SLAB_DRAWS = 1 << 16


@helper
def _find_slots(edges: Any, count: int, points: Any, slots: Any) -> None:
    """The last slot whose edge is at most the point.

    All are bisected together, a level at a time, so that none waits and no branch is guessed.
    """
    for step in range(points.size):
        slots[step] = 0
    width = np.uint64(count)
    while width > 1:
        half = width >> np.uint64(1)
        for step in range(points.size):
            slot = np.uint64(slots[step])
            slots[step] = slot + half * np.uint64(edges[slot + half] <= points[step])
        width -= half


@kernel
def _draw(
    all_edges: Any,
    counts: Any,
    keys: Any,
    first: Any,
    excluded: Any,
    slots: Any,
    points: Any,
    start: int,
    end: int,
) -> None:
    for system in range(start, end):
        edges, count = all_edges[system % len(all_edges)], counts[system % len(counts)]
        key, position, total = keys[system], first[system], edges[-1]
        for step in range(points.size):
            points[step] = uniform(key, position + step) * (1.0 if excluded.size else total)
        for step in range(points.size if excluded.size else 0):
            low, high = edges[excluded[system, step]], edges[excluded[system, step] + 1]
            point = points[step] * (low + (total - high))
            points[step] = point - low * (point >= low) + high * (point >= low)
        _find_slots(edges, count, points, slots[system])
        for step in range(points.size if excluded.size else 0):
            if slots[system, step] == excluded[system, step]:
                slots[system, step] = (excluded[system, step] + 1) % count


class KernelDistribution(Distribution):
    def draw(self, keys: Host, first: Host, count: int) -> Host:
        return self._fill(keys, first, np.empty((0, count), self.rows.dtype))

    def draw_other(self, keys: Host, first: Host, excluded: Host) -> Host:
        return self._fill(keys, first, excluded)

    def _fill(self, keys: Host, first: Host, excluded: Host) -> Host:
        slots, edges = np.empty((len(keys), excluded.shape[1]), self.rows.dtype), self.edges

        def serve(own: slice) -> None:
            scratch = slots, np.empty(slots.shape[1])
            _draw(edges, self.counts, keys, first, excluded, *scratch, own.start, own.stop)

        run_all(serve, list(panels(len(keys), _SLAB_DRAWS // slots.shape[1])))
        return slots
