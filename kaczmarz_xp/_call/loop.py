"""The one loop: advance a chunk of steps, measure x afresh, decide which systems go on."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Host, cached_property, every, greatest, some
from .._checks import Check, Checks, by_residual
from .._engines.portable import Engine
from .._factors import costs
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement
from .._problems.penalised import Penalised
from .._result import Status
from .._runtime.deadline import CutShortError, NoTimeError, expired
from .best import Best
from .monitor import Monitor
from .plan import Attempt, Pace, Situation, next_attempt, plan_for
from .run import CODES, CONVERGED, RUNNING, Run

_SLOW_WINDOWS = 2
_IS_CUT_OFF = np.array(
    [False, *(s in (Status.MAXITER, Status.TIMEOUT, Status.SWEEPS) for s in Status)]
)


def follow_the_plan(run: Run) -> Iterator[bool]:
    """It yields after each chunk. If memory or a kernel fails, it begins again from the best x."""
    loop = _Loop(run)
    while True:
        try:
            yield from loop.run_plan()
            break
        except CutShortError:
            loop.take_the_best_unmeasured()
            raise
        except (MemoryError, RuntimeError) as error:
            engine = run.system.engine.after(error, run.problem.matrix)
            if engine is None:
                raise
        loop.change_engine(engine)  # Only here is the failed work freed.
    loop.close()


@dataclass(slots=True)
class _Stage:
    """An attempt under way."""

    attempt: Attempt
    situation: Situation
    stepper: Stepper
    opening: Measurement
    active: Host
    """The systems that it still works on."""
    most_steps: int
    done: int = 0
    monitor: Monitor | None = None
    """Made only when a chunk ends unsolved."""


class _Loop:
    """Each attempt works on the systems that are still running, and no others."""

    _check: Check = staticmethod(by_residual)
    _fallbacks: tuple[Array, ...] = ()
    """From attempts that left the row space. One is returned only if nothing betters it."""
    _best: Best | None = None
    """That of the attempt under way."""
    _way_back: Array | None = None
    """Its first x, if it may leave the row space of A."""
    _swept: Host | None = None
    """The most steps for each system, where the user counts sweeps."""

    def __init__(self, run: Run) -> None:
        self.run, self.options, self.backend, self.part = run, run.options, run.backend, run.problem
        self._places: slice | Host = slice(None)
        """Where the systems of `part` lie in the batch."""
        self._checks = Checks(run.system.method, run.options.sweeps, run.options.maxiter)

    @cached_property
    def _stagnations(self) -> Host:
        return np.zeros_like(self.run.taken)

    @cached_property
    def _accepted(self) -> Host:
        """The systems whose x counts as converged if the run gets no further."""
        return np.zeros(len(self.run.codes), bool)

    def take_the_best_unmeasured(self) -> None:
        run, best = self.run, self._best
        if best:
            is_running = run.codes[self._places] == RUNNING
            x = self.backend.where(is_running, best.x, run.at.x)
            run.at = replace(run.at, x=x, norm=np.where(is_running, best.norm, run.at.norm))
        if run.stepper and (safe := run.stepper.safe_x()) is not None:
            run.at = replace(run.at, x=safe, norm=np.full_like(run.at.norm, np.nan))

    def change_engine(self, engine: Engine) -> None:
        run = self.run
        run.problem.matrix.release(parts_too=True)
        self.part.matrix.release(parts_too=True)
        self.backend.free_idle_memory()
        name = engine.name if run.system.engine_name == engine.name else "portable"
        run.system = replace(run.system, engine=engine, engine_name=name)
        self._fall_back()

    def close(self) -> None:
        """The last word on systems that no test has settled, and on verdicts in doubt."""
        run, problem = self.run, self.run.problem
        if self.options.is_repeated and run.system.method is None and not problem.box:
            costs.note_passes(problem.matrix, problem.damp, self._checks.passes, len(run.codes))
        if not every(run.codes == CONVERGED):
            run.codes[self._accepted] = CONVERGED
            self._weigh_fallbacks()
        if problem.may_be_in_doubt and some(run.codes == CONVERGED):
            at = problem.measure(run.x)
            in_doubt = (run.codes == CONVERGED) & ~at.solved & problem.in_doubt(at)
            run.codes[in_doubt] = CODES[Status.PRECISION]

    def run_plan(self) -> Iterator[bool]:
        run = self.run
        plan = plan_for(run.system, self.part)
        if some(run.at.solved) or self.options.maxiter == 0:
            self._settle(run.codes[self._places] == RUNNING)
            if every(run.codes == CONVERGED):
                return
            self._narrow()
        situation = Situation(run.system, self.part)
        ceiling = None
        attempt = next_attempt(plan, situation)
        while attempt:
            stepper = None
            is_repeated = attempt.last
            try:
                stepper = self._start(attempt, situation)
                if stepper:
                    if ceiling is None:
                        ceiling = self._ceiling(attempt, stepper)
                    yield from self._run_attempt(attempt, situation, stepper, ceiling)
                    if every(run.codes):
                        return
                    self._narrow()
            except NoTimeError:
                is_repeated, ceiling = False, None
                self._fall_back()
            situation = situation.after(attempt, self.part, stepper.factor if stepper else None)
            attempt = attempt if is_repeated else next_attempt(plan, situation)
        run.stop(Status.TIMEOUT)

    def _start(self, attempt: Attempt, situation: Situation) -> Stepper | None:
        if (stepper := attempt.start(situation)) is None:
            return None
        run = self.run
        run.method, run.engine = stepper.family, stepper.engine or run.system.engine_name
        self._check = self._checks.of(self.part, stepper, run.system.engine, attempt.last)
        # Counted sweeps on rows are taken anyway, so they spare the pass that checks their start.
        if self._check is not by_residual and not (self.options.sweeps and run.system.rule):
            run.at = self._checked(run.at)
            self._settle(run.codes[self._places] != CONVERGED)
        return stepper

    def _ceiling(self, attempt: Attempt, stepper: Stepper) -> Host | int | None:
        """The most steps for each system. A run with sweeps has only one stage."""
        run, maxiter, sweeps = self.run, self.options.maxiter, self.options.sweeps
        if sweeps is None:
            return run.taken + stepper.most_steps if attempt.last and maxiter is None else maxiter
        self._swept = np.zeros_like(run.taken)
        steps = np.minimum(sweeps * stepper.sweep_length().astype(float), 2**62)
        self._swept[self._places] = np.maximum(steps - self.options.steps_before, 0)
        self._settle(run.codes[self._places] == RUNNING, self._swept)
        return self._swept if maxiter is None else np.minimum(self._swept, maxiter)

    def _count(self, stepper: Stepper, steps: int) -> None:
        """Add steps, and the time since the last count, to the stepper's stage."""
        run, before, self.run.clock = self.run, self.run.clock, time.perf_counter()
        run.add_to_stage(stepper.name, steps, run.clock - before)

    def _narrow(self) -> None:
        """Leave the finished systems behind."""
        running = np.flatnonzero(self.run.codes[self._places] == RUNNING)
        if 0 < len(running) < len(self.part.systems):
            self.part, x = self.part.select(running), self.backend.select(self.run.at.x, running)
            self._places = self.part.systems
            self.run.turn_to(self._places, self.part.measure(x))

    def _run_attempt(
        self, attempt: Attempt, situation: Situation, stepper: Stepper, ceiling: Host | int | None
    ) -> Iterator[bool]:
        run = self.run
        self._way_back = run.at.x if attempt.leaves_row_space else None
        run.stepper = stepper
        most_steps = (attempt.limit and attempt.limit(situation, Pace())) or stepper.most_steps
        active = run.codes[self._places] == RUNNING
        stage = _Stage(attempt, situation, stepper, run.at, active, most_steps)
        while some(stage.active):
            steps = self._take_chunk(stage, ceiling)
            is_solved = every(run.at.solved)
            if not is_solved:
                self._watch(stage)
            stage.active = self._settle(stage.active, ceiling)
            if some(stage.active):
                self._judge(stage)
            self._count(stepper, steps)
            yield True
            if is_solved and every(run.codes):
                run.stepper = None
                return
            if expired():
                run.stop(Status.TIMEOUT)
            elif self._needs_double(stage):
                run.stop(Status.PRECISION)
            stage.active &= run.codes[self._places] == RUNNING
        self._leave(stage)

    def _limits(self, stage: _Stage, ceiling: Host | int | None) -> Host:
        """The steps of the next chunk, for each system."""
        check_every, done = self.options.check_every, stage.done
        length = 1 if self.run.history and not stage.stepper.traces else stage.stepper.chunk(done)
        if check_every is not None:
            length = min(length, check_every - done % check_every)
        elif self.options.callback:  # Chunks grow from one step, so that it sees the early ones.
            length = min(length, max(1, done // 4))
        if not stage.attempt.last:
            length = min(length, stage.most_steps - done)
        if ceiling is None:
            return stage.active * length
        return np.minimum(stage.active * length, (ceiling - self.run.taken)[self._places])

    def _take_chunk(self, stage: _Stage, ceiling: Host | int | None) -> int:
        """Advance, and measure the new x afresh. Gives the most steps that a system took."""
        run, stepper, before = self.run, stage.stepper, self.run.at
        advance = stepper.advance(before, self._limits(stage, ceiling), bool(run.history))
        run.advance = advance
        steps = greatest(advance.steps)
        self._checks.passes += steps / stepper.steps_per_pass
        run.at = self._checked(self.part.measure(advance.x))
        if advance.off_row_space is not None:
            run.at.hold_back(advance.off_row_space & (run.at.gap > 0))
        run.taken[self._places] += advance.steps
        run.engine = stepper.engine or run.engine
        self._record(before, advance)
        stage.done += steps
        return steps

    def _watch(self, stage: _Stage) -> None:
        if stage.monitor is None:
            stepper, opening = stage.stepper, stage.opening
            best = Best(self.part, opening, self._accepted[self._places], stepper.may_run_away)
            self._best = best
            stage.monitor = Monitor(
                self.part, stage.attempt, stepper, self._check, opening, best, self.options
            )
        assert self.run.advance is not None
        stage.monitor.note(self.run.at, self.run.advance)

    def _judge(self, stage: _Stage) -> None:
        """Slow and overdue systems leave the attempt at their best x, and hopeless ones end."""
        run, attempt, monitor = self.run, stage.attempt, stage.monitor
        assert monitor and self._best and run.advance
        leaving, verdicts = monitor.judge(run.at, run.advance, stage.active, self._stagnations)
        if attempt.limit and stage.done >= stage.most_steps:
            pace = Pace(stage.done, monitor.steps_needed(run.at, stage.active, stage.done))
            stage.most_steps = attempt.limit(stage.situation, pace)
        if not expired():  # Work that the clock cut short proves nothing.
            run.codes[self._places] = np.where(verdicts, verdicts, run.codes[self._places])
        if stage.done >= stage.most_steps and not attempt.last:
            leaving |= stage.active
        self._return_to(self._best.x, leaving & ~monitor.is_at_best)
        stage.active &= ~leaving

    def _fall_back(self) -> None:
        """End an attempt that a lack of time or memory has cut short on its best x."""
        if best := self._best:
            self._best, self._check, self._accepted[self._places] = None, by_residual, best.accepted
            self._return_to(best.x, self.run.codes[self._places] != CONVERGED)
            self._return_to_row_space()

    def _leave(self, stage: _Stage) -> None:
        if stage.monitor and self._best:
            self._end_on(self._best, ~stage.monitor.is_at_best)
        elif stage.opening.acceptable is not None:
            self._accepted[self._places] |= stage.opening.acceptable
        self._count(stage.stepper, 0)
        self._best = self._way_back = self.run.stepper = None

    def _end_on(self, best: Best, is_worse: Host) -> None:
        """A method that the user has fixed ends on its last x, unless that has run away."""
        run, codes = self.run, self.run.codes[self._places]
        self._accepted[self._places], is_cut_off = best.accepted, _IS_CUT_OFF[codes]
        if run.system.method or self.options.sweeps is not None:
            is_cut_off &= best.runaway(run.at.x) > 1
        self._return_to(best.x, is_worse & (is_cut_off | (best.accepted & (codes != CONVERGED))))
        self._return_to_row_space()

    def _return_to_row_space(self) -> None:
        run, places = self.run, self._places
        if run.stepper and (x := run.stepper.safe_x()) is not None:
            self._return_to(x, run.codes[places] != CONVERGED)
        run.stepper = None
        undone = (run.codes[places] == RUNNING) & ~self._accepted[places]
        if self._way_back is not None and some(undone):
            self._fallbacks += (run.x,)
            self._return_to(self._way_back, undone)

    def _weigh_fallbacks(self) -> None:
        run, unsolved = self.run, ~np.isin(self.run.codes, (CONVERGED, CODES[Status.CALLBACK]))
        if self._fallbacks and some(unsolved):
            self.part, self._places, self._check = run.problem, slice(None), by_residual
            run.turn_to(self.part.systems, self.part.measure(run.x))
            best = Best(self.part, replace(run.at, gap=0 * run.at.gap), ~unsolved)
            kept = [best.offer(self.part.measure(x)) for x in self._fallbacks]
            self._return_to(best.x, unsolved & np.any(kept, axis=0))

    def _needs_double(self, stage: _Stage) -> bool:
        """Whether further steps in single precision would be wasted, and double can be had."""
        in_double, monitor = self.run.system.in_double, stage.monitor
        if not (in_double and monitor and some(stage.active)):
            return False
        is_stuck = isinstance(self.part, Penalised) and monitor.slow_windows >= _SLOW_WINDOWS
        in_doubt = is_stuck or some(stage.active & self.part.in_doubt(self.run.at))
        return in_doubt and in_double() is not None

    def _checked(self, at: Measurement) -> Measurement:
        if self._check is not by_residual:
            at = self._check(at)
            self._note_ranks(at.ranks)
        return at

    def _note_ranks(self, ranks: Host | None) -> None:
        if ranks is not None and not (self.run.ranks and self.run.ranks[-1][1] is ranks):
            self.run.ranks.append((self.part.systems, ranks))

    def _settle(self, active: Host, ceiling: Host | int | None = None) -> Host:
        """End the systems that are solved, at rounding level or out of steps; give the others."""
        run, at, part, places = self.run, self.run.at, self.part, self._places
        run.norm[places] = at.norm
        if every(at.solved) and every(active) and not some(part.unreachable):
            run.codes[places] = CONVERGED
            return ~active
        ceiling = self.options.maxiter if ceiling is None else ceiling
        out_of_steps = ceiling is not None and (run.taken >= ceiling)[places]
        # Only a run without a tolerance needs a floor; any other, however small, is tried for.
        rounded = at.gap <= (0.0 if part.rtol or part.atol else self.backend.eps * part.scale)
        codes = np.where(rounded, CODES[Status.PRECISION], CODES[Status.MAXITER] * out_of_steps)
        if self._swept is not None:
            codes = np.where((run.taken >= self._swept)[places], CODES[Status.SWEEPS], codes)
        if some(at.solved):
            ended = np.where(part.converged(at), CONVERGED, CODES[part.unsolvable])
            codes = np.where(at.solved, ended, codes)
        run.codes[places] = np.where(active, codes, run.codes[places])
        return active & (codes == RUNNING)

    def _return_to(self, x: Array, systems: Host) -> None:
        """The one way back to an earlier x."""
        if some(systems):
            run = self.run
            run.at = self._checked(self.part.measure(self.backend.where(systems, x, run.at.x)))
            run.norm[self._places] = run.at.norm
            for system in self.part.systems[systems] if run.history else ():
                run.history[system][-1] = float(run.norm[system])

    def _record(self, before: Measurement, advance: Advance) -> None:
        self._note_ranks(advance.ranks)
        for place in np.flatnonzero(advance.steps) if self.run.history else ():
            entries = self.run.history[self.part.systems[place]]
            if advance.trace is not None:
                updated = before.misfit[place] * advance.trace[place, : advance.steps[place] - 1]
                entries.extend(np.hypot(updated, self.part.unreachable[place]).tolist())
            entries.append(float(self.run.at.norm[place]))
