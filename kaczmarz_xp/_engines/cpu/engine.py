"""Which kernel serves which request on NumPy and SciPy input."""

from typing import Any

from ..._arrays import Host, Shared
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._methods.stepper import Stepper
from ..._problems.box import Box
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

    def dense(self, backend: Backend, array: Shared) -> Matrix:
        return KernelDense(backend, array)

    def sparse(self, backend: Backend, csr: Any) -> Matrix:
        return KernelSparse(backend, csr)

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> Stepper:
        can_sweep = not rule.greedy and isinstance(matrix, KernelMatrix)
        if can_sweep and (box is not None or one_sided or not record):
            return KernelSweeps(matrix, rule, keys, box, one_sided)
        return gram_stepper(matrix, rule, keys, self.budget)
