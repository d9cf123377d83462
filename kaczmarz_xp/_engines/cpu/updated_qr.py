"""`search_by_updates` with a QR factorization that rotations update, which needs no later proof.

`factors` holds Q with a row for each free column, R, and the numbers of those columns.
"""

from typing import Any

import numpy as np

from ..._runtime.jit import helper, inlined, kernel
from .primitives import real_dot


@inlined
def _add(target: Any, factor: float, vector: Any) -> None:
    for place in range(target.size):
        target[place] += factor * vector[place]


@helper
def _append(factors: Any, count: int, columns: Any, entry: int, least: float) -> bool:
    """False if the column depends on the others."""
    basis, triangle, members = factors
    if count == len(basis):
        return False
    new = basis[count]
    for place in range(new.size):
        new[place] = columns[entry, place]
    for row in range(count):
        triangle[row, count] = 0
    for _ in range(2):
        for row in range(count):
            share = real_dot(basis[row], new)
            triangle[row, count] += share
            _add(new, -share, basis[row])
    triangle[count, count] = length = np.sqrt(real_dot(new, new))
    for place in range(new.size):
        new[place] *= 1 / length
    members[count] = entry
    return length > least


@helper
def _remove(factors: Any, count: int, place: int) -> None:
    basis, triangle, members = factors
    for column in range(place, count - 1):
        members[column] = members[column + 1]
        for row in range(column + 2):
            triangle[row, column] = triangle[row, column + 1]
    for row in range(place, count - 1):
        length = np.sqrt(triangle[row, row] ** 2 + triangle[row + 1, row] ** 2)
        cosine, sine = triangle[row, row] / length, triangle[row + 1, row] / length
        for table, first, last in ((triangle, row, count - 1), (basis, 0, basis.shape[1])):
            upper, lower = table[row], table[row + 1]
            for column in range(first, last):
                one, other = upper[column], lower[column]
                upper[column], lower[column] = (
                    cosine * one + sine * other,
                    cosine * other - sine * one,
                )


@helper
def _substitute(triangle: Any, count: int, vector: Any) -> None:
    for row in range(count - 1, -1, -1):
        later = real_dot(triangle[row, row + 1 : count], vector[row + 1 : count])
        vector[row] = (vector[row] - later) / triangle[row, row]


@helper
def _descend(factors: Any, count: int, columns: Any, box: Any, d: Any, work: Any) -> int:
    """To the minimiser over the free entries. Gives how many are left after bounds were met."""
    (basis, triangle, members), (lower, upper), residual, step = factors, box, work[0], work[1]
    while count:
        for row in range(count):
            step[row] = -real_dot(basis[row], residual)
        _substitute(triangle, count, step)
        share, blocked, bound = 1.0, -1, 0.0
        for row in range(count):
            ahead = upper[members[row]] if step[row] > 0 else lower[members[row]]
            if abs(share * step[row]) > abs(ahead - d[members[row]]):
                share, blocked, bound = (ahead - d[members[row]]) / step[row], row, ahead
        for row in range(count):
            entry = members[row]
            value = min(max(d[entry] + share * step[row], lower[entry]), upper[entry])
            value = bound if row == blocked else value
            _add(residual, value - d[entry], columns[entry])
            d[entry] = value
        if blocked < 0:
            break
        _remove(factors, count, blocked)
        count -= 1
    return count


@helper
def _minimise(
    columns: Any, box: Any, d: Any, factors: Any, work: Any, pulls: Any, settings: Any
) -> bool:
    (lower, upper), (basis, _, members), (noise, least, limit) = box, factors, settings
    residual, rest, count = work[0], work[2], 0
    for entry in range(d.size):
        if lower[entry] < 0 < upper[entry]:
            if not _append(factors, count, columns, entry, least):
                return False
            count += 1
    for _ in range(limit):
        count = _descend(factors, count, columns, box, d, work)
        # A second projection rids the residual of rounding that would pass for a gradient.
        for place in range(rest.size):
            rest[place] = residual[place]
        for row in range(count):
            _add(rest, -real_dot(basis[row], rest), basis[row])
        for entry in range(d.size):
            slope = real_dot(columns[entry], rest)
            down, up = (
                slope if d[entry] > lower[entry] else -1.0,
                -slope if d[entry] < upper[entry] else -1.0,
            )
            pulls[entry] = max(down, up)
        for row in range(count):
            pulls[members[row]] = -1.0
        best = 0
        for entry in range(d.size):
            best = entry if pulls[entry] > pulls[best] else best
        if pulls[best] <= noise:
            return True
        if not _append(factors, count, columns, best, least):
            return False
        count += 1
    return False


@kernel
def minimise_each(
    stack: Any, vectors: Any, box: Any, changes: Any, finished: Any, scratch: Any, settings: Any
) -> None:
    """A system is left unfinished if columns that are to be free depend on each other."""
    factors, work, pulls = scratch
    for system in range(len(vectors)):
        for place in range(vectors.shape[1]):
            work[0, place] = vectors[system, place]
        own, columns = (box[0][system], box[1][system]), stack[system % len(stack)]
        finished[system] = _minimise(columns, own, changes[system], factors, work, pulls, settings)


@kernel
def condition_each(stack: Any, free: Any, conditions: Any, scratch: Any) -> None:
    """The Frobenius norm of the pseudoinverse of the free columns."""
    factors, unit = scratch[0], scratch[1][0]
    for system in range(len(free)):
        count, total = 0, 0.0
        for entry in range(free.shape[1]):
            if free[system, entry] and total < np.inf:
                if not _append(factors, count, stack[system % len(stack)], entry, 0.0):
                    total = np.inf
                    break
                count += 1
                for row in range(count):
                    unit[row] = row == count - 1
                _substitute(factors[1], count, unit)
                total += real_dot(unit[:count], unit[:count])
        conditions[system] = np.sqrt(total)
