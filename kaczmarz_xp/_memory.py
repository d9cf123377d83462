"""What the system says of this process's memory."""

import contextlib
import math
import re
import sys
from pathlib import Path

_LIMITS: list[tuple[int, str]] = []
if sys.platform == "linux":
    import resource

    _LIMITS = [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]


def read_number(path: str, label: str = "") -> int:
    match = re.search(rf"^{label}\s*(\d+)", Path(path).read_text(encoding="ascii"), re.M)
    if match is None:
        raise ValueError(path)
    return int(match[1])


def free_address_space() -> float:
    """What `ulimit -v` and `ulimit -d` leave. They count memory that is only reserved, too."""
    room = math.inf
    for kind, label in _LIMITS:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, ValueError):
                room = min(room, limit - 1024 * read_number("/proc/self/status", label))
    return room
