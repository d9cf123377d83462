"""The matrices whose methods have CUDA kernels, and their entries as those kernels take them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, Shared, cached_property
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.operator import Operator
from ..._matrices.sparse import Sparse
from .recurrences import descent_steps


class CudaOperator(Operator):
    descent_kernel = staticmethod(descent_steps)


class CudaDense(Dense):
    descent_kernel = staticmethod(descent_steps)

    @cached_property
    def longest_row(self) -> int:
        return self.shape[1]

    @cached_property
    def kernel_arguments(self) -> dict[str, Any]:
        array: Shared = self.array
        (m, n), unused = self.shape, self.backend.from_host(np.zeros(1, np.int32))
        by_rows = array.flags.c_contiguous
        return {
            "values": array if by_rows else array[0].T,
            "columns": unused,
            "starts": unused,
            "row_stride": n if by_rows else 1,
            "column_stride": 1 if by_rows else m,
            "m": m,
            "n": n,
            "stacked": self.stack > 1,
        }


class CudaSparse(Sparse):
    """`budget` gives the bytes in which the adjoint may be kept in CSR form too."""

    descent_kernel = staticmethod(descent_steps)

    def __init__(self, backend: Backend, csr: Any, budget: Callable[[], int]) -> None:
        super().__init__(backend, csr)
        self._budget = budget

    @cached_property
    def columns_bytes(self) -> int:
        index_bytes = self.csr.indices.dtype.itemsize
        return self.entries * (self.backend.itemsize + index_bytes) + self.shape[1] * index_bytes

    @cached_property
    def adjoint_csr(self) -> Any:
        transposed = self.csr.T.tocsr()
        return transposed.conj() if self.backend.is_complex else transposed

    def rmatvec(self, y: Array) -> Array:
        if self.columns_bytes > self._budget():
            return super().rmatvec(y)
        # cuSPARSE's transposed product scatters by atomics, and is several times slower.
        return self._multiply(self.adjoint_csr, y)

    def adjoint(self) -> Matrix:
        adjoint = CudaSparse(self.backend, self.adjoint_csr, self._budget)
        if not self.backend.is_complex:
            adjoint.adjoint_csr = self.csr
        return adjoint

    @cached_property
    def longest_row(self) -> int:
        return self._slots.shape[0]

    @cached_property
    def kernel_arguments(self) -> dict[str, Any]:
        csr, (m, n) = self.csr, self.shape
        entries = {"values": csr.data, "columns": csr.indices, "starts": csr.indptr}
        return entries | {"row_stride": 0, "column_stride": 1, "m": m, "n": n, "stacked": False}
