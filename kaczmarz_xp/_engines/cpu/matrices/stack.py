"""A dense stack for kernels, whose matrices are shared out among the threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._arrays import Host, Shared, cached_property
from ...._arrays.backend import Backend
from ...._matrices.base import Matrix
from ...._matrices.dense import Dense
from ...._matrices.norms import UNEVEN_ROWS
from ...._matrices.panels import panels
from ...._runtime.jit import frozen
from ...._runtime.threads import run_all, single_threaded_blas
from . import stack_passes
from .dense import KernelDense, split_rows

_SLAB, _CACHED_ENTRIES = 128, 1 << 18


class KernelStack(KernelDense):
    def __init__(self, backend: Backend, array: Shared) -> None:
        super().__init__(backend, array)
        self.width = stack_passes.fixed_width(self.stack, self.shape[1])

    def like(self, array: Shared) -> Matrix:
        return dense_for_kernels(self.backend, array)

    def _by_slabs(self, kernel: Callable[..., Any], *arrays: Shared, more: Any = ()) -> list[Any]:
        stack, answers = frozen(self.array), []

        def serve(slab: slice) -> None:
            answers.append(kernel(stack[slab], self.width, *(own[slab] for own in arrays), *more))

        run_all(serve, split_rows(self.stack, stack.size // 4, 0))
        return answers

    def _multiply(self, x: Shared, b: Shared, pulls: bool) -> tuple[Shared, Host, Shared]:
        backend, (m, n), nothing = self.backend, self.shape, self.nothing[:, None]
        x, b = (frozen(nothing if v is None else v, backend.dtype) for v in (x, b))
        out, squares = np.empty((self.stack, m), backend.dtype), np.empty(self.stack)
        pull = backend.zeros(self.stack, n) if pulls else nothing
        self._by_slabs(stack_passes.multiply, x, b, out, squares, pull)
        return out, squares, pull

    def matvec(self, x: Shared) -> Shared:
        return self._multiply(x, None, False)[0]

    def rmatvec(self, y: Shared) -> Shared:
        out = self.backend.zeros(self.stack, self.shape[1])
        self._by_slabs(stack_passes.multiply_adjoint, np.ascontiguousarray(y), out)
        return out

    def residual(self, x: Shared | None, b: Shared) -> tuple[Shared, Host]:
        residual, squares, _ = self._multiply(x, b, False)
        return residual, self.backend.norms_from_squares(residual, squares)

    def residual_and_gradient(self, x: Shared | None, b: Shared) -> tuple[Shared, Host, Shared]:
        residual, squares, pull = self._multiply(x, b, True)
        norm = self.backend.norms_from_squares(residual, squares)
        return residual, norm, self.gradient(residual, norm, pull)

    def measure_rows(self) -> Shared:
        if self.width:
            norms = np.empty((self.stack, self.shape[0]), self.backend.real)
            if all(self._by_slabs(stack_passes.norms, norms, more=[self.backend.safe_square])):
                return norms
        return super().measure_rows()

    @cached_property
    def _extreme_row_norms(self) -> Host:
        extremes = np.empty((2, self.stack))
        stack_passes.find_extremes(np.ascontiguousarray(self.row_norms), extremes)
        return extremes

    @cached_property
    def least_positive_row_norms(self) -> Host:
        return self._extreme_row_norms[0]

    def _finds_uneven_rows(self) -> bool:
        least, largest = self._extreme_row_norms
        return bool((largest > UNEVEN_ROWS * least).any())

    def measure_columns(self, unit_rows: bool = False, weights: Shared = None) -> Shared:
        if self.width and not unit_rows and weights is None:
            norms, safe = (
                np.empty((self.stack, self.shape[1]), self.backend.real),
                self.backend.safe_square,
            )
            if all(self._by_slabs(stack_passes.column_norms, norms, more=[safe])):
                return norms
        return super().measure_columns(unit_rows, weights)

    def add_column_squares(self, factors: Shared, squares: Shared) -> None:
        self._by_slabs(stack_passes.column_squares, factors, squares)

    def gram(self, scales: Shared) -> Shared:
        if self.stack <= _SLAB:
            return super().gram(scales)
        grams = np.empty((self.stack, *self.shape[1:] * 2), self.backend.wide.dtype)
        if self.width:
            self._by_slabs(stack_passes.gram, np.ascontiguousarray(scales, float), grams)
            return grams

        def serve(slab: slice) -> None:
            grams[slab] = Dense(self.backend, self.array[slab]).gram(scales[slab])

        with single_threaded_blas():
            run_all(serve, list(panels(self.stack, _CACHED_ENTRIES // self.entries)))
        return grams


def dense_for_kernels(backend: Backend, array: Shared) -> Matrix:
    return (KernelStack if array.ndim == 3 and len(array) > 1 else KernelDense)(backend, array)
