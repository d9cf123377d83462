"""A penalised problem in units of its own.

With x = unit·y the objective is a constant times

    Φ(y) = ½‖By − c‖² + sparsity·Σ|yᵢ| + Σ over the variations of λ·Σ‖(Ky)ᵢ‖,

where B is A over its Frobenius norm, with the rows of the damping below it, and ‖c‖ is about 1.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Host, add_up, cached_property
from ..._arrays.backend import Backend
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._problems.penalised import Penalised
from ..._problems.terms import Field, Sparsity, Variation, lengths
from ..stepper import Stepper


def within_ball(backend: Backend, field: Field, radius: Array) -> Field:
    """Each vector of the field, shortened to the radius if it is longer."""
    shrink = backend.divide(radius, backend.xp.maximum(lengths(backend, field), radius))
    return [shrink * part for part in field]


class DualPoint(NamedTuple):
    """The residual of some point near y, and a field for each variation."""

    gradient: Array
    """Bᴴ times that residual."""
    fields: Sequence[Field]
    distance: Host | float = 0.0
    """Between that residual and the residual of y."""
    earlier: Array | None = None
    """The y of a third of the run ago, if the steps since say something of those to come."""
    steps_since: int = 0


class Composite:
    """Its arrays are in the precision of `backend`, which may be wider than that of A."""

    def __init__(self, problem: Penalised, backend: Backend) -> None:
        self.problem, self.matrix, self.backend = problem, problem.matrix, backend
        size = np.where(self.matrix.frobenius > 0, self.matrix.frobenius, 1)
        # A power of two, so that x meets its bounds exactly where y does.
        unit = 2 ** np.round(np.log2(np.where(problem.scale > 0, problem.scale, size) / size))
        self._size, self._norm = size, unit * size
        self._unit, self.shrink = backend.column(unit), backend.column(problem.damp / size)

        def scaled(weight: float | None) -> Array:
            return backend.column(np.minimum((weight or 0) / self._norm / size / 2, 1e9))

        sparse = [term.weight or 0 for term in problem.norms if isinstance(term, Sparsity)]
        self.sparsity = scaled(sum(sparse)) if sparse else None
        self.variations = [
            (term, scaled(term.weight)) for term in problem.norms if isinstance(term, Variation)
        ]
        self.box = problem.box and Box(*map(self.to_y, problem.box))

    def to_y(self, x: Array) -> Array:
        return self.backend.cast(x) / self._unit

    def to_x(self, y: Array) -> Array:
        return self.matrix.backend.cast(y * self._unit)

    def gradient(self, at: Measurement) -> Array:
        """Of the squares, at the measured x."""
        if at.product is None:
            # BLAS threads, once woken, would spin on the cores of the passes that follow.
            with self.matrix.making_passes(len(at.misfit)):
                at.product = self.matrix.gradient(at.residual, at.misfit)
        gradient = self.backend.cast(at.product) / self.backend.column(self._norm)
        return gradient + self.shrink**2 * self.to_y(at.x) if self.problem.damp else gradient

    def misfit(self, at: Measurement) -> Host:
        """‖By − c‖."""
        return self.problem.damped_misfit(at) / self._norm

    def hessian(self, move: Array) -> Array:
        """BᴴB·move."""
        hessian_image = self.backend.cast(
            self.matrix.normal_product(self.matrix.backend.cast(move), False)
        )
        return hessian_image + self.shrink**2 * move if self.problem.damp else hessian_image

    def gram(self) -> Array:
        backend, matrix = self.backend, self.matrix
        scales = matrix.inverse_frobenius * backend.xp.ones_like(matrix.column_norms)
        gram = matrix.keep("plain Gram", lambda: matrix.gram(backend.cast_real(scales)))
        return gram + self.shrink[..., None] ** 2 * backend.identity(matrix.shape[1])

    @cached_property
    def diagonal(self) -> Array:
        """That of BᴴB, with a typical entry where a column is zero."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        norms = backend.cast_real(matrix.column_norms * matrix.inverse_frobenius)
        squares = norms**2 + self.shrink**2
        typical = backend.median(squares)
        return xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))

    def separable_prox(self, point: Array, steps: Array) -> Array:
        """Minimises ½Σ|yᵢ − pointᵢ|²/stepsᵢ + sparsity·Σ|yᵢ| within the bounds."""
        backend, xp = self.backend, self.backend.xp
        if self.sparsity is not None:
            cut = steps * self.sparsity
            if backend.is_complex:
                sizes = xp.abs(point)
                point = point * backend.divide(xp.where(sizes > cut, sizes - cut, 0.0), sizes)
            else:
                point = point - xp.minimum(xp.maximum(point, -cut), cut)
        return self.box.clip(backend, point) if self.box else point

    def pull(self, fields: Sequence[Field]) -> Array:
        """ΣKᴴ·field over the variations."""
        pairs = zip(self.variations, fields, strict=True)
        return add_up(term.adjoint(self.backend, field) for (term, _), field in pairs)

    def numbers(self, values: Array) -> Host:
        return self.backend.to_host(values)[:, 0].astype(np.float64)

    def total(self, values: Array) -> Array:
        return self.backend.xp.sum(values, axis=1, keepdims=True)

    def work(self, field: Field, image: Field) -> Array:
        return add_up(map(self.backend.real_inner, field, image))

    def penalty(self, y: Array) -> Host:
        backend, total = self.backend, np.zeros(y.shape[0])
        for term, weight in self.variations:
            total += self.numbers(weight * self.total(lengths(backend, term.apply(backend, y))))
        if self.sparsity is not None:
            total += self.numbers(self.sparsity * self.total(backend.xp.abs(y)))
        return total

    def variation_and_work(self, y: Array, fields: Sequence[Field]) -> tuple[Array, Array]:
        """The variations of y, and as much of them as the fields account for."""
        sizes, works = [], []
        for (term, weight), field in zip(self.variations, fields, strict=True):
            image = term.apply(self.backend, y)
            sizes.append(weight * self.total(lengths(self.backend, image)))
            works.append(self.work(field, image))
        return add_up(sizes), add_up(works)


class CompositeStepper(Stepper):
    """A method for sums of norms. Its dual variables let the check bound the error."""

    composite: Composite
    is_second_order = False

    @abstractmethod
    def dual_point(self, at: Measurement) -> DualPoint: ...
