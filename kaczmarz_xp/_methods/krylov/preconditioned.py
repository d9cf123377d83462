"""Iterating on AN for a user's right preconditioner N, with x = x₀ + Ny."""

from collections.abc import Callable

import numpy as np

from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Array
from ..._matrices.base import Matrix
from ..._matrices.operator import Operator
from ..._problems.base import Measurement


class RightProduct(Operator):
    """AN, known by its products."""

    def __init__(self, matrix: Matrix, preconditioner: Matrix) -> None:
        Matrix.__init__(self, matrix.backend, (matrix.shape[0], preconditioner.shape[1]))
        self.inner, self.preconditioner = matrix, preconditioner
        self.entries = matrix.entries + preconditioner.entries

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(self.preconditioner.matvec(x))

    def rmatvec(self, y: Array) -> Array:
        return self.preconditioner.rmatvec(self.inner.rmatvec(y))


class PreconditionedNormal(NormalEquations):
    """The same objective in the unknowns y, scaled so that its Hessian is of size 1."""

    may_drift = False  # The nearest minimiser is not promised.

    def __init__(self, product: RightProduct, damp: float) -> None:
        super().__init__(product.inner, damp, equilibrated=False)
        self._preconditioner = product.preconditioner
        size = np.hypot(product.frobenius, damp * product.preconditioner.frobenius)
        self._scale = self.backend.column(np.where(size > 0, self.matrix.frobenius / size, 0))

    def _forward(self, y: Array) -> Array:
        return self._preconditioner.matvec(self._scale * y)

    def own_gradient(self, at: Measurement) -> Array:
        return self._scale * self._preconditioner.rmatvec(super().own_gradient(at))

    def own_hessian(self) -> Callable[[Array], Array]:
        hessian = self.hessian()
        return lambda y: self._scale * self._preconditioner.rmatvec(hessian(self._forward(y)))

    def change_of_x(self, y: Array) -> Array:
        return self.to_x * self._forward(y)
