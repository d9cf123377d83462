"""The averaged projection applied to the columns of A, which minimises ‖Ax − b‖.

Projecting the residual z onto Aᴴz = 0 takes from it all that x can reach, and the coefficients
of those moves are the change of x. With optimal inertia this is the method of conjugate gradients
on the normal equations.
"""

from collections.abc import Callable

import numpy as np

from .._backend import Array, Backend, Host
from .averaged import ASTRAY, PassStepper
from .normal_equations import NormalEquations
from .stepper import DRIFT, Advance, Measurement


class ConjugateGradients:
    """Minimises ½⟨d, Hd⟩ + Re⟨gradient, d⟩ from d = 0, for H given by its product."""

    def __init__(
        self, backend: Backend, gradient: Array, product: Callable[[Array], Array]
    ) -> None:
        self.backend, self._product = backend, product
        self._size = np.maximum(backend.norms(gradient), backend.tiny)
        self._scale = backend.column(self._size)
        self._first = gradient / self._scale
        self.gradient, self.heading = self._first * 1, self._first * 1
        self.unit_change = backend.xp.zeros_like(self.gradient)
        self.remaining = np.ones(gradient.shape[0])
        """The norm of the gradient relative to the first."""

    @property
    def change(self) -> Array:
        return self._scale * self.unit_change

    @property
    def gain(self) -> Host:
        """The root of ⟨d, Hd⟩, which grows toward the error that d = 0 has."""
        backend = self.backend
        square = backend.to_host(backend.real_inner(self._first, self.unit_change))[:, 0]
        return self._size * np.sqrt(np.abs(square))

    def has_reached(self, remaining: Host) -> Host:
        return self.remaining <= 1.001 * np.maximum(remaining, DRIFT * self.backend.eps)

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


class Cgls(PassStepper):
    """Minimises ‖Ax − b‖² + damp²‖x‖². `one_by_one` lets the driver see every iterate."""

    def __init__(self, normal: NormalEquations, one_by_one: bool) -> None:
        super().__init__(normal.matrix)
        self.normal, self.one_by_one = normal, one_by_one
        self._descent: ConjugateGradients | None = None
        self._first_size: Host = None

    def chunk(self, taken: int) -> int:
        return 1 if self.one_by_one else super().chunk(taken)

    def begin_descent(self, gradient: Array) -> ConjugateGradients:
        return ConjugateGradients(self.backend, gradient, self.normal.product)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, gradient = self.backend, self.normal.own_gradient(at.gradient)
        size = backend.norms(gradient)
        descent = self._descent
        if descent is not None:
            astray = size > ASTRAY * self._first_size * descent.remaining
            worn = (astray | (descent.remaining <= DRIFT * backend.eps)) & (limit > 0)
            if worn.any() and (size < self._first_size / 2)[worn].all():
                descent = None
        if descent is None:
            descent, worn = self.begin_descent(gradient), np.zeros(len(limit), bool)
            self._descent, self._origin = descent, at.x
            self._first_size, self.systems = size, len(limit)
        steps = descent.run(np.where(worn, 0, limit), descent.remaining * at.reduction(backend))
        x = backend.where(steps > 0, self._origin + self.normal.to_x * descent.change, at.x)
        return Advance(x, steps)
