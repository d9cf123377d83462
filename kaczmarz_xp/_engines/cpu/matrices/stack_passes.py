"""Kernels that go once through some matrices of a stack.

`width` is a tuple with an entry for each of a few columns, so that the loops over them have a fixed
length. For wider matrices it is empty.
"""

from typing import Any

import numpy as np

from ...._jit import inlined, kernel
from ..primitives import abs2, scaled

MOST_FIXED = 8


@inlined
def _columns(stack: Any, width: Any) -> int:
    return len(width) or stack.shape[2]


@kernel
def norms(stack: Any, width: Any, out: Any, safe: float) -> bool:
    """Of the rows. False if some square has left the safe range."""
    is_safe = True
    for system in range(len(stack)):
        for row in range(stack.shape[1]):
            square = out.dtype.type(0)
            for column in range(_columns(stack, width)):
                square += abs2(stack[system, row, column])
            out[system, row], is_safe = np.sqrt(square), is_safe & (safe < square < np.inf)
    return is_safe


@kernel
def mark_uneven(norms: Any, ratio: float, largest: Any, is_uneven: Any) -> None:
    """Where the largest norm is more than `ratio` times half of the others."""
    for system in range(len(norms)):
        top, small, used = norms[system, 0], 0, 0
        for row in range(norms.shape[1]):
            top = max(top, norms[system, row])
        for row in range(norms.shape[1]):
            used += norms[system, row] > 0
            small += (norms[system, row] > 0) & (ratio * norms[system, row] < top)
        largest[system], is_uneven[system] = top, 2 * small >= used > 0


@kernel
def column_squares(stack: Any, width: Any, factors: Any, squares: Any) -> None:
    for system in range(len(stack)):
        for row in range(stack.shape[1]):
            factor = factors[system, row]
            for column in range(_columns(stack, width)):
                squares[system, 0, column] += abs2(scaled(stack[system, row, column], factor))


@kernel
def multiply(stack: Any, width: Any, x: Any, b: Any, out: Any, squares: Any, pull: Any) -> None:
    """out = Ax − b, its squared norm, and Aᴴ times it. An empty x, b or pull is left out."""
    for system in range(len(stack)):
        square = 0.0
        for row in range(stack.shape[1]):
            value = -b[system, row] if b.size else out.dtype.type(0)
            if x.size:
                for column in range(_columns(stack, width)):
                    value += stack[system, row, column] * x[system, column]
            out[system, row], square = value, square + abs2(value)
            if pull.size:
                for column in range(_columns(stack, width)):
                    pull[system, column] += np.conj(stack[system, row, column]) * value
        squares[system] = square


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
    for system in range(len(stack)):
        for left in range(len(width)):
            for right in range(left + 1):
                total, one, other = grams.dtype.type(0), scales[system, left], scales[system, right]
                for row in range(stack.shape[1]):
                    value = scaled(np.conj(stack[system, row, left]), one)
                    total += value * scaled(stack[system, row, right], other)
                grams[system, right, left] = np.conj(total)
                grams[system, left, right] = total
