"""Kernels that go once through some matrices of a stack.

`width` is a tuple with an entry for each of a few columns, so that the loops over them have a fixed
length. For wider matrices it is empty.
"""

from typing import Any

import numpy as np

from ...._runtime.jit import inlined, kernel
from ..primitives import abs2, registers, scaled

_MOST_FIXED, _MANY = 8, 4096


def fixed_width(count: int, columns: int) -> tuple[int, ...]:
    """Only many matrices are worth a compilation for their very width."""
    return (0,) * columns * (columns <= _MOST_FIXED and count >= _MANY)


@inlined
def _columns(stack: Any, width: Any) -> int:
    return len(width) or stack.shape[2]


@kernel
def norms(stack: Any, width: Any, out: Any, safe: float) -> bool:
    """Of the rows. False if some square has left the safe range."""
    is_safe, flat = True, out.reshape(-1)
    for system in range(len(stack)):
        for row in range(stack.shape[1]):
            square = out.dtype.type(0)
            for column in range(_columns(stack, width)):
                square += abs2(stack[system, row, column])
            out[system, row] = square
    for place in range(flat.size):  # On their own the roots vectorize.
        is_safe &= (safe < flat[place]) & (flat[place] < np.inf)
        flat[place] = np.sqrt(flat[place])
    return is_safe


@kernel
def find_extremes(norms: Any, extremes: Any) -> None:
    """The least positive norm of each system, and the largest."""
    for system in range(len(norms)):
        least, largest = np.inf, 0.0
        for row in range(norms.shape[1]):
            norm = norms[system, row]
            least, largest = min(least, norm if norm > 0 else np.inf), max(largest, norm)
        extremes[0, system], extremes[1, system] = least, largest


@kernel
def column_squares(stack: Any, width: Any, factors: Any, squares: Any) -> None:
    for system in range(len(stack)):
        for row in range(stack.shape[1]):
            factor = factors[system, row]
            for column in range(_columns(stack, width)):
                squares[system, 0, column] += abs2(scaled(stack[system, row, column], factor))


@kernel
def column_norms(stack: Any, width: Any, out: Any, safe: float) -> bool:
    """Of few columns. False if some square has left the safe range."""
    is_safe = True
    for system in range(len(stack)):
        squares = registers(width, out)
        for row in range(stack.shape[1]):
            for column in range(len(width)):
                squares[column] += abs2(stack[system, row, column])
        for column in range(len(width)):
            out[system, column] = np.sqrt(squares[column])
            is_safe &= safe < squares[column] < np.inf
    return is_safe


@kernel
def multiply(stack: Any, width: Any, x: Any, b: Any, out: Any, squares: Any, pull: Any) -> None:
    """out = Ax − b, its squared norm, and Aᴴ times it. An empty x, b or pull is left out."""
    for system in range(len(stack)):
        square, own_x, sums = 0.0, registers(width, out), registers(width, out)
        for column in range(len(width) if x.size else 0):
            own_x[column] = x[system, column]
        for row in range(stack.shape[1]):
            value = -b[system, row] if b.size else out.dtype.type(0)
            for column in range(len(width)):
                value += stack[system, row, column] * own_x[column]
            for column in range(stack.shape[2] if x.size and not len(width) else 0):
                value += stack[system, row, column] * x[system, column]
            for column in range(len(width)):
                sums[column] += np.conj(stack[system, row, column]) * value
            for column in range(stack.shape[2] if pull.size and not len(width) else 0):
                pull[system, column] += np.conj(stack[system, row, column]) * value
            out[system, row], square = value, square + abs2(value)
        squares[system] = square
        for column in range(len(width) if pull.size else 0):
            pull[system, column] = sums[column]


@kernel
def multiply_adjoint(stack: Any, width: Any, y: Any, out: Any) -> None:
    for system in range(len(stack)):
        for row in range(stack.shape[1]):
            value = y[system, row]
            for column in range(_columns(stack, width)):
                out[system, column] += np.conj(stack[system, row, column]) * value


@kernel
def gram(stack: Any, width: Any, scales: Any, grams: Any) -> None:
    """Of few columns, each times its scale."""
    n = len(width)
    for system in range(len(stack)):
        sums, entries = registers(width, grams), registers(width, grams)
        for row in range(stack.shape[1]):
            for left in range(n):
                entries[left] = scaled(stack[system, row, left], scales[system, left])
            for left in range(n):
                for right in range(n):
                    sums[left * n + right] += np.conj(entries[left]) * entries[right]
        for left in range(n):
            for right in range(n):
                grams[system, left, right] = sums[left * n + right]
