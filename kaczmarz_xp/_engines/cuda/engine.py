"""Which kernel serves which request on CuPy input."""

from typing import Any

from ..._arrays import Array, Host
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.sparse import check_indices, without_duplicates
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.steps import RowStepper
from ..._problems.box import Box
from ..._settings import Rule
from ..portable import Engine
from .depth import CudaDeepStepper
from .greedy import CudaColumnStepper, CudaGramStepper, CudaGreedySweeps
from .matrices import CudaDense, CudaOperator, CudaSparse
from .recurrences import CudaAveraged
from .sweeps import CudaSart, CudaSweeps

_SPARSE_TABLE_ROWS = 4096
"""Beyond this a sparse matrix steps through its columns, since a table costs m products."""


class CudaEngine(Engine):
    name = "cuda"
    averaged = CudaAveraged
    sart = CudaSart

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return CudaDense(backend, array)

    def sparse(self, backend: Backend, csr: Any) -> Matrix:
        check_indices(csr)
        return CudaSparse(backend, without_duplicates(csr), lambda: self.budget)

    def operator(self, backend: Backend, operator: Any) -> Matrix:
        return CudaOperator(backend, operator)

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> RowStepper:
        m, constrained = matrix.shape[0], box is not None or one_sided
        table_bytes = matrix.stack * m * m * matrix.backend.itemsize
        has_table, needed = table_bytes <= self.budget and not constrained, "a Gram matrix"
        has_rows = isinstance(matrix, CudaDense | CudaSparse)
        if not rule.greedy and has_rows and not (record and has_table):
            return CudaSweeps(matrix, rule, keys, box, one_sided)
        if rule.greedy and isinstance(matrix, CudaSparse):
            if matrix.columns_bytes > self.budget:
                needed, table_bytes = "a transposed copy", matrix.columns_bytes
            elif constrained:
                return CudaGreedySweeps(matrix, rule, keys, box, one_sided)
            elif not has_table or m > _SPARSE_TABLE_ROWS:
                return CudaColumnStepper(matrix, rule, keys, self.budget)
        if has_table:
            return CudaGramStepper(matrix, rule, keys, self.budget)
        self.decline(f"{needed} of {table_bytes} bytes")
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)

    def deep_stepper(self, matrix: Matrix, rule: Rule, keys: Host, held: HeldRows) -> RowStepper:
        if isinstance(matrix, CudaDense | CudaSparse):
            stepper = CudaDeepStepper(matrix, rule, keys, held)
            if self.required or stepper.pays():
                return stepper
        return super().deep_stepper(matrix, rule, keys, held)
