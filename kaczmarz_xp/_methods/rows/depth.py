"""GMIRK at depth: a step projects onto the new row and several earlier ones.

x lies on the earlier rows already, so the step goes along the new row made orthogonal to them. With
all rows held this is Huang's method (J. Optim. Theory Appl. 16, 1975) under the greedy choice.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Host, some
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..._settings import Rule
from ..progress import Chunk, relative_trace
from ..stepper import Advance, portable_chunk, reduction
from .steps import RowStepper

_DEPENDENT = 8
"""A row depends on the held ones if less than this many roundings of its terms are left of it."""
CLEARLY_BETTER = 0.5
"""A new best x must have this share of the last one's ‖r‖². Noise sets smaller records by luck."""
_COPIES = 3
"""An update of the held rows takes this many times their memory."""
_FIRST_SLOTS = 64
_NOISE_GAIN = 8


class HeldRows:
    """For each system, an orthonormal basis of the last rows taken, conjugated as moves of x are.

    Attributes:
        table: (systems, slots, n + slots). A line holds a basis vector, and then its coefficients
            in the unit rows. The k-th row taken has slot k % slots.
        counts: The rows taken so far.
        most_slots: One more than the rows that a step keeps.
        least_sine: For a row to enter, relative to its coefficients. With `noise`, as a share of
            ‖b‖, a row of smaller angle would magnify that into the size of x.
    """

    def __init__(
        self, matrix: Matrix, depth: float, systems: int, budget: int, noise: float
    ) -> None:
        self._backend, self.n = matrix.backend, matrix.shape[1]
        wanted = int(min(depth, *matrix.shape)) + 1
        room = budget / (_COPIES * systems * self._backend.itemsize)
        self.most_slots = max(2, min(wanted, int(math.sqrt(room + self.n**2 / 4) - self.n / 2)))
        self.least_sine = max(_DEPENDENT * self._backend.eps, noise / _NOISE_GAIN)
        self.is_cut_short = self.most_slots < wanted
        self.holds_all = self.most_slots > min(matrix.shape)
        self.counts = np.zeros(systems, np.int64)
        self.clear()

    def clear(self) -> None:
        self.counts = 0 * self.counts
        self.table = self._backend.zeros(len(self.counts), 0, self.n)

    @property
    def slots(self) -> int:
        return self.table.shape[1]

    def steps_before_growing(self) -> float:
        """The table doubles, so that a run of few steps stays small."""
        held = int(self.counts.max())
        wanted = max(self.slots, 2 * held, _FIRST_SLOTS)
        return math.inf if wanted >= self.most_slots else wanted - held

    def reserve(self, steps: int) -> None:
        backend, (systems, slots, width) = self._backend, self.table.shape
        if (needed := min(int(self.counts.max()) + steps, self.most_slots)) > slots:
            more = min(max(needed, 2 * slots), self.most_slots) - slots
            wider = backend.xp.concat([self.table, backend.zeros(systems, slots, more)], axis=2)
            below = backend.zeros(systems, more, width + more)
            self.table = backend.xp.concat([wider, below], axis=1) if slots else below

    def _combine(self, weights: Array) -> Array:
        return (weights[:, None, :] @ self.table)[:, 0, :]

    def release(self, slot: Array) -> None:
        """Give up the row in a slot, given as a mask, by a Householder reflection of the basis.

        Its coefficients point along the one direction that no other held row needs.
        """
        backend, xp, n = self._backend, self._backend.xp, self.n
        dual = xp.sum(xp.where(slot[:, None, :], self.table[:, :, n:], 0.0), axis=2)
        dual = backend.divide(dual, backend.scaled_norms(dual)[:, None])
        own = xp.sum(xp.where(slot, dual, 0.0), axis=1, keepdims=True)
        phase = xp.where(own == 0, 1.0, backend.divide(own, xp.abs(own)))
        mirror = dual + xp.where(slot, phase, 0.0)
        image = backend.divide(2 * self._combine(backend.conj(mirror)), backend.square(mirror))
        gone = xp.concat([xp.zeros_like(image[:, :n], dtype=xp.bool), slot], axis=1)
        reflected = self.table - mirror[:, :, None] * image[:, None, :]
        self.table = xp.where(slot[:, :, None] | gone[:, None, :], 0.0, reflected)

    def enter(self, normal: Array, slot: Array) -> tuple[Array, Array, Array]:
        """Make a conjugate unit row orthogonal to the basis, twice, and hold it in an empty slot.

        Gives its direction, the sine of its angle with the held rows, and whether it has entered.
        """
        backend, xp, n = self._backend, self._backend.xp, self.n
        line = xp.concat([normal, backend.cast(slot)], axis=1)
        for _ in range(2):
            padded = xp.concat([backend.conj(line[:, :n]), 0 * line[:, n:]], axis=1)
            line = line - self._combine(backend.conj(backend.times(self.table, padded)))
        sine, terms = (xp.sqrt(backend.square(part)) for part in (line[:, :n], line[:, n:]))
        enters = (sine > self.least_sine * terms) & xp.any(slot, axis=1, keepdims=True)
        line = xp.where(enters, backend.divide(line, sine), 0.0)
        self.table = xp.where(slot[:, :, None], line[:, None, :], self.table)
        return line[:, :n], sine, enters


