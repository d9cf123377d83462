"""Running GIL-free kernels side by side.

Plain threads, not Numba's own pool: they are safe after a fork and when the user's threads solve
at once, and kernels compile faster without it.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def thread_count() -> int:
    """The cores this process may use, unless the usual settings ask for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    return cores or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count(), os.cpu_count() or 1), "kaczmarz-xp")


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
        wait(started)
    for future in started:
        future.result()


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


_blas_lock = threading.Lock()
_blas_users: list[Any] = []


@contextlib.contextmanager
def single_threaded_blas(needed: bool = True) -> Iterator[None]:
    """Keep BLAS from starting threads beside ours. The last of concurrent users restores it."""
    if not needed:
        yield
        return
    libraries = _blas_libraries()
    with _blas_lock:
        usual = _blas_users[0] if _blas_users else [blas.get_num_threads() for blas in libraries]
        _blas_users.append(usual)
        for blas in libraries:
            blas.set_num_threads(1)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            for blas, count in zip(libraries, usual, strict=True):
                blas.set_num_threads(1 if _blas_users else count)
