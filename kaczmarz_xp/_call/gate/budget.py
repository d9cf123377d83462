"""The memory that Gram matrices, factors and copies may share when the user names none."""

import contextlib
import functools
import os
import re
import time
from pathlib import Path

from ..._backend import free_device_memory
from ..._matrices.base import Matrix

DEVICE_SHARE = 0.4
"""The share of free device memory that A, and then the budget, may each take."""
LEAST = 512 << 20
_COPIES_OF_A = 4


def _read_number(path: str, label: str = "") -> int:
    match = re.search(rf"^{label}\s*(\d+)", Path(path).read_text(encoding="ascii"), re.M)
    if match is None:
        raise ValueError(path)
    return int(match[1])


@functools.lru_cache(1)
def _free_host_memory(second: int) -> int:
    """Read at most once a second. A container's limit counts; 0 where nothing is known."""
    known = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2)
        known[0] = 1024 * _read_number("/proc/meminfo", "MemAvailable:")
    for limit, usage, label in (
        ("memory.max", "memory.stat", "anon "),
        ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss "),
    ):
        with contextlib.suppress(OSError, ValueError):
            folder = "/sys/fs/cgroup/"
            known.append(_read_number(folder + limit) - _read_number(folder + usage, label))
    return min(known, default=0)


def default_budget(matrix: Matrix) -> int:
    """On the host: an eighth of the free memory, or room for four copies of A within half of it.

    It is rounded down to a power of two, so that the plan seldom differs between runs.
    """
    if not matrix.backend.is_numpy and (free := free_device_memory(matrix.backend)) is not None:
        return int(DEVICE_SHARE * free)
    if not matrix.backend.on_host or matrix.kind in ("streamed matrix", "Dask array"):
        return LEAST
    free = _free_host_memory(int(time.perf_counter()))
    copies = _COPIES_OF_A * matrix.stack * matrix.entries * matrix.backend.itemsize
    wanted = max(free // 8, min(2 * copies, free // 2), LEAST)
    return 1 << (wanted.bit_length() - 1)
