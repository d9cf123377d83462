"""Accelerated proximal gradient steps (Beck and Teboulle's FISTA), which find their own length.

The squares make the gradient affine, so one pass over A gives both the next gradient and the exact
curvature along the step. Steps lengthen until that curvature objects. Momentum starts afresh when
it points uphill (O'Donoghue and Candès).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._arrays import Array, Host, every, some
from ..._matrices.norms import spread
from ..._problems.base import Measurement
from ..._problems.penalised import Penalised
from ..._problems.terms import Field
from ..._runtime.deadline import expired
from ..stepper import Advance, portable_chunk
from .composite import Composite, CompositeStepper, DualPoint, within_ball

LENGTHEN, SHORTEN = 0.93, 1.3
"""Factors on the assumed curvature, after a step that was taken and after one that was not."""
_FIRST_CURVATURE = 1.01
"""Orthogonal columns have 1, and rounding must not decide whether their first step is taken."""
LEAST_CURVATURE = 1e-3
_EVEN = 25
"""Estimates of squared column norms that differ by no more than this may differ by chance."""
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 256
_UNDONE = 0.5
_UNSEEN = 0.03
"""Of the median column norm."""
_LEAST_HISTORY = 32
"""Fewer steps say nothing of the way that y has still to go."""


def _stretch(taken: int) -> int:
    """The steps between two changes in the rounds of `denoise`."""
    return 8 + taken // 8


class ProximalGradient(CompositeStepper):
    name, patience = "accelerated proximal gradient", 400

    def __init__(self, problem: Penalised, composite: Composite | None = None) -> None:
        self.composite = composite = composite or Composite(problem, problem.matrix.backend)
        super().__init__(composite.matrix)
        self.backend = backend = composite.backend
        xp, n = backend.xp, self.matrix.shape[1]
        self.one_by_one, self._taken = problem.early_stop, 0
        self.most_steps, self._systems = 20_000 + 10 * min(self.matrix.shape), len(problem.scale)
        self._earlier: list[tuple[int, Array]] = []
        self._next_interpolation: float = _LEAST_HISTORY

        metric = composite.diagonal
        if not self.matrix.has_rows and spread(backend, metric).max() <= _EVEN:
            metric = xp.broadcast_to(xp.mean(metric, axis=1, keepdims=True), metric.shape)
        elif composite.variations:  # A long step on a faint column would slow its neighbours.
            metric = xp.maximum(metric, backend.median(metric))
        self.metric = metric
        self.momentum = backend.column(np.ones(self._systems))
        self.curvature = _FIRST_CURVATURE * self.momentum
        self.move, self.hessian_image = (backend.zeros(self._systems, n) for _ in range(2))
        """The last step, and BᴴB times it."""

        self.rounds = 2 * _FEWEST_ROUNDS
        self.fields: Sequence[Field] = [
            [0 * part for part in term.apply(backend, self.move)]
            for term, _ in composite.variations
        ]
        axes = sum(len(term.shape) for term, _ in composite.variations)
        self.dual_steps = [
            0.5
            / axes
            / (1 / metric + functools.reduce(xp.maximum, term.neighbours(backend, 1 / metric)))
            for term, _ in composite.variations
        ]
        """For a curvature of 1. They are a diagonal below the inverse of K·steps·Kᴴ."""

    def dual_point(self, at: Measurement) -> DualPoint:
        earlier = [y for step, y in self._earlier if step <= self._taken * 2 // 3]
        last = earlier[-1] if earlier and self._taken >= _LEAST_HISTORY else None
        return DualPoint(
            self.composite.gradient(at), self.fields, earlier=last, steps_since=self._taken // 3
        )

    def _remember(self, y: Array, steps: int) -> None:
        """Keep the y before these steps if the count has grown by a quarter since the last."""
        if not self._earlier or self._taken > self._earlier[-1][0] * 5 // 4:
            self._earlier = [*self._earlier[-3:], (self._taken, y)]
        self._taken += steps

    def chunk(self, taken: int) -> int:
        work = self._systems * (2 * self.matrix.entries + self.round_cost())
        longest = max(8, portable_chunk(self.backend, work))
        return 1 if self.one_by_one else min(longest, _stretch(taken))

    def round_cost(self) -> int:
        """The work of `denoise`, in entries of A."""
        return 40 * self.rounds * len(self.fields) * self.matrix.shape[1]

    def denoise(self, point: Array, steps: Array, curvature: Array) -> Array:
        """The proximal map, by rounds of accelerated ascent on the fields of the variations."""
        composite, backend, ahead = self.composite, self.backend, self.fields
        dual_steps = [curvature * own for own in self.dual_steps]
        for done in range(self.rounds):
            y = composite.separable_prox(point - steps * composite.pull(ahead), steps)
            before, inertia = self.fields, done / (done + 3)
            self.fields = [
                within_ball(
                    backend,
                    [p + step * q for p, q in zip(field, term.apply(backend, y), strict=True)],
                    weight,
                )
                for (term, weight), field, step in zip(
                    composite.variations, ahead, dual_steps, strict=True
                )
            ]
            ahead = [
                [p + inertia * (p - q) for p, q in zip(new, old, strict=True)]
                for new, old in zip(self.fields, before, strict=True)
            ]
        return composite.separable_prox(point - steps * composite.pull(self.fields), steps)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        composite = self.composite
        y, gradient, done = composite.to_y(at.x), composite.gradient(at), 0
        while some(limit > done) and not (done and expired()):
            start, most = y, _stretch(self._taken) if self.fields else None
            y, gradient, steps, progress = self.descend(y, gradient, (limit - done).clip(0, most))
            done += steps
            if self.fields:
                self._adapt_rounds(y, self.backend.to_host(progress)[:, 0] / steps, limit > 0)
                self._remember(start, steps)
            if self._taken >= self._next_interpolation:
                start, y = y, self._interpolate(y, limit > 0)
                if y is not start:  # Its gradient is not known.
                    break
        return Advance(composite.to_x(y), np.minimum(limit, done))

    def _interpolate(self, y: Array, active: Host) -> Array:
        """Entries that the data hardly see move only by the weak pull of the variation. So they
        are interpolated harmonically from the others, for as long as that helps.
        """
        backend, composite, matrix = self.backend, self.composite, self.matrix
        self._next_interpolation = math.inf
        unseen = backend.cast_real(
            matrix.column_norms < _UNSEEN * backend.median(matrix.column_norms)
        )
        if not backend.norms(unseen).any():
            return y

        def laplacian(v: Array) -> Array:
            return unseen * composite.pull([t.apply(backend, v) for t, _ in composite.variations])

        def value(v: Array) -> Host:
            at = composite.problem.measure(composite.to_x(v))
            return composite.problem.value(at.x, at.norm)

        descent = ConjugateGradients(backend, laplacian(y), laplacian)
        descent.run(active * 16 * self._taken, np.zeros(len(active)))
        trial = y + descent.change
        trial = composite.box.clip(backend, trial) if composite.box else trial
        if some(helps := active & (value(trial) < value(y))):
            self._next_interpolation = 2 * self._taken
            self.move, self.hessian_image = (
                backend.where(helps, 0 * v, v) for v in (self.move, self.hessian_image)
            )
        return backend.where(helps, trial, y)

    def trial_point(self, y: Array, gradient: Array, inertia: Array, curvature: Array) -> Array:
        """The proximal gradient step from y + inertia·(the last step)."""
        steps = 1 / (curvature * self.metric)
        point = y + inertia * self.move - steps * (gradient + inertia * self.hessian_image)
        if self.fields:
            return self.denoise(point, steps, curvature)
        return self.composite.separable_prox(point, steps)

    def measure_step(
        self, move: Array, hessian_image: Array, inertia: Array
    ) -> tuple[Array, Array, Array]:
        """For s, the move less its inertia, and the metric M: ⟨s, Ms⟩, ‖Bs‖² and ⟨move, Ms⟩."""
        inner, step = self.backend.real_inner, move - inertia * self.move
        weighted = self.metric * step
        return (
            inner(step, weighted),
            inner(step, hessian_image - inertia * self.hessian_image),
            inner(weighted, move),
        )

    def descend(self, y: Array, gradient: Array, limit: Host) -> tuple[Array, Array, int, Array]:
        """The new y and its gradient, the number of steps, and about how much they gained."""
        backend, xp = self.backend, self.backend.xp
        allowed, done = backend.from_host(limit[:, None], backend.index), 0
        progress = 0 * self.curvature
        with self.matrix.making_passes(self._systems):
            while done < limit.max() and not (done and expired()):
                momentum = 0.5 + xp.sqrt(0.25 + self.momentum**2)
                inertia = (self.momentum - 1) / momentum
                trial = self.trial_point(y, gradient, inertia, self.curvature)
                move = trial - y
                hessian_image = self.composite.hessian(move)
                size, image, alignment = self.measure_step(move, hessian_image, inertia)
                found = backend.divide(image, size)
                is_taken = (found <= self.curvature) & (allowed > done)
                y, gradient, self.move, self.hessian_image = self._choose(
                    is_taken,
                    (trial, gradient + hessian_image, move, hessian_image),
                    (y, gradient, self.move, self.hessian_image),
                )
                uphill = alignment < 0
                self.momentum = xp.where(is_taken, xp.where(uphill, 1.0, momentum), self.momentum)
                longer = LENGTHEN * self.curvature + LEAST_CURVATURE
                shorter = SHORTEN * xp.maximum(found, self.curvature)
                self.curvature = xp.where(found <= self.curvature, longer, shorter)
                done, progress = done + 1, progress + self.curvature * size
        return y, gradient, done, progress

    def _choose(self, flags: Array, new: Field, old: Field) -> Field:
        """On the host a look at the flags is free, and saves a pass over each vector."""
        backend = self.backend
        if backend.on_host:
            taken = backend.to_host(flags)[:, 0]
            if every(taken == taken[0]):
                return new if taken[0] else old
        return [backend.xp.where(flags, *pair) for pair in zip(new, old, strict=True)]

    def undone(self, y: Array, trusted: float) -> Host:
        """What the fields do not account for of the `trusted` share of the variations of y."""
        size, work = self.composite.variation_and_work(y, self.fields)
        return self.backend.to_host(size * trusted - work)[:, 0]

    def _adapt_rounds(self, y: Array, progress: Host, active: Host) -> None:
        """So that what `denoise` leaves undone is about what a step gains."""
        ratios = self.undone(y, 1 - 2 * self.backend.eps) / progress
        ratio = np.nan_to_num(ratios[active]).max()
        if ratio > _UNDONE:
            self.rounds = min(_MOST_ROUNDS, self.rounds * 3 // 2)
        elif ratio < _UNDONE / 4:
            self.rounds = max(_FEWEST_ROUNDS, self.rounds * 2 // 3)
