"""A plan is a table of attempts. The next to run is the first that is left and applies."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._arrays import cached_property
from ..._deadline import NoTimeError, expired
from ..._factors import costs
from ..._factors.contract import Quote
from ..._methods.stepper import Stepper
from ..._problems.base import Problem
from ..gate import System


class Situation:
    """The systems that are still running, and what has been tried on them. It never changes."""

    def __init__(
        self,
        system: System,
        problem: Problem,
        tried: tuple["Attempt", ...] = (),
        stages: tuple[str, ...] = (),
    ) -> None:
        self.system, self.problem, self.tried, self.stages = system, problem, tried, stages
        self.matrix, self.engine, self.systems = problem.matrix, system.engine, len(problem.systems)
        self.options, self.budget = system.options, system.engine.budget

    def after(self, attempt: "Attempt", problem: Problem, stage: str) -> "Situation":
        return Situation(self.system, problem, (*self.tried, attempt), (*self.stages, stage))

    @cached_property
    def step_seconds(self) -> float:
        return costs.step_seconds(self.matrix, self.systems)

    @cached_property
    def factor_cost(self) -> float:
        """Of a dense factor of all of A, in steps of an iteration; infinite over budget."""
        return costs.factor_cost(self.matrix, self.budget, self.systems, bool(self.problem.box))


@dataclass(frozen=True, eq=False, slots=True)
class Attempt:
    """Unless it is the last, a slow or overdue system moves on from it."""

    start: Callable[[Situation], Stepper | None]
    """Gives None where its factor turns out to be of no use."""
    when: Callable[[Situation], object] = bool
    steps: Callable[[Situation, int, float], int] | None = None
    """The most that it may take, or 0 for the stepper's own limit. It is asked at first, and again
    whenever they are reached, with those taken and those still needed at the current rate."""
    progress: float = 0.5
    """The factor by which the gap must fall within the stepper's patience."""
    times: int = 1
    quote: Callable[[Situation], Quote | None] | None = None
    """For the factor that it would make on the host."""
    afresh: bool = False
    """Whether it begins again from x₀."""
    aside: bool = False
    """Whether it may leave the row space of A, so that later attempts do not go on from its x."""
    last: bool = False
    """Whether it restarts until the run has ended, unless it finds no time for its set-up."""


Plan = tuple[Attempt, ...]


def next_attempt(plan: Plan, situation: Situation) -> Attempt | None:
    """None once the time has run out."""
    for attempt in () if (tried := situation.tried) and expired() else plan:
        try:
            if tried.count(attempt) < attempt.times and attempt.when(situation):
                return attempt
        except NoTimeError:
            if expired():
                break
    return None
