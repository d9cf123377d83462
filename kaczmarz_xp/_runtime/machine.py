"""What this process may use: processors, memory and address space, and the memory of a GPU."""

import contextlib
import functools
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

_ADDRESS_LIMITS: list[tuple[int, str]] = []
if sys.platform == "linux":
    import resource

    _ADDRESS_LIMITS = [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]

_FULL_CARD = 512 << 20


def read_number(path: str, label: str = "") -> int:
    """The first that follows this label at the start of a line."""
    match = re.search(rf"^{label}\s*(\d+)", Path(path).read_text(encoding="ascii"), re.M)
    if match is None:
        raise ValueError(path)
    return int(match[1])


def core_count() -> int:
    """Those on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The cores, unless the usual settings ask for another number."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    return core_count()


def physical_memory() -> float:
    """Infinite where it is not known."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def free_memory() -> int:
    """On the host. A container's limit counts; 0 where nothing is known."""
    return _free_memory_in(int(time.perf_counter()))


@functools.lru_cache(1)
def _free_memory_in(second: int) -> int:
    """Reading the files takes as long as a small solve, so it is done once a second."""
    free = physical_memory() / 2
    with contextlib.suppress(OSError, ValueError):
        free = 1024 * read_number("/proc/meminfo", "MemAvailable:")
    folder = "/sys/fs/cgroup/"
    for limit, usage, label in (
        ("memory.max", "memory.stat", "anon "),
        ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss "),
    ):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, read_number(folder + limit) - read_number(folder + usage, label))
    return 0 if free == math.inf else int(free)


def free_address_space() -> float:
    """What `ulimit -v` and `ulimit -d` leave. They count memory that is only reserved, too."""
    room = math.inf
    for kind, label in _ADDRESS_LIMITS:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, ValueError):
                room = min(room, limit - 1024 * read_number("/proc/self/status", label))
    return room


def idle_in_torch(device: Any) -> int:
    """Bytes that PyTorch has cached on a CUDA device and does not use."""
    cuda = sys.modules["torch"].cuda
    return int(cuda.memory_reserved(device) - cuda.memory_allocated(device))


def free_for_torch(device: Any) -> int:
    return int(sys.modules["torch"].cuda.mem_get_info(device)[0]) + idle_in_torch(device)


def free_for_cupy(device: Any, reclaimable: int) -> int:
    """With the idle blocks of its pool, and so many bytes that it can get from another library."""
    pool = sys.modules["cupy"].get_default_memory_pool()
    free = device.mem_info[0] + pool.free_bytes() + reclaimable
    limit = pool.get_limit()
    return int(max(0, min(free, limit - pool.used_bytes())) if limit else free)


def card_is_full() -> bool:
    """CuPy's current one."""
    cupy = sys.modules.get("cupy")
    try:
        return cupy is not None and cupy.cuda.Device().mem_info[0] < _FULL_CARD
    except RuntimeError:  # Some other fault has left the device unusable.
        return False
