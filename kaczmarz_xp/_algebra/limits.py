"""What rounding and the clock allow."""

from .._backend import Backend
from .._deadline import NoTimeError, seconds_left
from .._threads import thread_count

DRIFT = 128
"""An updated residual is trusted until it has fallen to this many roundings of its first size."""
DEVICE_SPEEDUP = 30
"""How many times more work a device does in the same time."""
_FLOPS_A_SECOND = 15e9
_BRIEF_FLOPS = 2e9


def has_time(backend: Backend, flops: float) -> bool:
    """For so many operations of a matrix-matrix product."""
    if flops <= _BRIEF_FLOPS:
        return True
    speedup = min(thread_count(), 8) if backend.on_host else DEVICE_SPEEDUP
    return flops * (1 + 3 * backend.is_complex) <= seconds_left() * _FLOPS_A_SECOND * speedup


def require_time(backend: Backend, flops: float) -> None:
    """Before set-up that is of no use unless it is finished."""
    if not has_time(backend, flops):
        raise NoTimeError
