"""Least squares in equilibrated unknowns y, with x = scales·y/‖A‖_F.

Then [A; damp·I] has unit columns, and y, the gradient and the residual all have the unit of b.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, Host, cached_property
from .._arrays.backend import Backend
from .._matrices.base import Matrix
from .._matrices.norms import spread
from .._matrices.scaled import Scaled, column_scales, damped_norms
from .._problems.base import Measurement


@dataclass(slots=True)
class Hessian:
    """(WAS)ᴴ(WAS) + diag(shrink²), for row weights W and column scales S."""

    matrix: Matrix
    scales: Array | float = 1.0
    shrink: Array | None = None
    weights: Array | None = None
    """None stands for `matrix.weights(unit_rows)`, with which one pass may serve both products."""
    unit_rows: bool = False
    preconditioner: Matrix | None = None
    """With this N it is (NS)ᴴ·H·(NS), for the H that has no scales."""

    def __call__(self, y: Array) -> Array:
        matrix, scales, shrink, weights = self.matrix, self.scales, self.shrink, self.weights
        if self.preconditioner:
            plain = Hessian(matrix, 1.0, shrink, weights, self.unit_rows)
            image = plain(self.preconditioner.matvec(scales * y))
            return scales * self.preconditioner.rmatvec(image)
        if weights is None:
            product = scales * matrix.normal_product(scales * y, self.unit_rows)
        else:
            product = scales * matrix.weighted_normal_product(scales * y, weights)
        return product if shrink is None else product + shrink * (shrink * y)


class NormalEquations:
    """With `equilibrated` false the scales are 1, which keeps steps in the row space of A."""

    def __init__(self, matrix: Matrix, damp: float, equilibrated: bool = True) -> None:
        self.matrix, self.backend, self.damp = matrix, matrix.backend, damp
        self.equilibrated = equilibrated
        self.scales: Any = column_scales(matrix, damp) if equilibrated else 1.0

    @cached_property
    def to_x(self) -> Array:
        return self.scales * self.matrix.inverse_frobenius

    @cached_property
    def shrink(self) -> Array:
        """The rows damp·I in these unknowns."""
        return self.damp * self.to_x

    @cached_property
    def used_columns(self) -> Host:
        """How many of each matrix are not zero."""
        backend, xp, (stack, n) = self.backend, self.backend.xp, self.to_x.shape
        if backend.on_host and bool(xp.min(self.to_x) > 0):  # Far quicker for many short rows.
            return np.full(stack, n)
        return backend.to_host(xp.count_nonzero(self.to_x, axis=1))

    @cached_property
    def may_drift(self) -> bool:
        """Whether rounding can carry an iteration far from the row space."""
        if self.equilibrated or self.damp:
            return False
        return bool(spread(self.backend, self.matrix.column_norms).max() > self.backend.eps**-0.3)

    def gradient(self, at: Measurement) -> Array:
        product = self.matrix.gradient(at.residual, at.misfit) if at.product is None else at.product
        gradient = self.scales * product
        return gradient + self.shrink * (self.damp * at.x) if self.damp else gradient

    def own_gradient(self, at: Measurement) -> Array:
        """The same, from the gradient in equilibrated unknowns if a check has found that."""
        if at.gradient is None:
            return self.gradient(at)
        scales = column_scales(self.matrix, self.damp)
        return at.gradient if self.equilibrated else self.backend.divide(at.gradient, scales)

    def hessian(self, free: Array | None = None) -> Hessian:
        """Over the unknowns for which `free` is 1, or over all."""
        shrink = self.shrink if self.damp else None
        return Hessian(self.matrix, self.scales if free is None else self.scales * free, shrink)

    def own_hessian(self) -> Hessian:
        return self.hessian()

    def change_of_x(self, y: Array) -> Array:
        return self.to_x * y

    def gram(self, precision: Backend) -> Array:
        """The Hessian, with 1 on the diagonal for a zero column."""
        gram = self.matrix.gram(precision.cast_real(self.to_x))
        if self.damp or self.used_columns.min() < gram.shape[1]:
            extra = precision.cast_real(self.shrink) ** 2 + precision.cast_real(self.to_x == 0)
            gram += extra[:, None, :] * precision.identity(gram.shape[1])
        return gram

    def size(self, x: Array) -> Host:
        """‖y‖, to which the rounding in Ax is proportional."""
        return self.backend.norms(x * damped_norms(self.matrix, self.damp))

    def effect(self, change: Array) -> Host:
        """‖[A; damp·I]·change‖."""
        norms = self.matrix.image_norms(change, False)
        return np.hypot(norms, self.damp * self.backend.norms(change)) if self.damp else norms


class PreconditionedNormal(NormalEquations):
    """Least squares in the unknowns y, scaled so that its Hessian is of size 1."""

    may_drift = False  # The nearest minimiser is not promised.

    def __init__(self, matrix: Matrix, preconditioner: Matrix, damp: float) -> None:
        super().__init__(matrix, damp, equilibrated=False)
        self._preconditioner, self._scaled = preconditioner, Scaled(matrix, 1.0, preconditioner)
        size = np.hypot(self._scaled.frobenius, damp * preconditioner.frobenius)
        self._scale = self.backend.column(np.where(size > 0, matrix.frobenius / size, 0))

    def own_gradient(self, at: Measurement) -> Array:
        return self.preconditioned(super().own_gradient(at))

    def preconditioned(self, gradient: Array) -> Array:
        return self._scale * self._scaled.from_x(gradient)

    def own_hessian(self) -> Hessian:
        return replace(self.hessian(), scales=self._scale, preconditioner=self._preconditioner)

    def change_of_x(self, y: Array) -> Array:
        return self.to_x * self._scaled.to_x(self._scale * y)
