"""A matrix given by blocks of rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ._call.gate import arrays
from ._call.gate.labels import Axis, warn_if_shuffled
from ._call.gate.matrix import GivenMatrix
from ._call.gate.parts import GivenPart
from ._call.gate.units import require_one_unit


def _in_this_process(given: Any) -> Any:
    """A Dask array is computed chunk by chunk."""
    if not (hasattr(given, "to_delayed") and given.ndim == 2):
        return given
    from ._matrices.chunks import row_chunks

    return VStack(chunk.compute for chunk in row_chunks(given))


def _joined_axes(parts: list[GivenPart]) -> list[Axis]:
    """The labels of the rows, if all parts have them, and of the columns."""
    columns = {f"parts[{number}]": part.axes[1] for number, part in enumerate(parts) if part.axes}
    if not columns:
        return []
    first = next(iter(columns))
    for name, axis in columns.items():
        if warn_if_shuffled({first: columns[first], name: axis}):
            break
    rows: list[Any] = [part.axes[0].labels if part.axes else None for part in parts]
    joined = None if any(labels is None for labels in rows) else rows[0].append(rows[1:])
    return [Axis(joined, "index"), columns[first]]


class VStack(arrays.Parts):
    """What `vstack` gives. It has `shape`, `dtype`, `A @ x`, `matvec` and `rmatvec`."""

    ndim = 2

    def __init__(self, parts: Iterable[Any]) -> None:
        if hasattr(parts, "shape") and len(parts.shape) < 3:
            raise TypeError("vstack takes a list of parts, got one array: pass [A]")
        self._given, checked = tuple(parts), []
        for number, given in enumerate(self._given):
            checked.append(
                part := GivenPart(f"part {number} of the vstack", _in_this_process(given))
            )
            if part.shape[1] != (n := checked[0].shape[1]):
                raise ValueError(f"{part.label} must have {n} columns as part 0, got {part.shape}")
        self._parts = tuple(part for part in checked if part.shape[0])
        if not self._parts:
            raise ValueError("vstack needs a part with at least one row")
        self.shape = sum(part.shape[0] for part in checked), n
        self.dtype = np.dtype(arrays.common_dtype(*{part.dtype for part in self._parts}))
        placed = [
            arrays.Operand(p.label, None, p.kind, p.dtype, p.home, ()) for p in checked if p.home
        ]
        self._home = arrays.common_home(placed) if placed else None
        self._common_unit = require_one_unit([(part.label, part) for part in checked])
        self._labelled_axes = _joined_axes(checked)

    def __reduce__(self) -> tuple[Any, ...]:
        return VStack, (self._given,)

    def __repr__(self) -> str:
        return f"<vstack of {len(self._given)} parts, of shape {self.shape} and {self.dtype}>"

    def matvec(self, x: Any) -> Any:
        """Ax, for a vector or for columns."""
        return GivenMatrix(self, "auto", 0, None).multiply(x, adjoint=False)

    def rmatvec(self, y: Any) -> Any:
        """Aᴴy."""
        return GivenMatrix(self, "auto", 0, None).multiply(y, adjoint=True)

    __matmul__ = matvec


def vstack(parts: Iterable[Any]) -> VStack:
    """An A whose rows are those of the parts, one above the other. Nothing is copied.

    Args:
        parts: Each has n columns, and is a dense or sparse matrix, one on disk, an operator, or a
            function of no arguments that returns one of these. A function is called once here,
            and again whenever its rows are needed and were not kept within `gram_budget`. It must
            give the same rows each time.

    Raises:
        TypeError, ValueError: For a part that is no matrix, or has other columns. It is named.

    Example:
        >>> A = kx.vstack([np.eye(2), lambda: np.ones((1, 2))])
        >>> kx.solve(A, [1, 2, 3]).x.round(6)
        array([1., 2.])
    """
    return VStack(parts)
