"""The identity and the matrices that damping makes with it, never formed."""

import numpy as np

from .._arrays import Array
from .._arrays.backend import Backend
from .base import Matrix
from .views import Weighted


class Identity(Matrix):
    kind = "sparse matrix"

    def __init__(self, backend: Backend, order: int) -> None:
        super().__init__(backend, (order, order))
        self.entries = order

    @property
    def gram_products(self) -> float:
        return self.entries

    def matvec(self, x: Array) -> Array:
        return x * 1

    def rmatvec(self, y: Array) -> Array:
        return y * 1

    def rows(self, indices: Array) -> Array:
        return self.backend.cast(indices[..., None] == self.backend.arange(self.shape[0]))

    def measure_rows(self) -> Array:
        return self.backend.as_real.zeros(1, self.shape[0]) + 1

    def measure_scaled_rows(self, scales: Array) -> Array:
        return self.row_norms * scales

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        return self.row_norms if weights is None else self.row_norms * weights

    def adjoint(self) -> Matrix:
        return self


def multiple_of_identity(backend: Backend, order: int, factor: float) -> Matrix:
    return Weighted(Identity(backend, order), backend.column(np.array([factor])))


class Damped(Matrix):
    """[A, damp·I]. A zero row of A says nothing about x, so it counts as zero here too."""

    kind = "damped matrix"

    def __init__(self, inner: Matrix, damp: float) -> None:
        m, n = inner.shape
        super().__init__(inner.backend, (m, n + m), inner.stack)
        self.entries = inner.entries + m
        self.inner = inner
        self.damp = damp

    def matvec(self, x: Array) -> Array:
        n = self.inner.shape[1]
        return self.inner.matvec(x[:, :n]) + self.damp * x[:, n:]

    def rmatvec(self, y: Array) -> Array:
        return self.backend.xp.concat([self.inner.rmatvec(y), self.damp * y], axis=1)

    def rows(self, indices: Array) -> Array:
        xp, left = self.backend.xp, self.inner.rows(indices)
        right = self.damp * Identity(self.backend, self.shape[0]).rows(indices)
        return xp.concat([left, xp.broadcast_to(right, (*left.shape[:2], self.shape[0]))], axis=2)

    def measure_rows(self) -> Array:
        xp, norms = self.backend.xp, self.inner.row_norms
        return xp.where(norms > 0, xp.hypot(norms, xp.full_like(norms, self.damp)), 0.0)

    def cosines(self) -> Array:
        shrink = self.inner.row_norms * self.inverse_norms
        table = self.inner.cosines()
        table *= shrink[:, :, None]
        table *= shrink[:, None, :]
        diagonal = (self.damp * self.inverse_norms) ** 2
        if not (self.backend.is_numpy or self.backend.is_cupy):
            return table + diagonal[:, None, :] * self.backend.identity(self.shape[0])
        everyone = self.backend.arange(self.shape[0])
        table[:, everyone, everyone] += diagonal
        return table


class Blank(Matrix):
    """All zeros, in the place of a matrix that there was no time to read."""

    kind = "dense matrix"

    def matvec(self, x: Array) -> Array:
        return self.backend.zeros(x.shape[0], self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        return self.backend.zeros(y.shape[0], self.shape[1])

    def rows(self, indices: Array) -> Array:
        return self.backend.zeros(*indices.shape, self.shape[1])

    def measure_rows(self) -> Array:
        return self.backend.as_real.zeros(1, self.shape[0])

    def measure_parts(self) -> tuple[Array, Array]:
        return self.row_norms, self.row_norms
