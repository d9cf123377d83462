"""LU of each system of a square stack while it is in cache, on all threads."""

from typing import Any

import numpy as np

from ..._arrays import Host, Shared
from ..._matrices.panels import panels
from ..._methods.rows.square import SquareStack
from ..._runtime.deadline import NoTimeError, expired
from ..._runtime.jit import frozen, kernel
from ..._runtime.threads import run_all, single_threaded_blas
from .primitives import abs2

_SMALL = 20
"""Up to this order a plain loop beats the cost of calling LAPACK."""
_SLAB_ENTRIES = 1 << 18


@kernel
def _eliminate(
    stack: Any, norms: Any, sides: Any, order: Any, work: Any, found: Any, longest: float
) -> None:
    """With row pivoting. `order` is the `width` of `stack_passes`."""
    (residuals, probes), (changes, is_regular), n = sides, found, len(order) or stack.shape[1]
    width = n + 1 + (2 if norms.itemsize == 8 else 3)
    for system in range(len(stack)):
        for row in range(n):
            for column in range(n):
                work[row, column] = stack[system, row, column]
            work[row, n] = residuals[system, row]
            for probe in range(width - n - 1):
                work[row, n + 1 + probe] = probes[row, probe] * norms[system, row]
        for step in range(n):
            best, largest = step, abs(work[step, step])
            for row in range(step + 1, n):
                size = abs(work[row, step])
                best, largest = row if size > largest else best, max(largest, size)
            inverse = work.dtype.type(1) / work[best, step] if largest > 0 else np.nan
            for column in range(step, width):
                work[best, column], work[step, column] = (
                    work[step, column],
                    work[best, column] * inverse,
                )
            for row in range(step + 1, n):
                factor = work[row, step]
                for column in range(step + 1, width):
                    work[row, column] -= factor * work[step, column]
        is_short = True
        for step in range(n - 1, -1, -1):
            for row in range(step):
                for column in range(n, width):
                    work[row, column] -= work[row, step] * work[step, column]
            for column in range(n + 1, width):
                is_short &= abs2(work[step, column]) < longest * longest
        is_regular[system] = is_short
        for row in range(n):
            changes[system, row] = work[row, n] if is_short else 0


class KernelSquareStack(SquareStack):
    def solve(self, residual: Shared) -> tuple[Shared, Host]:
        matrix: Shared = self.matrix
        (count, n), residual = residual.shape, np.ascontiguousarray(residual)
        changes, is_regular = np.empty_like(residual), np.empty(count, bool)

        def serve(slab: slice) -> None:
            if slab.start and expired():  # Only the caller's thread knows the deadline.
                raise NoTimeError
            if n > _SMALL:
                changes[slab], is_regular[slab] = self.solve_slab(slab, residual)
                return
            given = frozen(matrix.array[slab], residual.dtype), matrix.row_norms[slab]
            work, found = np.empty((n, n + 4), residual.dtype), (changes[slab], is_regular[slab])
            _eliminate(
                *given, (residual[slab], self.probes), matrix.width, work, found, self.longest
            )

        with single_threaded_blas(needed=n > _SMALL):
            run_all(serve, list(panels(count, _SLAB_ENTRIES // n**2)))
        return changes, is_regular
