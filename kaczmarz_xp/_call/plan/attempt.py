"""A plan is a table of attempts. The next to run is the first that is left and applies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._arrays import cached_property
from ..._engines.portable import Engine
from ..._factors import costs
from ..._factors.contract import Factor
from ..._methods.stepper import Stepper
from ..._problems.base import Problem
from ..._runtime.deadline import NoTimeError, expired
from ..gate import System


class Situation:
    """The systems that are still running, and what has been tried on them. It never changes.

    Attributes:
        used: The factors by which those attempts have stepped.
    """

    def __init__(
        self,
        system: System,
        problem: Problem,
        tried: tuple["Attempt", ...] = (),
        used: tuple[Factor, ...] = (),
    ) -> None:
        self.system, self.problem, self.tried, self.used = system, problem, tried, used
        self.matrix = problem.matrix
        self.systems = len(problem.systems)
        self.engine = system.engine
        self.options = system.options
        self.budget = system.engine.budget
        self.kernels = type(self.engine) if system.engine_name == self.engine.name else Engine
        """The engine's class if it has kernels for this call, and otherwise the portable one."""

    def after(self, attempt: "Attempt", problem: Problem, factor: Factor | None) -> "Situation":
        used = (*self.used, factor) if factor else self.used
        return Situation(self.system, problem, (*self.tried, attempt), used)

    def in_steps(self, seconds: float) -> float:
        """The plan counts all costs in steps of an iteration. These seconds are modelled ones."""
        return seconds / self._step_seconds

    @cached_property
    def _step_seconds(self) -> float:
        return costs.step_seconds(self.matrix, self.systems)

    @cached_property
    def factor_cost(self) -> float:
        """Of a dense factor of all of A, in steps of an iteration; infinite over budget."""
        bounded = bool(self.problem.box)
        return costs.factor_cost(self.matrix, self.budget, self.systems, bounded, self.paid)

    @property
    def paid(self) -> float:
        """The part of that cost which earlier calls have spent on iterating."""
        is_counted = self.options.is_repeated and not self.problem.box
        return costs.paid(self.matrix, self.problem.damp) if is_counted else 0.0


class Pace(NamedTuple):
    """The steps that an attempt has taken, and those that it still needs at its present rate."""

    done: int = 0
    needed: float = math.inf


@dataclass(frozen=True, eq=False, slots=True, kw_only=True)
class Attempt:
    """Unless it is the last, a slow or overdue system moves on from it."""

    name: str
    start: Callable[[Situation], Stepper | None]
    """Gives None where its factor turns out to be of no use."""
    when: Callable[[Situation], object] = bool
    limit: Callable[[Situation, Pace], int] | None = None
    """The most steps that it may take, or 0 for the stepper's own limit. It is asked at first, and
    again whenever they are reached."""
    progress: float = 0.5
    """The factor by which the gap must fall within the stepper's patience."""
    times: int = 1
    takes_host_factor: bool = False
    leaves_row_space: bool = False
    """Whether it may leave that of A, so that later attempts do not go on from its x."""
    last: bool = False
    """Whether it restarts until the run has ended, unless it finds no time for its set-up."""


Plan = tuple[Attempt, ...]


def next_attempt(plan: Plan, situation: Situation) -> Attempt | None:
    """None once the time has run out."""
    if situation.tried and expired():
        return None
    for attempt in plan:
        try:
            if situation.tried.count(attempt) < attempt.times and attempt.when(situation):
                return attempt
        except NoTimeError:
            if expired():
                break
    return None
