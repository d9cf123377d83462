"""The averaged projection applied to the columns of A, which minimises ‖Ax − b‖.

Projecting the residual z onto Aᴴz = 0 takes from it all that x can reach, and the coefficients
of those moves are the change of x. With optimal inertia this is the method of conjugate gradients
on the normal equations (Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49, 1952).
"""

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.limits import DRIFT
from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Array, Host, cached_property, some
from ..._problems.base import Measurement
from ..stepper import Advance, reduction
from .averaged import MOST_DRIFT, PassStepper

_MOST_TURNED = 5e-3
"""The share of x that rounding may carry out of the row space in one chunk."""


class Cgls(PassStepper):
    """Minimises ‖Ax − b‖² + damp²‖x‖². `one_by_one` lets the loop see every iterate."""

    minimises = True

    def __init__(self, normal: NormalEquations, one_by_one: bool) -> None:
        super().__init__(normal.matrix)
        self.normal, self.one_by_one = normal, one_by_one
        self.name = "CGLS" + " on equilibrated columns" * normal.equilibrated
        self._descent: ConjugateGradients | None = None
        self._first_size: Host = np.ones(1)
        self._longest: Host | None = None
        self._deepest = DRIFT * self.backend.eps
        """The fall of the gradient after which a descent begins afresh."""
        if not (normal.equilibrated or normal.damp):
            # Rounding in the first gradient stays in the null space of A, and moves x along it.
            self._deepest = max(self._deepest, self.backend.eps**0.75)

    def chunk(self, taken: int) -> int:
        return 1 if self.one_by_one else super().chunk(taken)

    def begin_descent(self, gradient: Array) -> ConjugateGradients:
        return ConjugateGradients(self.backend, gradient, self.normal.own_hessian())

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, gradient = self.backend, self.normal.own_gradient(at)
        size = backend.norms(gradient)
        descent = self._descent
        if descent is not None:
            has_drifted = size > MOST_DRIFT * self._first_size * descent.remaining
            is_stale = (has_drifted | (descent.remaining <= self._deepest)) & (limit > 0)
            if is_stale.any() and (size < self._first_size / 2)[is_stale].all():
                descent = None
        if descent is None:
            descent, is_stale = self.begin_descent(gradient), np.zeros(len(limit), bool)
            self._descent, self._origin = descent, at.x
            self._first_size, self.systems = size, len(limit)
        wanted = np.maximum(descent.remaining * reduction(at, backend), self._deepest)
        steps = descent.run(np.where(is_stale, 0, limit), wanted)
        x = backend.where(steps > 0, self._origin + self.normal.change_of_x(descent.change), at.x)
        if self.normal.may_drift and some(drifts := self._drifts(at, x)):
            return Advance(backend.where(drifts, at.x, x), steps, exhausted=drifts)
        return Advance(x, steps)

    @cached_property
    def _largest_column(self) -> Host:
        return self.backend.to_host(self.backend.xp.max(self.normal.matrix.column_norms, axis=1))

    def _drifts(self, at: Measurement, x: Array) -> Host:
        """Whether the terms of Ax, or the move, far exceed the residual that they are to remove.

        Beside tiny columns, rounding leads along the null vectors of the huge ones. No residual
        shows that, and x would not be the nearest minimiser.
        """
        backend, normal = self.backend, self.normal
        if self._longest is None:
            self._longest = at.misfit / backend.eps**0.2 + 2 * normal.size(at.x)
        # Rounding turns a move by ε times its condition number, which is at least this.
        move = backend.norms(x - at.x)
        condition = self._largest_column * move / at.misfit
        is_turned = backend.eps * condition * move > _MOST_TURNED * backend.norms(x)
        return is_turned | (normal.size(x) > self._longest)
