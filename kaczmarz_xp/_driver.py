"""The one loop: advance a chunk of steps, measure x afresh, decide which systems go on."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backend import Array, Host
from ._engines.portable import Engine
from ._methods.draws import new_keys
from ._methods.stepper import Advance, Measurement, Stepper
from ._monitor import CODES, RUNNING, Monitor
from ._plans import Stage
from ._problems.base import Problem
from ._result import Status


@dataclass(frozen=True)
class Limits:
    maxiter: int | None
    deadline: float | None
    check_every: int | None
    ramp: bool
    """Whether chunks start at one step and grow, so that a callback sees the early steps."""

    def expired(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline


def _with_last_repeated(plan: Iterable[Stage]) -> Iterator[Stage]:
    for stage in plan:
        yield from itertools.repeat(stage) if stage.last else [stage]


class Run:
    """The state of a batch of systems. Each stage works on those still running, and no others."""

    def __init__(
        self,
        problem: Problem,
        at: Measurement,
        engine: Engine,
        limits: Limits,
        rng: Any,
        record: bool,
    ) -> None:
        count = len(at.gap)
        self.problem, self.limits = problem, limits
        self.backend = problem.matrix.backend
        self.codes = np.full(count, RUNNING)
        self.taken = np.zeros(count, np.int64)
        self.norm = at.norm.copy()
        self.history = [[norm] for norm in at.norm.tolist()] if record else None
        self.method, self.engine = "", engine.product_engine(problem.matrix)
        self.systems, self.at = np.arange(count), at
        """The systems of the current stage and their latest reading."""
        self.advance: Advance | None = None
        self._part, self._origin, self._others = problem, at.x, at.x
        self._strikes = np.zeros(count, np.int64)
        self._rng = rng
        self._check: Callable[[Measurement], Measurement] | None = None
        self.ranks = np.full(count, -1)
        self._accepted, self._accepted_x = np.zeros(count, bool), at.x
        """Systems that have had an acceptable x, and the latest such."""
        self._product_engine = self.engine

    @property
    def x(self) -> Array:
        if len(self.systems) == len(self.codes):
            return self.at.x
        return self.backend.merge(self._others, self.systems, self.at.x)

    @functools.cached_property
    def _keys(self) -> Host:
        return new_keys(self._rng, len(self.codes))

    def stop(self, status: Status) -> None:
        self.codes[self.codes == RUNNING] = CODES[status]

    def chunks(self, plan: Iterable[Stage]) -> Iterator[None]:
        """Run to the end, pausing after each chunk. The last stage restarts as often as needed."""
        if self.at.solved.any() or self.limits.maxiter == 0:
            self._settle(self.codes == RUNNING)
            self._narrow()
        allowance = None
        for stage in _with_last_repeated(plan):
            # Even with nothing to do, the result names a method and an engine that could do it.
            stepper = self._start(stage)
            if stage.last and allowance is None and self.limits.maxiter is None:
                allowance = self.taken + stepper.most_steps
            earlier = self.at
            if stage.afresh:
                self.at = self._part.measure(self.backend.select(self._origin, self.systems))
            if self._check and (self.codes != CODES[Status.CONVERGED]).any():
                self.at = self._note(self._check(self.at))
                self._settle(self.codes[self.systems] != CODES[Status.CONVERGED])
            yield from self._run_stage(stage, stepper, stage.last, allowance)
            if stage.afresh:
                self._return_to(earlier.x, earlier.gap, ~self.at.solved)
            if self.codes.min() > RUNNING:
                self._fall_back()
                return
            self._narrow()

    def _start(self, stage: Stage) -> Stepper:
        stepper = stage.start(self._part, lambda: self._keys[self.systems])
        self._check = stage.check and stage.check(self._part)
        self.method, self.engine = stage.name, stepper.engine or self._product_engine
        return stepper

    def _read(self, x: Array) -> Measurement:
        at = self._part.measure(x)
        return self._note(self._check(at) if self._check else at)

    def _note(self, at: Measurement) -> Measurement:
        self._note_ranks(at.ranks)
        if at.acceptable is not None and (fresh := at.acceptable & ~at.solved).any():
            kept = self.backend.where(
                fresh, at.x, self.backend.select(self._accepted_x, self.systems)
            )
            self._accepted_x = self.backend.merge(self._accepted_x, self.systems, kept)
            self._accepted[self.systems[fresh]] = True
        return at

    def _note_ranks(self, ranks: Host) -> None:
        if ranks is not None:
            self.ranks[self.systems] = np.where(ranks < 0, self.ranks[self.systems], ranks)

    def _fall_back(self) -> None:
        """Systems that got no further end converged on their acceptable x."""
        falling = self._accepted & (self.codes != CODES[Status.CONVERGED])
        if not falling.any():
            return
        self.at = self.problem.measure(self.backend.where(falling, self._accepted_x, self.x))
        self.systems, self.norm = np.arange(len(falling)), self.at.norm
        self.codes[falling] = CODES[Status.CONVERGED]
        if self.history is not None:
            for system in np.flatnonzero(falling):
                self.history[system][-1] = float(self.norm[system])

    def _narrow(self) -> None:
        """Leave the finished systems behind."""
        running = np.flatnonzero(self.codes[self.systems] == RUNNING)
        if len(running) in (0, len(self.systems)):
            return
        self._others = self.x
        self.systems, self._part = self.systems[running], self._part.select(running)
        self.at = self._part.measure(self.backend.select(self.at.x, running))

    def _chunk_length(self, stepper: Stepper, done: int) -> int:
        limits = self.limits
        if self.history is not None and not stepper.traces:
            return 1
        length = stepper.chunk(done)
        if limits.check_every is not None:
            return min(length, limits.check_every - done % limits.check_every)
        return min(length, max(1, done // 4)) if limits.ramp else length

    def _run_stage(
        self, stage: Stage, stepper: Stepper, last: bool, allowance: Host
    ) -> Iterator[None]:
        part, systems = self._part, self.systems
        monitor = Monitor(part, stage, stepper, self.at)
        ceiling = self.limits.maxiter if allowance is None else allowance[systems]
        active, done = self.codes[systems] == RUNNING, 0
        most, more_steps = stage.most_steps or stepper.most_steps, stage.more_steps
        while active.any():
            length: Any = self._chunk_length(stepper, done)
            if not last:
                length = min(length, most - done)
            if ceiling is not None:
                length = np.minimum(length, ceiling - self.taken[systems])
            before = self.at
            self.advance = advance = stepper.advance(before, active * length, bool(self.history))
            self.at = self._read(advance.x)
            self._note_ranks(advance.ranks)
            self.taken[systems] += advance.steps
            steps = int(advance.steps.max())
            done += steps

            self._record(before, advance)
            active = self._settle(active, ceiling)
            if active.any():
                exhausted = ~np.isfinite(self.at.gap) | (advance.steps == 0)
                if advance.exhausted is not None:
                    exhausted |= advance.exhausted
                window_ended = monitor.note(self.at, steps)
                if more_steps and done >= most:
                    most, more_steps = most + more_steps(), None
                overdue = not last and done >= most
                leaving = self._judge(monitor, active, exhausted & active, window_ended, last)
                leaving |= active & overdue
                self._return_to(monitor.best_x, monitor.best_gap, leaving)
                active &= ~leaving
            yield
            if self.limits.expired():
                self.stop(Status.TIMEOUT)
            active &= self.codes[systems] == RUNNING

    def _settle(self, active: Host, ceiling: Any = None) -> Host:
        """End the systems that are solved, at rounding level or out of steps; give the others."""
        at, part, systems = self.at, self._part, self.systems
        self.norm[systems[active]] = at.norm[active]
        codes = np.where(part.converged(at), CODES[Status.CONVERGED], CODES[part.unsolvable])
        if not at.solved.all():
            ceiling = self.limits.maxiter if ceiling is None else ceiling
            out_of_steps = ceiling is not None and self.taken[systems] >= ceiling
            unsolved = np.where(out_of_steps, CODES[Status.MAXITER], RUNNING)
            rounded = at.gap <= self._rounding_floor()
            codes = np.where(at.solved, codes, np.where(rounded, CODES[Status.PRECISION], unsolved))
        self.codes[systems[active]] = codes[active]
        return active & (codes == RUNNING)

    def _rounding_floor(self) -> Host:
        # Only a run without a tolerance needs it; a positive one, however small, is tried for.
        part = self._part
        return 0.0 if part.rtol or part.atol else self.backend.eps * part.scale

    def _judge(
        self, monitor: Monitor, active: Host, exhausted: Host, window_ended: bool, last: bool
    ) -> Host:
        """The systems that leave this stepper, for the next one or for good."""
        if not window_ended and not exhausted.any():
            return exhausted
        judged = active if window_ended else exhausted
        if last:
            strikes = self._strikes[self.systems]
            codes = monitor.verdicts(
                self.at, judged, exhausted, strikes, self.limits.maxiter is None
            )
            self._strikes[self.systems] = strikes
            self.codes[self.systems[judged]] = codes[judged]
            leaving = exhausted | (codes != RUNNING)
        else:
            leaving = exhausted | (judged & monitor.slow())
        if window_ended:
            monitor.next_window(last)
        return leaving

    def _return_to(self, x: Array, gap: Host, leaving: Host) -> None:
        """Give the leaving systems an earlier x where that was better."""
        worse = leaving & ~(self.at.gap <= gap)
        if not worse.any():
            return
        self.at = self._read(self.backend.where(worse, x, self.at.x))
        self.norm[self.systems[worse]] = self.at.norm[worse]
        if self.history is not None:
            for system in self.systems[worse]:
                self.history[system][-1] = float(self.norm[system])

    def _record(self, before: Measurement, advance: Advance) -> None:
        if self.history is None:
            return
        for place in np.flatnonzero(advance.steps):
            entries = self.history[self.systems[place]]
            if advance.trace is not None:
                updated = before.misfit[place] * advance.trace[place, : advance.steps[place] - 1]
                entries.extend(np.hypot(updated, self._part.unreachable[place]).tolist())
            entries.append(float(self.at.norm[place]))
