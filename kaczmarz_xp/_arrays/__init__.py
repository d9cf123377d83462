"""The two kinds of array, typed so that mypy catches one passed for the other."""

import functools
import operator
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Host: TypeAlias = NDArray[Any]
"""A NumPy array, usually with one entry per system."""


class Array(Protocol):
    """An array of any array API library, on the backend's device."""

    on_device: None
    """No array has this. It only keeps a `Host` from passing for one."""
    shape: tuple[int, ...]
    ndim: int
    dtype: Any

    def __getitem__(self, key: Any) -> "Array": ...
    def __setitem__(self, key: Any, value: "Array | float") -> None: ...
    def __neg__(self) -> "Array": ...
    def __invert__(self) -> "Array": ...
    def __add__(self, other: "Array | float") -> "Array": ...
    def __eq__(self, other: "Array | float") -> "Array": ...  # type: ignore[override]
    def __ne__(self, other: "Array | float") -> "Array": ...  # type: ignore[override]

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __add__  # type: ignore[misc]
    __rtruediv__ = __pow__ = __matmul__ = __and__ = __or__ = __add__  # type: ignore[misc]
    __floordiv__ = __lt__ = __le__ = __gt__ = __ge__ = __add__  # type: ignore[misc]


class CallerArrays(Protocol):
    """The caller's library, where the work is done on its memory by another."""

    def borrow(self, value: Any) -> Any: ...
    def borrow_output(self, name: str, value: Any) -> Any: ...
    def give(self, array: Any) -> Any: ...
    def idle_bytes(self) -> int: ...
    def sharing_the_card(self) -> AbstractContextManager[Any]: ...


Shared: TypeAlias = Any
"""Where code serves one library alone: its array, with all of its methods."""


def some(flags: Host) -> bool:
    """`flags.any()`, in a fifth of the time on the few entries that a call's flags have."""
    return bool(flags.item() if flags.size == 1 else np.count_nonzero(flags))


def every(flags: Host) -> bool:
    return bool(flags.item() if flags.size == 1 else np.count_nonzero(flags) == len(flags))


def greatest(values: Host) -> Any:
    """`values.max()` as a Python number, likewise."""
    return values.item() if values.size == 1 else values.max().item()


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


class cached_property(Generic[T]):
    """That of Python 3.11 has one lock for all instances, under which threads that solve different
    systems would take turns.
    """

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build

    def __get__(self, instance: Any, owner: Any = None) -> T:
        value = instance.__dict__[self._build.__name__] = self._build(instance)
        return value
