"""Exact projection onto a block of rows, or onto all columns at once."""

import math

import numpy as np

from .._backend import Array, Host
from .._matrices.base import PANEL_BYTES, Matrix, panels
from .pseudoinverse import Pseudoinverse
from .stepper import Advance, Reading, Stepper

COPIES = 3
"""A block, its factors and their workspace take about this many times the block's memory."""

_LARGEST_PARTIAL_BLOCK = 1024


def rows_that_fit(matrix: Matrix, budget: int) -> int:
    return budget // (COPIES * matrix.stack * matrix.shape[1] * matrix.backend.itemsize)


def default_size(matrix: Matrix, budget: int) -> int:
    """2n rows pin x down in one step. Short of that, several smaller blocks are cheaper."""
    m, n = matrix.shape
    fitting = rows_that_fit(matrix, budget)
    wanted = min(m, 2 * n)
    return wanted if wanted <= fitting else max(1, min(fitting, _LARGEST_PARTIAL_BLOCK))


class ExactBlock(Stepper):
    """x moves to the nearest point that satisfies the `size` rows farthest from it."""

    def __init__(self, matrix: Matrix, size: int, invert: type[Pseudoinverse]) -> None:
        super().__init__(matrix)
        self.size, self._invert = min(size, matrix.shape[0]), invert
        self.patience = 2 + 8 * (min(matrix.shape) - 1) // self.size
        self.most_steps = 500 * self.patience
        self.steps_per_pass = 0.1

    def _invert_all(self) -> tuple[Pseudoinverse, Array]:
        """The inverse of all rows, and their weights. Rows of like size need no scaled copy."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        least = backend.to_host(xp.min(matrix.row_norms, axis=1))
        typical = matrix.frobenius / math.sqrt(matrix.shape[0])
        if ((least > typical / 4) & (least > 1e-6) & (least < 1e6)).all():
            return self._invert(backend, matrix.to_dense()), 1.0
        weights = matrix.inverse_norms
        return self._invert(backend, matrix.to_dense() * weights[..., None]), weights

    def advance(self, at: Reading, limit: Host, record: bool) -> Advance:
        backend, matrix, active = self.backend, self.matrix, limit > 0
        if self.size == matrix.shape[0] and matrix.is_local:
            inverse, weights = matrix.keep("inverse of all rows", self._invert_all)
            rows, distances = None, at.residual * weights
        else:
            rows, unit_rows, distances = matrix.worst_rows(at.residual, self.size, active)
            inverse = self._invert(backend, unit_rows)
        change = inverse.solve(distances, float(at.reduction(backend)[active].min()))
        return Advance(backend.where(active, at.x - change, at.x), active.astype(np.int64), rows)


class ExactColumns(Stepper):
    """Least squares in one block: b is projected onto the range of A, and x onto that system."""

    def __init__(self, matrix: Matrix, b: Array, damp: float, invert: type[Pseudoinverse]) -> None:
        super().__init__(matrix)
        self._b, self._damp, self._invert = b, damp, invert

    def _invert_all(self) -> Pseudoinverse:
        shrink = self.matrix.inverse_frobenius
        damp = self._damp * shrink if self._damp else None
        return self._invert(self.backend, self.matrix.to_dense() * shrink[..., None], damp)

    def advance(self, at: Reading, limit: Host, record: bool) -> Advance:
        backend, matrix, active = self.backend, self.matrix, limit > 0
        inverse = matrix.keep(("inverse", self._damp), self._invert_all)
        if self._damp:
            x = inverse.solve(self._b * matrix.inverse_frobenius, 0.0)
        else:
            x = at.x - inverse.solve(at.residual * matrix.inverse_frobenius, 0.0)
        return Advance(backend.where(active, x, at.x), active.astype(np.int64))


class GramColumns(Stepper):
    """The same for an A too tall to hold as a block: AᴴA is summed over panels of rows.

    That squares the condition number, so it may take a few steps, each from a fresh gradient.
    """

    def __init__(self, matrix: Matrix, damp: float, invert: type[Pseudoinverse]) -> None:
        super().__init__(matrix)
        self._damp, self._invert = damp, invert

    def _invert_gram(self) -> Pseudoinverse:
        backend, matrix, (m, n) = self.backend, self.matrix, self.matrix.shape
        shrink = matrix.inverse_frobenius[..., None]
        identity = backend.xp.eye(n, dtype=backend.dtype, device=backend.device)
        gram, everyone = (self._damp * shrink) ** 2 * identity, backend.arange(m)[None, :]
        for panel in panels(m, PANEL_BYTES // (backend.itemsize * n * matrix.stack)):
            rows = matrix.rows(everyone[:, panel])
            rows *= shrink
            gram += backend.adjoint(rows) @ rows
        return self._invert(backend, gram)

    def advance(self, at: Reading, limit: Host, record: bool) -> Advance:
        inverse = self.matrix.keep(("inverse of Gram", self._damp), self._invert_gram)
        x, active = at.x - inverse.solve(at.gradient, 0.0), limit > 0
        return Advance(self.backend.where(active, x, at.x), active.astype(np.int64))
