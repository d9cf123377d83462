"""A penalised problem in units of its own, and the duality gap that bounds the error of any x.

With x = unit·y the objective is a constant times

    Φ(y) = ½‖By − c‖² + sparsity·Σ|yᵢ| + Σ over the variations of λ·Σ‖(Ky)ᵢ‖,

where B is A over its Frobenius norm, with the rows of the damping below it, and ‖c‖ is about 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Host, add_up
from ..._backend import Backend
from ..._matrices.base import cached_property
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._problems.penalised import Penalised
from ..._problems.terms import Field, Sparsity, Variation, lengths

_ROUNDINGS = 4
_LOOSE = 3
"""An estimate counts only where the bound is within this many times the root of rtol."""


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


class Gap(NamedTuple):
    """Φ(y) − min Φ is at most `bound`, and at most slack + ⟨force, y* − y⟩ for a minimiser y*."""

    value: Host
    """Φ(y)."""
    bound: Host
    slack: Host
    force: Array


class Composite:
    """Its arrays are in the precision of `backend`, which may be wider than that of A."""

    def __init__(self, problem: Penalised, backend: Backend) -> None:
        self.problem, self.matrix, self.backend = problem, problem.matrix, backend
        size = np.where(self.matrix.frobenius > 0, self.matrix.frobenius, 1)
        # A power of two, so that x meets its bounds exactly where y does.
        unit = 2 ** np.round(np.log2(np.where(problem.scale > 0, problem.scale, size) / size))
        self._size, self._norm = size, unit * size
        self._unit, self._shrink = backend.column(unit), backend.column(problem.damp / size)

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
        return gradient + self._shrink**2 * self.to_y(at.x) if self.problem.damp else gradient

    def misfit(self, at: Measurement) -> Host:
        """‖By − c‖."""
        return self.problem.damped_misfit(at) / self._norm

    def hessian(self, move: Array) -> Array:
        """BᴴB·move."""
        hessian_image = self.backend.cast(
            self.matrix.normal_product(self.matrix.backend.cast(move), False)
        )
        return hessian_image + self._shrink**2 * move if self.problem.damp else hessian_image

    def gram(self) -> Array:
        backend, matrix = self.backend, self.matrix
        ones = backend.xp.ones_like(matrix.column_norms)
        gram = matrix.keep("plain Gram", lambda: matrix.gram(matrix.inverse_frobenius * ones))
        return gram + self._shrink[..., None] ** 2 * backend.identity(matrix.shape[1])

    @cached_property
    def diagonal(self) -> Array:
        """That of BᴴB, with a typical entry where a column is zero."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        norms = backend.cast_real(matrix.column_norms * matrix.inverse_frobenius)
        squares = norms**2 + self._shrink**2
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

    def _numbers(self, values: Array) -> Host:
        return self.backend.to_host(values)[:, 0].astype(np.float64)

    def _total(self, values: Array) -> Array:
        return self.backend.xp.sum(values, axis=1, keepdims=True)

    def _work(self, field: Field, image: Field) -> Array:
        return add_up(map(self.backend.real_inner, field, image))

    def penalty(self, y: Array) -> Host:
        backend, total = self.backend, np.zeros(y.shape[0])
        for term, weight in self.variations:
            total += self._numbers(weight * self._total(lengths(backend, term.apply(backend, y))))
        if self.sparsity is not None:
            total += self._numbers(self.sparsity * self._total(backend.xp.abs(y)))
        return total

    def _balance(self, y: Array, force: Array) -> tuple[Array, Array]:
        """What the sparsity term takes up of a force, and what neither it nor a bound does."""
        backend, xp, box, sparsity = self.backend, self.backend.xp, self.box, self.sparsity

        def taken(force: Array) -> Array:
            return 0 * force if sparsity is None else within_ball(backend, [force], sparsity)[0]

        if box:
            own = taken(force)
            if sparsity is not None:
                own = xp.where(y == 0, own, sparsity * xp.sign(y))
            force = xp.where(box.free(y, own - force), force, own)
        own = taken(force)
        return own, force - own

    @cached_property
    def _hessian_of_ones(self) -> tuple[Array, Array]:
        """BᴴB·1, and ‖B·1‖² kept clear of zero."""
        ones = self.backend.zeros(len(self._norm), self.matrix.shape[1]) + 1
        hessian_image = self.hessian(ones)
        return hessian_image, self.backend.xp.abs(
            self._total(hessian_image)
        ) + self.matrix.backend.eps

    def variation_and_work(self, y: Array, fields: Sequence[Field]) -> tuple[Array, Array]:
        """The variations of y, and as much of them as the fields account for."""
        sizes, works = [], []
        for (term, weight), field in zip(self.variations, fields, strict=True):
            image = term.apply(self.backend, y)
            sizes.append(weight * self._total(lengths(self.backend, image)))
            works.append(self._work(field, image))
        return add_up(sizes), add_up(works)

    def gap(self, y: Array, misfit: Host, dual: DualPoint, noise: Array | None) -> Gap:
        """Forces below `noise` count as rounding.

        The dual point nearly balances the forces on y. Each term in turn is made to take up the
        rest; the point is then shrunk until it is feasible, which gives a lower bound on Φ.
        """
        backend, xp, penalty = self.backend, self.backend.xp, self.penalty(y)
        force = -(dual.gradient + self.pull(dual.fields) if dual.fields else dual.gradient)
        sparse_dual, force = self._balance(y, force)
        rest = force if noise is None else force - within_ball(backend, [force], noise)[0]
        images = [term.apply(backend, y) for term, _ in self.variations]
        work = add_up([backend.real_inner(sparse_dual, y), *map(self._work, dual.fields, images)])

        def bound(excess: Array, more_work: Array, distance: Host | float) -> Host:
            share = 1 / np.maximum(1, self._numbers(xp.max(excess, axis=1, keepdims=True)))
            squares = ((1 - share) * misfit + share * (dual.distance + distance)) ** 2 / 2
            return squares + penalty - share * self._numbers(work + more_work)

        gaps = [misfit**2 / 2 + penalty]
        if self.sparsity is not None:
            excess = xp.abs(sparse_dual + rest) / self.sparsity
            gaps.append(bound(excess, backend.real_inner(rest, y), 0))
        if self.problem.damp:
            gaps.append(bound(0 * work, 0 * work, backend.norms(rest / self._shrink)))
        for (term, weight), field, image in zip(self.variations, dual.fields, images, strict=True):
            # No variation resists a constant, so the residual takes up the mean.
            hessian_image, square = self._hessian_of_ones
            shift = self._total(rest) / square
            flux = term.flux(backend, rest - shift * hessian_image)
            excess = lengths(backend, [p + q for p, q in zip(field, flux, strict=True)]) / weight
            distance = self._numbers(xp.abs(shift) * xp.sqrt(square))
            gaps.append(bound(excess, self._work(flux, image), distance))
        slack = penalty - self._numbers(work)
        return Gap(gaps[0], np.maximum(np.fmin.reduce(gaps), 0), slack, force)

    def gradient_noise(self, y: Array) -> Array:
        """What the rounding of y, and of the residual, leaves in each entry of the gradient."""
        xp, norms = self.backend.xp, self.backend.xp.sqrt(self.diagonal)
        largest = xp.max(norms * xp.abs(y), axis=1, keepdims=True) + self.matrix.shape[0] ** -0.5
        noise = _ROUNDINGS * self.matrix.backend.eps * norms * largest
        # Beside a weight that is itself near rounding level, such forces are no small matter.
        weights = [weight for _, weight in self.variations]
        weights += [] if self.sparsity is None else [self.sparsity]
        return xp.minimum(noise, add_up(weights) * self.problem.rtol**0.5 / _ROUNDINGS)

    def judge(self, at: Measurement, dual: DualPoint, earlier: Array | None = None) -> Measurement:
        """The measurement with its gap: that share of ‖b‖ which the error is of the objective.

        With an `earlier` y the error is also estimated, as if y had as far to go as it has come
        since. The bound may then leave out forces at rounding level, and that of a variation,
        which stays near the root of the error, need not be tight.
        """
        backend, problem, eps = self.backend, self.problem, self.matrix.backend.eps
        y, misfit = self.to_y(at.x), self.misfit(at)
        gap = self.gap(y, misfit, dual, None if earlier is None else self.gradient_noise(y))
        value, share = gap.value, gap.bound / gap.value
        if earlier is not None:
            norms = backend.xp.sqrt(self.diagonal)
            ahead = backend.norms(gap.force / norms) * backend.norms((y - earlier) * norms)
            share = (share / _LOOSE) ** 2 if self.variations else share
            share = np.maximum(share, (gap.slack + ahead) / value)
        # Where the minimum is zero no share of it can be reached. Each term must then be at its
        # own rounding level, so that neither hides in the allowance of the other.
        of_squares = (
            _ROUNDINGS * eps * (1 + backend.norms(y * backend.xp.sqrt(self.diagonal)))
        ) ** 2
        rounding = of_squares + sum(
            _ROUNDINGS * eps * self._numbers(weight * self._total(backend.xp.abs(y)))
            for _, weight in self.variations
        )
        share = np.where((value <= rounding) & (misfit**2 / 2 <= of_squares), 0, share)
        scale = np.where(problem.scale > 0, problem.scale, 1)
        return replace(
            at,
            gap=share * scale,
            goal=problem.rtol * scale,
            solved=at.solved | (share <= problem.rtol),
            floor=(rounding / value + _ROUNDINGS**2 * eps) * scale,
        )
