"""What the driver asks of a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._backend import Array, Host
from .._matrices.base import Matrix
from .._methods.faces import Faces, Objective
from .._methods.stepper import Box, Reading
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

    unsolvable: ClassVar[Status] = Status.INCONSISTENT

    @abstractmethod
    def read(self, x: Array, is_zero: bool = False) -> Reading:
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
            box=self.box and Box(*(backend.select(side, systems) for side in self.box)),
        )

    def converged(self, at: Reading) -> Host:
        """Of the solved systems, those that a zero row does not make unsolvable."""
        return at.norm <= self.tolerance

    def rounding_level(self, x: Array) -> Host:
        """A generous bound on the gap that rounding alone can leave."""
        backend = self.matrix.backend
        return 4 * backend.eps * (self.matrix.frobenius * backend.norms(x) + self.scale)

    def reading(self, x: Array, residual: Any, gap: Host) -> Reading:
        """The reading for a problem that is solved when the residual norm meets the tolerance."""
        goal = self.tolerance
        if not self.unreachable.any():
            return Reading(x, residual, gap, gap, goal, gap <= goal)
        left = goal * np.sqrt(1 - (self.unreachable / goal) ** 2) * (1 - 1e-12)
        goal = np.where(self.unreachable < goal, left, goal)
        return Reading(x, residual, np.hypot(gap, self.unreachable), gap, goal, gap <= goal)

    def diagnose(self, x: Array, asked: Host, passes: int) -> Diagnosis:
        """Descend on the objective from x: a minimiser that is no solution proves there is none."""
        faces = Faces(self.matrix, self.objective())
        at = self.read(x)
        flat = np.zeros_like(asked)
        for _ in range(8 + passes // 16):
            searching = asked & ~flat & ~at.solved
            if not searching.any():
                break
            at = self.read(faces.advance(at, searching.astype(np.int64), False).x)
            noise = self.rounding_level(at.x) / at.gap
            level = np.maximum(self.matrix.backend.eps**0.6, np.minimum(noise / 64, 1e-5))
            flat |= searching & (faces.slope(at) <= level)
        return Diagnosis(flat & ~at.solved, at.gap)
