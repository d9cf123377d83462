"""Conjugate gradients, for a Hessian that is known by its products."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host, greatest
from .._arrays.backend import Backend
from .limits import DRIFT, StopCheck
from .normal_equations import Hessian


class ConjugateGradients:
    """Minimises ½⟨d, Hd⟩ + Re⟨gradient, d⟩ from d = 0, for H given by its product.

    Args:
        expected: The steps that the first `run` is likely to need, if that is known.
    """

    polynomials: tuple[Array, Array] | None = None
    """The change is −q(H) times the first gradient. If this is set at the start, it follows q(0),
    and the same for the search direction."""

    def __init__(
        self,
        backend: Backend,
        gradient: Array,
        product: Callable[[Array], Array],
        expected: int | None = None,
    ) -> None:
        self.backend, self.product = backend, product
        self._taken, self._expected = 0, expected
        self.first_size = np.maximum(backend.norms(gradient), backend.tiny)
        self._scale = backend.column(self.first_size)
        self._first = gradient / self._scale
        self.gradient, self.search_direction = self._first * 1, self._first * 1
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
        return self.first_size * np.sqrt(np.abs(square))

    def has_reached(self, remaining: Host) -> Host:
        return self.remaining <= 1.001 * np.maximum(remaining, DRIFT * self.backend.eps)

    def run(self, limit: Host, remaining: Host) -> Host:
        """Step until the gradient has fallen to `remaining`; give the steps taken."""
        enough = np.maximum(remaining, DRIFT * self.backend.eps) ** 2
        steps = self.iterate(limit, enough)
        self._taken, self._expected = self._taken + greatest(steps), None
        self.remaining = self.backend.norms(self.gradient)
        return steps

    def iterate(self, limit: Host, enough: Host) -> Host:
        backend, xp = self.backend, self.backend.xp
        stop_check = StopCheck(backend, int(limit.max()), self._taken, self._expected)
        kernel = self.product.matrix.descent_kernel if isinstance(self.product, Hessian) else None
        if kernel and (taken := kernel(self, limit, enough, stop_check)) is not None:
            return taken
        allowed, target = backend.from_host(limit[:, None], backend.index), backend.column(enough)
        steps, active = xp.zeros_like(allowed), allowed > 0
        square = backend.square(self.gradient)
        for done in range(1, stop_check.most + 1):
            hessian_image = self.product(self.search_direction)
            curvature = backend.real_inner(self.search_direction, hessian_image)
            active = active & (curvature > backend.eps**2 * square)
            length = xp.where(active, backend.divide(square, curvature), 0.0)
            self.unit_change = self.unit_change - length * self.search_direction
            self.gradient = self.gradient - length * hessian_image
            before, square = square, backend.square(self.gradient)
            inertia = backend.divide(square, before)
            if self.polynomials is not None:
                of_change, of_direction = self.polynomials
                of_next = xp.where(active, 1 + inertia * of_direction, of_direction)
                self.polynomials = of_change + length * of_direction, of_next
            turned = self.gradient + inertia * self.search_direction
            self.search_direction = xp.where(active, turned, self.search_direction)
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < allowed) & (square > target)
            if stop_check.should_stop(done, active):
                break
        return backend.to_host(steps)[:, 0]
