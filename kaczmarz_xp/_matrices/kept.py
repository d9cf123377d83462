"""What has been built from a matrix, for later calls and other threads to use again."""

import functools
import gc
import math
import threading
import types
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from .._runtime.deadline import seconds_left

T = TypeVar("T")

_MOST_ITEMS = 64
_WORKSPACE = 3
"""Building something takes about this many times the memory that it keeps."""
_OPEN_MODULES = __name__.partition(".")[0], "scipy.sparse._c", "cupyx."
_CONTAINERS = dict, tuple, list, functools.partial, types.MethodType, types.CellType
_MISSING: Any = object()


def _references(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        return value.__defaults__, value.__closure__
    if isinstance(value, _CONTAINERS):
        return gc.get_referents(value)
    is_open = type(value).__module__.startswith(_OPEN_MODULES)
    return list(getattr(value, "__dict__", {}).values()) if is_open else ()


def _bytes_held(root: Any, seen: set[int]) -> int:
    """In the arrays that `root` leads to, but for those already `seen`, to which they are added."""
    total, waiting = 0, [root]
    while waiting:
        # A delayed value of Dask has any attribute that is asked for, without end.
        if id(value := waiting.pop()) in seen or type(value).__module__.startswith("dask."):
            continue
        seen.add(id(value))
        if hasattr(getattr(value, "base", None), "nbytes"):
            waiting.append(value.base)
        elif isinstance(size := getattr(value, "nbytes", None), int):
            total += size
        else:
            waiting.extend(_references(value))
    return total


def _kind(key: Hashable) -> Hashable:
    return key[0] if isinstance(key, tuple) else key


class Kept:
    """Items by key. A key is a name, or a tuple of a name and the settings that it depends on.

    One call keeps within the budget by its plan. What earlier calls have left is dropped once the
    whole fills half of it, which leaves room to build. A run holds the items that it still uses.
    """

    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}
        self._sizes: dict[Hashable, int] = {}
        """As `trim` measured them, with the least recently used item first."""
        self._used: dict[Hashable, None] = {}
        self._builders: dict[Hashable, Any] = {}
        self._trimming = threading.RLock()  # A kept adjoint may keep this matrix in turn.
        self._budget, self._has_grown = math.inf, False

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if (item := self._items.get(key, _MISSING)) is _MISSING:
            item = self._build(key, build)
        self._used[key] = None
        return item

    def _build(self, key: Hashable, build: Callable[[], T]) -> T:
        """Threads that want the same item wait for one of them, while their time lasts."""
        builder = self._builders.setdefault(key, threading.Lock())
        has_turn = builder.acquire(blocking=False) or builder.acquire(
            timeout=min(max(seconds_left(), 0), threading.TIMEOUT_MAX)
        )
        try:
            if (item := self._items.get(key, _MISSING)) is _MISSING:
                if self._sizes:
                    self._make_room_for(key)
                item = self._items[key] = build()
                self._has_grown = True
            return item
        finally:
            if has_turn:
                builder.release()

    def _make_room_for(self, key: Hashable) -> None:
        """It will be about as large as the others of its kind."""
        with self._trimming:
            alike = (size for other, size in self._sizes.items() if _kind(other) == _kind(key))
            self._drop_until(self._budget - _WORKSPACE * max(alike, default=0), self._used)

    def _drop_until(self, room: float, spared: Any) -> None:
        total = sum(self._sizes.values())
        for key in [key for key in self._sizes if key not in spared]:
            if total <= room and len(self._sizes) <= _MOST_ITEMS:
                return
            total -= self._sizes.pop(key)
            self._items.pop(key, None)
            self._builders.pop(key, None)

    def trim(self, budget: int, owner: Any) -> bool:
        """After a call. The arrays of `owner`, the matrix itself, do not count.

        Gives whether anything has been built since the last time, here or by a view that is kept.
        """
        with self._trimming:
            used, self._used, self._budget = self._used, {}, budget
            has_grown, self._has_grown = self._has_grown, False
            for item in [self._items.get(key) for key in list(used)]:
                if isinstance(kept := getattr(item, "kept", None), Kept) and kept is not self:
                    has_grown |= kept.trim(budget, item)
            own = {id(self)}
            if has_grown:
                _bytes_held(owner, own)
            for key in list(used):
                size = self._sizes.pop(key, 0)
                if (item := self._items.get(key, _MISSING)) is not _MISSING:
                    self._sizes[key] = _bytes_held(item, {*own}) if has_grown else size
            if has_grown:
                self._drop_until(budget / 2, used)
            return has_grown

    def clear(self) -> Iterable[Any]:
        """Gives the items."""
        with self._trimming:
            self._sizes.clear()
            items, self._items = self._items, {}
        return items.values()
