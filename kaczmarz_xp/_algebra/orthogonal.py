"""Least squares on dense blocks by orthogonal factors: right at any rank, and in any units."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._matrices.norms import spread
from .._matrices.scaled import UNEVEN
from .._runtime.memory import require_room
from .limits import require_time
from .row_space import MARGIN, column_norms, find_row_space, sharpened


class Orthogonal:
    """[B; damp·I]·N = Q, with orthonormal columns in Q and the row space of B as the range of N.

    So N·Qᴴc is the shortest minimiser of ‖Bd − c‖² + damp²‖d‖², and N alone preconditions B.

    Args:
        noise: What rounding leaves of a zero singular value; see `rounding_noise`.
        balanced: Gives blocks with the same row space and even rows, or None if B has those.

    Attributes:
        preconditioner: N, (stack, n, r).
        conditions: ‖N‖_F for unit columns of B.
    """

    def __init__(
        self,
        backend: Backend,
        blocks: Array,
        damp: Array | None,
        noise: float,
        balanced: Callable[[], Array | None] = lambda: None,
        triangular: bool = False,
    ) -> None:
        self.backend, xp, (count, m, n) = backend, backend.xp, blocks.shape
        require_time(backend, 12 * count * m * n * min(m, n))
        block, square = (
            count * min(m, n) * side * backend.itemsize for side in (max(m, n), min(m, n))
        )
        require_room(4 * block + (2 if triangular else 4) * square)
        self._outer, self._inner, core = None, None, blocks
        if m >= n and not triangular:
            self._outer, core = backend.qr(blocks)
        sizes = column_norms(backend, core)
        self.ranks, self.doubtful = np.full(count, n), np.zeros(count, bool)
        basis = None
        if m < n or not self._invert_if_clear(core, sizes, noise):
            require_room((4 if m >= n else 7) * block + 7 * square)
            space = find_row_space(backend, core, noise)
            is_unsure = space.ranks.min() < min(m, n) or space.least.min() < backend.eps**0.6
            if is_unsure and (lighter := balanced()) is not None:
                other = find_row_space(backend, lighter, noise)
                space = other if other.ranks.sum() >= space.ranks.sum() else space
            if space.ranks.min() < n and (spread(backend, sizes) > UNEVEN).any():
                space = sharpened(backend, space, blocks, noise)
            basis, self.ranks, self.doubtful, _ = space
        self._core, self._damp, self._basis = core, damp, basis
        if basis is not None or damp is not None:
            self._factor_within(backend.identity(n)[None, ...] if basis is None else basis)
            sizes = sizes if damp is None else xp.hypot(sizes, xp.broadcast_to(damp, sizes.shape))
            self.conditions = self._norms(self.preconditioner * sizes[..., None])

    def _norms(self, blocks: Array) -> Host:
        return self.backend.norms(self.backend.xp.reshape(blocks, (blocks.shape[0], -1)))

    def _invert_if_clear(self, triangles: Array, sizes: Array, noise: float) -> bool:
        """Most blocks show their full rank by the size of the inverse, with no SVD."""
        backend, xp, n = self.backend, self.backend.xp, triangles.shape[2]
        unit, cut = backend.divide(triangles, sizes[:, None, :]), MARGIN * noise * n**0.5
        diagonal = xp.sum(xp.abs(unit * backend.identity(n)), axis=2)
        if not backend.to_host(xp.all(diagonal > cut, axis=1)).all():
            return False
        inverse = backend.inverse(unit)
        self.preconditioner, self.conditions = inverse / sizes[..., None], self._norms(inverse)
        return bool((self.conditions * cut < 1).all())

    def _factor_within(self, basis: Array) -> None:
        backend, xp, damp = self.backend, self.backend.xp, self._damp
        stacked = self._core @ basis
        if damp is not None:
            stacked = xp.concat([stacked, damp[..., None] * basis], axis=1)
        sizes = column_norms(backend, stacked)[:, None, :]
        self._inner, triangles = backend.qr(backend.divide(stacked, sizes))
        self._inner = xp.where(sizes > 0, self._inner, 0.0)
        # Columns past a block's rank leave zeros on the diagonal, and so may rounding.
        identity = backend.identity(triangles.shape[2])
        vanished = (identity != 0) & (xp.abs(triangles) < backend.eps**2)
        inverse = backend.inverse(xp.where(vanished, backend.eps**2 * identity, triangles))
        self._within = backend.divide(inverse, xp.matrix_transpose(sizes))
        self.preconditioner = basis @ self._within

    def coordinates(self, c: Array, below: Array | None = None) -> Array:
        """Qᴴ[c; below], where `below` is the right side of the rows damp·I."""
        backend = self.backend
        c = c if self._outer is None else backend.adjoint_times(self._outer, c)
        if self._inner is None:
            return c
        if below is None:
            return backend.adjoint_times(self._inner[:, : c.shape[1], :], c)
        return backend.adjoint_times(self._inner, backend.xp.concat([c, below], axis=1))

    def solve(self, c: Array, below: Array | None = None) -> Array:
        times, coordinates = self.backend.times, self.coordinates(c, below)
        if self._basis is None:
            return times(self.preconditioner, coordinates)
        # The terms of N·c can cancel, and their rounding would then leave the row space.
        return times(self._basis, times(self._within, coordinates))

    def root(self) -> Array:
        """Qᴴ·B, (stack, r, n): B in as few rows as its rank. Not for damped blocks."""
        return self._core if self._inner is None else self.backend.adjoint(self._inner) @ self._core
