"""Least squares within bounds by projected limited-memory BFGS, at one pass over A a step.

Conjugate gradients must begin again whenever an entry meets or leaves a bound. The last few moves
and their changes of gradient stay true, so this is the faster way while many entries still do.
See Kim, Sra and Dhillon, SIAM J. Sci. Comput. 32 (2010).
"""

from collections import deque

import numpy as np

from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Array, Host
from ..._matrices.scaled import has_uneven_columns
from ..._problems.base import Measurement, Problem
from ..._runtime.deadline import expired
from ..stepper import Advance, Stepper, portable_chunk

_MEMORY = 8
_SETTLED = 2e-5
"""With no larger share of the entries meeting or leaving bounds a step, the run moves on."""
_NEARLY_WHOLE = 0.7
"""A step whose best length is at least this is taken whole, so that it reaches its bounds."""


class ProjectedQuasiNewton(Stepper):
    """Moves and gradients are in the unknowns of `NormalEquations`, over ‖b‖."""

    name, patience, minimises = "projected quasi-Newton steps", 100, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.matrix)
        assert problem.box is not None
        self._box, self._systems = problem.box, len(problem.scale)
        self._normal = NormalEquations(self.matrix, problem.damp, has_uneven_columns(self.matrix))
        self._scale = self.backend.column(np.where(problem.scale > 0, problem.scale, 1))
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._length = self.backend.column(np.ones(self._systems))
        self.most_steps = 5000 + 100 * min(self.matrix.shape)

    def chunk(self, taken: int) -> int:
        longest = portable_chunk(self.backend, self._systems * self.matrix.entries)
        return min(max(16, longest), 8 + taken // 8)

    def _direction(self, gradient: Array, free: Array) -> Array:
        """The two-loop recursion, on the free entries."""
        backend, xp = self.backend, self.backend.xp
        direction, length = free * gradient, self._length
        used: list[tuple[Array, ...]] = []
        for move, hessian_image in reversed(self._pairs):
            move, hessian_image = free * move, free * hessian_image
            inverse = backend.divide(1.0, backend.inner(move, hessian_image))
            share = inverse * backend.inner(move, direction)
            direction = direction - share * hessian_image
            if not used:
                fitting = backend.divide(1.0, inverse * backend.square(hessian_image))
                length = xp.where(fitting > 0, fitting, length)
            used.append((move, hessian_image, inverse, share))
        direction, self._length = length * direction, length
        for move, hessian_image, inverse, share in reversed(used):
            direction = (
                direction + (share - inverse * backend.inner(hessian_image, direction)) * move
            )
        return direction

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, xp, box, normal = self.backend, self.backend.xp, self._box, self._normal
        x, gradient = at.x, normal.gradient(at) / self._scale
        hessian, unit = normal.hessian(), normal.to_x * self._scale
        allowed, done = backend.from_host(limit[:, None], backend.index), 0
        with self.matrix.making_passes(self._systems):
            while done < limit.max() and not (done and expired()):
                free = backend.cast_real(box.free(x, gradient))
                trial = box.clip(backend, x - unit * self._direction(gradient, free))
                # Clipping can turn that uphill, but never a step along the gradient.
                plain = box.clip(backend, x - unit * (self._length * gradient))
                uphill = ~(backend.inner(gradient, backend.divide(trial - x, unit)) < 0)
                trial = xp.where(uphill, plain, trial)
                move = backend.divide(trial - x, unit)
                hessian_image = hessian(move)
                best = backend.divide(
                    -backend.inner(gradient, move), backend.inner(move, hessian_image)
                )
                share = xp.where(best >= _NEARLY_WHOLE, 1.0, best)
                share = xp.where((allowed > done) & (share > 0), share, 0.0)
                x = xp.where(share == 1, trial, box.clip(backend, x + share * (trial - x)))
                gradient = gradient + share * hessian_image
                self._pairs.append((move, hessian_image))
                done += 1
        changed = backend.to_host(xp.count_nonzero(box.inside(x) != box.inside(at.x), axis=1))
        settled = (changed <= _SETTLED * done * x.shape[1]) & (done >= _MEMORY)
        return Advance(x, np.minimum(limit, done), exhausted=settled)
