"""Running GIL-free kernels side by side.

Plain threads, not Numba's own pool: they are safe after a fork and when the user's threads solve
at once, and kernels compile faster without it.
"""

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from .machine import core_count, thread_count

T = TypeVar("T")

WORTH_THREADS = 1800
"""Below this order SciPy's BLAS threads cost more, by spinning beside NumPy's, than they save."""


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count(), core_count()), "kaczmarz-xp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(work: Callable[[T], Any], items: Sequence[T]) -> None:
    """Call `work` on each item. The caller's thread joins in, so it sees Ctrl-C between items."""
    helpers = min(thread_count(), len(items)) - 1 if len(items) > 1 else 0
    if not helpers:
        for item in items:
            work(item)
        return
    tickets, abandoned = itertools.count(), threading.Event()

    def serve() -> None:
        with np.errstate(all="ignore"):  # The caller's setting does not reach other threads.
            while not abandoned.is_set() and (ticket := next(tickets)) < len(items):
                work(items[ticket])

    futures = [_pool().submit(serve) for _ in range(helpers)]
    try:
        serve()
    finally:
        abandoned.set()
        started = [future for future in futures if not future.cancel()]
        errors = [future.exception() for future in started]  # It waits, more cheaply than `wait`.
    for error in filter(None, errors):
        raise error


@contextlib.contextmanager
def meanwhile(work: Callable[[], Any]) -> Iterator[None]:
    """Have it done by the end of the block, on another thread if one is free."""
    future = _pool().submit(work)
    try:
        yield
    finally:
        if future.cancel():
            work()
        else:
            future.result()


@functools.cache
def _blas_libraries(scipy_is_loaded: bool) -> Any:
    """SciPy brings a BLAS of its own, which can be found only once it is loaded."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _blas_ownership() -> Any:
    """From threadpoolctl 3.8, the thread that limits OpenBLAS controls it until this count is 0."""
    import threadpoolctl

    return getattr(threadpoolctl, "CONTROLLING_THREAD_OWNERSHIP", None)


def keep_blas_within_quota() -> None:
    """For a process of our own. BLAS counts the processors that it sees, whatever their quota."""
    for blas in _blas_libraries("scipy.linalg" in sys.modules):
        if (blas.get_num_threads() or 1) > (threads := thread_count()):
            blas.set_num_threads(threads)
            os.environ.setdefault("OPENBLAS_NUM_THREADS", str(threads))  # SciPy's loads later.


@contextlib.contextmanager
def single_threaded_blas(needed: bool = True) -> Iterator[None]:
    """Keep BLAS from starting threads beside ours.

    A limit holds for the process or for one thread, by the library, and may be ignored while
    another thread has set one. So each thread restores just what it has seen itself lower.
    """
    if not needed:
        yield
        return
    lowered, ownership = [], _blas_ownership()
    try:
        if ownership:
            ownership.increment()
        for blas in _blas_libraries("scipy.linalg" in sys.modules):
            if (usual := blas.get_num_threads() or 1) > 1:
                blas.set_num_threads(1)
                if blas.get_num_threads() == 1:
                    lowered.append((blas, usual))
        yield
    finally:
        for blas, usual in lowered:
            blas.set_num_threads(usual)
        if ownership:
            ownership.decrement()
