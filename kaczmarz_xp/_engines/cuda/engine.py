"""Which requests on CuPy input the CUDA kernel serves."""

from ..._arrays import Host
from ..._matrices.base import Matrix
from ..._methods.stepper import Stepper
from ..._problems.box import Box
from ..._settings import Rule
from ..portable import Engine
from .launcher import CudaGramStepper


class CudaEngine(Engine):
    name = "cuda"

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> Stepper:
        table_bytes = matrix.stack * matrix.shape[0] ** 2 * matrix.backend.itemsize
        if table_bytes <= self.budget:
            return CudaGramStepper(matrix, rule, keys, self.budget)
        self.decline(f"a Gram matrix of {table_bytes} bytes")
        return super().row_stepper(matrix, rule, keys, box, one_sided, record)
