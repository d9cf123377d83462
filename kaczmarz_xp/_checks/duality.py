"""The duality gap, which bounds the error in the objective of a sum of norms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Host, add_up, cached_property
from .._methods.penalised.composite import CompositeStepper, DualPoint, within_ball
from .._problems.base import Measurement
from .._problems.terms import lengths

_ROUNDINGS = 4
_LOOSE = 3
"""An estimate counts only where the bound is within this many times the root of rtol."""
_POLISH = 1e-6


class Gap(NamedTuple):
    """Φ(y) − min Φ is at most `bound`, and at most slack + ⟨force, y* − y⟩ for a minimiser y*."""

    value: Host
    """Φ(y)."""
    bound: Host
    slack: Host
    force: Array


class DualityCheck:
    """In the units of `Composite`. A `lenient` one has no Newton steps to fall back on."""

    def __init__(self, stepper: CompositeStepper, lenient: bool) -> None:
        self._stepper, self._lenient, self.composite = stepper, lenient, stepper.composite
        self.problem, self.backend = self.composite.problem, self.composite.backend
        self.matrix, self._last_gap = self.problem.matrix, np.zeros(len(self.problem.scale))

    def __call__(self, at: Measurement) -> Measurement:
        dual = self._stepper.dual_point(at)
        judged = self.judge(at, dual, dual.earlier if self._lenient else None)
        if self._stepper.is_second_order:
            # A few more steps give x itself the digits that the objective has, while they gain.
            is_polished = (judged.gap <= _POLISH * judged.goal) | ~(judged.gap < self._last_gap / 2)
            judged.acceptable, self._last_gap = judged.solved, judged.gap
            judged.solved = at.solved | (judged.solved & is_polished)
        return judged

    def _balance(self, y: Array, force: Array) -> tuple[Array, Array]:
        """What the sparsity term takes up of a force, and what neither it nor a bound does."""
        backend, xp = self.backend, self.backend.xp
        box, sparsity = self.composite.box, self.composite.sparsity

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
        ones = self.backend.zeros(len(self.problem.scale), self.matrix.shape[1]) + 1
        image = self.composite.hessian(ones)
        return image, self.backend.xp.abs(self.composite.total(image)) + self.matrix.backend.eps

    def gap(self, y: Array, misfit: Host, dual: DualPoint, noise: Array | None) -> Gap:
        """Forces below `noise` count as rounding.

        The dual point nearly balances the forces on y. Each term in turn is made to take up the
        rest; the point is then shrunk until it is feasible, which gives a lower bound on Φ.
        """
        backend, xp, composite = self.backend, self.backend.xp, self.composite
        penalty = composite.penalty(y)
        force = -(dual.gradient + composite.pull(dual.fields) if dual.fields else dual.gradient)
        sparse_dual, force = self._balance(y, force)
        rest = force if noise is None else force - within_ball(backend, [force], noise)[0]
        images = [term.apply(backend, y) for term, _ in composite.variations]
        work = add_up(
            [backend.real_inner(sparse_dual, y), *map(composite.work, dual.fields, images)]
        )

        def bound(excess: Array, more_work: Array, distance: Host | float) -> Host:
            share = 1 / np.maximum(1, composite.numbers(xp.max(excess, axis=1, keepdims=True)))
            squares = ((1 - share) * misfit + share * (dual.distance + distance)) ** 2 / 2
            return squares + penalty - share * composite.numbers(work + more_work)

        gaps = [misfit**2 / 2 + penalty]
        if composite.sparsity is not None:
            excess = xp.abs(sparse_dual + rest) / composite.sparsity
            gaps.append(bound(excess, backend.real_inner(rest, y), 0))
        if self.problem.damp:
            gaps.append(bound(0 * work, 0 * work, backend.norms(rest / composite.shrink)))
        for (term, weight), field, image in zip(
            composite.variations, dual.fields, images, strict=True
        ):
            # No variation resists a constant, so the residual takes up the mean.
            hessian_image, square = self._hessian_of_ones
            shift = composite.total(rest) / square
            flux = term.flux(backend, rest - shift * hessian_image)
            excess = lengths(backend, [p + q for p, q in zip(field, flux, strict=True)]) / weight
            distance = composite.numbers(xp.abs(shift) * xp.sqrt(square))
            gaps.append(bound(excess, composite.work(flux, image), distance))
        slack = penalty - composite.numbers(work)
        return Gap(gaps[0], np.maximum(np.fmin.reduce(gaps), 0), slack, force)

    def gradient_noise(self, y: Array) -> Array:
        """What the rounding of y, and of the residual, leaves in each entry of the gradient."""
        xp, composite = self.backend.xp, self.composite
        norms = xp.sqrt(composite.diagonal)
        largest = xp.max(norms * xp.abs(y), axis=1, keepdims=True) + self.matrix.shape[0] ** -0.5
        noise = _ROUNDINGS * self.matrix.backend.eps * norms * largest
        # Beside a weight that is itself near rounding level, such forces are no small matter.
        weights = [weight for _, weight in composite.variations]
        weights += [] if composite.sparsity is None else [composite.sparsity]
        return xp.minimum(noise, add_up(weights) * self.problem.rtol**0.5 / _ROUNDINGS)

    def judge(self, at: Measurement, dual: DualPoint, earlier: Array | None) -> Measurement:
        """The measurement with its gap: that share of ‖b‖ which the error is of the objective.

        With an `earlier` y the error is also estimated, as if y had as far to go as it has come
        since. The bound may then leave out forces at rounding level, and that of a variation,
        which stays near the root of the error, need not be tight.
        """
        backend, problem, composite = self.backend, self.problem, self.composite
        eps, norms = self.matrix.backend.eps, backend.xp.sqrt(composite.diagonal)
        y, misfit = composite.to_y(at.x), composite.misfit(at)
        gap = self.gap(y, misfit, dual, None if earlier is None else self.gradient_noise(y))
        value, share = gap.value, gap.bound / gap.value
        size = backend.norms(y * norms)
        if earlier is not None:
            # Each step may have been lost in rounding, so standing still proves nothing.
            way = np.maximum(backend.norms((y - earlier) * norms), dual.steps_since * eps * size)
            ahead = backend.norms(gap.force / norms) * way
            share = (share / _LOOSE) ** 2 if composite.variations else share
            share = np.maximum(share, (gap.slack + ahead) / value)
        # Where the minimum is zero no share of it can be reached. Each term must then be at its
        # own rounding level, so that neither hides in the allowance of the other.
        of_squares = (_ROUNDINGS * eps * (1 + size)) ** 2
        rounding = of_squares + sum(
            _ROUNDINGS * eps * composite.numbers(weight * composite.total(backend.xp.abs(y)))
            for _, weight in composite.variations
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
