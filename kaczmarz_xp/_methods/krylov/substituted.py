"""Iterating on a scaled matrix diag(rows)·A·N, with x = x₀ + Ny.

Of several minimisers that finds the one with the shortest y, and not the one nearest x₀.
"""

from dataclasses import replace

from ..._arrays import Array, Host
from ..._matrices.scaled import Scaled
from ..._problems.base import Measurement
from ..stepper import Advance, Stepper


class Substituted(Stepper):
    """A method for Ax = b, whose own matrix is the scaled one."""

    def __init__(self, scaled: Scaled, inner: Stepper, name: str) -> None:
        super().__init__(scaled.inner)
        self._inner, self._scaled, self.name = inner, scaled, name
        self.patience, self.most_steps = inner.patience, inner.most_steps
        self._origin: Array | None = None

    def chunk(self, taken: int) -> int:
        return self._inner.chunk(taken)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        if self._origin is None:
            self._origin = at.x
            self._change = self.backend.zeros(at.x.shape[0], self._scaled.shape[1])
        residual = self._scaled.row_scales * at.residual
        inner = replace(at, x=self._change, residual=residual, misfit=self.backend.norms(residual))
        advance = self._inner.advance(inner, limit, False)
        self._change = advance.x
        x = self._origin + self._scaled.to_x(advance.x)
        return advance._replace(x=self.backend.where(advance.steps > 0, x, at.x))
