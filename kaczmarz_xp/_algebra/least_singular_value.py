"""A lower bound on the least singular value that is not zero, by a random probe.

Conjugate gradients on Az = 0, from a random z, leave p(H)z of it, for H = AᴴA and a polynomial with
p(λ) = 1 − λq(λ) ≥ 1 − λq(0). Once that rest is short, p is small at every eigenvalue, unless z had
by chance almost no part along its vector. So each eigenvalue is at least 1/(2q(0)).

At lower rank the rest keeps its part in the null space, and its image must fall to rounding.
"""

import numpy as np

from .._arrays import Array, Host, every, greatest, some
from .._runtime.deadline import expired
from .conjugate_gradients import ConjugateGradients
from .limits import DRIFT
from .normal_equations import Hessian, NormalEquations, PreconditionedNormal

_SHORT = 3e-4
"""A singular value is missed with a chance of about this."""
_ROUNDINGS = 2
_MAGNIFIED = 1e5
"""The most roundings that a null vector may leave on unit rows."""
_NORM_PROBES = 4
_LONGEST_RUN = 256


def least_singular_values(
    normal: NormalEquations,
    free: Array | None,
    norm: float,
    most_steps: int,
    preconditioned: PreconditionedNormal | None = None,
) -> Host:
    """For unit columns, and per matrix or per row of `free`. It is 0 where the steps ran out.

    Args:
        free: 1 for the columns that count, or None for all.
        norm: A bound on ‖A‖₂.
    """
    backend = normal.backend
    used = backend.cast_real(normal.scales > 0)
    probe = backend.random(1, normal.matrix.shape[1]) * (used if free is None else used * free)
    descent = _Descent(probe, normal.hessian(free))
    if preconditioned is not None:
        descent = _PreconditionedDescent(probe, normal, preconditioned)
    descent.begin()
    while True:
        length = backend.norms(descent.rest)
        is_short = length <= _SHORT
        if every(is_short):
            return descent.bounds()
        null_level = _ROUNDINGS * backend.eps * norm * length
        image = normal.effect(normal.to_x * descent.rest)
        going = ~is_short & (image > null_level)
        left = most_steps - descent.taken
        if not some(going) or left <= 0 or expired():
            break
        fall = np.fmin(np.fmax(_SHORT / length, null_level / image), 0.5) / 2
        if not descent.run(going * min(left, _LONGEST_RUN), fall):
            break
    is_null = ~going & _is_null_on_unit_rows(normal, descent.rest)
    return np.where(is_short | is_null, descent.bounds(), 0.0)


def _is_null_on_unit_rows(normal: NormalEquations, rest: Array) -> Host:
    """Heavy rows can hide that a light one sees it."""
    matrix, backend = normal.matrix, normal.backend
    if not matrix.has_uneven_rows:
        return np.ones(1, bool)
    x = normal.to_x * rest
    terms = backend.norms(x * matrix.unit_row_column_norms)
    level = min(backend.eps**0.5, _MAGNIFIED * backend.eps)
    return matrix.image_norms(x, True) <= level * terms


class _Descent:
    """It begins afresh whenever rounding has caught up with its gradient. The q(0) add up."""

    def __init__(self, probe: Array, hessian: Hessian) -> None:
        self.rest, self.taken = probe, 0
        self._hessian, self._backend = hessian, hessian.matrix.backend
        self._at_zero = np.zeros(probe.shape[0])

    def _new_steps(self) -> ConjugateGradients:
        return ConjugateGradients(self._backend, self._hessian(self.rest), self._hessian)

    def _change_of_rest(self, change: Array) -> Array:
        return change

    def begin(self) -> None:
        self._start, self._at_zero_before = self.rest, self._at_zero
        self._steps = self._new_steps()
        zeros = self._backend.column(0 * self._at_zero)
        self._steps.polynomials = zeros, zeros + 1

    def run(self, limit: Host, fall: Host) -> bool:
        """Whether it could take a step."""
        if some((limit > 0) & (self._steps.remaining <= DRIFT * self._backend.eps)):
            self.begin()
        steps = greatest(self._steps.run(limit, self._steps.remaining * fall))
        assert self._steps.polynomials is not None
        at_zero = self._backend.to_host(self._steps.polynomials[0])[:, 0]
        self._at_zero = self._at_zero_before + at_zero
        self.rest = self._start + self._change_of_rest(self._steps.change)
        self.taken += steps
        return steps > 0

    def bounds(self) -> Host:
        return 1 / np.sqrt(np.maximum(2 * self._at_zero, 1))


class _PreconditionedDescent(_Descent):
    """It bounds the singular values of AN. Those of A are at least these over ‖N‖."""

    def __init__(self, probe: Array, normal: NormalEquations, inner: PreconditionedNormal) -> None:
        super().__init__(probe, normal.hessian())
        self._normal, self._inner = normal, inner

    def _new_steps(self) -> ConjugateGradients:
        plain = self._backend.divide(self._hessian(self.rest), self._normal.scales)
        gradient = self._inner.preconditioned(plain)
        return ConjugateGradients(self._backend, gradient, self._inner.own_hessian())

    def _change_of_rest(self, change: Array) -> Array:
        return self._backend.divide(self._inner.change_of_x(change), self._normal.to_x)

    def bounds(self) -> Host:
        probes = self._backend.random(_NORM_PROBES, self._steps.gradient.shape[1])
        return super().bounds() / self._backend.norms(self._change_of_rest(probes)).max()
