"""`GramInverse` by Cholesky factors: the array API has no triangular solve.

NumPy and SciPy each bring a BLAS whose threads spin for a while after a call, and two such pools
slow each other severalfold. So only NumPy's runs on threads; SciPy's LAPACK is held to one.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._arrays import Host, Shared
from ..._backend import Backend
from ..._jit import kernel
from ..._matrices.panels import panels
from ..._methods.gram_inverse import GramInverse, gram_of
from ..._threads import run_all, single_threaded_blas
from .primitives import abs2

_SMALL = 64
"""Up to this order a plain loop beats the cost of calling LAPACK."""
_LARGE = 1200
"""From this order NumPy's threaded Cholesky beats SciPy's on one thread."""
_SLAB = 128


@kernel
def _factor_small(grams: Any) -> None:
    """Overwrite the lower triangles with L. A failure leaves NaN, which the estimate reveals."""
    for gram in grams:
        for row in range(len(gram)):
            upper = gram[row]
            for column in range(row):
                lower, value = gram[column], upper[column]
                for inner in range(column):
                    value -= upper[inner] * np.conj(lower[inner])
                upper[column] = value * (1 / lower[column].real)
            square = upper[row].real
            for inner in range(row):
                square -= abs2(upper[inner])
            upper[row] = np.sqrt(square)


@kernel
def _solve_small(factors: Any, vectors: Any) -> None:
    for system in range(len(vectors)):
        factor, vector = factors[system % len(factors)], vectors[system]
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


@functools.lru_cache(8)
def _probe(order: int) -> Host:
    return np.random.default_rng(0).standard_normal((1, order))


class CholeskyInverse(GramInverse):
    """Factors in double precision, whatever the blocks' own."""

    backend: Shared

    def __init__(self, backend: Backend, grams: Shared) -> None:
        self._factor(backend, len(grams), grams.shape[1], grams.__getitem__)

    @classmethod
    def of_blocks(cls, backend: Backend, blocks: Shared, damp: Shared | None) -> Self:
        def grams(slab: slice) -> Shared:
            own_damp = None if damp is None else damp[slab]
            return gram_of(backend.wide, backend.wide.cast(blocks[slab]), own_damp)

        inverse = cls.__new__(cls)
        inverse._factor(backend, len(blocks), min(blocks.shape[1:]), grams)
        return inverse

    def _factor(
        self, backend: Backend, count: int, order: int, grams: Callable[[slice], Shared]
    ) -> None:
        self.backend, wide = backend, backend.wide
        diagonals = np.empty((count, order))

        def load(slab: slice) -> Shared:
            own = grams(slab)
            diagonals[slab] = own.diagonal(0, 1, 2).real
            return own

        def factor(slab: slice) -> None:
            self._factors[slab] = load(slab)
            _factor_small(self._factors[slab])

        if order <= _SMALL:
            self._factors = np.empty((count, order, order), wide.dtype)
            with single_threaded_blas(needed=count > _SLAB):
                run_all(factor, list(panels(count, _SLAB)))
        else:
            self._factors = np.ascontiguousarray(load(slice(None)))
            self._factor_by_lapack()
        # Cholesky is blind to the scale of the diagonal, so only the estimate must take it out.
        # For a random v, ‖G⁻¹v‖ is about the Frobenius norm of G⁻¹.
        sizes = np.sqrt(np.where(diagonals > wide.safe_square, diagonals, np.nan))
        image = sizes * self._solve_wide(sizes * _probe(order))
        self.conditions = np.fmin(order * np.sqrt(np.vecdot(image, image).real), np.inf)
        self.errors = wide.eps * self.conditions

    def _factor_by_lapack(self) -> None:
        from scipy.linalg import lapack

        is_complex = self.backend.is_complex
        factor = lapack.zpotrf if is_complex else lapack.dpotrf
        self._substitute = lapack.zpotrs if is_complex else lapack.dpotrs
        # LAPACK sees each transpose, so it factors and solves with the conjugate.
        if self._factors.shape[1] >= _LARGE:
            for gram in self._factors:
                try:
                    gram[...] = np.linalg.cholesky(gram.T).T
                except np.linalg.LinAlgError:
                    gram[...] = np.nan
            return
        with single_threaded_blas():
            for gram in self._factors:
                if factor(gram.T, lower=1, clean=0, overwrite_a=1)[1]:
                    gram[...] = np.nan

    def _solve_wide(self, vectors: Shared) -> Shared:
        factors, conj = self._factors, self.backend.conj
        solutions = np.array(vectors, self.backend.wide.dtype, order="C")
        if factors.shape[1] <= _SMALL:
            _solve_small(factors, solutions)
            return solutions
        groups = solutions.reshape(len(factors), -1, factors.shape[1])
        with single_threaded_blas(needed=groups.shape[1] > 1):
            for factor, group in zip(factors, groups, strict=True):
                group[...] = conj(self._substitute(factor.T, conj(group).T, lower=1)[0].T)
        return solutions

    def solve(self, vectors: Shared) -> Shared:
        return self._solve_wide(vectors).astype(self.backend.dtype, copy=False)
