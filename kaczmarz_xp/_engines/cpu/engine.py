"""Which kernel serves which request on NumPy and SciPy input."""

from typing import Any

from ..._arrays import Host, Shared
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.steps import RowStepper
from ..._problems.box import Box
from ..._settings import Rule
from ..portable import Engine
from .active_set import KernelActiveSet
from .cholesky import CholeskyInverse
from .coordinates import KernelCoordinateDescent
from .matrices.dense import KernelDense
from .matrices.sparse import KernelSparse
from .matrices.stack import dense_for_kernels
from .minres import KernelMinres
from .proximal import KernelProximalGradient
from .recurrences import KernelAveraged, KernelCgls
from .rows.depth import deep_stepper
from .rows.gram import gram_stepper
from .rows.greedy_sweeps import GreedySweeps
from .rows.kernel_rows import KernelRows, has_kernel_rows
from .rows.shared_sweeps import KernelSart
from .rows.sweeps import KernelSweeps
from .square import KernelSquareStack


class CpuEngine(Engine):
    name = "numba"
    dense = staticmethod(dense_for_kernels)
    gram_inverse = CholeskyInverse
    active_set = KernelActiveSet
    averaged = KernelAveraged
    cgls = KernelCgls
    minres = KernelMinres
    sart = KernelSart
    square_stack = KernelSquareStack
    real_set_minimiser = KernelCoordinateDescent
    proximal = KernelProximalGradient
    has_host_kernels = True
    needs_workspace = False

    def sparse(self, backend: Backend, csr: Any, row_norms: Shared = None) -> Matrix:
        return KernelSparse(backend, csr, row_norms)

    def damped(self, matrix: Matrix, damp: float) -> Matrix:
        """A sparse one is formed if it fits with its adjoint, for steps through its columns."""
        size = 2 * (matrix.entries + matrix.shape[0]) * (matrix.backend.itemsize + 4)
        if not isinstance(matrix, KernelSparse) or size > self.budget:
            return super().damped(matrix, damp)
        import scipy.sparse

        identity = scipy.sparse.eye_array(matrix.shape[0], dtype=matrix.backend.dtype, format="csr")
        return KernelSparse(
            matrix.backend, scipy.sparse.hstack([matrix.csr, damp * identity], "csr")
        )

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> RowStepper:
        constrained = box is not None or one_sided
        has_rows = has_kernel_rows(matrix)
        if not rule.greedy and has_rows and (constrained or not record):
            sweeps = KernelSweeps(matrix, rule, keys, box, one_sided)
            sweeps.budget = self.budget
            return sweeps
        if not constrained or (box is None and isinstance(matrix, KernelDense)):
            stepper = gram_stepper(matrix, rule, keys, self.budget)
            stepper.one_sided = one_sided
            return stepper
        if not has_rows:
            self.decline("the rows of one matrix in memory")
        elif (size := KernelRows(matrix).columns_bytes) <= self.budget:
            return GreedySweeps(matrix, rule, keys, box, one_sided)
        else:
            self.decline(f"a transposed copy of {size} bytes, which {self.over_budget}")
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)

    def deep_stepper(self, matrix: Matrix, rule: Rule, keys: Host, held: HeldRows) -> RowStepper:
        return deep_stepper(matrix, rule, keys, held, self.budget)
