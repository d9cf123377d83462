"""Kernels that go once through a range of rows of A."""

from typing import Any

import numpy as np

from .jit import abs2, helper, kernel, row_add, row_dot, scaled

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
                if seen[index] == row:
                    verdict = HAS_DUPLICATES
                seen[index] = row
        norms[row] = np.sqrt(total) if safe < total < np.inf else _careful_norm(values[start:end])
    return verdict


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


@kernel
def multiply_stack(stack: Any, vectors: Any, out: Any, adjoint: bool) -> None:
    for system in range(len(stack)):
        matrix, vector, image = stack[system], vectors[system], out[system]
        for row in range(len(matrix)):
            if adjoint:
                row_add(matrix, row, vector[row], image)
            else:
                image[row] = row_dot(matrix, row, vector)


@kernel
def fused_pass(
    matrix: Any, weights: Any, plain: Any, u: Any, move: Any, direction: Any, first: int, last: int
) -> tuple[float, float]:
    """`Matrix.next_pass`, using each row twice while it is in cache. Empty vectors are zero."""
    square = plain_square = 0.0
    for row in range(first, last):
        value = move.dtype.type(0)
        if move.size:
            value -= scaled(row_dot(matrix, row, move), weights[row])
        if u.size:
            value += u[row]
            u[row] = value
        row_add(matrix, row, scaled(value, weights[row]), direction)
        size = abs2(value)
        square += size
        plain_square += size * plain[row] * plain[row]
    return square, plain_square
