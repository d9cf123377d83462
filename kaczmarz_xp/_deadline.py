"""The end of a run's `timeout`, for loops at any depth within the run."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class NoWorkersError(TimeoutError):
    """The time ran out while a cluster had no workers."""


@contextmanager
def ending_at(moment: float) -> Iterator[None]:
    """`moment` is a reading of `time.monotonic`."""
    outer = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(outer)


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def expired() -> bool:
    return seconds_left() <= 0
