"""A stack of matrices so small that a warp holds each in shared memory. See kernels/stack.cu."""

from typing import Any

from ..._arrays import Array, Host, Shared, cached_property
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from . import model
from .launcher import TOTALS_BYTES, WARP, Launch
from .matrices import CudaDense

_FEWEST_AT_ONCE, _MOST_AT_ONCE = 3, 16
"""Matrices in the shared memory of a processor."""
_MOST_BYTES = 40 << 10


def _shared_bytes(backend: Backend, m: int, n: int) -> int:
    """The matrix, and the vectors of a step."""
    return TOTALS_BYTES + (m * (n | 1) + 2 * m + 2 * n + 3) * backend.itemsize


def dense_for_kernels(backend: Backend, array: Array) -> CudaDense:
    is_stack = array.ndim == 3 and array.shape[0] > 1
    room = min(_MOST_BYTES, model.shared_limit(backend) // _FEWEST_AT_ONCE)
    is_small = is_stack and _shared_bytes(backend, *array.shape[1:]) <= room
    return (CudaStack if is_small else CudaDense)(backend, array)


class CudaStack(CudaDense):
    def like(self, array: Array) -> Matrix:
        matrix = dense_for_kernels(self.backend, array)
        matrix.attempt = self.attempt
        return matrix

    @cached_property
    def shared_bytes(self) -> int:
        return _shared_bytes(self.backend, *self.shape)

    @property
    def at_once(self) -> int:
        return min(_MOST_AT_ONCE, model.shared_limit(self.backend) // self.shared_bytes)

    def _launch(self, kernel: str, **arguments: Any) -> bool:
        m, n = self.shape
        arguments |= {"values": self.array, "m": m, "n": n}
        Launch(self.backend, ("stack.cu", kernel), self.stack, WARP, self.shared_bytes, arguments)()
        return True

    def _empty(self, dtype: Any, *shape: int) -> Shared:
        return self.backend.xp.empty((self.stack, *shape), dtype=dtype)

    def squares(self) -> tuple[Array, Array]:
        """The same pass gives the Gram matrices, if they are worth their room."""
        backend, (m, n) = self.backend, self.shape
        has_grams = n < m and n <= WARP and backend.may_copy(self.stack * n * n * backend.itemsize)
        of_rows, of_columns = self._empty(backend.real, m), self._empty(backend.real, n)
        grams = self._empty(backend.dtype, n * has_grams, n)
        found = {"row_squares": of_rows, "column_squares": of_columns, "grams": grams}
        self._launch("stack_measure", has_grams=has_grams, **found)
        self.plain_grams = grams if has_grams else None
        return of_rows, of_columns

    def _residual(self, x: Array, b: Array, has_pull: bool) -> tuple[Array, Array] | None:
        (m, n), dtype = self.shape, self.backend.dtype
        residuals, pulls = self._empty(dtype, m), self._empty(dtype, n)
        arguments = {"x": x, "b": b, "residuals": residuals, "pulls": pulls, "has_pull": has_pull}
        has_run = self.attempt(lambda: self._launch("stack_residual", **arguments))
        return (residuals, pulls) if has_run else None

    def difference(self, x: Array, b: Array) -> Array:
        found = self._residual(x, b, False)
        return found[0] if found else super().difference(x, b)

    def residual_and_gradient(self, x: Array | None, b: Array) -> tuple[Array, Host, Array | None]:
        found = None if x is None else self._residual(x, b, True)
        if found is None:
            return super().residual_and_gradient(x, b)
        residual, pull = found
        norms = self.backend.norms(residual)
        return residual, norms, self.gradient(residual, norms, pull)
