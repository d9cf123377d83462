"""Least squares by any method for consistent systems."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host, every
from .._matrices.base import Matrix
from .._matrices.identity import multiple_of_identity
from .._matrices.views import Stacked
from .._problems.base import Measurement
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
    """Damping: the shortest solution (x, v) of Ax + damp·v = b. It must start from x = 0."""

    def __init__(self, matrix: Matrix, damp: float, inner: Stepper) -> None:
        super().__init__(matrix, inner)
        self._damp = damp
        self._slack: Array | None = None

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, xp, n = self.backend, self.backend.xp, self.matrix.shape[1]
        if self._slack is None:
            self._slack = xp.zeros_like(at.residual)
        both = xp.concat([at.x, self._slack], axis=1)
        residual = at.residual + self._damp * self._slack
        inner = self._measurement(both, residual, reduction(at, backend) / 16)
        advance = self._inner.advance(inner, limit, False)
        self._slack = advance.x[:, n:]
        return advance._replace(x=advance.x[:, :n], best=None)
