"""Right-hand sides that share A, interleaved so that one entry of A meets a whole vector of them.

A group's vectors are stored as (length, 64 bytes): the entries of up to 16 systems side by side,
as real numbers. Kernels handle such a row as one value, an LLVM vector. The same operations
compile to plain scalar code on a 1-D array, so that a kernel is written once for both.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ...._arrays import Host, Shared
from ...._matrices.panels import panels
from ...._runtime.jit import frozen, inlined, kernel
from ..primitives import (
    by_layout,
    by_type,
    column_at,
    prefetch,
    row_add,
    row_dot,
    row_span,
    value_at,
    within,
)

BYTES = 64
"""A cache line: two AVX2 registers, or one of AVX-512."""
FEWEST = 3
"""Fewer systems are faster one by one."""
_TILE = 256
_AHEAD = 24
_GAP_BITS = 7
"""A row is skipped after each 2⁷, or a ray down an image 2ᵏ wide would stay in a few cache sets."""


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, BYTES * 8 // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffle(builder: Any, left: Any, right: Any, places: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(left, right, mask)


def _spread(context: Any, builder: Any, value: Any, source: Any, kind: _Lanes) -> Any:
    """A real number in every lane."""
    empty = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, source, kind.dtype), ir.IntType(32)(0)
    )
    return _shuffle(builder, first, empty, [0] * kind.count)


def _pointer(context: Any, builder: Any, array_type: Any, arguments: Any, source: Any) -> Any:
    array, index = arguments[:2]
    vector = context.get_value_type(_Lanes(array_type.dtype))
    data = builder.bitcast(
        context.make_array(array_type)(context, builder, array).data, vector.as_pointer()
    )
    index = context.cast(builder, index, source, types.intp)
    padded = builder.add(index, builder.lshr(index, index.type(_GAP_BITS)))
    return builder.gep(data, [padded], inbounds=True)


@inlined
def slot(index: Any) -> Any:
    """The row of a group that holds this entry."""
    return np.uint64(index) + (np.uint64(index) >> np.uint64(_GAP_BITS))


@intrinsic
def _load(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments, index), align=4)

    return _Lanes(array.dtype)(array, index), generate


@intrinsic
def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, arguments, index), align=4)

    return types.void(array, index, value), generate


@intrinsic
def _zeros(context: Any, array: Any) -> Any:
    kind = _Lanes(array.dtype)
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def _times(context: Any, lanes: Any, factor: Any) -> Any:
    """By other lanes, one by one; or by a number. For a complex one, lanes pair up as (re, im)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, number = arguments

        def multiply(vector: Any, part: Any, source: Any) -> Any:
            part = part if source == lanes else _spread(context, builder, part, source, lanes)
            return builder.fmul(vector, part, flags=("contract",))

        if not isinstance(factor, types.Complex):
            return multiply(vector, number, factor)
        parts, places = context.make_complex(builder, factor, number), range(lanes.count)
        swapped = [place - 1 if place % 2 else lanes.count + place + 1 for place in places]
        times_i = _shuffle(builder, vector, builder.fneg(vector), swapped)
        real = multiply(vector, parts.real, factor.underlying_float)
        return builder.fadd(
            real, multiply(times_i, parts.imag, factor.underlying_float), flags=("contract",)
        )

    return lanes(lanes, factor), generate


