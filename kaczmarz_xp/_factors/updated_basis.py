"""The search for the active set on ill-conditioned columns, by a factor that each change updates.

One entry at a time is freed or held (Stark and Parker, Comput. Stat. 10, 1995). The factor is kept
with its inverse, as by Goldfarb and Idnani (Math. Program. 27, 1983), so that a change is a few
array operations for the whole batch.
"""

import numpy as np

from .._arrays import Array
from .._arrays.backend import Backend
from .._problems.box import Box
from .._runtime.deadline import expired


class UpdatedBasis:
    """Orthonormal rows that span the free columns of T, and the changes of d that give each."""

    def __init__(self, backend: Backend, matrix: Array, systems: int) -> None:
        self.backend, self._matrix, (_, rank, n) = backend, matrix, matrix.shape
        self._basis, self._changes = (backend.zeros(systems, rank, k) for k in (rank, n))
        self._count, self._slots = backend.zeros(systems, 1), backend.cast(backend.arange(rank))
        self.free = backend.zeros(systems, n) > 0

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The change of d that gives their part in the span, and the rest. Twice is enough."""
        backend, basis = self.backend, self._basis
        first = backend.times(basis, vectors)
        rest = vectors - backend.adjoint_times(basis, first)
        second = backend.times(basis, rest)
        change = backend.adjoint_times(self._changes, first + second)
        return backend.xp.where(self.free, change, 0.0), rest - backend.adjoint_times(basis, second)

    def add(self, chosen: Array, least: float) -> Array:
        """At most one entry of each system. False where its column depends on the others."""
        backend, unit = self.backend, self.backend.cast(chosen)
        change, rest = self.split(backend.times(self._matrix, unit))
        fits = (length := backend.xp.sqrt(backend.square(rest))) > least
        slot = backend.divide(backend.cast(fits & (self._slots == self._count)), length)[..., None]
        self._basis = self._basis + slot * rest[:, None, :]
        self._changes = self._changes + slot * (unit - change)[:, None, :]
        self.free, self._count = self.free | (chosen & fits), self._count + backend.cast(fits)
        return fits

    def remove(self, chosen: Array) -> None:
        """A reflection leaves the entry in the last row alone, which is then dropped."""
        backend, xp = self.backend, self.backend.xp
        shares = backend.times(self._changes, backend.cast(chosen))
        self._count = self._count - backend.cast(xp.any(chosen, axis=1, keepdims=True))
        last, size = backend.cast(self._slots == self._count), xp.sqrt(backend.square(shares))
        normal = shares + last * xp.where(backend.inner(last, shares) < 0, -size, size)
        twice = backend.divide(2 * normal, backend.square(normal))[..., None]
        kept = backend.cast(self._slots < self._count)[..., None]
        self._basis, self._changes = (
            kept * (rows - twice * backend.adjoint_times(rows, normal)[:, None, :])
            for rows in (self._basis, self._changes)
        )
        self.free = self.free & ~chosen


def search_by_updates(
    backend: Backend, matrix: Array, vectors: Array, box: Box, settings: tuple[float, float, int]
) -> Array:
    """A d in the box at or near the minimiser of ‖Td + c‖. Rounding adds up, so it proves nothing.

    The settings are a gradient that is noise, the least pivot, and the most changes.
    """
    xp, (noise, least, limit), d = backend.xp, settings, backend.zeros(*box.lower.shape)
    factor, entries = UpdatedBasis(backend, matrix, d.shape[0]), backend.arange(d.shape[1])
    going = backend.column(np.ones(d.shape[0])) > 0
    for _ in range(limit):
        change, rest = factor.split(vectors + backend.times(matrix, d))
        ahead = xp.where(change < 0, box.upper, box.lower)
        shares = xp.where(going & (change != 0), (d - ahead) / change, xp.inf)
        is_blocked = (reach := xp.min(shares, axis=1, keepdims=True)) < 1
        held = is_blocked & (entries == xp.argmin(shares, axis=1, keepdims=True))
        moved = box.clip(backend, d - xp.where(is_blocked, reach, backend.cast(going)) * change)
        d = xp.where(held, ahead, moved)
        factor.remove(held)

        slope = backend.adjoint_times(matrix, rest)
        pulls = xp.where(box.pulls(d, slope, noise), xp.abs(slope), 0.0)
        pulls = xp.where(factor.free | is_blocked | ~going, 0.0, pulls)
        freed = (pulls > 0) & (entries == xp.argmax(pulls, axis=1, keepdims=True))
        # An entry that is held without a move would be freed again for ever.
        going = factor.add(freed, least) | (is_blocked & (reach > 0))
        if not backend.to_host(xp.any(going, axis=1)).any() or expired():
            break
    return d
