"""Ax = b on most rows."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Host
from .._matrices.scaled import equilibrate
from .base import Measurement, Objective, Problem

TRUST = 8
"""Rows are trusted up to this many times the quantile of the distances."""


@dataclass(kw_only=True)
class Outliers(Problem):
    """Rows beyond the quantile pull on x only as hard as a row at the quantile does.

    That is Huber's loss with a threshold that shrinks as x improves. No row is ever dropped, so
    an early mistake about which rows are wrong corrects itself. Here `b` is whole: a zero row
    with bᵢ ≠ 0 is one more wrong entry.
    """

    quantile: float
    on_unit_rows: bool = True
    """Whether rows are compared by their distance from x, or else by their residual."""

    @property
    def rows(self) -> Array:
        matrix, rows = self.matrix, equilibrate(self.matrix).rows
        if self.on_unit_rows:
            return rows
        return matrix.backend.cast_real(rows > 0) * matrix.inverse_frobenius

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        """Nothing is marked solved here: the trusted rows must also be shown to determine x."""
        residual = -self.b if is_zero else self.matrix.matvec(x) - self.b
        return self.weigh(x, residual, np.zeros(len(self.scale), bool))

    def weigh(self, x: Array, residual: Array, undetermined: Host) -> Measurement:
        backend, xp, rows = self.matrix.backend, self.matrix.backend.xp, self.rows
        usable = rows > 0
        distances = xp.where(usable, xp.abs(residual) * rows, xp.inf)
        count = xp.astype(xp.count_nonzero(usable, axis=1, keepdims=True), backend.real)
        rank = xp.broadcast_to(xp.astype(self.quantile * count, backend.index), (x.shape[0], 1))
        level = backend.pick(xp.sort(distances, axis=1), rank)
        trusted = usable & ~(distances > TRUST * level)
        gap = norm = backend.norms(xp.where(trusted, residual, 0.0))
        size = backend.norms(xp.where(trusted, self.b, 0.0))
        goal = np.maximum(self.rtol * (size + (size == 0) * self.scale), self.atol)
        if undetermined.any():
            # Some direction of x is seen by distrusted rows alone: let the nearest pull.
            nearest = xp.min(xp.where(trusted, xp.inf, distances), axis=1, keepdims=True)
            level = backend.where(undetermined, nearest, level)
            gap = np.where(undetermined, backend.norms(residual), gap)
        pull = xp.where(distances > level, backend.divide(level, distances), 1.0)
        at = Measurement(x, residual, norm, gap, goal, np.zeros_like(undetermined), norm)
        at.weights, at.trusted = xp.sqrt(xp.where(usable, pull, 0.0)) * rows, trusted
        return at

    def distrusted(self, at: Measurement) -> Host:
        backend = self.matrix.backend
        assert at.trusted is not None
        return backend.to_host(
            ~at.trusted & (backend.xp.abs(at.residual) > backend.column(at.goal))
        )

    def converged(self, at: Measurement) -> Host:
        return at.solved

    def objective(self) -> Objective:
        return Objective(None, box=self.box, scales=equilibrate(self.matrix).columns)