class DeepChunk(NamedTuple):
    """What a chunk of steps did. Moves are in units of the distances that it was given."""

    move: Array
    best_move: Array
    """That to the x with the least residual, as far as one was clearly better than the last."""
    steps: Host
    is_worse: Host
    """Whether `move` ends at a larger residual than `best_move`."""
    refused: Host
    """Whether the chunk ended at a row that depends on the held ones."""
    trace: Host | None


class DeepStepper(RowStepper):
    """The chosen row depends on the held ones only if x is as good as they can make it, or if the
    system has no solution. Either ends the stepper, at its best x.
    """

    traces = may_run_away = True

    def __init__(self, matrix: Matrix, rule: Rule, keys: Host, held: HeldRows) -> None:
        super().__init__(matrix, rule, keys)
        self.held, self.phase = held, self.patience

    def step_work(self) -> float:
        slots = max(self.held.slots, min(self.held.most_slots, _FIRST_SLOTS))
        return self.matrix.entries + 20 * self.matrix.shape[0] + 8 * slots * (self.held.n + slots)

    def chunk(self, taken: int) -> int:
        allowed = portable_chunk(self.backend, self.step_work() * len(self.keys))
        return int(min(max(allowed, 16), self.held.steps_before_growing()))

    def forget(self) -> None:
        self.held.clear()

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        chunk = Chunk(limit, reduction(at, self.backend), *self.draw_rows(limit), record)
        u, scale = self.unit_distances(at)
        done = self.iterate(u, scale, chunk)
        self.taken += done.steps
        self.held.counts = self.held.counts + done.steps
        x, best = at.x - scale * done.move, None
        if some(done.is_worse):
            best = self.backend.where(done.is_worse, at.x - scale * done.best_move, x)
            x = self.backend.where(done.refused, best, x)
        return Advance(x, done.steps, self.previous, done.trace, done.refused, best=best)

    def iterate(self, u: Array, scale: Array, chunk: Chunk) -> DeepChunk:
        """This is the part that kernels replace."""
        backend, xp, matrix, held = self.backend, self.backend.xp, self.matrix, self.held
        stop_check = self.stop_check(chunk)
        held.reserve(stop_check.most)
        choice = self.greedy_choice(chunk, u, scale)
        limit, counts = (
            backend.from_host(values[:, None], backend.index)
            for values in (chunk.limit, held.counts)
        )
        steps, active, refused = xp.zeros_like(limit), limit > 0, limit < 0
        move = best_move = backend.zeros(u.shape[0], held.n)
        scores, slots, totals = backend.abs2(u), backend.arange(held.slots), []
        total = first_total = best_total = backend.inner(matrix.shares, scores)
        enough = first_total * backend.column(chunk.reduction**2)
        for step in range(stop_check.most):
            row = choice.choose(scores, total, step)
            slot = active & (slots == xp.remainder(counts + step, held.slots))
            if held.counts.max() + step >= held.slots:
                held.release(slot)
            direction, sine, enters = held.enter(backend.conj(matrix.unit_rows(row)[:, 0, :]), slot)
            refused, active = refused | (active & ~enters), enters
            length = backend.divide(backend.pick(u, row), sine)
            shift = xp.where(active, length, 0.0) * direction
            move, u = move + shift, u - matrix.inverse_norms * matrix.matvec(shift)

            scores = backend.abs2(u)
            total = backend.inner(matrix.shares, scores)
            totals.append(total)
            is_best = total < CLEARLY_BETTER * best_total
            best_move = xp.where(is_best, move, best_move)
            best_total = xp.where(is_best, total, best_total)
            self.previous = xp.where(active, row, self.previous)
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < limit) & (total > enough)
            if stop_check.should_stop(step + 1, active):
                break
        flags = (xp.astype(flag, backend.index) for flag in (~(total <= best_total), refused))
        taken, is_worse, was_refused = backend.to_host(xp.concat([steps, *flags], axis=1)).T
        trace = relative_trace(backend, totals, first_total) if chunk.record else None
        return DeepChunk(move, best_move, taken, is_worse > 0, was_refused > 0, trace)
