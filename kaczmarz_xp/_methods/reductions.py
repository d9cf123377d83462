"""Least squares by any method for consistent systems."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host, every, some
from .._matrices.base import Matrix
from .._matrices.identity import multiple_of_identity
from .._matrices.views import Stacked
from .._problems.base import Measurement, Problem
from .stepper import Advance, Stepper, reduction


class _Reduction(Stepper):
    minimises = True

    def __init__(self, matrix: Matrix, inner: Stepper) -> None:
        super().__init__(matrix)
        self._inner = inner
        self.engine, self.steps_per_pass = inner.engine, inner.steps_per_pass
        self.name, self.family, self.may_run_away = inner.name, inner.family, inner.may_run_away
        self.patience, self.most_steps = 4 * inner.patience, 4 * inner.most_steps

    def chunk(self, taken: int) -> int:
        return self._inner.chunk(taken)

    def sweep_length(self) -> Host:
        return self._inner.sweep_length()

    def _measurement(self, x: Array, residual: Array, share: Host) -> Measurement:
        norm = self.backend.norms(residual)
        return Measurement(x, residual, norm, norm, share * norm, norm == 0, norm)


class Extended(_Reduction):
    """Extended Kaczmarz: steps on Aᴴz = 0 alternate with steps on Ax − b = z.

    z starts as the residual and tends to its part outside the range of A (Zouzias and Freris,
    SIAM J. Matrix Anal. Appl. 34, 2013). With `damp`, A has the rows damp·I below it.
    """

    def __init__(self, matrix: Matrix, start: Callable[[Matrix], Stepper], damp: float) -> None:
        if damp:
            matrix = Stacked([matrix, multiple_of_identity(matrix.backend, matrix.shape[1], damp)])
        super().__init__(matrix, start(matrix))
        self._damp = damp
        self._adjoint = matrix.keep("adjoint", matrix.adjoint)
        self._columns = start(self._adjoint)
        self._outside: Array | None = None
        self._columns_next, self._in_phase = True, 0

    def chunk(self, taken: int) -> int:
        return min(self._inner.chunk(taken), self._columns.chunk(taken), 64 + taken // 4)

    def _count(self, stepper: Stepper, advance: Advance) -> None:
        """Change sides after each chunk, or once a stepper that holds rows has had its phase."""
        self._in_phase += int(advance.steps.max())
        is_spent = advance.exhausted is not None and every(advance.exhausted | (advance.steps == 0))
        if is_spent or self._in_phase >= stepper.phase:
            self._change_sides(stepper)

    def _change_sides(self, stepper: Stepper) -> None:
        stepper.forget()
        self._columns_next, self._in_phase = stepper is self._inner, 0

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, residual = self.backend, at.residual
        if self._damp:
            residual = backend.xp.concat([residual, self._damp * at.x], axis=1)
        if self._outside is None:
            self._outside = residual
        if self._columns_next:
            size = np.maximum(backend.norms(self._outside), backend.tiny)
            unit = self._outside / backend.column(size)
            inner = self._measurement(unit, self._adjoint.matvec(unit), 0 * size)
            # At rounding level Aᴴz is noise, and steps that chase it would only disturb z.
            unsettled = inner.norm > backend.eps * self.matrix.frobenius
            if (limit * unsettled).any():
                advance = self._columns.advance(inner, limit * unsettled, False)
                self._outside = advance.x * backend.column(size)
                if advance.steps.any():
                    self._count(self._columns, advance)
                    return Advance(at.x, advance.steps)
            self._change_sides(self._columns)
        inner = self._measurement(at.x, residual - self._outside, reduction(at, backend) / 16)
        advance = self._inner.advance(inner, limit, False)
        self._count(self._inner, advance)
        return advance._replace(exhausted=None, best=None)


class Augmented(_Reduction):
    """Damping: the shortest solution (x, v) of Ax + damp·v = b, with x within any bounds.

    A step on row i adds α·conj(aᵢ) to z and α·damp to vᵢ, where α = (bᵢ − aᵢx − damp·vᵢ) /
    (‖aᵢ‖² + damp²) and x = clip(z). That is ascent on the dual problem in y = v/damp, with z = Aᴴy.
    Clipping z itself would forget how hard a bound is pushed, and miss the minimiser.

    The dual curves no more than it does without bounds, where its Hessian is AAᴴ + damp²I. So the
    two-row step of GMIRK, which uses that Hessian's 2×2 block, is an ascent too.

    No y follows from a given x, so the steps begin at y = 0.
    """

    def __init__(self, problem: Problem, inner: Stepper) -> None:
        super().__init__(problem.matrix, inner)
        self._problem = problem
        self._z_and_v: Array | None = None

    def _x_of(self, z_and_v: Array) -> Array:
        z, box = z_and_v[:, : self.matrix.shape[1]], self._problem.box
        return box.clip(self.backend, z) if box else z

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, problem, residual = self.backend, self._problem, at.residual
        if self._z_and_v is None:
            self._z_and_v = backend.zeros(len(limit), sum(self.matrix.shape))
            first = self._x_of(self._z_and_v)
            if some(backend.norms(at.x - first) > 0):  # An earlier stepper has left this x.
                residual = problem.measure(first).residual
        residual = residual + problem.damp * self._z_and_v[:, self.matrix.shape[1] :]
        inner = self._measurement(self._z_and_v, residual, reduction(at, backend) / 16)
        inner.b = problem.b
        advance = self._inner.advance(inner, limit, False)
        self._z_and_v = advance.x
        return advance._replace(x=backend.where(limit > 0, self._x_of(advance.x), at.x), best=None)
