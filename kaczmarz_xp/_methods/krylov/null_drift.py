"""Keeping the x of MINRES out of the null space of A.

Its move is q(A)r for a polynomial q. So a part of r in the null space, which no step can lessen,
enters x times q(0). That part is at most the residual that is left, which bounds the drift.
"""

import numpy as np

from ..._arrays import Array, Host, some
from ..._problems.base import Measurement, Problem

_SHORT = 24
"""A chunk of this fraction of the steps so far lowers the residual about twofold."""


class NullDrift:
    """An x counts once its drift is at most √rtol·‖x‖. Further steps lower the bound, unless b is
    partly out of reach. But q(0) grows with every chunk, so taking back a multiple of a late one
    cancels it, and costs little residual.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._backend = problem, problem.matrix.backend
        self._share = np.sqrt(np.maximum(problem.tolerance / problem.scale, self._backend.eps))
        self._at_zero = self._excess = np.zeros(len(problem.scale))
        self.holds = self.off_row_space = self._excess > 0
        """The systems that go on for their drift alone, and those whose drift may be too large."""

    def plan(self, at: Measurement, limit: Host, taken: int) -> tuple[Host, Host]:
        """The limit on the next chunk, and the fall of the residual that would end each hold."""
        self.holds = self.off_row_space & (at.misfit <= self._problem.tolerance) & (limit > 0)
        return np.minimum(limit, 1 + taken // _SHORT), 0.9 / self._excess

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
        return x
