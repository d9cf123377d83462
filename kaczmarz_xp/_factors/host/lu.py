"""LU for a square matrix. On a singular one it finds some solution, which is seldom the nearest."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._algebra.row_space import MARGIN, rounding_noise
from ..._arrays import Host, Shared
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.sparse import Sparse
from ..._threads import single_threaded_blas
from .fill import Fill, order_columns, order_symmetric
from .quote import DENSE_FLOP, SOLVES, Quote, SparseLu, probes, scale, sparse_quote
from .structure import rows_for_a_full_diagonal

_WEAK_DIAGONAL = 1e-5
_WORTH_THREADS = 1800
"""Below this order LU is over before NumPy's BLAS threads stop spinning beside SciPy's."""
_MOST_NULL_VECTORS = 32
_MOST_SPREAD = 1e8
"""Beyond this ratio of column scales, rounding in a null vector would hide its direction."""

Solve = Callable[..., Host]


def _without(basis: Host, vectors: Host) -> Host:
    """Their part at right angles to the orthonormal rows of the basis."""
    for _ in range(2 if len(basis) else 0):
        vectors = vectors - (vectors @ basis.conj().T) @ basis
    return vectors


class LuCorrector:
    """Gives A⁻¹r. For a singular A it leaves out the null space, and what of r is out of reach.

    Args:
        solve: With the factor of A after its rows and columns were multiplied by those given.
    """

    def __init__(self, matrix: Matrix, rows: Host, columns: Host, solve: Solve, dtype: Any) -> None:
        self._matrix, self._rows, self._columns, self._solve = matrix, rows, columns, solve
        self._dtype, self._null = dtype, np.empty((0, len(rows)), dtype)
        self.rank, self._left_null = len(rows), self._null

    def __call__(self, residual: Shared) -> Shared:
        reachable = _without(self._left_null, (self._rows * residual).astype(self._dtype))
        return _without(self._null, self._columns * self._solve(reachable))

    def is_sound(self, product: Callable[[Host], Host], may_deflate: bool) -> bool:
        """Inverse iteration finds the least singular value, and the error of the factor."""
        n, backend, norm = self.rank, self._matrix.backend, np.linalg.norm
        own = backend if self._dtype == backend.dtype else backend.wide
        noise = rounding_noise(own, backend.eps, n)
        image = self._solve(probe := probes(1, n, self._dtype))
        error = float(norm(product(image) - probe) / norm(image))
        least = 1 / norm(self._solve(image / norm(image), True))
        if least > MARGIN * max(noise, error):
            return True
        is_even = self._columns.max() <= _MOST_SPREAD * self._columns.min()
        return bool(may_deflate and is_even and error <= 2 * noise) and self._deflate(
            product, noise
        )

    def _deflate(self, product: Callable[[Host], Host], noise: float) -> bool:
        """Find the null vectors, if they are few."""
        n, count = self.rank, 1
        while count < min(n, _MOST_NULL_VECTORS):
            count = min(n, 2 * count if count == 1 else 4 * count)
            basis = probes(count, n, self._dtype)
            for adjoint in (False, True, False):
                if not np.isfinite(basis := self._solve(basis, adjoint)).all():
                    return False
                basis = np.linalg.qr(basis.T)[0].T
            _, values, right = np.linalg.svd(product(basis).T, full_matrices=False)
            if (is_null := values <= MARGIN * noise).all():
                continue
            null = right[is_null].conj() @ basis
            self._null, self.rank = np.linalg.qr((null * self._columns).T)[0].T, n - len(null)
            self._left_null = np.linalg.qr(self._solve(null, True).T)[0].T
            return True
        return False


def _equilibration(matrix: Matrix) -> tuple[Host, Host]:
    """Unit rows and then unit columns. The factor for a zero row or column is 0."""
    rows, columns = (
        matrix.backend.to_host(part)[0].astype(np.float64)
        for part in (matrix.inverse_norms, matrix.measure_columns(unit_rows=True))
    )
    return rows, np.where(columns > 0, 1 / columns, 0)


def dense_quote(matrix: Matrix) -> Quote:
    """It serves a sparse matrix too, if that is small or would fill in anyway."""
    backend, n = matrix.backend, matrix.shape[0]

    def factor() -> LuCorrector | None:
        rows, columns = _equilibration(matrix)
        if not (rows.all() and columns.all()):
            return None
        # Single precision cannot tell a small singular value from its own rounding.
        for dtype in dict.fromkeys((backend.dtype, backend.wide.dtype)):
            real = np.finfo(dtype).dtype
            array = backend.to_host(matrix.to_dense())[0]
            scaled = np.multiply(array, rows.astype(real)[:, None], dtype=dtype, order="C")
            scaled *= columns.astype(real)
            corrector = LuCorrector(matrix, rows, columns, _dense_lu(backend, scaled), dtype)

            def product(vectors: Host, dtype: Any = dtype, array: Host = array) -> Host:
                return rows * ((columns * vectors).astype(dtype) @ array.T)

            if corrector.is_sound(product, dtype == backend.wide.dtype):
                return corrector
        return None

    seconds = 2 / 3 * n**3 * DENSE_FLOP * backend.itemsize / 8 * (1 + backend.is_complex)
    size = n * n * backend.wide.itemsize * (1 + matrix.is_sparse)
    per_system = SOLVES * 4 * n * n * DENSE_FLOP
    return Quote("LU factorization", n * n, size, seconds + 4e-9 * n * n, per_system, factor)


def _dense_lu(backend: Backend, scaled: Shared) -> Solve:
    """Overwrites it. LAPACK sees the transpose."""
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (scaled,))
    with single_threaded_blas(needed=len(scaled) < _WORTH_THREADS):
        factors, pivots, is_singular = backend.cubic(
            partial(getrf, overwrite_a=True), scaled.T, len(scaled) ** 3 / 20
        )
    if is_singular:
        vanished = np.flatnonzero(factors.diagonal() == 0)
        factors[vanished, vanished] = np.finfo(scaled.dtype).eps

    def solve(vectors: Host, adjoint: bool = False) -> Host:
        own_pivots = pivots.copy()  # SciPy shifts them in place for the length of the call.
        if adjoint:
            return getrs(factors, own_pivots, vectors.conj().T)[0].T.conj()
        return getrs(factors, own_pivots, vectors.T, trans=1)[0].T

    return solve


def sparse_quotes(matrix: Sparse, most_entries: float) -> Iterator[Quote]:
    """Pivots on the diagonal where that is strong, and otherwise, or if that fails, by size."""
    rows, columns = _equilibration(matrix)
    scaled = scale(scipy.sparse.csr_array(matrix.csr), rows, columns)
    scaled.sort_indices()
    # SuperLU cannot get past a pivot of exactly 0. A change in the last bit makes one unlikely.
    scaled.data *= 1 + 2.0**-52 * np.random.default_rng(0).integers(-1, 2, scaled.nnz, np.int8)

    def factor(row_order: Host, fill: Fill, threshold: float) -> LuCorrector | None:
        try:
            solve = SparseLu(scaled, row_order, fill, threshold).solve
        except RuntimeError:
            return None
        corrector = LuCorrector(matrix, rows, columns, solve, scaled.dtype)
        return corrector if corrector.is_sound(lambda v: (scaled @ v.T).T, True) else None

    diagonal = abs(scaled.diagonal())
    if diagonal.min() > _WEAK_DIAGONAL:
        pattern = scaled.astype(bool)
        graph = pattern + pattern.T
        if graph.nnz <= 1.5 * scaled.nnz:
            fill = order_symmetric(graph, most_entries)
            make = partial(factor, fill.order, fill, 0)
            yield sparse_quote("sparse LU factorization", fill, scaled, make)
            if fill.entries == np.inf:
                return
    matched = np.arange(len(diagonal)) if diagonal.all() else rows_for_a_full_diagonal(scaled)
    if matched is None:
        return
    fill = order_columns(scaled[matched].tocsc(), most_entries)
    make = partial(factor, matched[fill.order], fill, 1)
    quote = sparse_quote("sparse LU factorization with row pivoting", fill, scaled, make)
    yield quote._replace(seconds=quote.seconds / 2)  # Few choices of pivots reach the bound.
