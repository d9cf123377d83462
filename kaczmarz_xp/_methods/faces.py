"""Block steps for problems that are least squares piece by piece.

Bounds hold some entries of x, inequalities count only while violated, and the quantile method
reweighs rows. A step fixes that piece, descends within it, and searches back along the clipped
path until the true objective has fallen. Clipping alone would stop short of the minimiser.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, Host
from .._matrices.base import PANEL_BYTES, Matrix
from .._matrices.dense import Dense
from .columns import Descent
from .stepper import CHUNK_WORK, Advance, Box, Reading, Stepper

_SHORTEST_DESCENT = 4
_DESCENT_REDUCTION = 1e-3
_SEARCH_HALVINGS = 40
_SUFFICIENT = 0.01
"""The share of the fall that the gradient promises which a step must deliver."""


class Objective(NamedTuple):
    """‖W(Ax − b)‖² + (damp·‖x‖/‖A‖_F)² within a box, counting only rᵢ > 0 if one-sided."""

    weigh: Callable[[Reading], Array]
    damp: float = 0.0
    box: Box | None = None
    one_sided: bool = False


class Faces(Stepper):
    """`gentle` keeps steps short, for runs that stop early to keep noise out of x."""

    patience = 16
    steps_per_pass = 0.05

    def __init__(self, matrix: Matrix, objective: Objective, gentle: bool = False) -> None:
        super().__init__(matrix)
        self._objective = objective
        self._penalty = (objective.damp * matrix.inverse_frobenius) ** 2
        self._length = _SHORTEST_DESCENT
        longest = min(4 * matrix.shape[1], int(5 * CHUNK_WORK / matrix.entries))
        self._longest = _SHORTEST_DESCENT if gentle else max(16, longest)

    def _counted(self, u: Array) -> Array:
        return self.backend.xp.where(u > 0, u, 0.0) if self._objective.one_sided else u

    def _gradient(self, x: Array, u: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient over the free entries, and which those are."""
        box, xp = self._objective.box, self.backend.xp
        gradient = self.matrix.rmatvec(weights * self._counted(u)) + self._penalty * x
        if box is None:
            return gradient, None
        free = box.free(x, gradient)
        return xp.where(free, gradient, 0.0), free

    def slope(self, at: Reading) -> Host:
        """The free gradient relative to its largest possible size: 0 at a minimiser."""
        norms, weights = self.backend.norms, self._objective.weigh(at)
        u = weights * at.residual
        size = norms(weights * self.matrix.row_norms) * norms(self._counted(u))
        return norms(self._gradient(at.x, u, weights)[0]) / size

    def advance(self, at: Reading, limit: Host, record: bool) -> Advance:
        weights = self._objective.weigh(at)
        x, u, active = at.x, weights * at.residual, limit > 0
        if self._objective.box is not None:
            # A plain gradient step first settles the entries that are all but on their bounds.
            x, u, _ = self._descend(x, u, weights, active.astype(np.int64))
        x, u, halvings = self._descend(x, u, weights, active * self._length)
        grown = self._length * 2 if np.median(halvings[active]) < 2 else self._length * 2 // 3
        self._length = min(max(grown, _SHORTEST_DESCENT), self._longest)
        return Advance(x, active.astype(np.int64))

    def _counted_rows(self, u: Array, weights: Array) -> tuple[Matrix, Array]:
        """A and the weights of the rows that count; of a few violated rows, those alone."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        if not self._objective.one_sided:
            return matrix, weights
        weights = xp.where(u > 0, weights, 0.0)
        count = max(1, int(backend.to_host(xp.count_nonzero(weights, axis=1)).max()))
        size = u.shape[0] * count * matrix.shape[1]
        small = size <= min(matrix.stack * matrix.entries / 2, PANEL_BYTES / backend.itemsize)
        if not (small and matrix.has_rows):
            return matrix, weights
        violated = matrix.largest(u, count)
        return Dense(backend, matrix.rows(violated)), backend.pick(weights, violated)

    def _descend(
        self, x: Array, u: Array, weights: Array, limit: Host
    ) -> tuple[Array, Array, Host]:
        backend, xp = self.backend, self.backend.xp
        gradient, free = self._gradient(x, u, weights)
        matrix, counted = self._counted_rows(u, weights)

        def product(p: Array) -> Array:
            bent = matrix.rmatvec(counted * (counted * matrix.matvec(p))) + self._penalty * p
            return bent if free is None else xp.where(free, bent, 0.0)

        descent = Descent(backend, gradient, product)
        descent.run(limit, np.full(len(limit), _DESCENT_REDUCTION))
        return self._search(x, u, weights, gradient, descent.change, limit > 0)

    def _search(
        self, x: Array, u: Array, weights: Array, gradient: Array, change: Array, searching: Host
    ) -> tuple[Array, Array, Host]:
        """Halve the change until the objective falls; give x, u and the halvings needed."""
        backend, xp, box = self.backend, self.backend.xp, self._objective.box
        unit = backend.column(1 / np.maximum(backend.norms(change), backend.tiny))
        halvings = np.zeros(len(searching))
        for _ in range(_SEARCH_HALVINGS):
            trial = box.clip(backend, x + change) if box else x + change
            move = trial - x
            shift = weights * self.matrix.matvec(move)
            before, after = self._counted(u), self._counted(u + shift)
            # Differences, not two totals: near the minimiser those agree to rounding.
            growth = shift
            if self._objective.one_sided:
                growth = xp.where((before > 0) & (after > 0), shift, after - before)
            rise = backend.real_inner(unit * growth, unit * (before + after))
            rise = rise + self._penalty * backend.real_inner(unit * move, unit * (x + trial))
            promised = xp.abs(backend.real_inner(unit * gradient, unit * move))
            accepted = searching & (backend.to_host(rise + _SUFFICIENT * promised)[:, 0] <= 0)
            if accepted.any():
                x, u = backend.where(accepted, trial, x), backend.where(accepted, u + shift, u)
            searching = searching & ~accepted
            if not searching.any():
                break
            halvings += searching
            change = change / 2
        return x, u, halvings
