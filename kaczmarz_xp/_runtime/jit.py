"""How Numba kernels are compiled and cached."""

import contextlib
import functools
import inspect
import logging
import numbers
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from .._version import __version__

ENABLED = not numba.config.DISABLE_JIT
"""False under NUMBA_DISABLE_JIT=1. Kernels cannot run uncompiled, so portable code takes over."""
_PACKAGE = __name__.partition(".")[0]
_WORTH_COMPILING = 10_000
_CACHE_FAULTS = OSError, EOFError, pickle.UnpicklingError

# Sums may be reordered, so that they vectorize, but NaN and infinity keep their meaning.
# Kernels allocate nothing, so they can do without Numba's reference counting (_nrt).
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
}


@functools.cache
def _digest(module: str) -> int:
    """Of a module, and of the constants and functions that it imports. Numba notices a change
    only in a kernel's own file, so cache files are named after this.
    """
    path = Path(sys.modules[module].__file__ or "")
    source = path.read_bytes() if path.is_file() else b""
    parts: list[Any] = [__version__, source]
    for value in list(vars(sys.modules[module]).values()) if b".jit import" in source else ():
        owner = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
        if isinstance(value, numbers.Number):
            parts.append(value)
        elif owner.startswith(f"{_PACKAGE}.") and owner != module and not inspect.isclass(value):
            parts.append(_digest(owner))
    return zlib.crc32(repr(parts).encode())


def _with_lenient_cache(dispatcher: Any) -> Any:
    """A cache that is full, unwritable or damaged costs a compilation, and never the answer.

    Code is also loaded without first importing all that Numba needs to compile, which takes as
    long as the rest of start-up. Where Numba's cache has another form, it works the usual way.
    """
    cache: Any = getattr(dispatcher, "_cache", None)

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with contextlib.suppress(*_CACHE_FAULTS):
            return cache._load_overload(signature, context)

    def save(signature: Any, code: Any) -> None:
        with contextlib.suppress(*_CACHE_FAULTS):
            cache._save_overload(signature, code)

    if hasattr(cache, "_load_overload") and hasattr(cache, "_save_overload"):
        cache.load_overload, cache.save_overload = load, save
    return dispatcher


class _CompileNotice(event.Listener):
    """The first compilation takes seconds, so it is logged."""

    is_due = True

    def on_start(self, started: Any) -> None:
        if self.is_due and started.data["dispatcher"].py_func.__module__.startswith(_PACKAGE):
            self.is_due = False
            logging.getLogger(_PACKAGE).info(
                "Compiling kernels for this kind of input. That takes some seconds, and only once."
            )

    def on_end(self, ended: Any) -> None:
        """Nothing is said."""


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    function.__qualname__ += f"_{_digest(function.__module__):08x}"
    try:
        return _with_lenient_cache(numba.njit(function, cache=True, nogil=True, **OPTIONS))
    except (RuntimeError, OSError):  # No folder for the cache is writable.
        return numba.njit(function, nogil=True, **OPTIONS)


class Deferred:
    """A kernel that rounds nothing, which stays uncompiled until its work has added up.

    Either way it gives the same result.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.interpreted, self._compiled, self._work = function, kernel(function), 0

    def for_work(self, entries: int) -> Any:
        self._work += entries
        return self._compiled if self._work > _WORTH_COMPILING else self.interpreted


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call."""
    return register_jitable(**OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for one so small that a call would cost more than its work."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def frozen(array: Any, dtype: Any = None) -> Any:
    """A read-only view, so that read-only input needs no compilation of its own.

    With a `dtype` it is also contiguous, and its bytes are taken for that type.
    """
    view = array.view() if dtype is None else np.ascontiguousarray(array).view(dtype)
    view.setflags(False)
    return view
