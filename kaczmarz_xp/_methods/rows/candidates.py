"""Greedy steps among a few rows at a time, so that a step costs their number and not m.

A round takes the rows farthest from x and a random sample of the others, and steps on those alone.
It is close to the sampling Kaczmarz-Motzkin method of De Loera, Haddock and Needell (SIAM J. Sci.
Comput. 39, 2017), which draws a new sample for every step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, Host, some
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..._runtime.deadline import expired
from ..._settings import Rule
from ..draws import scramble, uniforms
from ..stepper import Advance, Stepper, reduction
from .depth import CLEARLY_BETTER, HeldRows
from .steps import RowStepper, default_limits

_COPIES = 3
"""The candidates, their unit rows and their cosines take about this many times their memory."""
_MARGIN = 8
"""x fits the rows that it has stepped on better than the others, so those aim this much lower."""
_PINS_DOWN = 2
"""Candidates determine x if they are this many times n."""
_FIRST_SHARE = 0.1
_WINDOWS = 4
"""A round ends when its residual has not halved in this many times a greedy method's patience."""


class CandidateRounds(Stepper):
    """
    Args:
        start: Gives the method's own stepper for the rows with these indices, (stack, size).
        held: At depth, the rows that steps keep. They stay held from round to round.
        one_sided: Whether only a positive residual counts, as for inequalities.
        overshoots: Whether the residual may end well below its goal.
    """

    may_run_away = True

    def __init__(
        self,
        matrix: Matrix,
        rule: Rule,
        keys: Host,
        start: Callable[[Array], RowStepper],
        held: HeldRows | None,
        budget: int,
        one_sided: bool,
        overshoots: bool,
    ) -> None:
        super().__init__(matrix)
        assert rule.candidates is not None
        m, self._rule, self._start, self._held = matrix.shape[0], rule, start, held
        self.name = self.family = rule.method.name
        self._one_sided, self._margin = one_sided, _MARGIN if overshoots else 1
        fitting = int(
            max(budget / _COPIES, self.backend.panel_bytes) / (matrix.stack * matrix.row_bytes)
        )
        self.count = max(1, min(rule.candidates, fitting))
        patience, self.most_steps, _ = default_limits(matrix, rule)
        self.patience = self.phase = 4 * _WINDOWS * patience
        self.steps_per_pass = max(8.0, m / 8)
        self._key, self._rounds = scramble(keys[:1], np.uint64(2**62)), 0
        self._taken = np.zeros(len(keys), np.int64)
        self._previous: Array | None = None
        self._inner: RowStepper | None = None
        self._misfit: Host = np.zeros(len(keys))
        """Of all rows, when the round began."""

    def chunk(self, taken: int) -> int:
        """A round ends by itself, and looks at the clock on its way."""
        return self.patience

    def sweep_length(self) -> Host:
        return self.matrix.count_nonzero_rows()

    def forget(self) -> None:
        self._inner, self._misfit = None, 0 * self._misfit
        if self._held:
            self._held.clear()

    def _counted(self, residual: Array) -> Array:
        return self.backend.xp.where(residual > 0, residual, 0.0) if self._one_sided else residual

    def _sample(self, count: int) -> Host:
        """One random row from each of so many equal runs of rows."""
        m = self.matrix.shape[0]
        offsets = uniforms(self._key, np.array([self._rounds * self.count]), count)[0]
        return np.minimum((np.arange(count) + offsets) * m / max(count, 1), m - 1).astype(np.int64)

    def _choose(
        self, at: Measurement, active: Host, size: int, sample: Host, wanted: Array | None
    ) -> Array:
        """The sample, the `wanted` rows of each matrix, and then those farthest from x."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        scores = matrix.scores(self._counted(at.residual) * matrix.inverse_norms, active)
        mask = np.zeros((1, matrix.shape[0]), bool)
        mask[0, sample] = True
        forced = backend.from_host(mask)
        if wanted is not None:
            forced = forced | xp.any(wanted[..., None] == backend.arange(matrix.shape[0]), axis=1)
        return matrix.largest(xp.where(forced, xp.inf, scores), size)

    def _residual_of_candidates(self, at: Measurement) -> Array:
        return self.backend.pick(at.residual, self._rows)

    def _begin_round(self, at: Measurement, active: Host) -> RowStepper:
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        sharing = min(len(active) // matrix.stack, self.count)
        sample = self._sample(min(self.count // 2, self.count - sharing))
        # The paper's step needs the previous row beside the new one.
        partners = self._previous if self._rule.inertial and self._held is None else None
        size, wanted = self.count, None
        if partners is not None:
            wanted = xp.reshape(partners[: sharing * matrix.stack, :], (matrix.stack, sharing))
            size += sharing
        self._rows = self._choose(at, active, min(size, matrix.shape[0]), sample, wanted)
        self._inner = None  # Its tables make room for the next.
        self._inner = inner = self._start(self._rows)
        if partners is not None:
            found = self._rows == partners
            place = xp.argmax(xp.astype(found, backend.index), axis=1, keepdims=True)
            inner.previous = xp.where(xp.any(found, axis=1, keepdims=True), place, -1)
        inner.taken, self.engine = self._taken, inner.engine or self.engine
        self._rounds += 1
        self._window, self._shrunk = 0, np.ones(len(active))
        self._far_enough = self._share_to_reach(at) * backend.norms(
            self._counted(self._residual_of_candidates(at))
        )
        return inner

    def _share_to_reach(self, at: Measurement) -> Host:
        """Of the candidates' residual. Too few to pin x down, they are fitted only as closely as
        the last round has shown to serve the other rows. Beyond that a round fits their noise.
        """
        earlier, self._misfit = self._misfit, at.misfit
        if self.count >= _PINS_DOWN * self.matrix.shape[1]:
            return 0 * at.misfit
        return np.fmin((at.misfit / earlier) ** 3, _FIRST_SHARE)

    def _on_candidates(self, x: Array, residual: Array, goal: Host) -> Measurement:
        norm = self.backend.norms(self._counted(residual))
        return Measurement(x, residual, norm, norm, goal, norm <= goal, norm)

    def _measure(self, inner: Stepper, at: Measurement) -> Measurement:
        """From the measurement of all rows, with a like share of its goal."""
        share = np.nan_to_num(inner.matrix.frobenius / self.matrix.frobenius)
        goal = reduction(at, self.backend) * at.misfit * share / self._margin
        residual = self._residual_of_candidates(at)
        return self._on_candidates(at.x, residual, np.maximum(goal, self._far_enough))

    def _is_slow(self, inner: Stepper, steps: Host, shrink: Host) -> bool:
        self._window, self._shrunk = self._window + int(steps.max()), self._shrunk * shrink
        if self._window < _WINDOWS * inner.patience:
            return False
        is_slow = not some((steps > 0) & (self._shrunk < 0.5))
        self._window, self._shrunk = 0, np.ones(len(steps))
        return is_slow

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, inner, going = self.backend, self._inner, limit > 0
        if inner is None or some(going & (first := self._measure(inner, at)).solved):
            first = self._measure(inner := self._begin_round(at, going), at)
        floor = reduction(first, backend) * first.gap
        first.goal = np.minimum(floor, first.gap / 2)

        def measure(x: Array) -> Measurement:
            residual = first.residual + inner.matrix.matvec(x - first.x)
            return self._on_candidates(x, residual, first.goal)

        now, best, best_gap = first, first.x, first.gap
        steps, exhausted = np.zeros_like(limit), np.zeros_like(going)
        while some(going):
            allowed = going * np.minimum(limit - steps, inner.chunk(int(self._taken.max())))
            before, advance = now, inner.advance(now, allowed, False)
            now, steps = measure(advance.x), steps + advance.steps
            offered = now if advance.best is None else measure(advance.best)
            is_best = offered.gap < CLEARLY_BETTER**0.5 * best_gap
            best = backend.where(is_best, offered.x, best)
            best_gap = np.where(is_best, offered.gap, best_gap)
            self._note_rows(advance)
            exhausted |= False if advance.exhausted is None else advance.exhausted
            is_met = now.solved | (advance.steps < allowed)
            if self._is_slow(inner, advance.steps, now.gap / before.gap):
                is_met |= True
            if some(going & is_met):
                self._inner = None
            going = going & ~is_met & ~exhausted & (steps < limit) & (not expired())
        x, is_worse = backend.where(exhausted, best, now.x), ~exhausted & (now.gap > 2 * best_gap)
        better = backend.where(is_worse, best, x) if some(is_worse) else None
        return Advance(x, steps, self._previous, exhausted=exhausted, best=better)

    def _note_rows(self, advance: Advance) -> None:
        """The row of each system's last step, among all rows."""
        backend, xp = self.backend, self.backend.xp
        places: Array = advance.rows  # type: ignore[assignment]
        rows = backend.pick(self._rows, xp.where(places < 0, 0, places))
        earlier = 0 * rows - 1 if self._previous is None else self._previous
        self._previous = backend.where(advance.steps > 0, rows, earlier)


class DistantRounds(CandidateRounds):
    """The workers nominate rows, and only the candidates come to this process."""

    matrix: Any

    def _choose(
        self, at: Measurement, active: Host, size: int, sample: Host, wanted: Array | None
    ) -> Array:
        forced = sample if wanted is None else np.append(sample, self.backend.to_host(wanted))
        rows, residual = self.matrix.candidates(at.residual, size, active, forced)
        self._known = at, residual
        return rows

    def _residual_of_candidates(self, at: Measurement) -> Array:
        if self._known[0] is not at:
            self._known = at, self.matrix.residual_at(at.residual, self._rows[0, :])
        return self._known[1]
