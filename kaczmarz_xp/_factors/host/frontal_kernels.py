"""The kernels of the multifrontal LU factorization.

A *front* is a dense square of the rows and columns that some pivots touch. Its first ones are
*complete*: no later front adds to them, so they may be pivots. What is left after those have been
eliminated is its *contribution*, which waits on a stack for its parent.

Factors fill `values` from its start and the stack from its end. A finished front holds its pivot
rows whole, with L below the diagonal, and then the pivot columns of its other rows. Its row
numbers and then its column numbers are in `lines`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..._jit import helper, inlined, kernel

END, PARENT, LINES, VALUES, SIZE, PIVOTS, COMPLETE, BELOW = range(8)
"""The fields of a front: where its columns end, the column that its contribution is for, where it
is stored, its counts, and the front under it on the stack."""
_PANEL, _SMALL = 32, 24
"""Rows that are eliminated between two calls to BLAS, and the order up to which there is none."""
GROUP = 8
"""Right-hand sides that use a front while it is in cache."""


@intrinsic
def _call(context: Any, address: Any, pointers: Any) -> Any:
    """A Fortran routine by its address. A ctypes function would make the kernel uncacheable."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        given = cgutils.unpack_tuple(builder, arguments[1])
        routine = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(routine, [builder.inttoptr(own, cgutils.voidptr_t) for own in given])

    return types.void(address, pointers), generate


@inlined
def _at(array: Any, place: int) -> int:
    return np.int64(array.ctypes.data) + place * array.itemsize


@inlined
def _size(value: Any) -> float:
    return abs(value.real) + abs(value.imag)


@inlined
def _subtract(target: Any, start: int, factor: Any, source: Any, origin: int, count: int) -> None:
    for place in range(np.uint64(count)):
        target[np.uint64(start) + place] -= factor * source[np.uint64(origin) + place]


@inlined
def _dot(left: Any, start: int, right: Any, origin: int, count: int) -> Any:
    total = left.dtype.type(0)
    for place in range(np.uint64(count)):
        total += left[np.uint64(start) + place] * right[np.uint64(origin) + place]
    return total


@inlined
def _move(values: Any, start: int, origin: int, count: int) -> None:
    for place in range(np.uint64(count)):
        values[np.uint64(start) + place] = values[np.uint64(origin) + place]


@inlined
def _swap(array: Any, one: int, other: int, stride: int, count: int) -> None:
    for _ in range(count if one != other else 0):
        array[one], array[other] = array[other], array[one]
        one, other = one + stride, other + stride


@helper
def _update(front: Any, size: int, first: int, last: int, row: int, blas: Any) -> None:
    """Eliminate the pivots from `first` to `last` from all rows from `row` on.

    Fortran sees the transpose. `signs` holds 1 and −1, and `letters` L and N.
    """
    (trsm, gemm), counts, signs, letters = blas
    counts[0], counts[1], counts[2], counts[3] = last - first, size - row, size - last, size
    pivots, rows, columns, stride = _at(counts, 0), _at(counts, 1), _at(counts, 2), _at(counts, 3)
    one, minus, left, plain = _at(signs, 0), _at(signs, 1), _at(letters, 0), _at(letters, 1)
    block, lower = _at(front, first * size + first), _at(front, row * size + first)
    upper, rest = _at(front, first * size + last), _at(front, row * size + last)
    _call(trsm, (left, left, plain, plain, pivots, rows, one, block, stride, lower, stride))
    sizes, factors = (columns, rows, pivots), (upper, stride, lower, stride)
    _call(gemm, (plain, plain, *sizes, minus, *factors, one, rest, stride))


