"""The averaged projection applied to the columns of A, which minimises ‖Ax − b‖.

Projecting the residual z onto Aᴴz = 0 takes from it all that x can reach, and the coefficients
of those moves are the change of x. With optimal inertia this is the method of conjugate gradients
on the normal equations.
"""

from collections.abc import Callable

import numpy as np

from .._backend import Array, Backend, Host
from .._matrices.base import Matrix
from .averaged import ASTRAY, PassStepper
from .stepper import DRIFT, Advance, Reading


class Descent:
    """Minimises ½⟨d, Hd⟩ + Re⟨gradient, d⟩ from d = 0, for H given by its product."""

    def __init__(
        self, backend: Backend, gradient: Array, product: Callable[[Array], Array]
    ) -> None:
        self.backend, self._product = backend, product
        self._scale = backend.column(np.maximum(backend.norms(gradient), backend.tiny))
        self.gradient = gradient / self._scale
        self.heading = self.gradient * 1
        self.unit_change = backend.xp.zeros_like(self.gradient)
        self.remaining = np.ones(gradient.shape[0])
        """The norm of the gradient relative to the first."""

    @property
    def change(self) -> Array:
        return self._scale * self.unit_change

    def run(self, limit: Host, remaining: Host) -> Host:
        """Step until the gradient has fallen to `remaining`; give the steps taken."""
        enough = np.maximum(remaining, DRIFT * self.backend.eps) ** 2
        steps = self.iterate(limit, enough)
        self.remaining = self.backend.norms(self.gradient)
        return steps

    def iterate(self, limit: Host, enough: Host) -> Host:
        backend, xp = self.backend, self.backend.xp
        allowed, target = backend.from_host(limit[:, None], xp.int64), backend.column(enough)
        steps, active = xp.zeros_like(allowed), allowed > 0
        square = backend.square(self.gradient)
        for _ in range(int(limit.max())):
            bent = self._product(self.heading)
            curvature = backend.real_inner(self.heading, bent)
            active = active & (curvature > backend.eps**2 * square)
            length = xp.where(active, backend.divide(square, curvature), 0.0)
            self.unit_change = self.unit_change - length * self.heading
            self.gradient = self.gradient - length * bent
            before, square = square, backend.square(self.gradient)
            turned = self.gradient + backend.divide(square, before) * self.heading
            self.heading = xp.where(active, turned, self.heading)
            steps = steps + xp.astype(active, xp.int64)
            active = active & (steps < allowed) & (square > target)
            if backend.all_stopped(active):
                break
        return backend.to_host(steps)[:, 0]


class AveragedColumns(PassStepper):
    """Minimises ‖Ax − b‖² + damp²‖x‖². `one_by_one` lets the driver see every iterate."""

    def __init__(self, matrix: Matrix, damp: float, one_by_one: bool) -> None:
        super().__init__(matrix)
        self.penalty = (damp * matrix.inverse_frobenius) ** 2
        self.one_by_one = one_by_one
        self._descent: Descent | None = None

    def chunk(self, taken: int) -> int:
        return 1 if self.one_by_one else super().chunk(taken)

    def begin_descent(self, gradient: Array) -> Descent:
        return Descent(
            self.backend,
            gradient,
            lambda p: self.matrix.normal_product(p, False) + self.penalty * p,
        )

    def advance(self, at: Reading, limit: Host, record: bool) -> Advance:
        backend = self.backend
        if self._descent is None:
            self._descent = self.begin_descent(at.gradient)
            self._origin, self._first_gap, self.systems = at.x, at.gap, len(limit)
        descent = self._descent
        astray = at.gap > ASTRAY * self._first_gap * descent.remaining
        steps = descent.run(np.where(astray, 0, limit), descent.remaining * at.reduction(backend))
        spent = (steps == 0) | (descent.remaining <= DRIFT * backend.eps)
        x = backend.where(steps > 0, self._origin + descent.change, at.x)
        return Advance(x, steps, spent=spent & (limit > 0))
