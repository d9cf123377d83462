"""The matrices whose methods have CUDA kernels, and their entries as those kernels take them."""

from typing import Any

import numpy as np

from ..._arrays import Array, Shared, cached_property
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.sparse import Sparse, without_duplicates
from ..._matrices.views import Adjoint
from .norms import SummarisedByKernel, squares_of_lines


class CudaDense(SummarisedByKernel, Dense):
    _column_squares: Array | None = None

    def like(self, array: Array) -> Matrix:
        matrix = super().like(array)
        matrix.attempt = self.attempt  # type: ignore[attr-defined]
        return matrix

    def squares(self) -> tuple[Array, Array]:
        """Of the rows and of the columns, in one pass."""
        array: Shared = self.array
        if array.flags.c_contiguous:
            return squares_of_lines(self.backend, array)
        of_columns, of_rows = squares_of_lines(self.backend, array[0].T[None, ...])
        return of_rows, of_columns

    def _row_squares(self) -> Array:
        if "row_norms" in vars(self):
            return super()._row_squares()
        of_rows, self._column_squares = self.squares()
        return of_rows

    def measure_rows(self) -> Array:
        return self.summary.norms if self.summary else super().measure_rows()

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        if not unit_rows and weights is None and self.summary:
            squares, xp = self._column_squares, self.backend.xp
            if squares is not None and self._are_safe(xp.where(squares == 0, 1.0, squares)):
                return xp.sqrt(squares)
        return super().measure_columns(unit_rows, weights)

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


class CudaSparse(SummarisedByKernel, Sparse):
    """It keeps its adjoint in CSR form too, if the budget holds that and the work of making it."""

    @cached_property
    def columns_bytes(self) -> int:
        index_bytes = self.csr.indices.dtype.itemsize
        return self.entries * (self.backend.itemsize + index_bytes) + self.shape[1] * index_bytes

    @property
    def keeps_adjoint(self) -> bool:
        workspace = self.backend.workspace
        return workspace is None or 2 * self.columns_bytes <= workspace.budget

    @property
    def adjoint_csr(self) -> Any:
        def transpose() -> Any:
            transposed = self.csr.T.tocsr()
            return without_duplicates(transposed.conj() if self.backend.is_complex else transposed)

        return self.keep("adjoint CSR", transpose)

    def rmatvec(self, y: Array) -> Array:
        if not self.keeps_adjoint:
            return super().rmatvec(y)
        # cuSPARSE's transposed product scatters by atomics, and is several times slower.
        return self._multiply(self.adjoint_csr, y)

    def adjoint(self) -> Matrix:
        if not self.keeps_adjoint:
            return Adjoint(self)
        adjoint = CudaSparse(self.backend, self.adjoint_csr)
        adjoint.descent_kernel, adjoint.attempt = self.descent_kernel, self.attempt
        adjoint.keep("adjoint CSR", lambda: self.csr)
        return adjoint

    @cached_property
    def longest_row(self) -> int:
        return self._slots.shape[0]

    @cached_property
    def kernel_arguments(self) -> dict[str, Any]:
        csr, (m, n) = self.csr, self.shape
        entries = {"values": csr.data, "columns": csr.indices, "starts": csr.indptr}
        return entries | {"row_stride": 0, "column_stride": 1, "m": m, "n": n, "stacked": False}
