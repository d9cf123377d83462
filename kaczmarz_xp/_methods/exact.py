"""Exact projection onto a block of rows."""

import math

import numpy as np

from .._arrays import Array, Host
from .._matrices.base import Matrix
from .._problems.base import Measurement
from .gram_inverse import GramInverse
from .pseudoinverse import Pseudoinverse
from .stepper import Advance, Stepper, reduction


class ExactBlock(Stepper):
    """x moves to the nearest point that satisfies the `size` rows farthest from it."""

    def __init__(self, matrix: Matrix, size: int, invert: type[GramInverse]) -> None:
        super().__init__(matrix)
        self.size, self._invert = min(size, matrix.shape[0]), invert
        self.patience = 2 + 8 * (min(matrix.shape) - 1) // self.size
        self.most_steps = 500 * self.patience
        self.steps_per_pass = 0.1

    def _invert_all(self) -> tuple[Pseudoinverse, Array | float]:
        """The inverse of all rows, and their weights. Rows of like size need no scaled copy."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        least = backend.to_host(xp.min(matrix.row_norms, axis=1))
        typical = matrix.frobenius / math.sqrt(matrix.shape[0])
        if ((least > typical / 4) & (least > 1e-6) & (least < 1e6)).all():
            return Pseudoinverse(backend, matrix.to_dense(), self._invert), 1.0
        weights = matrix.inverse_norms
        return Pseudoinverse(backend, matrix.to_dense() * weights[..., None], self._invert), weights

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, matrix, active = self.backend, self.matrix, limit > 0
        if self.size == matrix.shape[0] and matrix.is_local:
            inverse, weights = matrix.keep("inverse of all rows", self._invert_all)
            rows, distances = None, at.residual * weights
        else:
            rows, unit_rows, distances = matrix.worst_rows(at.residual, self.size, active)
            inverse = Pseudoinverse(backend, unit_rows, self._invert)
        change = inverse.solve(distances, float(reduction(at, backend)[active].min()))
        x = backend.where(active, at.x - change, at.x)
        # Part of the rows tells the rank only if that is full.
        ranks = np.where((rows is None) | (inverse.ranks == matrix.shape[1]), inverse.ranks, -1)
        return Advance(x, active.astype(np.int64), rows, ranks=ranks)
