"""Bounds on x."""

from typing import NamedTuple

from .._arrays import Array, Host
from .._arrays.backend import Backend


class Box(NamedTuple):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array

    def clip(self, backend: Backend, x: Array) -> Array:
        return backend.xp.minimum(backend.xp.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def reach(self, backend: Backend, x: Array, change: Array) -> Host:
        """The multiple of `change` at which x first meets a bound."""
        xp = backend.xp
        room = xp.where(change > 0, self.upper - x, self.lower - x)
        return backend.to_host(xp.min(xp.where(change != 0, room / change, xp.inf), axis=1))

    def free(self, x: Array, gradient: Array) -> Array:
        """Entries that no bound holds against the gradient."""
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))

    def pulls(self, x: Array, gradient: Array, noise: float) -> Array:
        """Entries that a gradient above `noise` would move, with room to do so."""
        return ((x < self.upper) & (gradient < -noise)) | ((x > self.lower) & (gradient > noise))
