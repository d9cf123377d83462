"""Any number of batch axes, as one stack of matrices with columns of right-hand sides.

The axes along which A differs become the stack. Those along which it is shared join the columns.
Only the user's own library reshapes the arrays, so derivatives pass through.
"""

import copy
import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

import array_api_compat
import numpy as np

from ..._arrays.backend import has_dtype
from ..._arrays.sharing import is_traced, library_of
from ..._matrices.panels import panels
from ..._result import Result, Step
from ..report import merge
from . import arrays
from .arguments import dtype_of_x
from .layout import inspect_bounds
from .matrix import GivenMatrix
from .options import Options

Shape = tuple[int, ...]
Outcome = TypeVar("Outcome", Result, Step)

_PER_SYSTEM = (
    "converged",
    "status",
    "iterations",
    "iteration",
    "residual_norm",
    "objective",
    "weight",
)
_COPIED_ENTRIES = 1 << 20
"""A stack is repeated for each of its columns, so it is solved in pieces of this size."""


def _shape_of(b: Any) -> Shape:
    if isinstance(b, list | tuple):
        return (len(b), *_shape_of(b[0])) if b else (0,)
    return tuple(getattr(b, "shape", ()))


def _repeated_axes(A: GivenMatrix) -> list[int]:
    """Those that `broadcast_to` or `expand` has made. A gradient needs each of their entries."""
    value = A.operand.value
    if A.operand.kind != "dense" or getattr(value, "requires_grad", False) or is_traced(value):
        return []
    strides = value.stride() if library_of(value) == "torch" else getattr(value, "strides", ())
    return [k for k, stride in enumerate(strides[:-2]) if stride == 0 and value.shape[k] > 1]


def needs_broadcasting(A: GivenMatrix, b: Any) -> bool:
    matrix, side = A.operand.shape, b.shape if type(b) is np.ndarray else _shape_of(b)
    if len(matrix) == 2:
        return A.operand.kind != "dask" and (len(side) > 2 or side == (matrix[0], 0))
    is_plain = side in (matrix[1:2], matrix[:2], (*matrix[:2], *side[2:3])) and len(matrix) == 3
    return A.operand.kind == "dense" and not (
        is_plain and all(matrix + side) and not _repeated_axes(A)
    )


def _batch_of(matrix: Shape, side: Shape) -> tuple[Shape, Shape]:
    """The batch, and (k,) if b has columns. A b shaped as A without its last axis has none."""
    *stack, m, _ = matrix
    readings = [(side[:-2], side[-1:])] * (side[-2:-1] == (m,) and side != matrix[:-1])
    readings += [(side[:-1], ())] * (side[-1:] == (m,) and len(side) in (1, len(matrix) - 1))
    for batch, columns in readings:
        if all(
            1 in pair or pair[0] == pair[1] for pair in zip(batch[::-1], stack[::-1], strict=False)
        ):
            return np.broadcast_shapes(batch, tuple(stack)), columns
    raise ValueError(
        f"b must have shape {matrix[:-1]}, ({m},) or (…, {m}, k) to match A of shape {matrix}, "
        f"got {side}"
    )


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


