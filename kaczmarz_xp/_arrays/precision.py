"""Products at the full precision of their dtype, whatever the caller has set for a network."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

_turn = threading.Lock()
_lowered: dict[Any, str] = {}
_users = 0


@contextlib.contextmanager
def _without_tf32(torch: Any) -> Iterator[None]:
    """The setting is one for all threads, so the last to leave puts it back."""
    global _users
    with _turn:
        _users += 1
        for library in torch.backends.cuda, torch.backends.mkldnn:
            products: Any = getattr(library, "matmul", None)
            if getattr(products, "fp32_precision", "ieee") not in ("ieee", "none"):
                _lowered[products], products.fp32_precision = products.fp32_precision, "ieee"
    try:
        yield
    finally:
        with _turn:
            _users -= 1
            while _lowered and not _users:
                products, setting = _lowered.popitem()
                products.fp32_precision = setting


@contextlib.contextmanager
def exact_in_torch(device: Any) -> Iterator[None]:
    torch = sys.modules["torch"]
    with _without_tf32(torch), contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def exact_in_jax() -> contextlib.AbstractContextManager[None]:
    return sys.modules["jax"].default_matmul_precision("highest")
