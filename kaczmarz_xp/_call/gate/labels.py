"""The labels of pandas and xarray. Entries are matched by position, and not by those."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

from ..._result import warn_caller
from ..._runtime.optional import is_instance
from .arrays import Parts


class Axis(NamedTuple):
    """`path` is how the user gets its labels from the array, and `dimension` is xarray's name."""

    labels: Any
    path: str
    dimension: Any = None


def axes_of(value: Any) -> list[Axis]:
    """None of them, for an array without labels."""
    if is_instance(value, "pandas", "DataFrame"):
        return [Axis(value.index, "index"), Axis(value.columns, "columns")]
    if is_instance(value, "pandas", "Series"):
        return [Axis(value.index, "index")]
    if is_instance(value, "xarray", "DataArray"):
        return [Axis(value.indexes.get(name), f"indexes[{name!r}]", name) for name in value.dims]
    return value._labelled_axes if isinstance(value, Parts) else []


def _is_shuffled(one: Axis, other: Axis) -> bool:
    if one.labels is None or other.labels is None or one.labels.equals(other.labels):
        return False
    return Counter(one.labels) == Counter(other.labels)


def warn_if_shuffled(axes: dict[str, Axis]) -> bool:
    """Of axes that must match. Position is seldom meant where only the order differs."""
    for (first, ours), (name, theirs) in itertools.combinations(axes.items(), 2):
        if _is_shuffled(ours, theirs):
            order = f"{first}.{ours.path}"
            picked = f":, {order}" if theirs.path == "columns" else order
            warn_caller(
                f"the {theirs.path} of {name} has the labels of {order} in another order, and "
                f"entries are matched by position: pass {name}.loc[{picked}] to match them by "
                f"label, or {name}.to_numpy() if position is meant"
            )
            return True
    return False


def check_labels(A: Any, by_row: dict[str, Any], by_column: dict[str, Any], L: list[Any]) -> None:
    """The first axis of each vector lies along the rows or the columns of A."""
    of_A = axes_of(A)
    stack = max(0, len(of_A) - 2)
    if stack:
        vectors = ((name, axes_of(value)) for name, value in (by_row | by_column).items())
        warn_if_shuffled({"A": of_A[0]} | {name: axes[0] for name, axes in vectors if axes[1:]})
    for place, named in (-2, by_row), (-1, by_column):
        axes = {"A": of_A[place]} if len(of_A) > 1 else {}
        for name, value in named.items():
            if found := axes_of(value):
                axes[name] = found[min(stack, len(found) - 1)]
        for found in map(axes_of, L if place == -1 else []):
            if found:
                axes["L"] = found[-1]
        warn_if_shuffled(axes)
    _check_dimensions(of_A, axes_of(by_row["b"]))


def _check_dimensions(of_A: list[Axis], of_b: list[Axis]) -> None:
    if len(of_A) != 2 or not of_b or of_b[0].dimension is None:
        return
    if of_A[0].dimension != of_A[1].dimension == of_b[0].dimension:
        warn_caller(
            f"b runs along {of_b[0].dimension!r}, which is the dimension of the columns of A, and "
            "entries are matched by position: pass A.T, or A.to_numpy() if position is meant"
        )
