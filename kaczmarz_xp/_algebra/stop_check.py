"""Ending a loop early. On a device each look at its flags waits for all queued work."""

from .._arrays import Array
from .._backend import Backend
from .._deadline import expired

LEAST_GAP = 8


class StopCheck:
    """Looks are at least 8 steps apart, and later so far that a quarter of the steps is wasted.

    Args:
        most: The steps after which the loop ends anyway.
        taken: Steps that the same recurrence took before this loop.
        expected: Steps that the loop is likely to need, if that is known.
    """

    def __init__(
        self, backend: Backend, most: int, taken: int, expected: int | None = None
    ) -> None:
        self._backend, self.most, self._taken = backend, most, taken
        self._next = expected or max(LEAST_GAP, taken // 4)

    def is_due(self, done: int) -> bool:
        if done < self._next:
            return False
        self._next = done + max(LEAST_GAP, (self._taken + done) // 4)
        return True

    def should_stop(self, done: int, active: Array | None = None) -> bool:
        """Whether after `done` steps the loop is over: by its limit, the clock or its flags."""
        if done >= self.most or expired():
            return True
        backend = self._backend
        if active is None or not (backend.on_host or self.is_due(done)):
            return False
        return not backend.to_host(backend.xp.any(active, keepdims=True)).item()
