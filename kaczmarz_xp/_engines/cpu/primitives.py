"""The small operations that kernels share.

A matrix reaches a kernel as a 2-D array or as the triple (indptr, indices, data) with unsigned
indices, which spares the check for negative ones. The row operations compile to either, and to
the `Parts` of either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseNamedTuple
from numba.core.types.misc import CPointer
from numba.extending import intrinsic, overload

from ..._methods import draws
from ..._runtime.jit import OPTIONS, inlined


class Parts(NamedTuple):
    """A complex matrix as real rows: 2k is the real part of its row k, and 2k + 1 the imaginary."""

    whole: Any


def _is_parts(kind: Any) -> bool:
    return isinstance(kind, BaseNamedTuple)


def _by_first_argument(*cases: tuple[Callable[[Any], bool], Any, dict[str, Any]]) -> Any:
    """Each case has a test of the argument's type, a function, and options to compile it with."""

    def generic(*arguments: Any) -> Any:
        raise TypeError("only kernels can call this")

    def register(own: int, version: Callable[..., Any], options: dict[str, Any]) -> None:
        @overload(generic, jit_options={"forceinline": True, **OPTIONS, **options}, strict=False)
        def choose(*arguments: Any) -> Callable[..., Any] | None:
            fitting = next(k for k, case in enumerate(cases) if case[0](arguments[0]))
            return version if fitting == own else None

    for number, (_, version, options) in enumerate(cases):
        register(number, version, options)
    return generic


def by_type(
    is_first: Callable[[Any], bool], first: Callable[..., Any], second: Callable[..., Any]
) -> Any:
    """A function that compiles to `first` or `second` by the type of its first argument."""
    return _by_first_argument((is_first, first, {}), (lambda kind: True, second, {}))


def by_layout(
    dense: Callable[..., Any], sparse: Callable[..., Any], parts: Callable[..., Any] | None = None
) -> Any:
    return _by_first_argument(
        (lambda kind: isinstance(kind, types.Array), dense, {}),
        (_is_parts, parts, {}),
        # Free to reorder a sparse sum, LLVM would use gather instructions, which halve its speed.
        (lambda kind: True, sparse, {"fastmath": {"contract"}}),
    )


abs2 = by_type(
    lambda value: isinstance(value, types.Complex),
    lambda value: value.real * value.real + value.imag * value.imag,
    lambda value: value * value,
)

scaled = by_type(
    lambda value: isinstance(value, types.Complex),
    lambda value, factor: complex(value.real * factor, value.imag * factor),
    lambda value, factor: value * factor,
)


@intrinsic
def larger(context: Any, left: Any, right: Any) -> Any:
    """max of two floats, in the form that LLVM vectorizes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.maxnum.f{left.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind, kind]), name
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return left(left, left), generate


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.intp), generate


@intrinsic
def registers(context: Any, width: Any, like: Any) -> Any:
    """Zeros of the array's type, as many as the square of the tuple's length.

    Sums kept here need not wait for memory, if the loops over them have a fixed length.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, count = context.get_data_type(like.dtype), max(1, len(width)) ** 2
        start = cgutils.alloca_once(builder, kind, count)
        for place in range(count):
            builder.store(kind(None), cgutils.gep(builder, start, place))
        return start

    return CPointer(like.dtype)(width, like), generate


scramble = inlined(draws.scramble)


@inlined
def uniform(key: Any, position: Any) -> float:
    return np.int64(scramble(key, np.uint64(position)) >> np.uint64(11)) * 2.0**-53


@inlined
def project(
    to_row: Any, to_partner: Any, cosine: Any, paired: bool, relaxation: float, parallel: float
) -> tuple[Any, Any]:
    """`_methods.rows.project` for one system."""
    sine_squared = 1.0 - abs2(cosine)
    if paired and sine_squared > parallel:
        along_row = (to_row - cosine * to_partner) * (1.0 / sine_squared)
        return along_row, to_partner * 1.0 - np.conj(cosine) * along_row
    return relaxation * to_row, 0.0 * to_row


_OFFSETS = tuple(np.arange(1, 5, dtype=np.uint64))


