"""`GramInverse` by Cholesky factors: the array API has no triangular solve.

NumPy and SciPy each bring a BLAS whose threads spin for a while after a call, and two such pools
slow each other severalfold. So only NumPy's runs on threads; SciPy's LAPACK is held to one.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._algebra.gram_inverse import GramInverse, gram_of
from ..._arrays import Host, Shared
from ..._arrays.backend import Backend
from ..._matrices.panels import panels
from ..._runtime.jit import inlined, kernel
from ..._runtime.threads import run_all, single_threaded_blas
from .matrices.stack_passes import fixed_width
from .primitives import abs2

_SMALL = 64
"""Up to this order a plain loop beats the cost of calling LAPACK."""
_LARGE = 1200
"""From this order NumPy's threaded Cholesky beats SciPy's on one thread."""
_SLAB, _SLAB_ENTRIES = 128, 1 << 18
_SAFE_SQUARE = 1e-276


@inlined
def _substitute(factor: Any, vector: Any, order: int) -> float:
    """Gives vᴴG⁻¹v."""
    total = 0.0
    for row in range(order):
        value = vector[row]
        for column in range(row):
            value -= factor[row, column] * vector[column]
        value = vector[row] = value * factor[row, row].real
        total += abs2(value)
    for row in range(order - 1, -1, -1):
        value = vector[row] = vector[row] * factor[row, row].real
        for column in range(row):
            vector[column] -= np.conj(factor[row, column]) * value
    return total


@kernel
def _factor_small(grams: Any, width: Any, probe: Any, scratch: Any, conditions: Any) -> None:
    """Overwrite the lower triangles with L, its diagonal inverted, and estimate as below.

    `width` is as in `stack_passes`.
    """
    sizes, image, order = scratch[0], scratch[1], len(width) or grams.shape[1]
    for system in range(len(grams)):
        gram = grams[system]
        for row in range(order):
            for column in range(row):
                value = gram[row, column]
                for inner in range(column):
                    value -= gram[row, inner] * np.conj(gram[column, inner])
                gram[row, column] = value * gram[column, column].real
            square = gram[row, row].real
            sizes[row] = np.sqrt(square) if square > _SAFE_SQUARE else np.nan
            image[row] = sizes[row] * probe[row]
            for inner in range(row):
                square -= abs2(gram[row, inner])
            gram[row, row] = 1 / np.sqrt(square)
        _substitute(gram, image, order)
        total = 0.0
        for row in range(order):
            total += abs2(sizes[row] * image[row])
        conditions[system] = order * np.sqrt(total) if total < np.inf else np.inf


@kernel
def _solve_small(factors: Any, width: Any, vectors: Any, squares: Any) -> None:
    for system in range(len(vectors)):
        own = factors[system if system < len(factors) else system % len(factors)]
        squares[system] = _substitute(own, vectors[system], len(width) or vectors.shape[1])


@functools.lru_cache(8)
def _probe(order: int) -> Host:
    return np.random.default_rng(0).standard_normal(order)


def _solve_one(factor: Shared, vector: Shared) -> Shared:
    """For one vector, two calls of trsv take less time than potrs."""
    from scipy.linalg import blas

    trsv = blas.ztrsv if factor.dtype.kind == "c" else blas.dtrsv
    half = trsv(factor.T, vector.conj(), lower=1)
    return trsv(factor.T, half, lower=1, trans=2, overwrite_x=1).conj()


class CholeskyInverse(GramInverse):
    """Factors in double precision, whatever the blocks' own."""

    backend: Shared

    def __init__(self, backend: Backend, grams: Shared) -> None:
        grams = np.ascontiguousarray(grams)
        self._factor(backend, grams.shape, grams.__getitem__, grams)

    @classmethod
    def of_blocks(cls, backend: Backend, blocks: Shared, damp: Shared | None) -> Self:
        def grams(slab: slice) -> Shared:
            own_damp = None if damp is None else damp[slab]
            return gram_of(backend.wide, backend.wide.cast(blocks[slab]), own_damp)

        inverse = cls.__new__(cls)
        inverse._factor(backend, blocks.shape, grams)
        return inverse

    def _factor(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        grams: Callable[[slice], Shared],
        out: Shared = None,
    ) -> None:
        """`shape` is that of the blocks from which `grams` makes them."""
        count, order = shape[0], min(shape[1:])
        self.backend, self.eps, self.conditions = backend, 2.0**-52, np.empty(count)
        self._width = fixed_width(count, order)

        def factor(slab: slice) -> Shared:
            own = np.ascontiguousarray(grams(slab))
            scratch = np.empty((2, order), own.dtype)
            _factor_small(own, self._width, _probe(order), scratch, self.conditions[slab])
            return own

        if order > _SMALL:
            self._factors = np.ascontiguousarray(grams(slice(None)))
            sizes = np.sqrt(self._factors.diagonal(0, 1, 2).real)
            self._factor_by_lapack()
            # Cholesky is blind to the scale of the diagonal, so only the estimate must take it out.
            # For a random v, ‖G⁻¹v‖ is about the Frobenius norm of G⁻¹.
            sizes[sizes < _SAFE_SQUARE**0.5] = np.nan
            image = sizes * self._solve_wide(sizes * _probe(order))
            self.conditions = np.fmin(order * np.sqrt(np.vecdot(image, image).real), np.inf)
        elif count <= _SLAB:
            self._factors = factor(slice(None))
        else:
            is_new = out is None or out.dtype != backend.wide.dtype
            factors = np.empty((count, order, order), backend.wide.dtype) if is_new else out
            self._factors = factors
            with single_threaded_blas():
                slabs = list(panels(count, _SLAB_ENTRIES // (shape[1] * shape[2])))
                run_all(lambda slab: factors.__setitem__(slab, factor(slab)), slabs)

    def _factor_by_lapack(self) -> None:
        from scipy.linalg import lapack

        is_complex = self.backend.is_complex
        factor = lapack.zpotrf if is_complex else lapack.dpotrf
        self._potrs = lapack.zpotrs if is_complex else lapack.dpotrs
        # LAPACK sees each transpose, so it factors and solves with the conjugate.
        if self._factors.shape[1] >= _LARGE:
            for gram in self._factors:
                try:
                    gram[...] = self.backend.cubic(np.linalg.cholesky, gram.T).T
                except np.linalg.LinAlgError:
                    gram[...] = np.nan
            return
        with single_threaded_blas():
            for gram in self._factors:
                if factor(gram.T, lower=1, clean=0, overwrite_a=1)[1]:
                    gram[...] = np.nan

    def _solve_by_kernel(self, vectors: Shared) -> tuple[Shared, Host]:
        factors, squares = self._factors, np.empty(len(vectors))
        solutions = vectors.astype(factors.dtype, order="C")
        if len(factors) == len(solutions) and factors.size > 2 * _SLAB_ENTRIES:
            run_all(
                lambda own: _solve_small(factors[own], self._width, solutions[own], squares[own]),
                list(panels(len(factors), len(factors) // 8)),
            )
        else:
            _solve_small(factors, self._width, solutions, squares)
        return solutions, squares

    def newton_step(self, wide: Backend, gradient: Shared) -> tuple[Shared, Host]:
        if self._factors.shape[1] <= _SMALL:
            step, squares = self._solve_by_kernel(gradient)
            if wide.are_safe(squares):
                return step, np.sqrt(squares)
        return super().newton_step(wide, gradient)

    def _solve_wide(self, vectors: Shared) -> Shared:
        factors, conj = self._factors, self.backend.conj
        if factors.shape[1] <= _SMALL:
            return self._solve_by_kernel(vectors)[0]
        if len(vectors) == 1:
            return _solve_one(factors[0], vectors[0])[None, :]
        solutions = vectors.astype(factors.dtype, order="C")
        groups = solutions.reshape(len(factors), -1, factors.shape[1])
        with single_threaded_blas(needed=groups.shape[1] > 1):
            for factor, group in zip(factors, groups, strict=True):
                group[...] = conj(self._potrs(factor.T, conj(group).T, lower=1)[0].T)
        return solutions

    def solve(self, vectors: Shared) -> Shared:
        return self._solve_wide(vectors).astype(self.backend.dtype, copy=False)
