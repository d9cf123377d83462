"""Judging progress: when a system should leave its method, and when it should give up."""

import numpy as np

from .._arrays import Array, Host, some
from .._checks.diagnosis import diagnose, is_left_by_factor
from .._methods.corrected import Corrected
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._result import Status
from .gate.options import Options
from .plan.stages import Stage

RUNNING = 0
CODES = {status: code for code, status in enumerate(Status, 1)}
CONVERGED = CODES[Status.CONVERGED]

_STAGNATIONS = 5
"""Hopeless windows in a row, each twice as long as the last, that end a run."""
_RUNAWAY = 30
_CONDITION = 100
"""No x of a consistent system counts as run away if its singular values reach 2/this of their
root mean square."""
_HOPELESS = 10
"""A window is hopeless if its rate would need this many times the default limit on steps."""


class Monitor:
    """Watches the systems of one stage over windows of steps.

    Residuals of projection methods rise and fall, so progress is that of the best gap so far.

    Args:
        stagnations: The hopeless windows of each system of the whole batch. It is updated.
    """

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        stepper: Stepper,
        opening: Measurement,
        stagnations: Host,
        options: Options,
    ) -> None:
        self._problem, self._stage, self._stepper = problem, stage, stepper
        self._stagnations, counts_sweeps = stagnations, options.sweeps is not None
        self._may_give_up = options.maxiter is None and not counts_sweeps
        # A user who counts sweeps, or steps without a tolerance, has noisy data and wants them all.
        # And without the adjoint nothing can be proved of the range of A.
        self._diagnoses = not (counts_sweeps or problem.mismatch) and bool(
            problem.rtol or problem.atol or self._may_give_up
        )
        self.best_x, self.best_gap, self._opening = opening.x, opening.gap, opening
        self._best_misfit = opening.misfit
        self._opening_gap, self._elapsed = opening.gap, 0
        self._asked = opening.gap, 0
        self.slow_windows = 0
        """The windows in a row over which some gap has not halved."""
        self._length = stage.patience or stepper.patience
        self._reachable = np.full(len(opening.gap), np.inf)

    def note(self, at: Measurement) -> None:
        better = at.gap < self.gap_to_beat(at.x)
        self.best_x = self._problem.matrix.backend.where(better, at.x, self.best_x)
        self.best_gap = np.where(better, at.gap, self.best_gap)
        self._best_misfit = np.where(better, at.misfit, self._best_misfit)

    def runaway(self, x: Array) -> Host:
        """Above 1 where x is far from the best one, against the way that led to that."""
        matrix, opening, norms = self._problem.matrix, self._opening, self._stepper.backend.norms
        way = np.fmax(norms(self.best_x - opening.x), opening.misfit / matrix.frobenius)
        ahead = self._best_misfit * min(matrix.shape) ** 0.5 / matrix.frobenius
        far = np.fmax(_RUNAWAY * way, _CONDITION * ahead)
        return np.nan_to_num(norms(x - self.best_x) / far, nan=np.inf)

    def gap_to_beat(self, x: Array) -> Host:
        """An x that has run away along small singular values must gain much to count as better."""
        if not self._stepper.may_run_away:
            return self.best_gap
        return self.best_gap / np.sqrt(np.maximum(self.runaway(x), 1))

    def judge(self, at: Measurement, advance: Advance, active: Host) -> tuple[Host, Host]:
        """The systems that leave this stepper, and the status codes of those that end for good."""
        if not self._stepper.may_run_away:
            self.note(at)
        self._elapsed += int(advance.steps.max())
        exhausted = ~np.isfinite(at.gap) | (advance.steps == 0)
        exhausted = active & (
            exhausted if advance.exhausted is None else exhausted | advance.exhausted
        )
        window_ended, codes = self._elapsed >= self._length, np.zeros(len(active), np.int64)
        judged = active if window_ended else exhausted
        if not self._stage.last:
            leaving = exhausted | (judged & self._slow(self._stage.progress))
            problem, stepper = self._problem, self._stepper
            # Later stages can bring a tall system nearer to its least residual, which is its x.
            is_square = isinstance(problem, Equations) and len({*problem.matrix.shape}) == 1
            if some(leaving) and is_square and isinstance(stepper, Corrected):
                codes[leaving & is_left_by_factor(problem, stepper, at)] = CODES[problem.unsolvable]
        else:
            self._give_verdicts(codes, at, judged, exhausted)
            leaving = exhausted | (codes != RUNNING)
        if window_ended:
            self.slow_windows = (self.slow_windows + 1) * some(active & self._slow(0.5))
            # Windows double where any progress will do, so that long plateaus are sat out.
            if self._stage.last or self._stage.progress == 1:
                self._length = 2 * self._elapsed
            self._opening_gap, self._elapsed = self.best_gap, 0
        return leaving, codes

    def steps_needed(self, at: Measurement, active: Host, done: int) -> float:
        """For the slowest system to reach its goal, at the rate since this was last asked."""
        (gap, before), self._asked = self._asked, (self.best_gap, done)
        goal = np.maximum(at.goal, self._problem.matrix.backend.eps * self.best_gap)
        needed = (done - before) * np.log(self.best_gap / goal) / np.log(gap / self.best_gap)
        return float(np.nan_to_num(needed, nan=np.inf)[active].max())

    def _slow(self, factor: float) -> Host:
        return ~(self.best_gap < factor * self._opening_gap)

    def _give_verdicts(self, codes: Host, at: Measurement, judged: Host, exhausted: Host) -> None:
        """For systems that have no method left."""
        problem, stepper, slow = self._problem, self._stepper, judged & self._slow(0.5)
        self._stagnations[problem.systems[judged & ~slow]] = 0
        if not slow.any():
            return
        count = self._stagnations[problem.systems]
        floor = problem.rounding_level(self.best_x) if at.floor is None else at.floor
        codes[slow & (self.best_gap <= floor)] = CODES[Status.PRECISION]
        slow &= codes == RUNNING
        if (asked := slow & (self.best_gap < 10 * self._reachable) & self._diagnoses).any():
            passes = (64 << int(count[asked].max())) + int(self._elapsed / stepper.steps_per_pass)
            unsolvable, reachable = diagnose(problem, stepper, self.best_x, asked, passes)
            self._reachable = np.where(asked, reachable, self._reachable)
            codes[unsolvable] = CODES[problem.unsolvable]
            if isinstance(problem, Equations) and some(unsolvable):
                codes[unsolvable & problem.has_only_noise_left(self.best_x)] = CONVERGED
            slow &= ~unsolvable
        rate = np.log(self._opening_gap / self.best_gap) / max(self._elapsed, 1)
        goal = np.maximum(at.goal, problem.matrix.backend.eps * problem.scale)
        hopeless = ~(np.log(self.best_gap / goal) < _HOPELESS * stepper.most_steps * rate)
        counts = slow & (exhausted | (hopeless & self._may_give_up))
        count = np.where(counts, count + 1, np.where(slow, 0, count))
        self._stagnations[problem.systems] = count
        codes[slow & (count >= _STAGNATIONS)] = CODES[Status.STALLED]
