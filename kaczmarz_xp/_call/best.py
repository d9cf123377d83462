"""The best x that each system has had."""

import numpy as np

from .._arrays import Array, Host, cached_property, every, some
from .._problems.base import Measurement, Problem

_RUNAWAY = 30
_CONDITION = 100
"""No x of a consistent system counts as run away if its singular values reach 2/this of their
root mean square."""


class Best:
    """An acceptable x beats any other. Then the problem's merit decides, and in a tie the gap.

    Args:
        accepted: The systems for which the first x is known to be acceptable.
        may_run_away: Whether noise in b can carry x far along small singular values.
    """

    def __init__(
        self, problem: Problem, first: Measurement, accepted: Host, may_run_away: bool = False
    ) -> None:
        self._problem, self._first, self._may_run_away = problem, first, may_run_away
        self.x, self.gap, self._misfit, self.norm = first.x, first.gap, first.misfit, first.norm
        self.accepted = accepted if first.acceptable is None else accepted | first.acceptable

    @cached_property
    def _merit(self) -> Host:
        return self._problem.merit(self._first)[0]

    def runaway(self, x: Array) -> Host:
        """Above 1 where x is farther from the best than the way there and its residual explain."""
        matrix, first, norms = self._problem.matrix, self._first, self._problem.matrix.backend.norms
        if not self._may_run_away:
            return np.zeros(1)
        way = np.fmax(norms(self.x - first.x), first.misfit / matrix.frobenius)
        ahead = self._misfit * min(matrix.shape) ** 0.5 / matrix.frobenius
        far = np.fmax(_RUNAWAY * way, _CONDITION * ahead)
        return np.nan_to_num(norms(x - self.x) / far, nan=np.inf)

    def offer(self, at: Measurement) -> Host:
        """Keep this x where it is no worse, and say where. One that has run away must gain much."""
        merit, rounding = self._problem.merit(at)
        counted = (
            merit * np.sqrt(np.maximum(self.runaway(at.x), 1)) if self._may_run_away else merit
        )
        excess = counted - self._merit
        is_kept = (excess < -rounding) | ((excess <= rounding) & (at.gap <= self.gap))
        if at.acceptable is not None or some(self.accepted):
            acceptable = False if at.acceptable is None else at.acceptable
            is_kept = np.where(acceptable == self.accepted, is_kept, acceptable)
            self.accepted = self.accepted | acceptable
        self.x = self._problem.matrix.backend.where(is_kept, at.x, self.x)
        new = merit, at.gap, at.misfit, at.norm
        old = self._merit, self.gap, self._misfit, self.norm
        kept = new if every(is_kept) else np.where(is_kept, new, old)
        self._merit, self.gap, self._misfit, self.norm = kept
        return is_kept
