"""Least squares by any method for consistent systems."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host
from .._matrices.base import Matrix
from .._problems.base import Measurement
from .stepper import Advance, Stepper, reduction


class _Reduction(Stepper):
    def __init__(self, matrix: Matrix, inner: Stepper) -> None:
        super().__init__(matrix)
        self._inner = inner
        self.engine, self.steps_per_pass = inner.engine, inner.steps_per_pass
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

    z starts as the residual and tends to its part outside the range of A.
    """

    def __init__(self, matrix: Matrix, start: Callable[[Matrix], Stepper]) -> None:
        super().__init__(matrix, start(matrix))
        self._adjoint = matrix.keep("adjoint", matrix.adjoint)
        self._columns = start(self._adjoint)
        self._outside: Array | None = None
        self._columns_next = True

    def chunk(self, taken: int) -> int:
        return min(self._inner.chunk(taken), self._columns.chunk(taken), 64 + taken // 4)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend = self.backend
        on_columns, self._columns_next = self._columns_next, not self._columns_next
        if self._outside is None:
            self._outside = at.residual
        if on_columns:
            size = np.maximum(backend.norms(self._outside), backend.tiny)
            unit = self._outside / backend.column(size)
            inner = self._measurement(unit, self._adjoint.matvec(unit), 0 * size)
            # At rounding level Aᴴz is noise, and steps that chase it would only disturb z.
            unsettled = inner.norm > backend.eps * self.matrix.frobenius
            if (limit * unsettled).any():
                advance = self._columns.advance(inner, limit * unsettled, False)
                self._outside = advance.x * backend.column(size)
                return Advance(at.x, advance.steps)
            self._columns_next = True
        inner = self._measurement(at.x, at.residual - self._outside, reduction(at, backend) / 16)
        return self._inner.advance(inner, limit, False)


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
        return advance._replace(x=advance.x[:, :n])
