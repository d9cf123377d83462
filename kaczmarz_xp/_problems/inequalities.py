"""Ax ≤ b."""

from .._backend import Array
from .._methods.faces import Objective
from .._methods.stepper import Reading
from .._result import Status
from .base import Problem


class Inequalities(Problem):
    """The gap is the norm of the violations, ‖max(Ax − b, 0)‖."""

    unsolvable = Status.INFEASIBLE

    def read(self, x: Array, is_zero: bool = False) -> Reading:
        backend = self.matrix.backend
        residual = -self.b if is_zero else self.matrix.matvec(x) - self.b
        # Written so that NaN counts as a violation.
        violations = backend.xp.where(residual <= 0, 0.0, residual)
        return self.reading(x, residual, backend.norms(violations))

    def objective(self) -> Objective:
        return Objective(lambda at: self.matrix.inverse_norms, box=self.box, one_sided=True)
