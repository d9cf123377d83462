"""Which kernel serves which request on NumPy and SciPy input."""

from typing import Any

from ..._backend import Array, Backend, Host
from ..._matrices.base import Matrix
from ..._methods.stepper import Box, Stepper
from ..._settings import Rule
from ..portable import Engine
from .active_set import KernelActiveSet
from .cholesky import CholeskyInverse
from .gram import gram_stepper
from .matrices import KernelDense, KernelMatrix, KernelSparse
from .recurrences import KernelAveraged, KernelCgls
from .sweeps import KernelSweeps


class CpuEngine(Engine):
    name = "numba"
    gram_inverse = CholeskyInverse
    active_set = KernelActiveSet
    averaged = KernelAveraged
    cgls = KernelCgls
    has_fast_sweeps = True

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return KernelDense(backend, array)

    def sparse(self, backend: Backend, csr: Any) -> Matrix:
        return KernelSparse(backend, csr)

    def product_engine(self, matrix: Matrix) -> str:
        return self.name if matrix.has_rows and matrix.is_local else "portable"

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> Stepper:
        constrained = box is not None or one_sided
        can_sweep = not rule.greedy and isinstance(matrix, KernelMatrix)
        if can_sweep and (constrained or not record):
            return KernelSweeps(matrix, rule, keys, box, one_sided)
        if callable(rule.sampling):
            self.decline("a sampling function")
        elif constrained:
            self.decline(f"method {rule.method.name!r} with bounds or inequalities")
        else:
            return gram_stepper(matrix, rule, keys, self.budget)
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)
