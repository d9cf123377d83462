"""How Numba kernels are compiled and cached."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys
from numba.extending import register_jitable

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
    _engines/cpu/primitives.py _engines/cpu/ranking.py _methods/active_set.py _methods/averaged.py
    _methods/draws.py _methods/stepper.py
"""


@functools.cache
def _shared_digest() -> int:
    paths = (Path(__file__).parent / name for name in _SHARED_SOURCES.split())
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


def _loading_lightly(dispatcher: Any) -> Any:
    """Load cached code without first importing all that Numba needs to compile, which takes as
    long as the rest of start-up. Where Numba's cache has another form, it loads the usual way.
    """
    cache: Any = getattr(dispatcher, "_cache", None)

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with contextlib.suppress(OSError):
            return cache._load_overload(signature, context)

    if hasattr(cache, "_load_overload"):
        cache.load_overload = load
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    function.__qualname__ += f"_{_shared_digest():08x}"
    try:
        return _loading_lightly(numba.njit(function, cache=True, nogil=True, **OPTIONS))
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(function, nogil=True, **OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels to call."""
    return register_jitable(**OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for one so small that a call would cost more than its work."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def frozen(array: Any) -> Any:
    """A read-only view, so that read-only input needs no compilation of its own."""
    view = array.view()
    view.flags.writeable = False
    return view
