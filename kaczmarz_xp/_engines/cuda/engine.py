"""Which requests on CuPy input the CUDA kernel serves."""

from ..._backend import Host
from ..._matrices.base import Matrix
from ..._methods.stepper import Box, Stepper
from ..._settings import Rule
from ..portable import Engine
from .launcher import CudaGramStepper


class CudaEngine(Engine):
    name = "cuda"

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> Stepper:
        table_bytes = matrix.stack * matrix.shape[0] ** 2 * matrix.backend.itemsize
        if callable(rule.sampling):
            self.decline("a sampling function")
        elif box is not None or one_sided:
            self.decline("bounds or inequalities")
        elif table_bytes > self.budget:
            self.decline(f"a Gram matrix of {table_bytes} bytes, over gram_budget={self.budget}")
        else:
            return CudaGramStepper(matrix, rule, keys, self.budget)
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)
