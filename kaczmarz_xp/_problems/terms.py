"""The terms that least squares may add to ‖Ax − b‖². A weight of None is still to be chosen."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Host, add_up
from .._arrays.backend import Backend
from .._matrices.base import Matrix

Field = Sequence[Array]
"""A short vector at each entry of x, as one array per component."""


@dataclass(frozen=True, eq=False)
class Term:
    weight: float | None


class Damping(Term):
    """weight²·‖x‖²."""


@dataclass(frozen=True, eq=False)
class Roughness(Term):
    """weight²·‖Lx‖²."""

    matrix: Matrix


def lengths(backend: Backend, field: Field) -> Array:
    if len(field) == 1:
        return backend.xp.abs(field[0])
    return backend.xp.sqrt(add_up(backend.abs2(part) for part in field))


class SumOfNorms(Term, ABC):
    """weight·Σ‖(Kx)ᵢ‖₂. K acts along the last axis, on any number of vectors."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """KᴴK couples entries of x that are at most this far apart."""

    @abstractmethod
    def apply(self, backend: Backend, x: Array) -> Field: ...

    @abstractmethod
    def adjoint(self, backend: Backend, field: Field) -> Array: ...

    def value(self, backend: Backend, x: Array) -> Host:
        size = np.maximum(backend.norms(x), backend.tiny)
        cells = lengths(backend, self.apply(backend, x / backend.column(size)))
        return (self.weight or 0) * size * backend.to_host(backend.xp.sum(cells, axis=1))


class Sparsity(SumOfNorms):
    """K = I."""

    reach = 0

    def apply(self, backend: Backend, x: Array) -> Field:
        return [x]

    def adjoint(self, backend: Backend, field: Field) -> Array:
        return field[0]


@dataclass(frozen=True, eq=False)
class Variation(SumOfNorms):
    """K takes forward differences on a grid. It has no axis of length 1."""

    shape: tuple[int, ...]
    has_next: tuple[Array, ...]
    """For each axis, the entries of x that are not at its far edge."""

    @classmethod
    def on_grid(cls, backend: Backend, weight: float | None, shape: Sequence[int]) -> "Variation":
        shape = tuple(size for size in shape if size > 1)
        places = zip(np.indices(shape, sparse=True), shape, strict=True)
        masks = (np.broadcast_to(place < size - 1, shape).ravel() for place, size in places)
        return cls(weight, shape, tuple(map(backend.from_host, masks)))

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @property
    def reach(self) -> int:
        return self.strides[0]

    def neighbours(self, backend: Backend, x: Array) -> Field:
        """The next entry along each axis; at the far edge, the entry itself."""
        xp = backend.xp
        return [
            xp.where(mask, xp.concat([x[..., stride:], x[..., :stride]], axis=-1), x)
            for stride, mask in zip(self.strides, self.has_next, strict=True)
        ]

    def apply(self, backend: Backend, x: Array) -> Field:
        return [neighbour - x for neighbour in self.neighbours(backend, x)]

    def adjoint(self, backend: Backend, field: Field) -> Array:
        """The field must be zero at the far edges, as those of `apply` are."""
        return add_up(
            backend.xp.concat([part[..., -stride:], part[..., :-stride]], axis=-1) - part
            for stride, part in zip(self.strides, field, strict=True)
        )

    def flux(self, backend: Backend, sources: Array) -> Field:
        """A field whose `adjoint` is `sources` less their mean, by running sums along each axis."""
        xp, systems = backend.xp, sources.shape[0]
        whole, field = (systems, *self.shape), []
        rest = xp.reshape(sources, whole)
        for axis in range(len(self.shape), 0, -1):
            mean = xp.sum(rest, axis=axis, keepdims=True) / whole[axis]
            sums = xp.broadcast_to(xp.cumulative_sum(mean - rest, axis=axis), whole)
            field.append(xp.where(self.has_next[axis - 1], xp.reshape(sums, (systems, -1)), 0.0))
            rest = mean
        return field[::-1]
