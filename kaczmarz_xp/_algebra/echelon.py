"""A basis for the row space of a block of lower rank, whose columns differ widely in size."""

import functools
from typing import Any

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend, numpy_backend
from .._runtime.threads import WORTH_THREADS, single_threaded_blas

_MOST_IN_A_STACK = 128
"""Up to this rank, a loop over the pivots of all blocks beats LAPACK on one after the other."""


def echelon_form(
    backend: Backend, unit: Array, sizes: Array, ranks: Host, negligible: Host
) -> Array:
    """The row space of unit·diag(sizes) as [I, F], pivoting on the columns at their true sizes.

    The entries of F are then modest. Once what is left of a unit column is negligible, that rest
    is dropped: it is rounding, and would tie a tiny column to a dependence among huge ones.
    `unit` is a stack, with zero rows past each block's rank.
    """
    xp = backend.xp
    sizes = xp.where(sizes > 0, sizes / xp.max(sizes, axis=1, keepdims=True), 1.0)
    if len(ranks) > 1 and ranks.max() <= _MOST_IN_A_STACK:
        return _of_stack(backend, unit, sizes, ranks, negligible)
    rows, lengths = np.array(backend.to_host(unit)), backend.to_host(sizes)
    with single_threaded_blas(needed=ranks.max() < WORTH_THREADS):
        for block, rank in enumerate(ranks):
            rows[block, :rank] = _of_one(rows[block, :rank], lengths[block], negligible[block])
    return backend.from_host(rows)


def _of_stack(backend: Backend, rest: Array, sizes: Array, ranks: Host, negligible: Host) -> Array:
    """Gram–Schmidt with column pivoting. Each new row is eliminated from those before it."""
    xp, (_, width, n), floor = backend.xp, rest.shape, backend.column(negligible)
    echelon, pivot_sizes = xp.zeros_like(rest), []
    for step in range(width):
        left = xp.sqrt(xp.sum(xp.abs(rest) ** 2, axis=1))
        is_alive = (left >= floor) & backend.from_host(ranks[:, None] > step, xp.bool)
        pivot = xp.argmax(xp.where(is_alive, left * sizes, -1.0), axis=1, keepdims=True)
        is_pivot = (backend.arange(n)[None, :] == pivot) & is_alive
        rest, chosen = xp.where(is_alive[:, None, :], rest, 0.0), backend.cast(is_pivot)[..., None]
        column = rest @ chosen
        row = backend.divide(
            backend.adjoint(column) @ rest, backend.pick(left, pivot)[..., None] ** 2
        )
        row = xp.where(is_pivot[:, None, :], 1.0, row)
        rest = rest - column * row
        echelon = echelon + (backend.identity(width)[:, step : step + 1] - echelon @ chosen) * row
        pivot_sizes.append(backend.pick(sizes, pivot))
    return echelon * (sizes[:, None, :] / xp.stack(pivot_sizes, axis=1))


def _of_one(unit: Host, sizes: Host, negligible: float) -> Host:
    import scipy.linalg

    pivoted_qr = functools.partial(scipy.linalg.qr, mode="r", pivoting=True)
    (rank, n), done = unit.shape, 0
    triangle, order = unit.copy(), np.arange(n)
    while done < rank:
        weighed: Any = triangle[done:, done:] * sizes[order[done:]]
        rest, pivots = numpy_backend(unit.dtype.name).cubic(pivoted_qr, weighed)
        order[done:] = order[done:][pivots]
        triangle[:done, done:] = triangle[:done, done:][:, pivots]
        rest /= sizes[order[done:]]
        rest[np.cumsum(np.abs(rest[::-1]) ** 2, axis=0)[::-1] < negligible**2] = 0
        triangle[done:, done:] = rest
        # A pivot that was only the rounding of a huge column is gone now; go on from there.
        done += int(np.argmin(np.append(rest.diagonal() != 0, False))) if rest.any() else rank
    echelon = np.zeros_like(unit)
    echelon[:, order] = scipy.linalg.solve_triangular(triangle[:, :rank], triangle)
    echelon[:, order[:rank]] = np.eye(rank)
    return echelon * (sizes / sizes[order[:rank], None])
