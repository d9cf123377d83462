"""Judging progress: when a system should leave its method, and when it should give up."""

import numpy as np

from .._arrays import Host, greatest, some
from .._checks import Check
from .._checks.diagnosis import diagnose, is_left_by_factor
from .._factors.contract import HostFactor
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._result import Status
from .best import Best
from .gate.options import Options
from .plan import Attempt
from .run import CODES, RUNNING

_STAGNATIONS = 5
"""Hopeless windows in a row, each twice as long as the last, that end a run."""
_HOPELESS = 10
"""A window is hopeless if its rate would need this many times the default limit on steps."""


class Monitor:
    """Watches the systems of one stage over windows of steps.

    Residuals of projection methods rise and fall, so progress is that of the least gap so far.
    """

    def __init__(
        self,
        problem: Problem,
        attempt: Attempt,
        stepper: Stepper,
        check: Check,
        opening: Measurement,
        best: Best,
        options: Options,
    ) -> None:
        self._problem, self._attempt, self._stepper = problem, attempt, stepper
        self._check, self._best, counts_sweeps = check, best, options.sweeps is not None
        self._may_give_up = options.maxiter is None and not counts_sweeps
        # A user who counts sweeps, or steps without a tolerance, has noisy data and wants them all.
        # And without the adjoint nothing can be proved of the range of A.
        self._diagnoses = not (counts_sweeps or problem.mismatch) and bool(
            problem.rtol or problem.atol or self._may_give_up
        )
        self._least_gap = self._opening_gap = opening.gap
        self._elapsed, self._length, self._asked = 0, stepper.patience, (opening.gap, 0)
        self.slow_windows = 0
        """The windows in a row over which some gap has not halved."""
        self._reachable = np.full(len(opening.gap), np.inf)

    def note(self, at: Measurement, advance: Advance) -> None:
        for each in [at] if advance.best is None else [self._problem.measure(advance.best), at]:
            self.is_at_best = self._best.offer(each)
            gap = (
                np.where(self.is_at_best, each.gap, np.inf)
                if self._stepper.may_run_away
                else each.gap
            )
            self._least_gap = np.fmin(self._least_gap, gap)

    def judge(
        self, at: Measurement, advance: Advance, active: Host, stagnations: Host
    ) -> tuple[Host, Host]:
        """The systems that leave this stepper, and the status codes of those that end for good.

        `stagnations` counts the hopeless windows of each system of the whole batch, and is updated.
        """
        self._elapsed += int(advance.steps.max())
        exhausted = ~np.isfinite(at.gap) | (advance.steps == 0)
        exhausted = active & (
            exhausted if advance.exhausted is None else exhausted | advance.exhausted
        )
        window_ended, codes = self._elapsed >= self._length, np.zeros(len(active), np.int64)
        judged = active if window_ended else exhausted
        if not self._attempt.last:
            leaving = exhausted | (judged & self._slow(self._attempt.progress))
            problem, factor = self._problem, self._stepper.factor
            # Later stages can bring a tall system nearer to its least residual, which is its x.
            is_square = isinstance(problem, Equations) and len({*problem.matrix.shape}) == 1
            if some(leaving) and is_square and isinstance(factor, HostFactor):
                codes[leaving & is_left_by_factor(problem, factor, at)] = CODES[problem.unsolvable]
        else:
            self._give_verdicts(codes, at, judged, exhausted, stagnations)
            leaving = exhausted | (codes != RUNNING)
        if window_ended:
            self.slow_windows = (self.slow_windows + 1) * some(active & self._slow(0.5))
            # Windows double where any progress will do, so that long plateaus are sat out.
            if self._length > 1 and (self._attempt.last or self._attempt.progress == 1):
                self._length = 2 * self._elapsed
            self._opening_gap, self._elapsed = self._least_gap, 0
        return leaving, codes

    def steps_needed(self, at: Measurement, active: Host, done: int) -> float:
        """For the slowest system to reach its goal, at the rate since this was last asked."""
        (gap, before), self._asked = self._asked, (self._least_gap, done)
        goal = np.maximum(at.goal, self._problem.matrix.backend.eps * self._least_gap)
        needed = (done - before) * np.log(self._least_gap / goal) / np.log(gap / self._least_gap)
        return greatest(np.fmin(needed, np.inf)[active])

    def _slow(self, factor: float) -> Host:
        return ~(self._least_gap < factor * self._opening_gap)

    def _give_verdicts(
        self, codes: Host, at: Measurement, judged: Host, exhausted: Host, stagnations: Host
    ) -> None:
        """For systems that have no method left."""
        problem, stepper, slow = self._problem, self._stepper, judged & self._slow(0.5)
        stagnations[problem.systems[judged & ~slow]] = 0
        if not slow.any():
            return
        count = stagnations[problem.systems]
        floor = problem.rounding_level(self._best.x) if at.floor is None else at.floor
        codes[slow & (self._least_gap <= floor)] = CODES[Status.PRECISION]
        slow &= codes == RUNNING
        if (asked := slow & (self._least_gap < 10 * self._reachable) & self._diagnoses).any():
            passes = (64 << int(count[asked].max())) + int(self._elapsed / stepper.steps_per_pass)
            unsolvable, reachable = diagnose(
                problem, stepper, self._check, self._best.x, asked, passes
            )
            self._reachable = np.where(asked, reachable, self._reachable)
            codes[unsolvable] = CODES[problem.unsolvable]
            slow &= ~unsolvable
        rate = np.log(self._opening_gap / self._least_gap) / max(self._elapsed, 1)
        goal = np.maximum(at.goal, problem.matrix.backend.eps * problem.scale)
        hopeless = ~(np.log(self._least_gap / goal) < _HOPELESS * stepper.most_steps * rate)
        counts = slow & (exhausted | (hopeless & self._may_give_up))
        count = np.where(counts, count + 1, np.where(slow, 0, count))
        stagnations[problem.systems] = count
        codes[slow & (count >= _STAGNATIONS)] = CODES[Status.STALLED]
