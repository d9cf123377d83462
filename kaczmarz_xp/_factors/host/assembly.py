"""A view of sparse matrices as one, for a factorization, which copies A in any case."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._engines.cpu.matrices.sparse import KernelSparse
from ..._matrices.base import Matrix
from ..._matrices.views import Adjoint, RealParts, Stacked, View, Weighted


def can_assemble(matrix: Matrix) -> bool:
    if isinstance(matrix, View):
        return matrix.stack == 1 and all(map(can_assemble, matrix.parts))
    return isinstance(matrix, KernelSparse)


def _csr(matrix: Any) -> Any:
    if isinstance(matrix, Stacked):
        return scipy.sparse.vstack([_csr(part) for part in matrix.parts], "csr")
    if not isinstance(matrix, View):
        return scipy.sparse.csr_array(matrix.csr)
    inner = _csr(matrix.inner)
    if isinstance(matrix, Weighted):
        return scipy.sparse.diags_array(matrix.backend.to_host(matrix.row_weights)[0]) @ inner
    if isinstance(matrix, Adjoint):
        return inner.T.conj().tocsr()
    assert isinstance(matrix, RealParts)
    order = np.arange(matrix.shape[0]).reshape(2, -1).T.ravel()
    return scipy.sparse.vstack([inner.real, inner.imag], "csr")[order]


def assemble(matrix: Matrix) -> KernelSparse:
    return KernelSparse(matrix.backend, _csr(matrix))
