"""The averaged block projection with optimal inertia. It needs only products with A and Aᴴ.

On all rows it is the method of Craig (J. Math. and Physics 34, 1955).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.limits import DRIFT, StopCheck
from ..._arrays import Array, Host, greatest
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..stepper import Advance, Stepper, portable_chunk, reduction

MOST_DRIFT = 8
"""A recurrence is given up when the true gap exceeds its estimate this many times."""
RUNAWAY = 1.5
"""Without a solution ‖u‖² grows without end. It may pass its smoothed value by (1/ε)^RUNAWAY."""


class PassStepper(Stepper):
    """A method that makes a pass over A per step and carries a recurrence from chunk to chunk."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self.patience = 16 + min(min(matrix.shape) // 2, 256)
        self.most_steps = 5000 + 100 * min(matrix.shape)
        self.systems = 1

    def chunk(self, taken: int) -> int:
        work = 2 * self.matrix.entries * self.systems
        return max(4, portable_chunk(self.backend, work))


@dataclass
class AveragedState:
    """The recurrence, for the change of x in units of `scale`. Numbers are (systems, 1)."""

    u: Any
    direction: Array
    square: Array
    previous: Array
    """The direction of the last move."""
    change: Array
    smoothed: Array
    smoothed_square: Array
    estimate: Array
    """‖r‖² of the iterate handed back, up to a constant."""


class Averaged(PassStepper):
    """Move along the sum of the one-row projections and along the previous move.

    The error is already orthogonal to the previous move, and its product with the new direction
    d = Aᴴu is ‖u‖². So the best point of their plane is known without knowing the error.

    Args:
        size: Rows in the sum, those farthest from x; None for all, which is Craig's method.
        unit_rows: Whether rows are scaled to unit length first.
        smooth: Hand back the mean of the iterates weighted by 1/‖u‖². Craig's residuals are
            orthogonal, so that mean has the least residual of all their combinations.
        by_weights: Follow the weighted residual, since the plain one hides light rows.
    """

    def __init__(
        self, matrix: Matrix, size: int | None, unit_rows: bool, smooth: bool, by_weights: bool
    ) -> None:
        super().__init__(matrix)
        self.size = size if size is not None and size < matrix.shape[0] else None
        self.unit_rows, self.smooth, self.by_weights = unit_rows, smooth, by_weights
        self.name = "Craig's method" + " on unit rows" * unit_rows
        self.name = f"averaged projection onto {size} rows" if size else self.name
        self.state: AveragedState | None = None
        self.taken = 0
        self._rows: Array | None = None

    def _begin(self, at: Measurement) -> AveragedState:
        first, scale = self.matrix.begin_passes(at.residual, self.unit_rows)
        self.systems = len(scale)
        self._origin, self._scale = at.x, self.backend.column(scale)
        estimate = first.square if self.by_weights else first.plain_square
        self._first_estimate = self._estimate = self.backend.to_host(estimate)[:, 0].astype(float)
        self._first_gap, zeros = self._true_gap(at), self.backend.zeros(3, *at.x.shape)
        vectors = zeros[0, ...], zeros[1, ...], zeros[2, ...]
        return AveragedState(*first[:3], *vectors, first.square * 1, estimate * 1)

    def _true_gap(self, at: Measurement) -> Host:
        """What the estimate follows, measured afresh."""
        return self.matrix.distance_norms(at.residual) if self.by_weights else at.misfit

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend = self.backend
        has_drifted = None
        if self.state is None:
            self.state = self._begin(at)
        else:
            expected = self._first_gap * np.sqrt(self._estimate / self._first_estimate)
            has_drifted = (self._true_gap(at) > MOST_DRIFT * expected) & (limit > 0)
            limit = np.where(has_drifted, 0, limit)
        state = self.state
        floor = self._first_estimate * (DRIFT * backend.eps) ** 2
        enough = np.maximum(self._estimate * reduction(at, backend) ** 2, floor)
        steps, broken = self.iterate(state, limit, enough)
        self.taken += greatest(steps)
        self._estimate = backend.to_host(state.estimate)[:, 0].astype(np.float64)
        exhausted = broken | (self._estimate <= floor)
        # Where the recurrence broke down its own iterate has run away, and the mean has not.
        change = (
            state.smoothed if self.smooth else backend.where(broken, state.smoothed, state.change)
        )
        x = backend.where(steps, self._origin + self._scale * change, at.x)
        return Advance(
            x,
            steps,
            self._rows,
            None,
            exhausted if has_drifted is None else exhausted | has_drifted,
        )

    def _restrict(self, state: AveragedState, size: int) -> tuple[Array, Array]:
        """Direction and ‖u‖² over the rows farthest from x alone."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        scores = backend.abs2(state.u)
        self._rows = matrix.largest(scores, size)
        least = xp.min(backend.pick(scores, self._rows), axis=1, keepdims=True)
        chosen = xp.where(scores >= least, state.u, 0.0)
        return matrix.rmatvec(chosen * matrix.weights(self.unit_rows)), backend.square(chosen)

    def iterate(self, state: AveragedState, limit: Host, enough: Host) -> tuple[Host, Host]:
        """Steps taken, and where the recurrence broke down, as it does without a solution."""
        backend, xp = self.backend, self.backend.xp
        allowed, target = backend.from_host(limit[:, None], backend.index), backend.column(enough)
        steps, active = xp.zeros_like(allowed), allowed > 0
        broken = xp.zeros_like(active)
        stop_check = StopCheck(backend, int(limit.max()), self.taken)
        for done in range(1, stop_check.most + 1):
            direction, square = state.direction, state.square
            if self.size is not None:
                direction, square = self._restrict(state, self.size)
            previous = state.previous
            inertia = backend.divide(backend.inner(previous, direction), backend.square(previous))
            search_direction = direction - inertia * previous
            length = backend.square(search_direction)
            sound = (length > square * (DRIFT * backend.eps) ** 2) & (
                state.square * backend.eps**RUNAWAY < state.smoothed_square
            )
            broken, active = broken | (active & ~sound), active & sound
            move = xp.where(active, backend.divide(square, length), 0.0) * search_direction
            state.previous = xp.where(active, search_direction, previous)
            state.change = state.change - move
            state.u, state.direction, state.square, plain_square = self.matrix.next_pass(
                state.u, move, self.unit_rows
            )

            weight = backend.divide(state.smoothed_square, state.smoothed_square + state.square)
            weight = xp.where(active, weight, 0.0)
            state.smoothed = state.smoothed + weight * (state.change - state.smoothed)
            state.smoothed_square = xp.where(active, weight * state.square, state.smoothed_square)
            estimate = state.square if self.by_weights else plain_square
            estimate = weight * estimate if self.smooth else estimate
            state.estimate = xp.where(active, estimate, state.estimate)
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < allowed) & (state.estimate > target)
            if stop_check.should_stop(done, active):
                break
        outcome = backend.to_host(xp.concat([steps, xp.astype(broken, backend.index)], axis=1))
        return outcome[:, 0], outcome[:, 1] > 0
