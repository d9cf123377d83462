"""How work keeps within a budget, and how it learns that memory has run out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .machine import card_is_full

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

_limit = ContextVar("limit", default=math.inf)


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


@contextmanager
def limited_to(budget: int) -> Iterator[None]:
    """For an engine whose plan counts on a factor's usual need, and not on its worst."""
    outer = _limit.set(max(budget, LEAST_WORKSPACE))
    try:
        yield
    finally:
        _limit.reset(outer)


def require_room(size: float) -> None:
    if size > _limit.get():
        raise MemoryError(f"a factor needs {size:.3g} bytes, which is over gram_budget")


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch, JAX and CUDA's libraries report it as a `RuntimeError`."""
    if not isinstance(error, RuntimeError):
        return isinstance(error, MemoryError)
    text = str(error).lower()
    if any(sign in text for sign in _SIGNS_OF_SHORTAGE):
        return True
    return any(sign in text for sign in _SIGNS_ON_A_FULL_CARD) and card_is_full()
