"""What is known of a batch of systems, while the loop, a search or a second attempt works on it."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._arrays import Array, Host, some
from .._methods.stepper import Advance, Stepper
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._result import StageReport, Status
from .._runtime.deadline import CutShortError, NoWorkersError, ending_at, seconds_left
from .._runtime.memory import limited_to
from .._settings import Block
from .gate import System

RUNNING = 0
CODES = {status: code for code, status in enumerate(Status, 1)}
CONVERGED = CODES[Status.CONVERGED]


class Run:
    weights: Host | None = None
    """The weight chosen for each system, where the call left one open."""
    values: Host | None = None
    """The objective of each system, where other runs than this one have found it."""
    advance: Advance | None = None
    stepper: Stepper | None = None
    """The one under way."""
    clock = 0.0
    """When the time of the current stage was last counted."""

    def __init__(self, system: System, problem: Problem, start: Measurement) -> None:
        self.system, self.options, self.problem = system, system.options, problem
        self.backend, self.norm = problem.matrix.backend, start.norm.copy()
        self.codes = np.zeros(len(problem.systems), np.int64)
        self.taken = self.codes.copy()
        self.ranks: list[tuple[Host, Host]] = []
        """Systems, and the ranks that a factorization found for them."""
        self.history = [[norm] for norm in start.norm.tolist()] if self.options.history else []
        self.method, self.engine = (system.method or Block).name, system.engine_name
        self.stages: list[StageReport] = []
        self.systems, self.at, self._others = problem.systems, start, start.x
        """Those that are being worked on, their latest measurement, and the x of the others."""
        self._chunks: Iterator[bool] = iter(())

    @property
    def x(self) -> Array:
        if len(self.systems) == len(self.codes):
            return self.at.x
        return self.backend.merge(self._others, self.systems, self.at.x)

    def safe_x(self) -> Array | None:
        """What to hand out in the place of x, if a later run could not go on from that."""
        x = self.stepper.safe_x() if self.stepper else None
        if x is None or len(self.systems) == len(self.codes):
            return x
        return self.backend.merge(self._others, self.systems, x)

    def turn_to(self, systems: Host, at: Measurement) -> None:
        self._others, self.systems, self.at = self.x, systems, at

    def objective(self, x: Array) -> Host | None:
        """At the run's own x."""
        if self.values is None and isinstance(self.problem, LeastSquares):
            return self.problem.value(x, self.norm)
        return self.values

    def add_to_stage(self, name: str, steps: int, seconds: float) -> None:
        if self.stages and self.stages[-1].name == name:
            _, before, spent = self.stages.pop()
            steps, seconds = before + steps, spent + seconds
        self.stages.append(StageReport(name, steps, seconds))

    def extend(self, sequel: Callable[["Run"], Iterator[bool]]) -> "Run":
        """Go on with these chunks once the earlier ones are done."""
        self._chunks = itertools.chain(self._chunks, sequel(self))
        return self

    def follow(self, other: "Run", systems: Host, suffix: str = "") -> Iterator[bool]:
        """Let another run work on these systems, as if its steps were this one's."""
        taken, going, cast = self.taken[systems], True, self.backend.cast
        while going:
            if is_stopped := some(self.codes[systems]):
                other.stop(Status.CALLBACK)
            going = other.take_chunk(to_the_end=is_stopped)
            if len(other.systems) < len(systems):
                self.turn_to(systems, replace(other.at, x=cast(other.x)))
            self.turn_to(systems[other.systems], replace(other.at, x=cast(other.at.x)))
            self.stepper = other.stepper
            self.taken[systems], self.norm[systems] = taken + other.taken, other.norm
            self.method, self.engine, self.advance = other.method, other.engine, other.advance
            if going:
                yield True
        for name, steps, seconds in other.stages:
            self.add_to_stage(name + suffix, steps, seconds)
        for system, entries in zip(systems, other.history, strict=False):
            self.history[system] += entries[1:]

    def take_chunk(self, to_the_end: bool = False) -> bool:
        """False once the run has ended."""
        # A call from within a user's operator must not inherit the outer run's deadline.
        untimed = self.options.deadline == seconds_left() == math.inf
        with self.backend.scope(), nullcontext() if untimed else ending_at(self.options.deadline):
            return self.go_on(to_the_end)

    def go_on(self, to_the_end: bool) -> bool:
        """The same, where the scope and the deadline are in force already."""
        self.clock = time.perf_counter()
        engine = self.system.engine
        is_limited = engine.has_given_budget and not engine.needs_workspace
        try:
            with limited_to(engine.budget) if is_limited else nullcontext():
                for _ in self._chunks:
                    if not to_the_end:
                        return True
        except (NoWorkersError, CutShortError):
            if self.problem.may_be_in_doubt:  # The verdicts had yet to be confirmed.
                self.codes[self.codes == CONVERGED] = RUNNING
            self.norm[self.systems] = self.at.norm
            self.stop(Status.TIMEOUT)
        return False

    def stop(self, status: Status) -> None:
        self.codes[self.codes == RUNNING] = CODES[status]