@helper
def _eliminate(
    front: Any, lines: Any, size: int, complete: int, threshold: float, blas: Any
) -> int:
    """Gives the number of pivots. A row that is small in all complete columns is delayed."""
    done = end = 0
    while end < complete:
        first, end = done, min(end + (_PANEL if size > 8 * _PANEL else _PANEL // 2), complete)
        usable, reach = end, end if size > _SMALL else size
        while done < usable:
            line, best, largest = done * size, done, 0.0
            for column in range(done, size if threshold else 0):
                largest = max(largest, _size(front[line + column]))
            if not _size(front[line + done]) > 10 * threshold * largest:
                for column in range(done, complete):
                    if _size(front[line + column]) > _size(front[line + best]):
                        best = column
            if _size(front[line + best]) > threshold * largest or complete == size:
                _swap(front, done, best, size, size)
                _swap(lines, size + done, size + best, 1, 1)
            else:
                usable -= 1
                _swap(front, line, usable * size, 1, size)
                _swap(front, done, usable, size, size)
                _swap(lines, done, usable, size, 2)
                continue
            if front[line + done] == 0:  # A is singular, and the probe for rank will say so.
                front[line + done] = 2.0**-52
            inverse, done = 1 / front[line + done], done + 1
            for row in range(done, reach):
                factor = front[row * size + done - 1] = front[row * size + done - 1] * inverse
                if factor != 0:
                    _subtract(front, row * size + done, factor, front, line + done, size - done)
        if done > first and reach < size:
            _update(front, size, first, done, end, blas)
    return done


@inlined
def _include(lines: Any, places: Any, count: int, line: int) -> int:
    if places[line] < 0:
        lines[count], places[line] = line, count
        return count + 1
    return count


@inlined
def _line(mark: int) -> int:
    return mark if mark >= 0 else -1 - mark


@kernel
def gather_arrows(csr: Any, row_places: Any, column_places: Any, arrows: Any) -> None:
    """Sort the entries by the first pivot that needs them, whose row and column form an arrow.

    An entry in the row is marked by its column, and one in the column by −1 − its row. The starts
    begin as zeros, with two to spare.
    """
    (indptr, indices, data), (starts, others, entries) = csr, arrows
    for given, row in enumerate(row_places):
        for place in range(indptr[given], indptr[given + 1]):
            starts[min(row, column_places[indices[place]]) + 2] += 1
    for line in range(2, starts.size):
        starts[line] += starts[line - 1]
    for given, row in enumerate(row_places):
        for place in range(indptr[given], indptr[given + 1]):
            column = column_places[indices[place]]
            free = starts[min(row, column) + 1]
            starts[min(row, column) + 1] = free + 1
            others[free], entries[free] = column if column >= row else -1 - row, data[place]


@kernel
def factor_fronts(
    arrows: Any, fronts: Any, stored: Any, scratch: Any, state: Any, last: int, settings: Any
) -> bool:
    """Go on up to the front `last`. False if pivots were delayed so far that room ran out."""
    (starts, others, entries), (values, all_lines), (threshold, blas) = arrows, stored, settings
    row_at, column_at, targets = scratch[0], scratch[1], scratch[2]
    start, top, used, listed, stack = state[0], state[1], state[2], state[3], state[4]
    for number in range(start, last):
        begin, end = fronts[number - 1, END] if number else 0, fronts[number, END]
        if listed + 2 * row_at.size > all_lines.size:
            return False
        # Its own lines, those that its children have delayed, and then the incomplete ones.
        lines, size, child = all_lines[listed:], 0, top
        for line in range(begin, end):
            lines[size], targets[size], size = line, line, size + 1
        while child >= 0 and fronts[child, PARENT] < end:
            own, width = fronts[child, LINES], fronts[child, SIZE]
            for place in range(own + fronts[child, PIVOTS], own + fronts[child, COMPLETE]):
                lines[size], targets[size] = all_lines[place], all_lines[place + width]
                size += 1
            child = fronts[child, BELOW]
        for place in range(size):
            row_at[lines[place]], column_at[targets[place]] = place, place
        complete, below, child = size, child, top
        while child != below:
            own = fronts[child, LINES]
            for place in range(own + fronts[child, COMPLETE], own + fronts[child, SIZE]):
                size = _include(lines, row_at, size, all_lines[place])
            child = fronts[child, BELOW]
        for place in range(starts[begin], starts[end]):
            if _line(others[place]) >= end:
                size = _include(lines, row_at, size, _line(others[place]))
        for place in range(size):
            line = lines[size + place] = targets[place] if place < complete else lines[place]
            column_at[line] = place
        if used + size * size > stack:
            return False

        front = values[used : used + size * size]
        for place in range(front.size):
            front[place] = 0
        for own in range(end - begin):
            for place in range(starts[begin + own], starts[begin + own + 1]):
                other = row_at[_line(others[place])]
                where = own * size + other if others[place] >= 0 else other * size + own
                front[where] += entries[place]
        while top != below:
            own, width = fronts[top, LINES] + fronts[top, PIVOTS], fronts[top, SIZE]
            count = width - fronts[top, PIVOTS]
            for place in range(count):
                targets[place] = column_at[all_lines[own + width + place]]
            for row in range(count):
                into, source = np.uint64(row_at[all_lines[own + row]] * size), np.uint64(stack)
                for column in range(np.uint64(count)):
                    front[into + np.uint32(targets[column])] += values[source + column]
                stack += count
            top = fronts[top, BELOW]
        for place in range(complete, size):
            row_at[lines[place]] = -1

        pivots = _eliminate(front, lines, size, complete, threshold, blas)
        count = size - pivots
        stack -= count * count
        if used + size * size > stack:
            return False
        for row in range(count):
            origin = used + (pivots + row) * size
            _move(values, stack + row * count, origin + pivots, count)
            _move(values, used + pivots * (size + row), origin, pivots)
        record = fronts[number]
        record[LINES], record[VALUES], record[SIZE] = listed, used, size
        record[PIVOTS], record[COMPLETE], record[BELOW] = pivots, complete, top
        top = number if count else top
        used, listed = used + pivots * (size + count), listed + 2 * size
    state[0], state[1], state[2], state[3], state[4] = last, top, used, listed, stack
    return True


@inlined
def _forward(front: Any, stored: Any, side: Any, work: Any, transposed: bool) -> None:
    """A step of the substitution with L, or with Uᵀ."""
    (values, lines), size, pivots, start = stored, front[SIZE], front[PIVOTS], front[VALUES]
    own = front[LINES] + size * transposed
    if pivots == 1:  # As most are, and they need no copy.
        value = side[lines[own]] = (
            side[lines[own]] / values[start] if transposed else side[lines[own]]
        )
        origin = start if transposed else start + size - 1
        for place in range(1, size):
            side[lines[own + place]] -= value * values[origin + place]
        return
    for place in range(size):
        work[place] = side[lines[own + place]]
    for row in range(pivots if transposed else size):
        line = start + row * size if row < pivots else start + pivots * (size + row - pivots)
        if transposed:
            value = work[row] = work[row] / values[line + row]
            _subtract(work, row + 1, value, values, line + row + 1, size - row - 1)
        else:
            work[row] -= _dot(values, line, work, 0, min(row, pivots))
    for place in range(size):
        side[lines[own + place]] = work[place]


@inlined
def _backward(front: Any, stored: Any, side: Any, x: Any, work: Any, transposed: bool) -> None:
    """A step of the substitution with U, or with Lᵀ."""
    (values, lines), size, pivots, start = stored, front[SIZE], front[PIVOTS], front[VALUES]
    given, found = front[LINES] + size * transposed, front[LINES] + size * (not transposed)
    if pivots == 1:
        value, origin = side[lines[given]], start + size - 1 if transposed else start
        for place in range(1, size):
            value -= values[origin + place] * x[lines[found + place]]
        x[lines[found]] = value if transposed else value / values[start]
        return
    for place in range(size):
        work[place] = side[lines[given + place]] if place < pivots else x[lines[found + place]]
    for row in range((size if transposed else pivots) - 1, -1, -1):
        line = start + row * size if row < pivots else start + pivots * (size + row - pivots)
        if transposed:
            _subtract(work, 0, work[row], values, line, min(row, pivots))
        else:
            later = _dot(values, line + row + 1, work, row + 1, size - row - 1)
            work[row] = (work[row] - later) / values[line + row]
    for place in range(pivots):
        x[lines[found + place]] = work[place]


@kernel
def substitute(
    fronts: Any, stored: Any, sides: Any, solutions: Any, work: Any, transposed: bool
) -> None:
    """Overwrites the sides."""
    for number in range(len(fronts)):
        for system in range(len(sides)):
            _forward(fronts[number], stored, sides[system], work, transposed)
    for number in range(len(fronts) - 1, -1, -1):
        for system in range(len(sides)):
            _backward(fronts[number], stored, sides[system], solutions[system], work, transposed)


@kernel
def find_fronts(parents: Any, counts: Any, fronts: Any, waiting: Any) -> tuple[int, int, int]:
    """Join runs of columns of a postordered tree, where that stores few zeros.

    Gives the fronts, and the values and lines that they take if no pivot is delayed.
    """
    number = pivots = zeros = used = stacked = peak = listed = depth = 0
    for column in range(parents.size):
        pivots, rest = pivots + 1, counts[column] - 1
        if parents[column] == column + 1:
            zeros += pivots * (counts[column + 1] - rest)
            if zeros <= 24 + (pivots + 1) * (pivots // 2 + counts[column + 1]) // 12:
                continue
        before = stacked
        while depth and waiting[depth - 1, 0] <= column:
            depth -= 1
            stacked -= waiting[depth, 1]
        if rest:
            waiting[depth, 0], waiting[depth, 1] = parents[column], rest * rest
            depth, stacked = depth + 1, stacked + rest * rest
        peak = max(peak, used + (pivots + rest) ** 2 + max(before, stacked))
        used, listed = used + pivots * (pivots + 2 * rest), listed + 2 * (pivots + rest)
        fronts[number, END], fronts[number, PARENT] = column + 1, parents[column]
        number, pivots, zeros = number + 1, 0, 0
    return number, peak, listed