def _dense_dot(matrix: Any, row: int, vector: Any) -> Any:
    entries, total = matrix[row], vector.dtype.type(0)
    for column in range(entries.size):
        total += entries[column] * vector[column]
    return total


def _sparse_dot(matrix: Any, row: int, vector: Any) -> Any:
    starts, columns, values = matrix
    place, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
    one, two, three, four = _OFFSETS
    total = sum1 = sum2 = sum3 = vector.dtype.type(0)
    if place + four <= end:
        # Four sums, so that no addition waits for the one before it.
        while place + four <= end:
            total += values[place] * vector[columns[place]]
            sum1 += values[place + one] * vector[columns[place + one]]
            sum2 += values[place + two] * vector[columns[place + two]]
            sum3 += values[place + three] * vector[columns[place + three]]
            place += four
        total = (total + sum1) + (sum2 + sum3)
    while place < end:
        total += values[place] * vector[columns[place]]
        place += one
    return total


def _dense_add(matrix: Any, row: int, factor: Any, vector: Any) -> None:
    entries, weight = matrix[row], vector.dtype.type(factor)
    for column in range(entries.size):
        vector[column] += weight * np.conj(entries[column])


def _sparse_add(matrix: Any, row: int, factor: Any, vector: Any) -> None:
    starts, columns, values = matrix
    weight = vector.dtype.type(factor)
    place, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
    one, two, three, four = _OFFSETS
    while place + four <= end:
        vector[columns[place]] += weight * np.conj(values[place])
        vector[columns[place + one]] += weight * np.conj(values[place + one])
        vector[columns[place + two]] += weight * np.conj(values[place + two])
        vector[columns[place + three]] += weight * np.conj(values[place + three])
        place += four
    while place < end:
        vector[columns[place]] += weight * np.conj(values[place])
        place += one


_stored_span = by_layout(
    lambda matrix, row: (0, matrix.shape[1]),
    lambda matrix, row: (np.int64(matrix[0][row]), np.int64(matrix[0][row + 1])),
)
_stored_column = by_layout(lambda matrix, place: place, lambda matrix, place: matrix[1][place])
_stored_value = by_layout(
    lambda matrix, row, place: matrix[row, place], lambda matrix, row, place: matrix[2][place]
)


def _value_of_part(matrix: Parts, row: int, place: int) -> Any:
    value = _stored_value(matrix.whole, np.uint64(row >> 1), place)
    return value.imag if row & 1 else value.real


row_span = by_type(
    _is_parts,
    lambda matrix, row: _stored_span(matrix.whole, row >> 1),
    lambda matrix, row: _stored_span(matrix, row),
)
"""The range of places at which a row keeps its entries."""
column_at = by_type(
    _is_parts,
    lambda matrix, place: _stored_column(matrix.whole, place),
    lambda matrix, place: _stored_column(matrix, place),
)
value_at = by_type(
    _is_parts, _value_of_part, lambda matrix, row, place: _stored_value(matrix, row, place)
)


def _parts_dot(matrix: Parts, row: int, vector: Any) -> Any:
    (start, end), total = row_span(matrix, row), vector.dtype.type(0)
    for place in range(np.uint64(start), np.uint64(end)):
        total += value_at(matrix, row, place) * vector[column_at(matrix, place)]
    return total


def _parts_add(matrix: Parts, row: int, factor: Any, vector: Any) -> None:
    (start, end), weight = row_span(matrix, row), vector.dtype.type(factor)
    for place in range(np.uint64(start), np.uint64(end)):
        vector[column_at(matrix, place)] += weight * value_at(matrix, row, place)


row_dot = by_layout(_dense_dot, _sparse_dot, _parts_dot)
"""A[row] · vector."""
row_add = by_layout(_dense_add, _sparse_add, _parts_add)
"""vector += factor · conj(A[row])."""


@inlined
def within(value: Any, lower: Any, upper: Any) -> Any:
    """The real part, clipped in the form that LLVM vectorizes."""
    raised = value.real if value.real > lower else lower
    return raised if raised < upper else upper


@inlined
def real_dot(left: Any, right: Any) -> float:
    total = 0.0
    for place in range(left.size):
        total += left[place] * right[place]
    return total
