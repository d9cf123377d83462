"""Exact projection onto a block of rows (Elfving, Numer. Math. 35, 1980)."""

import math

import numpy as np

from ..._algebra.gram_inverse import GramInverse
from ..._algebra.pseudoinverse import Pseudoinverse
from ..._arrays import Array, Host, greatest
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..stepper import Advance, Stepper


class ExactBlock(Stepper):
    """x moves to the nearest point that satisfies the `size` rows farthest from it."""

    def __init__(self, matrix: Matrix, size: int, invert: type[GramInverse]) -> None:
        super().__init__(matrix)
        self.size, self._invert = min(size, matrix.shape[0]), invert
        self.name = f"exact projection onto {size} rows"
        self.patience = 2 + 8 * (min(matrix.shape) - 1) // self.size
        self.most_steps = 500 * self.patience
        self.steps_per_pass = 0.1

    def sweep_length(self) -> Host:
        return np.array([-(-self.matrix.shape[0] // self.size)])

    def _invert_all(self) -> tuple[Pseudoinverse, Array | None]:
        """The inverse of all rows, and their weights. Rows of like size need no scaled copy."""
        backend, matrix = self.backend, self.matrix
        typical = greatest(matrix.frobenius) / math.sqrt(matrix.shape[0])
        if max(typical / 4, 1e-6) < matrix.least_row_norm < 1e6:
            return Pseudoinverse(backend, matrix.to_dense(), self._invert), None
        weights = matrix.inverse_norms
        return Pseudoinverse(backend, matrix.to_dense() * weights[..., None], self._invert), weights

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, matrix = self.backend, self.matrix
        if self.size == matrix.shape[0] and matrix.is_local:
            inverse, weights = matrix.keep("inverse of all rows", self._invert_all)
            rows, distances = None, at.residual if weights is None else at.residual * weights
            ranks = inverse.ranks
        else:
            rows, unit_rows, distances = matrix.worst_rows(at.residual, self.size, limit)
            inverse = Pseudoinverse(backend, unit_rows, self._invert)
            # Part of the rows tells the rank only if that is full.
            ranks = np.where(inverse.ranks == matrix.shape[1], inverse.ranks, -1)
        change = inverse.solve(distances, min(1.0, -greatest(-at.goal / at.gap)))
        if not inverse.tall and matrix.has_uneven_rows:
            # Rows combine to the change, and cancel in huge columns. No norm of r need show that.
            change = change + inverse.solve(distances - backend.times(inverse.block, change), 1.0)
        return Advance(backend.where(limit, at.x - change, at.x), limit, rows, ranks=ranks)
