"""Symmetric Gauss-Seidel sweeps (Saad, Iterative Methods for Sparse Linear Systems, 10.2)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._algebra.conjugate_residuals import MEMORY, ConjugateResiduals
from ..._algebra.rank import vanishes
from ..._arrays import Array, Host, Shared
from ..._arrays.backend import numpy_backend
from ..._matrices.base import Matrix
from ..._matrices.sparse import Sparse
from ..._runtime.deadline import expired
from ..._runtime.jit import ENABLED, frozen, kernel
from ..contract import CostEstimate, HostFactor
from .matrix import HostMatrix

_NAME = "symmetric Gauss-Seidel sweeps"
_WINDOW = 40
_MOST_WINDOWS = 25
_LIKELY_STEPS = 100
_RECOVERED = 1e-4


@kernel
def _sweep_there_and_back(csr: Any, diagonal: Any, residual: Any, change: Any) -> None:
    values, columns, starts = csr
    for step in range(2 * change.size):
        row = step if step < change.size else 2 * change.size - 1 - step
        rest = residual[row]
        for place in range(starts[row], starts[row + 1]):
            rest -= values[place] * change[columns[place]]
        change[row] += rest / diagonal[row]


class Sweeps(HostFactor):
    """Gives roughly A⁻¹r. It leaves the row space, so A must first prove regular."""

    def __init__(self, host: HostMatrix, csr: Any) -> None:
        super().__init__(host.normal, _NAME)
        indices = (frozen(part, f"u{part.itemsize}") for part in (csr.indices, csr.indptr))
        self._csr, self._diagonal = (frozen(csr.data, csr.dtype), *indices), csr.diagonal()
        self.ranks = np.array([host.matrix.shape[0]])

    def correct(self, residual: Shared, x: Host | None = None) -> Shared:
        residual = np.ascontiguousarray(residual, self._diagonal.dtype)
        changes = np.zeros_like(residual)
        for own, change in zip(residual, changes, strict=True):
            _sweep_there_and_back(self._csr, self._diagonal, own, change)
        return changes

    def errors_in_recovering(self, matrix: Matrix) -> Iterator[Host]:
        """A random vector from its image, after each window of steps."""
        backend, sizes = matrix.backend, matrix.measure_columns(unit_rows=True)
        error: Array = backend.random(1, matrix.shape[1]) / sizes
        iteration = ConjugateResiduals(matrix, self.correct, True)
        for step in range(1, _MOST_WINDOWS * _WINDOW):
            move, is_sound = iteration.step(matrix.matvec(error), np.ones(1, bool))
            size = backend.norms(sizes * (error := error - move))
            if not is_sound[0] or size[0] < _RECOVERED or step % _WINDOW == 0 or expired():
                yield size


def sweeps_estimate(host: HostMatrix) -> CostEstimate | None:
    matrix, n = host.matrix, host.shape[0]
    is_own = matrix.backend.is_numpy and matrix.backend.eps < 1e-10 and isinstance(matrix, Sparse)
    may_read = matrix.is_sparse and (isinstance(matrix, Sparse) or host.has_room)
    if not (ENABLED and may_read) or (host.has_room and host.looks_banded):
        return None

    def make() -> Sweeps | None:
        csr = host.csr.astype(np.result_type(matrix.backend.dtype_name, float), copy=False)
        sweeps, double = Sweeps(host, csr), Sparse(numpy_backend(csr.dtype.name), csr)
        errors = sweeps.errors_in_recovering(matrix if is_own else double)
        return sweeps if vanishes(errors, _RECOVERED, 0.5)[0] else None

    size = (2 * MEMORY * n + host.entries * (not is_own)) * host.itemsize
    seconds = _LIKELY_STEPS * (2e-4 + 6e-9 * host.entries + 5e-9 * MEMORY * n)
    return (
        CostEstimate(_NAME, 0, size, seconds, seconds, make) if host.csr.diagonal().all() else None
    )
