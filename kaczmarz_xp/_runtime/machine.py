"""What this process may use: processors, memory and address space, and the memory of a GPU."""

import contextlib
import functools
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ADDRESS_LIMITS: list[tuple[int, str]] = []
if sys.platform == "linux":
    import resource

    _ADDRESS_LIMITS = [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]

_FULL_CARD = 512 << 20
_MEMORY_LIMITS = (
    ("memory.max", "anon "),
    ("memory.high", "anon "),
    ("memory.limit_in_bytes", "total_rss "),
)
"""Each file with the label of what counts against it. Cached files give way, and do not."""
_sharers = 1


def read_number(path: str | Path, label: str = "") -> int:
    """The first that follows this label at the start of a line."""
    match = re.search(rf"^{label}\s*(\d+)", Path(path).read_text(encoding="ascii"), re.M)
    if match is None:
        raise ValueError(path)
    return int(match[1])


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its parents, in version 2 and in version 1.

    A scheduler sets its limits on a parent. A container may see only the root, which is its own.
    """
    root, groups = Path("/sys/fs/cgroup"), {"": "/", controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups |= {controllers: group, controller if controllers else "": group}
    for mount, group in groups.items():
        own = Path(group.lstrip("/"))
        yield from (root / mount / part for part in (own, *own.parents))


def _quotas() -> Iterator[float]:
    """In processors."""
    for folder in _control_groups("cpu"):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, (folder / "cpu.max").read_text(encoding="ascii").split())
            yield quota / period
        with contextlib.suppress(OSError, ValueError):
            yield read_number(folder / "cpu.cfs_quota_us") / read_number(
                folder / "cpu.cfs_period_us"
            )


@functools.cache
def core_count() -> int:
    """Those on which this process may run, as far as a quota lets it use them."""
    import loky  # It knows each system's affinity, but only the quota of the root group.

    return max(1, math.ceil(min([loky.cpu_count(), *_quotas()])))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=core_count.cache_clear)


def thread_count() -> int:
    """The cores, unless the usual settings ask for another number."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    return core_count()


def _host_memory() -> tuple[float, float]:
    """All of it and what is free. They are infinite where the system does not tell."""
    try:
        import psutil

        memory = psutil.virtual_memory()
    except (OSError, KeyError, AttributeError):
        return math.inf, math.inf
    return memory.total, memory.available


@functools.cache
def physical_memory() -> float:
    return _host_memory()[0]


def share_memory_among(processes: int) -> None:
    """This is one of so many workers that see the same free memory."""
    global _sharers
    _sharers = processes


def free_memory() -> int:
    """This process's share on the host, within the limits of its groups; 0 if nothing is known."""
    return _free_memory_in(int(time.perf_counter())) // _sharers


@functools.lru_cache(1)
def _free_memory_in(second: int) -> int:
    """Reading the files takes as long as a small solve, so it is done once a second."""
    free = _host_memory()[1]
    for folder in _control_groups("memory"):
        for limit, label in _MEMORY_LIMITS:
            with contextlib.suppress(OSError, ValueError):
                room = read_number(folder / limit)
                with contextlib.suppress(OSError, ValueError):
                    room -= read_number(folder / "memory.stat", label)
                free = min(free, max(room, 1 << 20))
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
