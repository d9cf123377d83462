"""Kernels that go once through a range of rows of A."""

from typing import Any

import numpy as np

from ...._runtime.jit import helper, inlined, kernel
from ..primitives import abs2, by_layout, column_at, row_add, row_dot, row_span, scaled, value_at

WELL_FORMED, HAS_DUPLICATES, MALFORMED = range(3)


@helper
def _careful_norm(values: Any) -> float:
    """For rows whose squares leave the range of the dtype. NaN and infinity give NaN."""
    largest = 0.0
    for value in values:
        size = np.float64(abs(value))
        if not size < np.inf:
            return np.nan
        largest = max(largest, size)
    if largest == 0:
        return 0.0
    total = 0.0
    for value in values:
        share = abs(value) / largest
        total += share * share
    return largest * np.sqrt(total)


@kernel
def dense_norms(matrix: Any, norms: Any, safe: float, first: int, last: int) -> None:
    # Four rows at a time keep four streams from memory in flight.
    for row in range(first, last, 4):
        rows = row, min(row + 1, last - 1), min(row + 2, last - 1), min(row + 3, last - 1)
        one, two, three, four = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
        sum1 = sum2 = sum3 = sum4 = norms.dtype.type(0)
        for column in range(one.size):
            sum1 += abs2(one[column])
            sum2 += abs2(two[column])
            sum3 += abs2(three[column])
            sum4 += abs2(four[column])
        sums = sum1, sum2, sum3, sum4
        for lane in range(4):
            if safe < sums[lane] < np.inf:
                norms[rows[lane]] = np.sqrt(sums[lane])
            else:
                norms[rows[lane]] = _careful_norm(matrix[rows[lane]])


@kernel
def sparse_norms(matrix: Any, norms: Any, seen: Any, safe: float, first: int, last: int) -> int:
    """Row norms, and in the same pass the checks that keep other kernels within their arrays."""
    starts, columns, values = matrix
    verdict = WELL_FORMED
    for row in range(first, last):
        start, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if start > end or end > np.uint64(values.size):
            return MALFORMED
        total, before, descents, place = norms.dtype.type(0), np.int64(-1), 0, start
        while place < end:
            column = np.int64(columns[place])
            descents += int(column <= before)
            before = column
            total += abs2(values[place])
            place += np.uint64(1)
        if before >= seen.size:
            return MALFORMED
        if descents:
            for index in columns[start:end]:
                if index >= np.uint64(seen.size):
                    return MALFORMED
                if seen[index] == row + 1:
                    verdict = HAS_DUPLICATES
                seen[index] = row + 1
        norms[row] = np.sqrt(total) if safe < total < np.inf else _careful_norm(values[start:end])
    return verdict


@kernel
def summarise_norms(norms: Any, frobenius: Any) -> tuple[float, float]:
    least, largest = np.inf, 0.0
    for system in range(len(norms)):
        total = 0.0
        for norm in norms[system]:
            least, largest = min(least, norm), max(largest, norm)
            total += np.float64(norm) * norm
        frobenius[system] = (
            np.sqrt(total) if 1e-270 < total < np.inf else _careful_norm(norms[system])
        )
    return least, largest


@kernel
def column_squares(matrix: Any, factors: Any, squares: Any, first: int, last: int) -> None:
    """Add |factor·entry|² to the sum of each entry's column."""
    for row in range(first, last):
        start, end = row_span(matrix, row)
        factor = factors[row]
        for place in range(np.uint64(start), np.uint64(end)):
            squares[column_at(matrix, place)] += abs2(scaled(value_at(matrix, row, place), factor))


@kernel
def absolute_sums(matrix: Any, rows: Any, columns: Any, first: int, last: int) -> None:
    for row in range(first, last):
        (start, end), total = row_span(matrix, row), 0.0
        for place in range(np.uint64(start), np.uint64(end)):
            size = abs(value_at(matrix, row, place))
            total += size
            columns[column_at(matrix, place)] += size
        rows[row] = total


@kernel
def count_columns(columns: Any, counts: Any) -> None:
    for column in columns:
        counts[column] += 1


@kernel
def gather_columns(matrix: Any, is_chosen: Any, ends: Any, rows: Any, adjoint: Any) -> None:
    """Append the conjugates of the entries in the chosen columns, each at its column's end."""
    starts, columns, values = matrix
    for row in range(starts.size - 1):
        for place in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = columns[place]
            if is_chosen[column]:
                rows[ends[column]], adjoint[ends[column]] = row, np.conj(values[place])
                ends[column] += 1