@intrinsic
def _clip(context: Any, lanes: Any, lower: Any, upper: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, least, most = arguments
        value = builder.select(builder.fcmp_ordered(">", value, least), value, least)
        return builder.select(builder.fcmp_ordered("<", value, most), value, most)

    return lanes(lanes, lower, upper), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(operation)(
        lambda context: (
            lambda left, right: left if isinstance(left, _Lanes) and left == right else None
        )
    )
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda context, builder, _, arguments: getattr(builder, instruction)(
            *arguments, flags=("contract",)
        )
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")


def _is_group(array: Any) -> bool:
    return array.ndim == 2


def _is_lanes(value: Any) -> bool:
    return isinstance(value, _Lanes)


def _store_one(array: Any, index: int, value: Any) -> None:
    array[index] = value


load = by_type(
    _is_group, lambda array, index: _load(array, index), lambda array, index: array[index]
)
store = by_type(_is_group, lambda array, index, value: _store(array, index, value), _store_one)
zero = by_type(_is_group, lambda array: _zeros(array), lambda array: array.dtype.type(0))
times = by_type(
    _is_lanes, lambda value, factor: _times(value, factor), lambda value, factor: value * factor
)
limit = by_type(
    _is_lanes,
    lambda value, lower, upper: _clip(value, lower, upper),
    lambda value, lower, upper: within(value, lower, upper),
)


@inlined
def clip(value: Any, box: Any, column: Any) -> Any:
    """Within the bounds of that column. A side of one entry holds for all columns."""
    lower, upper = box
    own = np.uint64(column)
    return limit(
        value,
        load(lower, own if len(lower) > 1 else np.uint64(0)),
        load(upper, own if len(upper) > 1 else np.uint64(0)),
    )


def _prefetch_ahead(matrix: Any, vectors: Any, place: Any) -> None:
    columns = matrix[1]
    later = min(np.uint64(place) + np.uint64(_AHEAD), np.uint64(len(columns) - 1))
    prefetch(vectors, np.intp(slot(columns[later])) * vectors.shape[1])


_look_ahead_in = by_layout(lambda matrix, vectors, place: None, _prefetch_ahead)
look_ahead = by_type(
    _is_group,
    lambda vectors, matrix, place: _look_ahead_in(matrix, vectors, place),
    lambda vectors, matrix, place: None,
)
"""Ask for the row of a group that a later entry of a sparse A meets. Images outgrow the cache."""


def _group_dot(vectors: Any, matrix: Any, row: int) -> Any:
    start, end = row_span(matrix, row)
    place, last, one = np.uint64(start), np.uint64(end), np.uint64(1)
    even = odd = _zeros(vectors)
    while place + one < last:  # Two sums, so that no addition waits for the one before it.
        even = even + _times(_load(vectors, column_at(matrix, place)), value_at(matrix, row, place))
        place += one
        odd = odd + _times(_load(vectors, column_at(matrix, place)), value_at(matrix, row, place))
        place += one
    if place < last:
        even = even + _times(_load(vectors, column_at(matrix, place)), value_at(matrix, row, place))
    return even + odd


def _group_clipped_dot(vectors: Any, box: Any, matrix: Any, row: int) -> Any:
    start, end = row_span(matrix, row)
    place, last, one = np.uint64(start), np.uint64(end), np.uint64(1)
    even = odd = _zeros(vectors)
    while place < last:
        column = column_at(matrix, place)
        value = clip(_load(vectors, column), box, column)
        even, odd = odd, even + _times(value, value_at(matrix, row, place))
        place += one
    return even + odd


def _lone_clipped_dot(vector: Any, box: Any, matrix: Any, row: int) -> Any:
    (start, end), (lower, upper), total = row_span(matrix, row), box, vector.dtype.type(0)
    for place in range(np.uint64(start), np.uint64(end)):
        column = column_at(matrix, place)
        total += value_at(matrix, row, place) * within(vector[column], lower[column], upper[column])
    return total


def _group_add(vectors: Any, matrix: Any, row: int, factor: Any) -> None:
    start, end = row_span(matrix, row)
    for place in range(np.uint64(start), np.uint64(end)):
        column = column_at(matrix, place)
        move = _times(factor, np.conj(value_at(matrix, row, place)))
        _store(vectors, column, _load(vectors, column) + move)


dot = by_type(_is_group, _group_dot, lambda vector, matrix, row: row_dot(matrix, row, vector))
"""A[row] · vectors."""
clipped_dot = by_type(_is_group, _group_clipped_dot, _lone_clipped_dot)
"""A[row] · clip(vectors), which stay as they are. A lone vector needs bounds for each column."""
add = by_type(
    _is_group, _group_add, lambda vector, matrix, row, factor: row_add(matrix, row, factor, vector)
)
"""vectors += factor · conj(A[row])."""


@kernel
def weave(vectors: Any, members: Any, scales: Any, lanes: Any, first: int, last: int) -> None:
    """lanes[:, k] = scale·vectors[members[k]], for `lanes` in the vectors' own dtype."""
    for start in range(first, last, _TILE):
        for lane, system in enumerate(members):
            own, scale = vectors[system % len(vectors)], scales[lane]
            for place in range(np.uint64(start), np.uint64(min(start + _TILE, last))):
                lanes[slot(place), lane] = own[place] * scale


@kernel
def unweave(lanes: Any, members: Any, scales: Any, vectors: Any, first: int, last: int) -> None:
    for start in range(first, last, _TILE):
        for lane, system in enumerate(members):
            own, scale = vectors[system], scales[lane]
            for place in range(np.uint64(start), np.uint64(min(start + _TILE, last))):
                own[place] = lanes[slot(place), lane] * scale


def groups(systems: Host, itemsize: int) -> list[Host]:
    """As few groups as will hold the systems, of like sizes."""
    count = -(-len(systems) // (BYTES // itemsize))
    return [systems[own] for own in panels(len(systems), -(-len(systems) // max(1, count)))]


def empty_group(length: int, dtype: Any) -> Shared:
    """Zeros, (length, lanes), each row on a cache line of its own. See `as_real`."""
    length += length >> _GAP_BITS
    raw = np.zeros((length + 1) * BYTES, np.uint8)
    start = -raw.ctypes.data % BYTES
    return (
        raw[start : start + length * BYTES]
        .view(dtype)
        .reshape(length, BYTES // np.dtype(dtype).itemsize)
    )


def as_real(group: Shared) -> Shared:
    """The view on which `load` and `store` work."""
    return group.view(group.real.dtype)


def interleave(vectors: Shared, members: Host, scales: Host | None = None) -> Shared:
    group, real = empty_group(vectors.shape[1], vectors.dtype), vectors.real.dtype
    scales = np.ones(len(members), real) if scales is None else scales.astype(real)
    weave(frozen(vectors, vectors.dtype), members, scales, group, 0, vectors.shape[1])
    return as_real(group)


def deinterleave(
    group: Shared,
    members: Host,
    vectors: Shared,
    scales: Host | None = None,
    part: slice | None = None,
) -> None:
    scales = np.ones(len(members), group.dtype) if scales is None else scales.astype(group.dtype)
    part = part or slice(0, vectors.shape[1])
    unweave(group.view(vectors.dtype), members, scales, vectors, part.start, part.stop)
