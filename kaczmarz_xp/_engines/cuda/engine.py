"""Which kernel serves which request on CuPy input."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._arrays import Array, Host
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.operator import Operator
from ..._matrices.sparse import check_indices, without_duplicates
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.steps import RowStepper
from ..._problems.box import Box
from ..._result import warn_caller
from ..._settings import Rule
from ..portable import Engine, KernelError
from ..stored_rows import StoredRows
from .cholesky import CudaCholesky
from .columns import CudaColumnStepper, CudaGreedySweeps
from .depth import CudaDeepStepper
from .greedy import CudaGramStepper, CudaHeldCosines
from .matrices import CudaDense, CudaSparse
from .norms import SummarisedByKernel
from .proximal import CudaProximalGradient
from .recurrences import CudaAveraged, CudaMinres, descent_steps
from .search import CudaProjectedDescent
from .stack import CudaStack, dense_for_kernels
from .sweeps import CudaSart, CudaSweeps

T = TypeVar("T")

_SPARSE_TABLE_ROWS = 4096
"""Beyond this a sparse matrix steps through its columns, since a table costs m products."""

failed_devices: set[int] = set()
"""Those on which a kernel did not compile or launch."""


class CudaEngine(Engine):
    name = "cuda"
    gram_inverse = CudaCholesky
    averaged = CudaAveraged
    minres = CudaMinres
    sart = CudaSart
    projected = CudaProjectedDescent
    proximal = CudaProximalGradient

    def usable_on(self, backend: Backend) -> Engine:
        has_failed = backend.device.id in failed_devices and not self.required
        return Engine(self.budget, False) if has_failed else self

    def after(self, error: Exception, matrix: Matrix) -> Engine | None:
        if self.required or not isinstance(error, KernelError):
            return super().after(error, matrix)
        return self._give_up_on(matrix.backend, error)

    def _give_up_on(self, backend: Backend, error: KernelError) -> Engine:
        if (device := backend.device.id) not in failed_devices:
            warn_caller(
                f"{error!s:.400}, so the portable engine serves this device from now on, more "
                f"slowly. Please report the output of: kaczmarz-xp selftest --device cuda:{device}"
            )
            failed_devices.add(device)
        return self.usable_on(backend)

    def _attempt(self, backend: Backend, work: Callable[[], T]) -> T | None:
        if self.usable_on(backend) is not self:
            return None
        try:
            return work()
        except KernelError as error:
            if self.required:
                raise
            self._give_up_on(backend, error)
            return None

    def _descend(self, descent: ConjugateGradients, *limits: Any) -> Host | None:
        return descent_steps(descent, *limits) if self.usable_on(descent.backend) is self else None

    def _with_kernel(self, matrix: Matrix) -> Matrix:
        matrix.descent_kernel = self._descend
        if isinstance(matrix, SummarisedByKernel):
            matrix.attempt = partial(self._attempt, matrix.backend)
        return matrix

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return self._with_kernel(dense_for_kernels(backend, array))

    def sparse(self, backend: Backend, csr: Any, row_norms: Array | None = None) -> Matrix:
        check_indices(csr)
        return self._with_kernel(CudaSparse(backend, without_duplicates(csr)))

    def operator(self, backend: Backend, operator: Any) -> Matrix:
        return self._with_kernel(Operator(backend, operator))

    def share_out(self, matrix: Matrix, budget: int) -> None:
        super().share_out(matrix, budget)
        if isinstance(matrix, CudaSparse) and matrix.keeps_adjoint:
            self.budget -= matrix.columns_bytes

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> RowStepper:
        m, constrained = matrix.shape[0], box is not None or one_sided
        table_bytes = matrix.stack * m * m * matrix.backend.itemsize
        has_table, needed = table_bytes <= self.budget and not constrained, "a Gram matrix"
        has_rows = isinstance(StoredRows.of(matrix).stored, CudaDense | CudaSparse)
        if not rule.greedy and has_rows and not (record and has_table):
            return CudaSweeps(matrix, rule, keys, box, one_sided)
        if constrained and isinstance(matrix, CudaDense):
            return CudaGreedySweeps(matrix, rule, keys, box, one_sided)
        if rule.greedy and isinstance(matrix, CudaStack):
            return CudaColumnStepper(matrix, rule, keys, self.budget)
        if rule.greedy and isinstance(matrix, CudaSparse):
            if not matrix.keeps_adjoint:
                needed, table_bytes = "a transposed copy", 2 * matrix.columns_bytes
            elif constrained:
                return CudaGreedySweeps(matrix, rule, keys, box, one_sided)
            elif not has_table or m > _SPARSE_TABLE_ROWS:
                return CudaColumnStepper(matrix, rule, keys, self.budget)
        if has_table:
            return CudaGramStepper(matrix, rule, keys, self.budget)
        if rule.greedy and not constrained and matrix.stack == 1:
            return CudaHeldCosines(matrix, rule, keys, self.budget)
        if rule.greedy and isinstance(matrix, CudaDense):
            return CudaColumnStepper(matrix, rule, keys, self.budget)
        self.decline(f"{needed} of {table_bytes} bytes, which {self.over_budget}")
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)

    def deep_stepper(self, matrix: Matrix, rule: Rule, keys: Host, held: HeldRows) -> RowStepper:
        if isinstance(matrix, CudaDense | CudaSparse):
            stepper = CudaDeepStepper(matrix, rule, keys, held)
            if self.required or stepper.pays():
                return stepper
        return super().deep_stepper(matrix, rule, keys, held)
