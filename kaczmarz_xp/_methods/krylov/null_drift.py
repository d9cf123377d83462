"""Keeping the x of MINRES out of the null space of A.

Its move is q(A)r for a polynomial q. So a part of r in the null space, which no step can lessen,
enters x times q(0). That part is at most the residual that is left, which bounds the drift.
"""

import math

import numpy as np

from ..._arrays import Array, Host, some
from ..._problems.base import Measurement, Problem

_SHORT = 24
"""A chunk of this fraction of the steps so far lowers the residual about twofold."""


class NullDrift:
    """An x counts once its drift is at most √rtol·‖x‖. Further steps lower the bound, unless b is
    partly out of reach. But q(0) grows with every chunk, so taking back a multiple of a late one
    cancels it, and costs little residual.

    Args:
        is_watched: Whether the run may be stopped, so that `without_drift` should lose little.
    """

    def __init__(self, problem: Problem, is_watched: bool) -> None:
        self._is_watched = is_watched
        self._x: Array | None = None
        self._blend: Array | float = 0.0
        """The sum of the chunks' moves, each times its gain in q(0) over that in ‖r‖²."""
        self._blend_at_zero = np.zeros(len(problem.scale))
        self._problem, self._backend = problem, problem.matrix.backend
        self._share = np.sqrt(np.maximum(problem.tolerance / problem.scale, self._backend.eps))
        self._at_zero, self._excess = np.zeros(len(problem.scale)), np.ones(len(problem.scale))
        self.holds = self.off_row_space = self._excess > 1
        """The systems that go on for their drift alone, and those whose drift may be too large."""

    def plan(self, at: Measurement, limit: Host, taken: int) -> tuple[Host, Host]:
        """The limit on the next chunk, and the fall of the residual that would end each hold."""
        self.holds = self.off_row_space & (at.misfit <= self._problem.tolerance) & (limit > 0)
        return np.minimum(limit, 1 + taken // _SHORT), 0.9 / self._excess

    def longest_chunk(self, taken: int) -> float:
        return 2 + taken // 3 if self._is_watched and some(self._excess >= 1) else math.inf

    def add_to_blend(self, move: Array, at_zero: Host, rest_before: Host, rest: Host) -> None:
        """The images of the moves are orthogonal, so this blend costs the least residual."""
        size = self._problem.scale / self._problem.matrix.frobenius
        gain = np.maximum(1 - (rest / rest_before) ** 2, self._backend.eps)
        weight = np.nan_to_num(at_zero / (gain * (rest_before / size) ** 2), posinf=0, neginf=0)
        total = self._blend_at_zero + weight * at_zero
        # It is kept at q(0) = 1, where it stays in range.
        old, new = (np.where(total > 0, part / total, 0) for part in (self._blend_at_zero, weight))
        self._blend = self._backend.column(old) * self._blend + self._backend.column(new) * move
        self._blend_at_zero = total

    def without_drift(self) -> Array | None:
        """The last x with q(0) cancelled, where its drift may be too large."""
        if self._x is None or not some(self.off_row_space):
            return None
        return self._x - self._backend.column(self._at_zero * self.off_row_space) * self._blend

    def cancel(self, x: Array, move: Array, at_zero: Host, rest: Host, moved: Host) -> Array:
        """x, or a solution without drift. `move` has led to x, and added `at_zero` to q(0).

        `rest` is the norm of the residual, in such units that q(0) times it is a change of x.
        """
        backend, self._at_zero = self._backend, self._at_zero + at_zero
        self._excess = abs(self._at_zero) * rest / (self._share * backend.norms(x))
        self.off_row_space = np.where(moved, self._excess > 1, self.off_row_space)
        if some(tried := self.off_row_space & self.holds & (at_zero != 0)):
            times = np.where(tried, self._at_zero / at_zero, 0)
            cancelled = x - backend.column(times) * move
            solved = tried & self._problem.measure(cancelled).solved
            x, self.off_row_space = (
                backend.where(solved, cancelled, x),
                self.off_row_space & ~solved,
            )
        self._x = x
        return x
