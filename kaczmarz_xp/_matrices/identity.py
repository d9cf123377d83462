"""The identity, never formed."""

import numpy as np

from .._arrays import Array
from .._backend import Backend
from .base import Matrix
from .views import Weighted


class Identity(Matrix):
    kind = "sparse matrix"

    def __init__(self, backend: Backend, order: int) -> None:
        super().__init__(backend, (order, order))
        self.entries = order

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
