"""Judging progress: when a system should leave its method, and when it should give up."""

import numpy as np

from ._backend import Host
from ._methods.stepper import Measurement, Stepper
from ._plans import Stage
from ._problems.base import Problem
from ._result import Status

RUNNING = -1
CODES = {status: code for code, status in enumerate(Status)}

_STRIKES = 5
"""Hopeless windows in a row, each twice as long as the last, that end a run."""
_HOPELESS = 10
"""A window is hopeless if its rate would need this many times the default limit on steps."""


class Monitor:
    """Watches the systems of one stage over windows of steps.

    Residuals of projection methods rise and fall, so progress is that of the best gap so far.
    """

    def __init__(self, problem: Problem, stage: Stage, stepper: Stepper, at: Measurement) -> None:
        self._problem, self._stage, self._stepper = problem, stage, stepper
        self.best_x, self.best_gap = at.x, at.gap
        self._opening_gap = at.gap
        self._length = stage.patience or stepper.patience
        self._elapsed = 0
        self._reachable = np.full(len(at.gap), np.inf)

    def note(self, at: Measurement, steps: int) -> bool:
        """Take in a reading, and tell whether a window has ended."""
        better = at.gap < self.best_gap
        if better.any():
            self.best_x = self._problem.matrix.backend.where(better, at.x, self.best_x)
            self.best_gap = np.where(better, at.gap, self.best_gap)
        self._elapsed += steps
        return self._elapsed >= self._length

    def slow(self, factor: float | None = None) -> Host:
        return ~(self.best_gap < (factor or self._stage.progress) * self._opening_gap)

    def next_window(self, last: bool) -> None:
        """Windows double where any progress will do, so that long plateaus are sat out."""
        if last or self._stage.progress == 1:
            self._length = 2 * self._elapsed
        self._opening_gap, self._elapsed = self.best_gap, 0

    def _floor(self, at: Measurement) -> Host:
        return self._problem.rounding_level(self.best_x) if at.floor is None else at.floor

    def verdicts(
        self, at: Measurement, judged: Host, exhausted: Host, strikes: Host, may_give_up: bool
    ) -> Host:
        """Status codes for judged systems that have no method left. Updates `strikes`."""
        problem, stepper = self._problem, self._stepper
        codes = np.full(len(judged), RUNNING)
        slow = judged & self.slow(0.5)
        strikes[judged & ~slow] = 0
        if not slow.any():
            return codes
        rounded = slow & (self.best_gap <= self._floor(at))
        codes[rounded] = CODES[Status.PRECISION]
        slow &= ~rounded
        # Without a tolerance the user is counting steps, as on noisy data, and wants them all.
        wants_solution = bool(problem.rtol or problem.atol)
        asked = slow & (self.best_gap < 10 * self._reachable) & (wants_solution or may_give_up)
        if asked.any():
            passes = (64 << int(strikes[asked].max())) + int(self._elapsed / stepper.steps_per_pass)
            unsolvable, reachable = problem.diagnose(self.best_x, asked, passes, self._stage.invert)
            self._reachable = np.where(asked, reachable, self._reachable)
            codes[unsolvable] = CODES[problem.unsolvable]
            slow &= ~unsolvable
        rate = np.log(self._opening_gap / self.best_gap) / max(self._elapsed, 1)
        goal = np.maximum(at.goal, problem.matrix.backend.eps * problem.scale)
        hopeless = ~(np.log(self.best_gap / goal) < _HOPELESS * stepper.most_steps * rate)
        counts = slow & (exhausted | (hopeless & may_give_up))
        strikes[:] = np.where(counts, strikes + 1, np.where(slow, 0, strikes))
        codes[slow & (strikes >= _STRIKES)] = CODES[Status.STALLED]
        return codes
