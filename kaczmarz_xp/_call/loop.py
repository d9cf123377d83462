"""The one loop: advance a chunk of steps, measure x afresh, decide which systems go on."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, Host, cached_property, every, greatest, some
from .._checks import Check, Checks, by_residual
from .._deadline import CutShortError, NoTimeError, expired
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement
from .._problems.penalised import Penalised
from .._result import Status
from .best import Best
from .monitor import Monitor
from .plan import Attempt, Situation, next_attempt, plan_for
from .run import CODES, CONVERGED, RUNNING, Run

_SLOW_WINDOWS = 2
_IS_CUT_OFF = np.array(
    [False, *(s in (Status.MAXITER, Status.TIMEOUT, Status.SWEEPS) for s in Status)]
)


def follow_the_plan(run: Run) -> Iterator[bool]:
    return _Loop(run).chunks()


class _Loop:
    """Each attempt works on the systems that are still running, and no others."""

    _check: Check = staticmethod(by_residual)
    _set_aside: tuple[Array, ...] = ()
    _best: Best | None = None
    """That of the attempt under way."""
    _way_back: Array | None = None
    """Its first x, if it stands aside."""
    _swept: Host | None = None
    """The most steps for each system, where the user counts sweeps."""

    def __init__(self, run: Run) -> None:
        self.run, self.options, self.backend, self.part = run, run.options, run.backend, run.problem
        self._own: slice | Host = slice(None)
        self._origin, self._checks = run.at.x, Checks(run.system.method, run.options.sweeps)

    @cached_property
    def _stagnations(self) -> Host:
        return np.zeros_like(self.run.taken)

    @cached_property
    def _accepted(self) -> Host:
        """The systems whose x counts as converged if the run gets no further."""
        return np.zeros(len(self.run.codes), bool)

    def chunks(self) -> Iterator[bool]:
        run, problem = self.run, self.run.problem
        while True:
            try:
                yield from self._run_plan()
                break
            except CutShortError:
                if best := self._best:  # There is no time to measure it again.
                    is_running = run.codes[self._own] == RUNNING
                    x = self.backend.where(is_running, best.x, run.at.x)
                    run.at = replace(run.at, x=x, norm=np.where(is_running, best.norm, run.at.norm))
                raise
            except (MemoryError, RuntimeError) as error:
                if (engine := run.system.engine.after(error, problem.matrix)) is None:
                    raise
            for matrix in (problem.matrix, self.part.matrix):  # Only here is the failed work freed.
                matrix.release(parts_too=True)
            self.backend.free_idle_memory()
            has_kernels = run.system.engine_name == engine.name
            name = engine.name if has_kernels else "portable"
            run.system = run.system._replace(engine=engine, engine_name=name)
            self._fall_back()
        if not every(run.codes == CONVERGED):
            run.codes[self._accepted] = CONVERGED
            self._weigh_what_was_set_aside()
        if problem.may_be_in_doubt and some(converged := run.codes == CONVERGED):
            at = problem.measure(run.x)
            run.codes[converged & ~at.solved & problem.in_doubt(at)] = CODES[Status.PRECISION]

    def _run_plan(self) -> Iterator[bool]:
        run, plan = self.run, plan_for(self.run.system, self.part)
        if some(run.at.solved) or self.options.maxiter == 0:
            self._settle(run.codes[self._own] == RUNNING)
            if every(run.codes == CONVERGED):
                return
            self._narrow()
        situation, attempt, ceiling = Situation(run.system, self.part), None, None
        while attempt := attempt or next_attempt(plan, situation):
            stepper = None
            try:
                if stepper := self._start(attempt, situation):
                    ceiling = self._ceiling(attempt, stepper) if ceiling is None else ceiling
                    yield from self._run_attempt(attempt, situation, stepper, ceiling)
                    if every(run.codes):
                        return
                    self._narrow()
                goes_on = attempt.last
            except NoTimeError:
                goes_on, ceiling = False, None
                self._fall_back()
            situation = situation.after(attempt, self.part, stepper.name if stepper else "")
            attempt = attempt if goes_on else None
        run.stop(Status.TIMEOUT)

    def _start(self, attempt: Attempt, situation: Situation) -> Stepper | None:
        if (stepper := attempt.start(situation)) is None:
            return None
        run = self.run
        run.method, run.engine = stepper.family, stepper.engine or run.system.engine_name
        self._check = self._checks.of(self.part, stepper, run.system.engine)
        if self._check is not by_residual:
            run.at = self._checked(run.at)
            self._settle(run.codes[self._own] != CONVERGED)
        return stepper

    def _ceiling(self, attempt: Attempt, stepper: Stepper) -> Host | int | None:
        """The most steps for each system. A run with sweeps has only one stage."""
        run, maxiter, sweeps = self.run, self.options.maxiter, self.options.sweeps
        if sweeps is None:
            return run.taken + stepper.most_steps if attempt.last and maxiter is None else maxiter
        self._swept = np.zeros_like(run.taken)
        steps = np.minimum(sweeps * stepper.sweep_length().astype(float), 2**62)
        self._swept[self._own] = np.maximum(steps - self.options.steps_before, 0)
        self._settle(run.codes[self._own] == RUNNING, self._swept)
        return self._swept if maxiter is None else np.minimum(self._swept, maxiter)

    def _count(self, stepper: Stepper, steps: int) -> None:
        """Add steps, and the time since the last count, to the stepper's stage."""
        run, before, self.run.clock = self.run, self.run.clock, time.perf_counter()
        run.add_to_stage(stepper.name, steps, run.clock - before)

    def _narrow(self) -> None:
        """Leave the finished systems behind."""
        running = np.flatnonzero(self.run.codes[self._own] == RUNNING)
        if 0 < len(running) < len(self.part.systems):
            self.part, x = self.part.select(running), self.backend.select(self.run.at.x, running)
            self._own = self.part.systems
            self.run.turn_to(self._own, self.part.measure(x))

    def _chunk_length(self, stepper: Stepper, done: int) -> int:
        every_steps = self.options.check_every
        if self.run.history and not stepper.traces:
            return 1
        length = stepper.chunk(done)
        if every_steps is not None:
            return min(length, every_steps - done % every_steps)
        # Chunks start at one step and grow, so that a callback sees the early steps.
        return min(length, max(1, done // 4)) if self.options.callback else length

    def _run_attempt(
        self, attempt: Attempt, situation: Situation, stepper: Stepper, ceiling: Host | int | None
    ) -> Iterator[bool]:
        run, own, part, first, monitor, done = self.run, self._own, self.part, self.run.at, None, 0
        if attempt.afresh:
            run.at = part.measure(self.backend.select(self._origin, part.systems))
        opening, active = run.at, run.codes[own] == RUNNING
        self._way_back = first.x if attempt.aside else None
        run.is_aside = attempt.aside or (run.is_aside and some(_IS_CUT_OFF[run.codes]))
        most = (attempt.steps and attempt.steps(situation, 0, np.inf)) or stepper.most_steps
        while some(active):
            length, before = self._chunk_length(stepper, done), run.at
            limit = active * (length if attempt.last else min(length, most - done))
            if ceiling is not None:
                limit = np.minimum(limit, (ceiling - run.taken)[own])
            run.advance = advance = stepper.advance(before, limit, bool(run.history))
            run.at = at = self._checked(part.measure(advance.x))
            if advance.adrift is not None:
                at.hold_back(advance.adrift & (at.gap > 0))
            run.taken[own] += advance.steps
            steps = greatest(advance.steps)
            done, run.engine = done + steps, stepper.engine or run.engine
            self._record(before, advance)
            if not every(at.solved):
                if monitor is None:
                    best = self._best = Best(part, first, self._accepted[own], stepper.may_run_away)
                    monitor = Monitor(
                        part, attempt, stepper, self._check, opening, best, run.options
                    )
                monitor.note(at, advance)
            if some(active := self._settle(active, ceiling)):
                assert monitor is not None
                leaving, verdicts = monitor.judge(at, advance, active, self._stagnations)
                if attempt.steps and done >= most:
                    most = attempt.steps(situation, done, monitor.steps_needed(at, active, done))
                if not expired():  # Work that the clock cut short proves nothing.
                    run.codes[own] = np.where(verdicts, verdicts, run.codes[own])
                leaving |= active & (done >= most and not attempt.last)
                self._return_to(best.x, leaving & ~monitor.is_at_best)
                active &= ~leaving
            self._count(stepper, steps)
            yield True
            if every(at.solved) and every(run.codes):
                return
            if expired():
                run.stop(Status.TIMEOUT)
            elif monitor and self._needs_double(active, monitor):
                run.stop(Status.PRECISION)
            active &= run.codes[own] == RUNNING
        if monitor:
            self._leave(best, ~monitor.is_at_best)
        elif first.acceptable is not None:
            self._accepted[own] |= first.acceptable
        self._count(stepper, 0)
        self._best = self._way_back = None

    def _fall_back(self) -> None:
        """End an attempt that a lack of time or memory has cut short on its best x."""
        if best := self._best:
            self._best, self._check, self._accepted[self._own] = None, by_residual, best.accepted
            self._return_to(best.x, self.run.codes[self._own] != CONVERGED)
            self._stand_aside()

    def _leave(self, best: Best, is_worse: Host) -> None:
        """A method that the user has fixed ends on its last x, unless that has run away."""
        run, codes = self.run, self.run.codes[self._own]
        self._accepted[self._own], is_cut_off = best.accepted, _IS_CUT_OFF[codes]
        if run.system.method or self.options.sweeps is not None:
            is_cut_off &= best.runaway(run.at.x) > 1
        self._return_to(best.x, is_worse & (is_cut_off | (best.accepted & (codes != CONVERGED))))
        self._stand_aside()

    def _stand_aside(self) -> None:
        run, own = self.run, self._own
        undone = (run.codes[own] == RUNNING) & ~self._accepted[own]
        if self._way_back is not None and some(undone):
            self._set_aside += (run.x,)
            self._return_to(self._way_back, undone)

    def _weigh_what_was_set_aside(self) -> None:
        run, unsolved = self.run, ~np.isin(self.run.codes, (CONVERGED, CODES[Status.CALLBACK]))
        if self._set_aside and some(unsolved):
            self.part, self._own, self._check = run.problem, slice(None), by_residual
            run.turn_to(self.part.systems, self.part.measure(run.x))
            best = Best(self.part, replace(run.at, gap=0 * run.at.gap), ~unsolved)
            kept = [best.offer(self.part.measure(x)) for x in self._set_aside]
            self._return_to(best.x, taken := unsolved & np.any(kept, axis=0))
            run.is_aside |= some(taken)

    def _needs_double(self, active: Host, monitor: Monitor) -> bool:
        """Whether further steps in single precision would be wasted, and double can be had."""
        if not ((in_double := self.run.system.in_double) and some(active)):
            return False
        is_stuck = isinstance(self.part, Penalised) and monitor.slow_windows >= _SLOW_WINDOWS
        in_doubt = is_stuck or some(active & self.part.in_doubt(self.run.at))
        return in_doubt and in_double() is not None

    def _checked(self, at: Measurement) -> Measurement:
        at = self._check(at)
        self._note_ranks(at.ranks)
        return at

    def _note_ranks(self, ranks: Host | None) -> None:
        if ranks is not None and not (self.run.ranks and self.run.ranks[-1][1] is ranks):
            self.run.ranks.append((self.part.systems, ranks))

    def _settle(self, active: Host, ceiling: Host | int | None = None) -> Host:
        """End the systems that are solved, at rounding level or out of steps; give the others."""
        run, at, part, own = self.run, self.run.at, self.part, self._own
        run.norm[own] = at.norm
        if every(at.solved) and every(active) and not some(part.unreachable):
            run.codes[own] = CONVERGED
            return ~active
        ceiling = self.options.maxiter if ceiling is None else ceiling
        out_of_steps = ceiling is not None and (run.taken >= ceiling)[own]
        # Only a run without a tolerance needs a floor; any other, however small, is tried for.
        rounded = at.gap <= (0.0 if part.rtol or part.atol else self.backend.eps * part.scale)
        codes = np.where(rounded, CODES[Status.PRECISION], CODES[Status.MAXITER] * out_of_steps)
        if self._swept is not None:
            codes = np.where((run.taken >= self._swept)[own], CODES[Status.SWEEPS], codes)
        if some(at.solved):
            ended = np.where(part.converged(at), CONVERGED, CODES[part.unsolvable])
            codes = np.where(at.solved, ended, codes)
        run.codes[own] = np.where(active, codes, run.codes[own])
        return active & (codes == RUNNING)

    def _return_to(self, x: Array, systems: Host) -> None:
        """The one way back to an earlier x."""
        if some(systems):
            run = self.run
            run.at = self._checked(self.part.measure(self.backend.where(systems, x, run.at.x)))
            run.norm[self._own] = run.at.norm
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