@kernel
def sum_rows(matrix: Any, places: Any, signs: Any, out: Any) -> None:
    """The conjugate of some layers of a sign sketch."""
    for row in range(signs.shape[1]):
        for layer in range(len(out)):
            row_add(matrix, row, signs[layer, row], out[layer, places[layer, row] % out.shape[1]])


@kernel
def sparse_gram(matrix: Any, scales: Any, weights: Any, gram: Any) -> None:
    """Add BᴴB, for B = diag(weights)·A·diag(scales)."""
    starts, columns, values = matrix
    for row in range(starts.size - 1):
        for left in range(starts[row], starts[row + 1]):
            line = gram[columns[left]]
            factor = scaled(np.conj(values[left]), scales[columns[left]] * weights[row])
            for right in range(starts[row], starts[row + 1]):
                line[columns[right]] += factor * scaled(
                    values[right], scales[columns[right]] * weights[row]
                )


@kernel
def multiply(matrix: Any, x: Any, b: Any, out: Any, first: int, last: int) -> float:
    """out = Ax − b, or Ax for an empty b. Gives the sum of squares."""
    total = 0.0
    for row in range(first, last):
        value = row_dot(matrix, row, x)
        if b.size:
            value -= b[row]
        out[row] = value
        total += abs2(value)
    return total


@kernel
def multiply_adjoint(matrix: Any, y: Any, out: Any, first: int, last: int) -> None:
    for row in range(first, last):
        if y[row] != 0:
            row_add(matrix, row, y[row], out)


@inlined
def _updated(u: Any, row: int, image: Any, weights: Any) -> Any:
    value = -scaled(image, weights[row])
    if u.size:
        value += u[row]
        u[row] = value
    return value


def _dense_groups(
    matrix: Any, weights: Any, plain: Any, u: Any, move: Any, direction: Any, first: int, last: int
) -> tuple[int, float, float]:
    """The pass over whole groups of four rows; gives the row reached and the two sums.

    One loop adds the last group while it multiplies the next, so memory is never left idle.
    """
    end = last - (last - first) % 4 if move.size else first
    square = plain_square = 0.0
    zero = move.dtype.type(0)
    factors = zero, zero, zero, zero
    for row in range(first, end + 4 * (end > first), 4):
        old, new = max(row - 4, first), min(row, end - 4)
        old1, old2, old3, old4 = matrix[old], matrix[old + 1], matrix[old + 2], matrix[old + 3]
        new1, new2, new3, new4 = matrix[new], matrix[new + 1], matrix[new + 2], matrix[new + 3]
        sum1 = sum2 = sum3 = sum4 = zero
        for column in range(move.size):
            direction[column] += (
                factors[0] * np.conj(old1[column]) + factors[1] * np.conj(old2[column])
            ) + (factors[2] * np.conj(old3[column]) + factors[3] * np.conj(old4[column]))
            sum1 += new1[column] * move[column]
            sum2 += new2[column] * move[column]
            sum3 += new3[column] * move[column]
            sum4 += new4[column] * move[column]
        if row < end:
            values = (
                _updated(u, row, sum1, weights),
                _updated(u, row + 1, sum2, weights),
                _updated(u, row + 2, sum3, weights),
                _updated(u, row + 3, sum4, weights),
            )
            factors = (
                scaled(values[0], weights[row]),
                scaled(values[1], weights[row + 1]),
                scaled(values[2], weights[row + 2]),
                scaled(values[3], weights[row + 3]),
            )
            for lane in range(4):
                square += abs2(values[lane])
                plain_square += abs2(values[lane]) * plain[row + lane] * plain[row + lane]
    return end, square, plain_square


_groups = by_layout(
    _dense_groups, lambda matrix, weights, plain, u, move, direction, first, last: (first, 0.0, 0.0)
)


@kernel
def fused_pass(
    matrix: Any, weights: Any, plain: Any, u: Any, move: Any, direction: Any, first: int, last: int
) -> tuple[float, float]:
    """`Matrix.next_pass`, using each row twice while it is in cache. Empty vectors are zero."""
    rest, square, plain_square = _groups(matrix, weights, plain, u, move, direction, first, last)
    for row in range(rest, last):
        image = row_dot(matrix, row, move) if move.size else move.dtype.type(0)
        value = _updated(u, row, image, weights)
        if value != 0:  # A sparse move leaves many rows untouched.
            row_add(matrix, row, scaled(value, weights[row]), direction)
        size = abs2(value)
        square += size
        plain_square += size * plain[row] * plain[row]
    return square, plain_square
