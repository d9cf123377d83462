"""Which systems of a batch still take steps within a chunk, followed on the device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.limits import StopCheck
from .._arrays import Array, Host
from .._arrays.backend import Backend


class Chunk(NamedTuple):
    """The limits and rows of a chunk, on the host."""

    limit: Host
    reduction: Host
    """The factor by which ‖r‖ must fall for a system to stop before its limit."""
    rows: Host
    """Scheduled rows, (systems or 1, steps); with no columns when the choice is greedy."""
    partners: Host
    record: bool


class Progress:
    """A system that has stopped rides along with the others, and its results are masked."""

    def __init__(self, backend: Backend, chunk: Chunk, stop_check: StopCheck) -> None:
        self._backend, self._chunk, self._stop_check = backend, chunk, stop_check
        self._limit = backend.from_host(chunk.limit[:, None], backend.index)
        self._steps = backend.xp.zeros_like(self._limit)
        self._totals: list[Array] = []
        self._done = 0
        # The host looks after every step, so a lone system is active for as long as the loop runs.
        self._is_lone = backend.on_host and len(chunk.limit) == 1
        self.has_begun = self.active = self._limit > 0

    def iterations(self, first_total: Array) -> Iterator[int]:
        """0, 1, … while any system may go on. `first_total` is ‖r‖² before the chunk."""
        self._first_total = first_total
        self._enough = first_total * self._backend.column(self._chunk.reduction**2)
        for k in range(self._stop_check.most):
            yield k
            if self._stop_check.should_stop(k + 1, self.active):
                return

    def if_active(self, values: Array, otherwise: Array | float = 0.0) -> Array:
        return values if self._is_lone else self._backend.xp.where(self.active, values, otherwise)

    def note(self, total: Array) -> None:
        """Count a step of the active systems, after which ‖r‖² is `total`."""
        self._done += 1
        if self._chunk.record:
            self._totals.append(total)
        if self._is_lone:
            self.active = total > self._enough
            return
        self._steps = self._backend.xp.where(self.active, self._done, self._steps)
        self.active = self.active & (self._limit > self._done) & (total > self._enough)

    def steps(self) -> Host:
        return np.array([self._done]) if self._is_lone else self._backend.to_host(self._steps)[:, 0]

    def trace(self) -> Host | None:
        """‖r‖ after each step relative to the first, if it was asked for."""
        if not self._chunk.record:
            return None
        return relative_trace(self._backend, self._totals, self._first_total)


def relative_trace(backend: Backend, totals: list[Array], first: Array) -> Host:
    """From ‖r‖² after each step, and before the first."""
    return np.sqrt(backend.to_host(backend.divide(backend.xp.concat(totals, axis=1), first)))
