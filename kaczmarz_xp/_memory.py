"""What the system says of this process's memory, and how work is to keep within a budget."""

import contextlib
import math
import re
import sys
from pathlib import Path

_LIMITS: list[tuple[int, str]] = []
if sys.platform == "linux":
    import resource

    _LIMITS = [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]


PANEL_BYTES = 16 << 20
"""The most for one of the temporary pieces in which a large matrix is worked through."""
_PANELS_AT_ONCE = 8
LEAST_WORKSPACE = 1 << 20
"""Panels may take this much beside any budget, and so may the workspace of a small factor."""
_MOST_PIECES = 2048
"""However small the budget, a pass over A is cut into no more panels."""
_SIGNS_OF_SHORTAGE = "out of memory", "alloc_failed", "resource_exhausted"
_SIGNS_ON_A_FULL_CARD = "_status_not_initialized", "_status_internal_error"
"""CUDA's libraries say so when they cannot allocate their handles, but for other faults too."""
_FULL_CARD = 512 << 20


class Workspace:
    """Shares of a budget that array code keeps for its temporaries. Kernels on the host need none.

    Attributes:
        budget: What is left for tables and factors, once the panels have their share.
        copy_bytes: The most for a copy of A, or of some matrices of a stack.
    """

    budget = copy_bytes = math.inf
    panel_bytes = PANEL_BYTES

    def share_out(self, budget: int, matrix_bytes: int) -> None:
        panels = min(budget // 4, _PANELS_AT_ONCE * PANEL_BYTES)
        least = max(LEAST_WORKSPACE // _PANELS_AT_ONCE, matrix_bytes // _MOST_PIECES)
        self.panel_bytes = min(max(panels // _PANELS_AT_ONCE, least), PANEL_BYTES)
        self.budget = budget - panels * (panels >= LEAST_WORKSPACE)
        self.copy_bytes = max(self.budget // 8, self.panel_bytes)


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch, JAX and CUDA's libraries report it as a `RuntimeError`."""
    if not isinstance(error, RuntimeError):
        return isinstance(error, MemoryError)
    text = str(error).lower()
    if any(sign in text for sign in _SIGNS_OF_SHORTAGE):
        return True
    return any(sign in text for sign in _SIGNS_ON_A_FULL_CARD) and _card_is_full()


def _card_is_full() -> bool:
    cupy = sys.modules.get("cupy")
    try:
        return cupy is not None and cupy.cuda.Device().mem_info[0] < _FULL_CARD
    except RuntimeError:  # Some other fault has left the device unusable.
        return False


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
