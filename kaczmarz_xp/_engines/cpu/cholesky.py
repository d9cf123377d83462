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
from ..._backend import Backend
from ..._jit import helper, kernel
from ..._matrices.panels import panels
from ..._threads import run_all, single_threaded_blas
from .primitives import abs2

_SMALL = 64
"""Up to this order a plain loop beats the cost of calling LAPACK."""
_LARGE = 1200
"""From this order NumPy's threaded Cholesky beats SciPy's on one thread."""
_SLAB, _SLAB_ENTRIES = 128, 1 << 18
_SAFE_SQUARE = 1e-276


@helper
def _substitute(factor: Any, vector: Any) -> None:
    for row in range(vector.size):
        entries, value = factor[row], vector[row]
        for column in range(row):
            value -= entries[column] * vector[column]
        vector[row] = value * (1 / entries[row].real)
    for row in range(vector.size - 1, -1, -1):
        entries = factor[row]
        value = vector[row] = vector[row] * (1 / entries[row].real)
        for column in range(row):
            vector[column] -= np.conj(entries[column]) * value


@kernel
def _factor_small(grams: Any, probe: Any, scratch: Any, conditions: Any) -> None:
    """Overwrite the lower triangles with L, and estimate as for larger ones below."""
    sizes, image = scratch[0], scratch[1]
    for system, gram in enumerate(grams):
        for row in range(len(gram)):
            upper = gram[row]
            for column in range(row):
                lower, value = gram[column], upper[column]
                for inner in range(column):
                    value -= upper[inner] * np.conj(lower[inner])
                upper[column] = value * (1 / lower[column].real)
            square = upper[row].real
            sizes[row] = np.sqrt(square) if square > _SAFE_SQUARE else np.nan
            image[row] = sizes[row] * probe[row]
            for inner in range(row):
                square -= abs2(upper[inner])
            upper[row] = np.sqrt(square)
        _substitute(gram, image)
        total = 0.0
        for row in range(len(gram)):
            total += abs2(sizes[row] * image[row])
        conditions[system] = len(gram) * np.sqrt(total) if total < np.inf else np.inf


@kernel
def _solve_small(factors: Any, vectors: Any) -> None:
    for system in range(len(vectors)):
        _substitute(factors[system % len(factors)], vectors[system])


@functools.lru_cache(8)
def _probe(order: int) -> Host:
    return np.random.default_rng(0).standard_normal(order)


class CholeskyInverse(GramInverse):
    """Factors in double precision, whatever the blocks' own."""

    backend: Shared

    def __init__(self, backend: Backend, grams: Shared) -> None:
        self._factor(backend, grams.shape, grams.__getitem__)

    @classmethod
    def of_blocks(cls, backend: Backend, blocks: Shared, damp: Shared | None) -> Self:
        def grams(slab: slice) -> Shared:
            own_damp = None if damp is None else damp[slab]
            return gram_of(backend.wide, backend.wide.cast(blocks[slab]), own_damp)

        inverse = cls.__new__(cls)
        inverse._factor(backend, blocks.shape, grams)
        return inverse

    def _factor(
        self, backend: Backend, shape: tuple[int, ...], grams: Callable[[slice], Shared]
    ) -> None:
        """`shape` is that of the blocks from which `grams` makes them."""
        count, order = shape[0], min(shape[1:])
        self.backend, self.eps, self.conditions = backend, 2.0**-52, np.empty(count)

        def factor(slab: slice) -> Shared:
            own = np.ascontiguousarray(grams(slab))
            _factor_small(
                own, _probe(order), np.empty((2, order), own.dtype), self.conditions[slab]
            )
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
            self._factors = factors = np.empty((count, order, order), backend.wide.dtype)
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

    def _solve_wide(self, vectors: Shared) -> Shared:
        factors, conj = self._factors, self.backend.conj
        solutions = vectors.astype(factors.dtype, order="C")
        if factors.shape[1] <= _SMALL:
            is_many = len(factors) == len(solutions) and factors.size > 2 * _SLAB_ENTRIES
            slabs = list(panels(len(factors), len(factors) // 8)) if is_many else [slice(None)]
            run_all(lambda slab: _solve_small(factors[slab], solutions[slab]), slabs)
            return solutions
        groups = solutions.reshape(len(factors), -1, factors.shape[1])
        with single_threaded_blas(needed=groups.shape[1] > 1):
            for factor, group in zip(factors, groups, strict=True):
                group[...] = conj(self._potrs(factor.T, conj(group).T, lower=1)[0].T)
        return solutions

    def solve(self, vectors: Shared) -> Shared:
        return self._solve_wide(vectors).astype(self.backend.dtype, copy=False)
