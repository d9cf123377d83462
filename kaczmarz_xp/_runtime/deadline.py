"""The end of a run's time, by `timeout` or a signal, for work at any depth within the run."""

import atexit
import contextvars
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
"""A pass that ends so soon after the deadline is worth its wait."""

_deadline = contextvars.ContextVar("deadline", default=math.inf)
_abandoned: set[Future[Any]] = set()

Listener = Callable[[float | None], Any]
"""It is told the share of a pass that is done, if that is known."""
_listeners: contextvars.ContextVar[tuple[Listener, ...] | None]
_listeners = contextvars.ContextVar("listeners", default=None)


class _Interruption(threading.Event):
    moment = math.inf

    def set(self) -> None:
        self.moment = time.monotonic()
        super().set()

    def clear(self) -> None:
        self.moment = math.inf
        super().clear()


interruption = _Interruption()
"""Set by the command when a signal asks it to stop. No time is left then."""


class NoWorkersError(TimeoutError):
    """The time ran out while a cluster had no workers."""


class CutShortError(TimeoutError):
    """A pass over a streamed matrix was given up, well after the time ran out."""


class NoTimeError(Exception):
    """Some set-up was not begun or not finished, for lack of time."""


@contextmanager
def ending_at(moment: float) -> Iterator[None]:
    """`moment` is a reading of `time.monotonic`."""
    outer = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(outer)


def seconds_left() -> float:
    return 0.0 if interruption.moment < math.inf else _deadline.get() - time.monotonic()


def expired() -> bool:
    return seconds_left() <= 0


@contextmanager
def watching(*listeners: Listener) -> Iterator[None]:
    """Within this, a pass may be cut short."""
    outer = _listeners.set((*(_listeners.get() or ()), *listeners))
    try:
        yield
    finally:
        _listeners.reset(outer)


def between_pieces(share: float | None) -> None:
    if (listeners := _listeners.get()) is None:
        return
    for listener in listeners:
        listener(share)
    end = min(_deadline.get(), interruption.moment)
    if time.monotonic() > end + _GRACE_SECONDS:
        raise CutShortError


def while_time_lasts(pieces: Iterable[T]) -> Iterator[T]:
    """The pieces of some set-up. The first is always given, so that a small one is finished."""
    for number, piece in enumerate(pieces):
        if number and expired():
            raise NoTimeError
        yield piece


@contextmanager
def in_turn(lock: Any) -> Iterator[None]:
    """Hold a lock under which another thread may be making a factor."""
    while not lock.acquire(timeout=_POLL_SECONDS):
        if expired():
            raise NoTimeError
    try:
        yield
    finally:
        lock.release()


def interruptibly(work: Callable[[], T], afterwards: Callable[[], Any] | None = None) -> T:
    """Wait for a long call into a library, but not past the deadline or Ctrl-C.

    Such a call cannot be stopped. It runs on in its own thread, and its result is dropped.
    That thread then calls `afterwards`.
    """
    future: Future[T] = Future()
    handed = [(work, future)]  # So that a thread which lingers holds neither.

    def serve() -> None:
        _fulfil(*handed.pop())
        if afterwards:
            afterwards()

    try:
        threading.Thread(target=contextvars.copy_context().run, args=[serve], daemon=True).start()
    except RuntimeError:  # A limit on the process leaves no room for a thread.
        return work()
    try:
        while not wait([future], _POLL_SECONDS).done:
            if expired():
                raise NoTimeError
    finally:
        _abandoned.add(future)
        future.add_done_callback(_abandoned.discard)
    return future.result()


def _fulfil(work: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


def has_abandoned_work() -> bool:
    """Python would wait for it before it exits."""
    return bool(_abandoned)


# BLAS cannot be unloaded under a running call.
atexit.register(lambda: wait(list(_abandoned)))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandoned.clear)
