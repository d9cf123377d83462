"""The rank of a block, decided on equilibrated columns, and its row space in the user's units."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._matrices.norms import UNEVEN_ROWS, spread
from .._matrices.scaled import UNEVEN
from .echelon import echelon_form
from .limits import require_time

MARGIN = 8
"""Singular values count as zero up to this many times what rounding leaves of a zero one."""
_BLURRED = 3000
"""Below so many ε, a singular value leaves the nearest x uncertain by a percent or more."""
_BALANCING_ROUNDS = 16


class RowSpace(NamedTuple):
    basis: Array
    """(stack, n, r), with zero columns past each block's rank."""
    ranks: Host
    doubtful: Host
    """Where a singular value is too near rounding to tell the rank, or the nearest x."""
    least: Host
    """The least singular value that was kept, over the largest."""


def rounding_noise(backend: Backend, eps: float, rows: int) -> float:
    """What is left of a zero singular value, relative to the largest, by entries of precision
    `eps` and a factorization in the precision of `backend`.
    """
    return max(2 * eps, backend.eps * (4 + math.sqrt(rows)))


def column_norms(backend: Backend, blocks: Array) -> Array:
    return backend.scaled_norms(backend.transpose(blocks))


def with_even_rows(backend: Backend, blocks: Array, eps: float) -> Array | None:
    """The blocks with rows of like size, so that none hides the rank of the others, or None.

    Norms cannot tell a heavy row from one that meets a huge column. The least-squares fit of
    log|aᵢⱼ| by a term per row and a term per column can (the scaling of Curtis and Reid).
    """
    xp, sizes = backend.xp, backend.xp.abs(blocks)
    beside = xp.minimum(xp.max(sizes, axis=1, keepdims=True), xp.max(sizes, axis=2, keepdims=True))
    counted = sizes > MARGIN * eps * beside
    logs, pattern = xp.log(xp.where(counted, sizes, 1.0)), backend.cast_real(counted)
    row_sums, row_counts = (xp.sum(part, axis=2, keepdims=True) for part in (logs, pattern))
    column_sums, column_counts = (xp.sum(part, axis=1)[..., None] for part in (logs, pattern))
    rows = xp.zeros_like(row_sums)
    for _ in range(_BALANCING_ROUNDS):
        columns = backend.divide(column_sums - xp.matrix_transpose(pattern) @ rows, column_counts)
        rows = backend.divide(row_sums - pattern @ columns, row_counts)
    norms = xp.where(row_counts > 0, xp.exp(rows), 0.0)[..., 0]
    if spread(backend, norms).max() <= UNEVEN_ROWS:
        return None
    return backend.divide(blocks, norms[..., None])


def find_row_space(backend: Backend, blocks: Array, noise: float) -> RowSpace:
    xp, sizes = backend.xp, column_norms(backend, blocks)
    require_time(backend, 40 * math.prod(blocks.shape) * min(blocks.shape[1:]))
    uneven = spread(backend, sizes) > UNEVEN
    # One scale for all columns keeps the singular vectors in the user's units.
    scales = backend.where(uneven, sizes, xp.max(sizes, axis=1, keepdims=True))
    _, values, right = backend.svd(backend.divide(blocks, scales[:, None, :]))
    values = backend.to_host(backend.divide(values, values[:, :1]))
    kept = values > MARGIN * noise
    ranks = np.count_nonzero(kept, axis=1)
    width = max(1, int(ranks.max()))
    used = backend.from_host(kept[:, :width, None], xp.bool) & (sizes[:, None, :] > 0)
    rows = xp.where(used, right[:, :width, :], 0.0)
    # Where the rank is that of all non-zero columns, any basis of those will do.
    complete = ranks == backend.to_host(xp.count_nonzero(sizes, axis=1))
    rows = backend.divide(rows, backend.where(uneven & complete, sizes, sizes * 0 + 1)[:, None, :])
    least = values.min(axis=1, where=kept, initial=1)
    if (hard := np.flatnonzero(uneven & ~complete)).size:
        # The first dropped value shows how much rounding there is in fact.
        seen = values.max(
            axis=1, where=~kept, initial=rounding_noise(backend, 0, max(blocks.shape[1:]))
        )
        negligible = np.minimum(MARGIN * seen, least / (2 * math.sqrt(rows.shape[2])))[hard]
        unit = backend.select(rows, hard) * backend.from_host(
            values[hard, :width, None], backend.real
        )
        echelon = echelon_form(backend, unit, backend.select(sizes, hard), ranks[hard], negligible)
        rows = backend.merge(rows, hard, echelon)
    is_blurred = uneven & ~complete & (least < _BLURRED * backend.eps)
    doubtful = is_blurred | (np.count_nonzero(values > noise, axis=1) > ranks)
    return RowSpace(backend.adjoint(rows), ranks, doubtful, least)


def sharpened(backend: Backend, space: RowSpace, blocks: Array, noise: float) -> RowSpace:
    """The same space from unit rows, where they show it more clearly.

    Rounding turns it by ε over the least singular value, and uneven columns magnify that.
    """
    if space.least.min() > backend.eps**0.4:
        return space
    unit = backend.divide(blocks, backend.scaled_norms(blocks)[..., None])
    other = find_row_space(backend, unit, noise)
    is_clearer = (
        other.ranks == space.ranks
    ).all() and other.least.min() > UNEVEN_ROWS * space.least.min()
    return other._replace(doubtful=space.doubtful) if is_clearer else space