class Broadcast:
    """A call with such shapes, and `A`, `b` and `options` for the plain call that it comes to."""

    def __init__(self, A: GivenMatrix, b: Any, options: Options) -> None:
        side = arrays.inspect_side(b, A.operand, options.weights is not None)
        self._given, (self._m, self._n) = (A, side), A.operand.shape[-2:]
        self._batch, self._columns = _batch_of(A.operand.shape, side.shape)
        self.is_empty = not all(self._batch + self._columns)
        self.options = copy.copy(options)
        if self.is_empty:
            return
        lengths = list(A.operand.shape[:-2])
        for axis in (repeated := _repeated_axes(A)):
            lengths[axis] = 1
        padded = [1] * (len(self._batch) - len(lengths)) + lengths
        self._own = [axis for axis, length in enumerate(padded) if length > 1]
        self._shared = [axis for axis, length in enumerate(padded) if length == 1]
        self._stack = math.prod(lengths)
        self._count = math.prod(self._batch + self._columns) // self._stack
        self.A = A
        if len(A.operand.shape) > 3 or repeated:
            distinct = A.operand.value[(*map(slice, lengths), ...)]
            stack = _namespace(distinct).reshape(distinct, (self._stack, self._m, self._n))
            self.A = GivenMatrix(stack, *A.settings)
        self.b = self._joined(side, self._m)
        self._join_options(options)

    def _join_options(self, options: Options) -> None:
        def joined(name: str, value: Any, length: int) -> Any:
            operand = None if value is None else arrays.inspect_vector(name, value)
            return self._joined(operand, length) if operand and operand.shape[1:] else value

        self.options.x0 = joined("x0", options.x0, self._n)
        self.options.weights = joined("weights", options.weights, self._m)
        if any(side.shape[1:] for side in inspect_bounds(options.bounds)):
            sides = options.given_bounds.values() or (options.bounds.lb, options.bounds.ub)
            self.options.bounds = tuple(joined("bounds", side, self._n) for side in sides)
        if (callback := options.callback) is not None:
            self.options.callback = lambda step: callback(self.spread(step))

    def _joined(self, vectors: arrays.Operand, length: int) -> Any:
        """(stack, length, columns), without the axes that the plain call does not have."""
        xp, rank = _namespace(vectors.value), len(self._batch)
        full = (*self._batch, length, *self._columns)
        pairs = zip(vectors.shape[::-1], full[::-1], strict=False)
        if len(vectors.shape) > len(full) or any(own not in (1, wanted) for own, wanted in pairs):
            raise ValueError(f"{vectors.name} must have shape {full}, got {vectors.shape}")
        order = (*self._own, rank, *self._shared, *range(rank + 1, len(full)))
        whole = xp.permute_dims(xp.broadcast_to(vectors.value, full), order)
        stack = (self._stack,) * (len(self.A.operand.shape) == 3)
        columns = (self._count,) * (self._count > 1 or not stack)
        return xp.reshape(whole, (*stack, length, *columns))

    def _apart(self, values: Any, middle: Shape = ()) -> Any:
        """The reverse, for x, or without a `middle` for a number of each system."""
        xp, rank = _namespace(values), len(self._batch)
        full = (*self._batch, *middle, *self._columns)
        rest = range(rank + len(middle), len(full))
        order = (*self._own, *[rank] * len(middle), *self._shared, *rest)
        values = xp.reshape(values, tuple(full[axis] for axis in order))
        return xp.permute_dims(values, tuple(np.argsort(order).tolist()))

    def spread(self, outcome: Outcome) -> Outcome:
        """That of the plain call, in the user's shapes. Lists follow the flattened batch."""
        fields = {name: value for name, value in vars(outcome).items() if value is not None}
        changes = {name: self._apart(fields[name]) for name in _PER_SYSTEM if name in fields}
        changes["x"] = self._apart(outcome.x, (self._n,))
        if getattr(rank := fields.get("rank"), "ndim", 0):
            changes["rank"] = self._apart(rank)
        places = self._apart(np.arange(self._stack * self._count)).ravel()
        if "history" in fields:
            changes["history"] = fields["history"][:, places]
        for name in fields.keys() & {"distrusted", "rows"}:
            changes[name] = type(fields[name])(fields[name][place] for place in places)
        if "message" in fields:
            changes["message"] = re.sub(
                r"(?<=first: system )\d+",
                lambda number: str(np.argmax(places == int(number[0]))),
                fields["message"],
            )
        return dataclasses.replace(outcome, **changes)

    def result(self, run: Callable[[GivenMatrix, Any, Options], Result]) -> Result:
        if self.is_empty:
            return self._nothing()
        length = max(1, _COPIED_ENTRIES // (self._count * self._m * self._n))
        is_whole = self._count == 1 or self._stack <= length or self.options.callback
        if is_whole or self.A.is_traced or is_traced(self.b) or is_traced(self.options.given_damp):
            return self.spread(run(self.A, self.b, self.options))
        return self.spread(merge(*(run(*self._piece(own)) for own in panels(self._stack, length))))

    def _piece(self, matrices: slice) -> tuple[GivenMatrix, Any, Options]:
        def cut(value: Any) -> Any:
            return value[matrices, ...] if getattr(value, "ndim", 0) == 3 else value

        options = copy.copy(self.options)
        options.x0, options.weights = cut(options.x0), cut(options.weights)
        if options.given_bounds:
            options.bounds = tuple(map(cut, options.given_bounds.values()))
        return GivenMatrix(cut(self.A.operand.value), *self.A.settings), cut(self.b), options

    def _nothing(self) -> Result:
        (A, side), shape = self._given, self._batch + self._columns
        xp, device = arrays.common_home([A.operand, side])
        dtype = dtype_of_x(A.operand, side, [], [], self.options.real)
        if not has_dtype(xp, device, dtype):
            dtype = "complex64" if dtype.startswith("complex") else "float32"
        x = xp.zeros(
            (*self._batch, self._n, *self._columns), dtype=getattr(xp, dtype), device=device
        )
        for value in (A.operand.value, side.value):
            if library_of(value) == "torch" and value.requires_grad:  # It stays in their graph.
                x = x + value.sum().real
        return Result(
            x=x,
            converged=np.ones(shape, bool),
            status=np.empty(shape, object),
            message="There are no systems to solve.",
            iterations=np.zeros(shape, np.int64),
            residual_norm=np.zeros(shape),
            objective=np.zeros(shape) if self.options.task == "lstsq" else None,
            method=self.options.method.name if self.options.method else "auto",
            engine="portable",
        )
