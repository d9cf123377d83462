"""What the driver asks of a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._backend import Array, Host
from .._matrices.base import Matrix
from .._methods.projected import Objective, ProjectedDescent
from .._methods.stepper import Box, Measurement
from .._result import Status


class Diagnosis(NamedTuple):
    """Why progress is slow, per system."""

    unsolvable: Host
    reachable: Host
    """A gap that some x is known to achieve."""


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    matrix: Matrix
    b: Any
    """b without its entries at zero rows of A."""
    unreachable: Host
    """The norm of what those entries add to the residual."""
    scale: Host
    """‖b‖, or the initial residual where b = 0."""
    rtol: float
    atol: float
    box: Box | None = None
    early_stop: bool = False
    """Whether the tolerance is a noise level, which must be met but not overshot."""
    balance: Host = None
    """Where heavy rows fill ‖b‖: that over its norm with them cut down. See `balanced`."""

    unsolvable: ClassVar[Status] = Status.INCONSISTENT

    @abstractmethod
    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        """Measure x afresh. `is_zero` spares a pass over A."""

    @abstractmethod
    def objective(self) -> Objective:
        """The piecewise least-squares problem whose minimisers solve this one."""

    @property
    def tolerance(self) -> Host:
        return np.maximum(self.rtol * self.scale, self.atol)

    def select(self, systems: Host) -> Self:
        backend = self.matrix.backend
        return replace(
            self,
            matrix=self.matrix.select(systems),
            b=self.matrix.select_vectors(self.b, systems),
            unreachable=self.unreachable[systems],
            scale=self.scale[systems],
            balance=None if self.balance is None else self.balance[systems],
            box=self.box and Box(*(backend.select(side, systems) for side in self.box)),
        )

    def converged(self, at: Measurement) -> Host:
        """Of the solved systems, those that a zero row does not make unsolvable."""
        return at.norm <= self.tolerance

    def balanced(self, residual: Any, norm: Host) -> Host:
        """The norm of a residual, raised to what the light rows have of it relative to their b."""
        if self.balance is None:
            return norm
        light = np.where(self.balance > 1, self.balance * self.matrix.capped_norms(residual), 0)
        return np.where(norm <= self.atol, norm, np.maximum(norm, light))

    def rounding_level(self, x: Array) -> Host:
        """A generous bound on the gap that rounding alone can leave."""
        matrix, backend = self.matrix, self.matrix.backend
        terms = matrix.shape[1] ** 0.5 * backend.norms(x * matrix.column_norms)
        return 4 * backend.eps * (terms + self.scale)

    def measurement(self, x: Array, residual: Any, misfit: Host) -> Measurement:
        """The reading for a problem that is solved when the residual norm meets the tolerance."""
        goal, norm, gap = self.tolerance, misfit, self.balanced(residual, misfit)
        if self.unreachable.any():
            left = goal * np.sqrt(1 - (self.unreachable / goal) ** 2) * (1 - 1e-12)
            goal = np.where(self.unreachable < goal, left, goal)
            norm = np.hypot(misfit, self.unreachable)
        at = Measurement(x, residual, norm, gap, goal, gap <= goal, misfit)
        if self.balance is not None:
            # Noise within the tolerance may keep light rows from it, but not from half its digits.
            at.acceptable = (norm <= self.tolerance) & (gap <= self.rtol**0.5 * self.scale)
        return at

    def diagnose(self, x: Array, asked: Host, passes: int, invert: Any = None) -> Diagnosis:
        """Descend on the objective from x: a minimiser that is no solution proves there is none."""
        descent = ProjectedDescent(self.matrix, self.objective(), invert=invert)
        at = self.measure(x)
        flat = np.zeros_like(asked)
        for _ in range(8 + passes // 16):
            searching = asked & ~flat & ~at.solved
            if not searching.any():
                break
            advance = descent.advance(at, searching.astype(np.int64), False)
            at, asked = self.measure(advance.x), asked & ~advance.exhausted
            noise = self.rounding_level(at.x) / at.gap
            level = np.maximum(self.matrix.backend.eps**0.6, np.minimum(noise / 64, 1e-5))
            flat |= searching & (descent.slope(at) <= level)
        return Diagnosis(flat & ~at.solved, at.gap)
