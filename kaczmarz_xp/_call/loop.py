"""The one loop: advance a chunk of steps, measure x afresh, decide which systems go on."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._arrays import Array, Host, every, some
from .._deadline import NoTimeError, NoWorkersError, ending_at, expired, seconds_left
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._problems.penalised import Penalised
from .._result import StageReport, Status
from .gate import System
from .monitor import CODES, CONVERGED, RUNNING, Monitor
from .plan import plan
from .plan.stages import Stage

_SLOW_WINDOWS = 2
_CUT_OFF = [CODES[status] for status in (Status.MAXITER, Status.TIMEOUT, Status.SWEEPS)]


class Run:
    """The state of a batch of systems. Each stage works on those still running, and no others."""

    weights: Host | None = None
    """The weight chosen for each system, where the call left one open."""
    values: Host | None = None
    """The objective of each system, where other runs than this one have found it."""

    def __init__(
        self, system: System, problem: Problem, start: Measurement, stages: Iterator[Stage]
    ) -> None:
        count = len(problem.systems)
        self.system, self.options, self.problem = system, system.options, problem
        self.backend = problem.matrix.backend
        self.codes = np.zeros(count, np.int64)
        self.taken = np.zeros(count, np.int64)
        self.norm = start.norm.copy()
        self.ranks: list[tuple[Host, Host]] = []
        """Systems, and the ranks that a factorization found for them."""
        self.history = [[norm] for norm in start.norm.tolist()] if self.options.history else []
        self.method, self.engine = "", system.engine_name
        self.stages: list[StageReport] = []
        self.part, self.at = problem, start
        """The problem for the systems of the current stage, and their latest measurement."""
        self.advance: Advance | None = None
        self._own: slice | Host = slice(None)
        self._origin = self._others = start.x
        self._accepted: tuple[Host, Array] | None = None
        """The systems that have had an acceptable x, and the latest such."""
        self._stagnations: Host | None = None
        self._swept: Host | None = None
        self._chunks = self._run(stages)

    def extend(self, sequel: Callable[["Run"], Iterator[bool]]) -> None:
        """Go on with these chunks once the run has ended."""
        self._chunks = itertools.chain(self._chunks, sequel(self))

    def take_over(self, other: "Run") -> Iterator[bool]:
        """Let another run of the same systems go on in place of this one, after its steps."""
        taken, stages, history = self.taken.copy(), self.stages, self.history
        self.codes[:], going = RUNNING, True
        while going:
            if is_stopped := some(self.codes):
                other.stop(Status.CALLBACK)
            going = other.take_chunk(to_the_end=is_stopped)
            self._others = self.backend.cast(other.x)
            self.part, self.advance = other.part, other.advance
            self.at = replace(other.at, x=self.backend.cast(other.at.x))
            self.taken, self.norm, self.ranks = taken + other.taken, other.norm, other.ranks
            self.method, self.engine, self.weights = other.method, other.engine, other.weights
            if going:
                yield True
        self.codes, self.stages = other.codes, stages + other.stages
        self.history = [a + b[1:] for a, b in zip(history, other.history, strict=True)]

    @property
    def x(self) -> Array:
        if self.part is self.problem:
            return self.at.x
        return self.backend.merge(self._others, self.part.systems, self.at.x)

    def objective(self, x: Array) -> Host | None:
        """At the run's own x."""
        return self.objective_at(x, self.norm) if self.values is None else self.values

    def objective_at(self, x: Array, norm: Host) -> Host | None:
        return self.problem.value(x, norm) if isinstance(self.problem, LeastSquares) else None

    def take_chunk(self, to_the_end: bool = False) -> bool:
        """False once the run has ended."""
        self._clock = time.perf_counter()
        # A call from within a user's operator must not inherit the outer run's deadline.
        untimed = self.options.deadline == seconds_left() == math.inf
        with self.backend.scope(), nullcontext() if untimed else ending_at(self.options.deadline):
            try:
                while (going := next(self._chunks, False)) and to_the_end:
                    pass
            except NoWorkersError:
                self.stop(Status.TIMEOUT)
                return False
            return going

    def stop(self, status: Status) -> None:
        self.codes[self.codes == RUNNING] = CODES[status]

    def _run(self, stages: Iterator[Stage]) -> Iterator[bool]:
        try:
            yield from self._run_stages(stages)
            is_over = True
        except MemoryError:
            if is_over := not self.system.engine.budget:
                raise
        if not is_over:
            yield from self._run_stages(self._plan_without_budget())
        if self._accepted:
            self._fall_back(*self._accepted)
        if self.problem.may_be_in_doubt and some(converged := self.codes == CONVERGED):
            at = self.problem.measure(self.x)
            doubted = converged & ~at.solved & self.problem.in_doubt(at)
            self.codes[doubted] = CODES[Status.PRECISION]

    def _needs_double(self, active: Host, monitor: Monitor | None) -> bool:
        """Whether further steps in single precision would be wasted, and double can be had."""
        if not (self.system.in_double and monitor and some(active)):
            return False
        is_stuck = isinstance(self.part, Penalised) and monitor.slow_windows >= _SLOW_WINDOWS
        in_doubt = is_stuck or some(active & self.part.in_doubt(self.at))
        return in_doubt and self.system.in_double() is not None

    def _plan_without_budget(self) -> Iterator[Stage]:
        """A table or factor could not be had, so go on from this x with none."""
        self.problem.matrix.release()
        self.system = self.system._replace(engine=type(self.system.engine)(0, False))
        return plan(self.system, self.problem)

    def _run_stages(self, stages: Iterator[Stage]) -> Iterator[bool]:
        try:
            stage, finished = next(stages), False
        except NoTimeError:
            self.stop(Status.TIMEOUT)
            return
        if some(self.at.solved) or self.options.maxiter == 0:
            self._settle(self.codes[self._own] == RUNNING)
            self._narrow()
            finished = every(self.codes == CONVERGED)
        ceiling: Host | int | None = self.options.maxiter
        self.method = stage.method
        while not finished:
            try:
                if stage.applies is None or stage.applies():
                    stepper = self._start(stage)
                    if self.options.sweeps is not None:
                        ceiling = self._limit_sweeps(stepper, self.options.sweeps)
                    if stage.last and ceiling is None:
                        ceiling = self.taken + stepper.most_steps
                    yield from self._run_stage(stage, stepper, ceiling)
                    if every(self.codes):
                        break
                    self._narrow()
                stage = stage if stage.last else next(stages)
            except NoTimeError:
                if expired() or (cheaper := next(stages, None)) is None:
                    self.stop(Status.TIMEOUT)
                    break
                stage, ceiling = cheaper, self.options.maxiter

    def _start(self, stage: Stage) -> Stepper:
        self._stepper = stepper = stage.start(self.part)
        self.method, self.engine = stage.method, stepper.engine or self.system.engine_name
        name = stepper.name or stage.name
        if not self.stages or self.stages[-1].name != name:
            self.stages.append(StageReport(name, 0, 0.0))
        if stepper.check:
            self.at = self._checked(self.at)
            self._settle(self.codes[self._own] != CONVERGED)
            self._count(0)
        return stepper

    def _limit_sweeps(self, stepper: Stepper, sweeps: int) -> Host:
        """The most steps for each system. A run with sweeps has only one stage."""
        if self._swept is None:
            self._swept = np.zeros_like(self.taken)
            steps = np.minimum(sweeps * stepper.sweep_length().astype(float), 2**62)
            self._swept[self._own] = np.maximum(steps - self.options.steps_before, 0)
            self._settle(self.codes[self._own] == RUNNING, self._swept)
        maxiter = self.options.maxiter
        return self._swept if maxiter is None else np.minimum(self._swept, maxiter)

    def _count(self, steps: int) -> None:
        """Add steps, and the time since the last count, to the current stage."""
        (name, before, seconds), now = self.stages[-1], time.perf_counter()
        self.stages[-1] = StageReport(name, before + steps, seconds + now - self._clock)
        self._clock = now

    def _narrow(self) -> None:
        """Leave the finished systems behind."""
        running = np.flatnonzero(self.codes[self._own] == RUNNING)
        if 0 < len(running) < len(self.part.systems):
            self._others, self.part = self.x, self.part.select(running)
            self._own = self.part.systems
            self.at = self.part.measure(self.backend.select(self.at.x, running))

    def _chunk_length(self, stepper: Stepper, done: int) -> int:
        every_steps = self.options.check_every
        if self.history and not stepper.traces:
            return 1
        length = stepper.chunk(done)
        if every_steps is not None:
            return min(length, every_steps - done % every_steps)
        # Chunks start at one step and grow, so that a callback sees the early steps.
        return min(length, max(1, done // 4)) if self.options.callback else length

    def _run_stage(
        self, stage: Stage, stepper: Stepper, ceiling: Host | int | None
    ) -> Iterator[bool]:
        own, earlier, monitor, done = self._own, self.at, None, 0
        if stage.afresh:
            self.at = self.part.measure(self.backend.select(self._origin, self.part.systems))
        opening, active = self.at, self.codes[own] == RUNNING
        most = stage.most_steps or stepper.most_steps
        while some(active):
            length = self._chunk_length(stepper, done)
            limit = active * (length if stage.last else min(length, most - done))
            if ceiling is not None:
                limit = np.minimum(limit, (ceiling - self.taken)[own])
            before = self.at
            self.advance = advance = stepper.advance(before, limit, bool(self.history))
            self.at = self._checked(self.part.measure(advance.x))
            self.taken[own] += advance.steps
            steps = max(advance.steps.tolist())
            done += steps
            self._record(before, advance)
            self.engine = stepper.engine or self.engine

            if stepper.may_run_away and some(active & ~self.at.solved):
                monitor = monitor or self._monitor(stage, stepper, opening)
                monitor.note(self.at if advance.best is None else self.part.measure(advance.best))
            if some(active := self._settle(active, ceiling)):
                monitor = monitor or self._monitor(stage, stepper, opening)
                leaving, verdicts = monitor.judge(self.at, advance, active)
                if stage.more_steps and done >= most:
                    most += stage.more_steps(done, monitor.steps_needed(self.at, active, done))
                if not expired():  # Work that the clock cut short proves nothing.
                    self.codes[own] = np.where(verdicts, verdicts, self.codes[own])
                leaving |= active & (done >= most and not stage.last)
                self._return_to(monitor.best_x, monitor.gap_to_beat(self.at.x), leaving)
                active &= ~leaving
            self._count(steps)
            yield True
            if every(self.codes):
                break
            if expired():
                self.stop(Status.TIMEOUT)
            elif self._needs_double(active, monitor):
                self.stop(Status.PRECISION)
            active &= self.codes[own] == RUNNING
        if monitor and stepper.may_run_away:
            strayed = np.isin(self.codes[own], _CUT_OFF) & (monitor.runaway(self.at.x) > 1)
            self._return_to(monitor.best_x, monitor.gap_to_beat(self.at.x), strayed)
        if stage.afresh:
            self._return_to(earlier.x, earlier.gap, ~self.at.solved)
        if stage.tentative:
            self._return_to(earlier.x, 0 * earlier.gap, self.codes[own] == RUNNING)

    def _monitor(self, stage: Stage, stepper: Stepper, opening: Measurement) -> Monitor:
        if self._stagnations is None:
            self._stagnations = np.zeros(len(self.codes), np.int64)
        return Monitor(self.part, stage, stepper, opening, self._stagnations, self.options)

    def _checked(self, at: Measurement) -> Measurement:
        at = self._stepper.check(at) if self._stepper.check else at
        self._note_ranks(at.ranks)
        if at.acceptable is not None and some(fresh := at.acceptable & ~at.solved):
            backend, systems = self.backend, self.part.systems
            flags, x = self._accepted or (np.zeros(len(self.codes), bool), self._origin)
            flags[systems[fresh]] = True
            kept = backend.where(fresh, at.x, backend.select(x, systems))
            self._accepted = flags, backend.merge(x, systems, kept)
        return at

    def _note_ranks(self, ranks: Host | None) -> None:
        if ranks is not None and not (self.ranks and self.ranks[-1][1] is ranks):
            self.ranks.append((self.part.systems, ranks))

    def _settle(self, active: Host, ceiling: Host | int | None = None) -> Host:
        """End the systems that are solved, at rounding level or out of steps; give the others."""
        at, part, own = self.at, self.part, self._own
        self.norm[own] = at.norm
        if every(at.solved) and every(active) and not some(part.unreachable):
            self.codes[own] = CONVERGED
            return ~active
        ceiling = self.options.maxiter if ceiling is None else ceiling
        out_of_steps = ceiling is not None and (self.taken >= ceiling)[own]
        # Only a run without a tolerance needs a floor; any other, however small, is tried for.
        rounded = at.gap <= (0.0 if part.rtol or part.atol else self.backend.eps * part.scale)
        codes = np.where(rounded, CODES[Status.PRECISION], CODES[Status.MAXITER] * out_of_steps)
        if self._swept is not None:
            codes = np.where((self.taken >= self._swept)[own], CODES[Status.SWEEPS], codes)
        if some(at.solved):
            ended = np.where(part.converged(at), CONVERGED, CODES[part.unsolvable])
            codes = np.where(at.solved, ended, codes)
        self.codes[own] = np.where(active, codes, self.codes[own])
        return active & (codes == RUNNING)

    def _return_to(self, x: Array, gap: Host, leaving: Host) -> None:
        """Give the leaving systems an earlier x where that was better."""
        if some(worse := leaving & ~(self.at.gap <= gap)):
            self.at = self._checked(self.part.measure(self.backend.where(worse, x, self.at.x)))
            self._revise(worse)

    def _fall_back(self, accepted: Host, x: Array) -> None:
        """Systems that got no further end converged on their acceptable x."""
        if some(falling := accepted & (self.codes != CONVERGED)):
            self.at = self.problem.measure(self.backend.where(falling, x, self.x))
            self.part, self._own, self.codes[falling] = self.problem, slice(None), CONVERGED
            self._revise(falling)

    def _revise(self, changed: Host) -> None:
        self.norm[self._own] = self.at.norm
        for system in self.part.systems[changed] if self.history else ():
            self.history[system][-1] = float(self.norm[system])

    def _record(self, before: Measurement, advance: Advance) -> None:
        self._note_ranks(advance.ranks)
        for place in np.flatnonzero(advance.steps) if self.history else ():
            entries = self.history[self.part.systems[place]]
            if advance.trace is not None:
                updated = before.misfit[place] * advance.trace[place, : advance.steps[place] - 1]
                entries.extend(np.hypot(updated, self.part.unreachable[place]).tolist())
            entries.append(float(self.at.norm[place]))
