"""Symmetric Gauss-Seidel sweeps, which stand in for an LU factor that is too large or too slow."""

from typing import Any

import numpy as np

from ..._arrays import Shared
from ..._deadline import expired
from ..._engines.cpu.matrices.sparse import KernelSparse
from ..._engines.cpu.primitives import row_dot
from ..._jit import kernel
from ..._methods.corrected import MEMORY, ConjugateResiduals
from .quote import Quote

_WINDOW = 40
_MOST_WINDOWS = 25
_LIKELY_STEPS = 100
_RECOVERED = 1e-4


@kernel
def _sweep_there_and_back(matrix: Any, diagonal: Any, residual: Any, change: Any) -> None:
    for step in range(2 * change.size):
        row = step if step < change.size else 2 * change.size - 1 - step
        change[row] += (residual[row] - row_dot(matrix, row, change)) / diagonal[row]


class Sweeps:
    """Gives roughly A⁻¹r. It leaves the row space, so A must first prove regular."""

    def __init__(self, matrix: KernelSparse, diagonal: Shared) -> None:
        self._matrix, self._diagonal, self.rank = matrix, diagonal, len(diagonal)

    def __call__(self, residual: Shared) -> Shared:
        residual = np.ascontiguousarray(residual, self._diagonal.dtype)
        changes = np.zeros_like(residual)
        for own, change in zip(residual, changes, strict=True):
            _sweep_there_and_back(self._matrix.rows_of(0), self._diagonal, own, change)
        return changes

    def recovers_a_random_vector(self) -> bool:
        """From its image. A null vector would leave an error of about 1."""
        matrix, backend = self._matrix, self._matrix.backend
        sizes = matrix.measure_columns(unit_rows=True)
        error, iteration = (
            backend.random(1, self.rank) / sizes,
            ConjugateResiduals(matrix, self, True),
        )
        before = np.inf
        for _ in range(_MOST_WINDOWS):
            for _ in range(_WINDOW):
                move, is_sound = iteration.step(matrix.matvec(error), np.ones(1, bool))
                size = backend.norms(sizes * (error := error - move))[0]
                if size < _RECOVERED or expired() or not is_sound[0]:
                    return bool(size < _RECOVERED)
            if not size < before / 2:
                break
            before = size
        return False


def sweeps_quote(matrix: KernelSparse) -> Quote | None:
    wide, n, csr = matrix.backend.wide, matrix.shape[0], matrix.csr
    diagonal = csr.diagonal().astype(wide.dtype)
    if not diagonal.all():
        return None

    def prove() -> Sweeps | None:
        parts = csr.data.astype(wide.dtype, copy=False), csr.indices, csr.indptr
        double = (
            matrix
            if wide is matrix.backend
            else KernelSparse(wide, type(csr)(parts, shape=csr.shape))
        )
        sweeps = Sweeps(double, diagonal)
        return sweeps if sweeps.recovers_a_random_vector() else None

    size = (2 * MEMORY * n + matrix.entries * (wide is not matrix.backend)) * wide.itemsize
    seconds = _LIKELY_STEPS * (2e-4 + 6e-9 * matrix.entries + 5e-9 * MEMORY * n)
    return Quote("symmetric Gauss-Seidel sweeps", 0, size, seconds, seconds, prove)
