"""When to stop: what rounding and the clock allow."""

from .._arrays import Array, some
from .._arrays.backend import Backend
from .._runtime.deadline import NoTimeError, expired, seconds_left
from .._runtime.machine import thread_count

DRIFT = 128
"""An updated residual is trusted until it has fallen to this many roundings of its first size."""
DEVICE_SPEEDUP = 30
"""How many times more work a device does in the same time."""
LEAST_GAP = 8
_FLOPS_A_SECOND = 15e9
BRIEF_FLOPS = 2e9


def has_time(backend: Backend, flops: float) -> bool:
    """For so many operations of a matrix-matrix product."""
    if flops <= BRIEF_FLOPS:
        return True
    speedup = min(thread_count(), 8) if backend.on_host else DEVICE_SPEEDUP
    return flops * (1 + 3 * backend.is_complex) <= seconds_left() * _FLOPS_A_SECOND * speedup


def require_time(backend: Backend, flops: float) -> None:
    """Before set-up that is of no use unless it is finished."""
    if not has_time(backend, flops):
        raise NoTimeError


class StopCheck:
    """Ends a loop early. On a device each look at its stop flags waits for all queued work, so
    looks are at least 8 steps apart, and later so far that a quarter of the steps is wasted.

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
        flags = active if backend.is_numpy else backend.xp.any(active, keepdims=True)
        return not some(backend.to_host(flags))
