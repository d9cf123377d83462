"""Times of work on the card, as its caller waits for it."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_ENOUGH_SECONDS = 0.15
_MOST_RUNS = 9


def time_once(run: Callable[[], T]) -> tuple[float, T]:
    import cupy

    cupy.cuda.Device().synchronize()
    started = time.perf_counter()
    result = run()
    cupy.cuda.Device().synchronize()
    return time.perf_counter() - started, result


def warm_time(run: Callable[[], T]) -> tuple[float, T]:
    """The median of a few runs after a first one, and the last result."""
    import cupy

    run()
    most_runs = 1 if hasattr(cupy, "IS_STAND_IN") else _MOST_RUNS
    times: list[float] = []
    while len(times) < most_runs and sum(times) < _ENOUGH_SECONDS:
        seconds, result = time_once(run)
        times.append(seconds)
    return statistics.median(times), result
