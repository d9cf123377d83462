"""Ctrl-C, and SIGTERM, by which a cluster's scheduler ends a job. Both save the same."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .._runtime.deadline import interruption

terminated = threading.Event()
"""Set once SIGTERM has come."""


@contextlib.contextmanager
def _handling(number: int, handler: Callable[..., Any]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def _like_ctrl_c(number: int, frame: Any) -> None:
    """Only the first counts: wrappers such as `timeout` send it twice."""
    if not terminated.is_set():
        terminated.set()
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)


def sigterm_as_ctrl_c() -> contextlib.AbstractContextManager[None]:
    return _handling(signal.SIGTERM, _like_ctrl_c)


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Let the first Ctrl-C end the run soon, with x intact. A second ends it at once."""

    def note(*_: object) -> None:
        interruption.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    try:
        with _handling(signal.SIGINT, note), sigterm_as_ctrl_c():
            yield interruption.is_set
    finally:
        if threading.current_thread() is threading.main_thread():
            interruption.clear()
