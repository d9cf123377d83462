"""How Numba kernels are compiled and cached."""

import contextlib
import functools
import logging
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

ENABLED = not numba.config.DISABLE_JIT
"""False under NUMBA_DISABLE_JIT=1. Kernels cannot run uncompiled, so portable code takes over."""
_CACHE_FAULTS = OSError, EOFError, pickle.UnpicklingError

# Sums may be reordered, so that they vectorize, but NaN and infinity keep their meaning.
# Kernels allocate nothing, so they can do without Numba's reference counting (_nrt).
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
}


# Numba notices a change only in a kernel's own file, so cache files are named after these too.
_SHARED_SOURCES = """
    _jit.py _version.py _engines/kernel_rule.py _engines/cpu/chunk_state.py _engines/cpu/passes.py
    _engines/cpu/primitives.py _engines/cpu/ranking.py _engines/cpu/lanes.py
    _engines/cpu/scan.py _engines/cpu/lane_passes.py _methods/active_set.py _methods/averaged.py
    _methods/depth.py _methods/draws.py _methods/stepper.py _engines/cpu/denoising.py
"""


@functools.cache
def _shared_digest() -> int:
    paths = (Path(__file__).parent / name for name in _SHARED_SOURCES.split())
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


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
        if self.is_due and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.is_due = False
            logging.getLogger(__package__).info(
                "Compiling kernels for this kind of input. That takes some seconds, and only once."
            )

    def on_end(self, ended: Any) -> None:
        """Nothing is said."""


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    function.__qualname__ += f"_{_shared_digest():08x}"
    try:
        return _with_lenient_cache(numba.njit(function, cache=True, nogil=True, **OPTIONS))
    except (RuntimeError, OSError):  # No folder for the cache is writable.
        return numba.njit(function, nogil=True, **OPTIONS)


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
