"""LU for a square matrix. On a singular one it finds some solution, which is seldom the nearest."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..._algebra.row_space import MARGIN, rounding_noise
from ..._arrays import Host, Shared
from ..._arrays.backend import Backend, numpy_backend
from ..._matrices.dense import Dense
from ..._matrices.pairing import is_hermitian
from ..._matrices.panels import panels
from ..._matrices.scaled import unit_row_scales
from ..._runtime.threads import WORTH_THREADS, run_all, single_threaded_blas
from ..contract import CostEstimate, HostFactor
from .band import band_estimate
from .fill import dense_rows, order_columns, order_symmetric
from .matrix import HostMatrix, probes, scale
from .relaxation import sweeps_estimate
from .structure import rows_for_a_full_diagonal, symmetric_graph
from .superlu import DENSE_FLOP, SOLVES, ordering_seconds, superlu_estimate

_ANALYSES = 2
"""A dense factor that costs no more than so many analyses is taken without one."""
_GAMBLE = 8
"""Sweeps may fail, so they go first only where a factor costs this many times more."""
_MOST_ROW_SPREAD = 1e3
"""The ratio of row norms multiplies the rounding in the part of r that is out of reach."""
_WEAK_DIAGONAL = 1e-5
_THRESHOLD = 0.01
"""A pivot stays on the diagonal if it is at least this share of its rivals."""
_COPIED_ENTRIES = 1 << 20
_MOST_NULL_VECTORS = 32
_RECOVERED = 1e-4
_MOST_SPREAD = 1e8
"""Beyond this ratio of column scales, rounding in a null vector would hide its direction."""

Solve = Callable[..., Host]


def _without(basis: Host, vectors: Host) -> Host:
    """Their part at right angles to the orthonormal rows of the basis."""
    for _ in range(2 if len(basis) else 0):
        vectors = vectors - (vectors @ basis.conj().T) @ basis
    return vectors


class LuFactor(HostFactor):
    """Gives A⁻¹r. For a singular A it leaves out the null space, and what of r is out of reach.

    Args:
        solve: With the factor of A after its rows and columns were multiplied by the `scales`.
    """

    def __init__(
        self, host: HostMatrix, name: str, scales: tuple[Host, Host], solve: Solve, dtype: Any
    ) -> None:
        super().__init__(host.normal, name)
        (self._rows, self._columns), self._solve, self._dtype = scales, solve, dtype
        self._null = self._left_null = np.empty((0, host.shape[0]), dtype)
        self._least_squares, self.eps = host.least_squares, float(np.finfo(dtype).eps)

    def correct(self, residual: Host, x: Host | None) -> Host:
        if self._least_squares:
            reachable = self._rows * _without(self._left_null, residual)
        else:
            reachable = _without(self._left_null, self._rows * residual)
        return _without(self._null, self._columns * self._solve(reachable.astype(self._dtype)))

    def is_sound(self, product: Callable[[Host], Host], may_deflate: bool) -> bool:
        """Inverse iteration finds the least singular value, and the error of the factor."""
        n, backend, norm = len(self._rows), self.backend, np.linalg.norm
        noise = rounding_noise(numpy_backend(np.dtype(self._dtype).name), backend.eps, n)
        image = self._solve(probe := probes(1, n, self._dtype))
        # Several tiny pivots in a row can make it so long that its squares overflow.
        length = scipy.linalg.norm(image[0], check_finite=False)
        if not np.isfinite(length):
            return False
        error = float(norm((product(image) - probe) / length))
        least = 1 / norm(self._solve(image / length, True))
        if least > MARGIN * max(noise, error):
            self.prove(n, is_regular=True)
            self.contraction = np.array([min(1 / MARGIN, n**0.5 * max(noise, error) / least)])
            self.sensitivity = np.zeros(1)  # No residual is left at the minimiser.
            return True
        is_even = self._columns.max() <= _MOST_SPREAD * self._columns.min()
        return bool(
            may_deflate and is_even and error <= 2 * noise and self._deflate(product, noise)
        )

    def _deflate(self, product: Callable[[Host], Host], noise: float) -> bool:
        """Find the null vectors, if they are few."""
        n, count = len(self._rows), 1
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
            null, spread = right[is_null].conj() @ basis, self._rows.max() / self._rows.min()
            left_null = self._solve(null, True) * (self._rows if self._least_squares else 1)
            self._null = np.linalg.qr((null * self._columns).T)[0].T
            self._left_null = np.linalg.qr(left_null.T)[0].T
            if not self._recovers_a_probe(product):
                continue
            self.prove(n - len(null), is_regular=False)
            if not self._least_squares:
                return True
            self.sensitivity = spread * self.measure_sensitivity()
            return bool(spread <= _MOST_ROW_SPREAD and (values[is_null] <= noise).all())
        return False

    def _recovers_a_probe(self, product: Callable[[Host], Host]) -> bool:
        """From its image under A itself. A null vector that was overlooked would be lost."""
        n = len(self._rows)
        probe = probes(_MOST_NULL_VECTORS + 1, n, self._dtype)[-1:]
        error = _without(self._null, self._columns * probe)
        for _ in range(2):
            error = error - self.correct(product(error / self._columns) / self._rows, None)
        return bool(np.linalg.norm(error / self._columns) <= _RECOVERED / n**0.5)


def _equilibration(host: HostMatrix) -> tuple[Host, Host]:
    """Unit rows and then unit columns. The factor for a zero row or column is 0."""
    return host.along(0, host.matrix.inverse_norms), host.along(1, unit_row_scales(host.matrix))


def _dense_estimate(host: HostMatrix) -> CostEstimate:
    """It serves a sparse matrix too, if that is small or would fill in anyway."""
    backend, n, name = host.matrix.backend, host.shape[0], "LU factorization"

    def make() -> LuFactor | None:
        rows, columns = _equilibration(host)
        if not (rows.all() and columns.all()):
            return None
        is_sparse = host.matrix.is_sparse
        array = host.csr.toarray() if is_sparse else backend.to_host(host.matrix.to_dense())[0]
        double = np.result_type(backend.dtype_name, float)
        # Single precision cannot tell a small singular value from its own rounding.
        for dtype in dict.fromkeys((np.dtype(backend.dtype_name), double)):
            real = np.finfo(dtype).dtype
            scaled = np.multiply(array, rows.astype(real)[:, None], dtype=dtype, order="C")
            scaled *= columns.astype(real)
            factor = LuFactor(host, name, (rows, columns), _dense_lu(backend, scaled), dtype)

            def product(vectors: Host, dtype: Any = dtype) -> Host:
                pieces = [array] if dtype == array.dtype else np.array_split(array, 16)  # A cast.
                scaled = (columns * vectors).astype(dtype)
                return rows * np.hstack([scaled @ piece.T for piece in pieces])

            if factor.is_sound(product, dtype == double):
                return factor
            del factor, scaled
        return None

    seconds = 2 / 3 * n**3 * DENSE_FLOP * backend.itemsize / 8 * (1 + backend.is_complex)
    size = n * n * host.itemsize * (1 + (not isinstance(host.matrix, Dense)))
    return CostEstimate(
        name, n * n, size, seconds + 4e-9 * n * n, SOLVES * 4 * n * n * DENSE_FLOP, make
    )


def _cholesky_estimate(host: HostMatrix, dense: CostEstimate) -> CostEstimate | None:
    """For a dense Hermitian A whose diagonal allows it to be definite."""
    matrix, backend, name = host.matrix, host.matrix.backend, "Cholesky factorization of A"
    if not (isinstance(matrix, Dense) and backend.is_numpy and matrix.stack == 1):
        return None
    array: Shared = matrix.array[0]
    diagonal = array.diagonal().real
    if not ((diagonal > 0).all() and is_hermitian(matrix, backend.eps)):
        return None
    roots, n = np.sqrt(diagonal), len(array)

    def make() -> LuFactor | None:
        # LAPACK sees the transpose, which is the conjugate.
        potrf, potrs = scipy.linalg.get_lapack_funcs(("potrf", "potrs"), (array,))
        trsv = scipy.linalg.get_blas_funcs("trsv", (array,))
        work = partial(potrf, lower=True, clean=False, overwrite_a=True)
        upper: Shared = np.empty(array.shape, array.dtype)

        def copy(rows: slice) -> None:
            upper[rows, rows.start :] = array[rows, rows.start :]

        run_all(copy, list(panels(n, _COPIED_ENTRIES // n)))
        with single_threaded_blas(needed=n < WORTH_THREADS):
            lower, fails = backend.cubic(work, upper.T, n**3 / 40)

        def solve(vectors: Host, adjoint: bool = False) -> Host:
            sides = (roots * vectors).conj()
            if len(sides) > 1:
                return roots * potrs(lower, sides.T, lower=True)[0].T.conj()
            half = trsv(lower, sides[0], lower=True)  # Twice as fast as the routine for many.
            return roots * trsv(lower, half, lower=True, trans=2)[None].conj()

        factor = LuFactor(host, name, (1 / roots, 1 / roots), solve, array.dtype)
        is_sound = not fails and factor.is_sound(lambda v: (v / roots) @ array.T / roots, False)
        return factor if is_sound else None

    return dense._replace(name=name, entries=n * (n + 1) / 2, seconds=dense.seconds / 2, make=make)


def _dense_lu(backend: Backend, scaled: Shared) -> Solve:
    """Overwrites it. LAPACK sees the transpose."""
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (scaled,))
    with single_threaded_blas(needed=len(scaled) < WORTH_THREADS):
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


def _sparse_estimates(host: HostMatrix) -> Iterator[CostEstimate]:
    """Pivots near the diagonal, and if that fails by size."""
    scales = _equilibration(host)
    scaled, name = scale(host.csr, *scales), "sparse LU factorization"

    def checked(name: str, solve: Solve) -> LuFactor | None:
        factor = LuFactor(host, name, scales, solve, scaled.dtype)
        return factor if factor.is_sound(lambda v: (scaled @ v.T).T, True) else None

    def with_check(estimate: CostEstimate, rows: Host) -> CostEstimate:
        def make() -> LuFactor | None:
            with contextlib.suppress(RuntimeError):
                return checked(estimate.name, estimate.make(scaled, rows))
            return None

        return estimate._replace(make=make)

    if not all(part.all() for part in scales):
        return
    if host.looks_banded and (band := band_estimate(name, scaled)):
        yield band._replace(make=lambda: checked(name, band.make()))
        return
    is_weak, pivoting = abs(scaled.diagonal()) <= _WEAK_DIAGONAL, f"{name} with row pivoting"
    in_place, pivots = np.arange(len(is_weak)), bool(is_weak.any())
    if (matched := rows_for_a_full_diagonal(scaled) if pivots else in_place) is None:
        return
    # SuperLU cannot delay a weak pivot, so it seldom keeps to the order. Dense rows need the try.
    if not pivots or dense_rows(scaled).any():
        # The weak pivots of a saddle point grow as their neighbours are eliminated.
        graph = symmetric_graph(scaled, rows := matched if is_weak.mean() > 0.5 else in_place)
        if rows is not matched and graph.nnz > 1.5 * scaled.nnz + len(rows):
            graph = symmetric_graph(scaled, rows := matched)
        fill = order_symmetric(graph, host.budget / host.itemsize)
        estimate = superlu_estimate(pivoting if pivots else name, fill, scaled, _THRESHOLD * pivots)
        yield with_check(estimate, rows)
        if estimate.entries == np.inf or not host.has_room:
            return
        pivoting += " by size" * pivots
    fill = order_columns(scaled[matched].tocsc(), host.budget / host.itemsize)
    estimate = superlu_estimate(pivoting, fill, scaled, 1)
    # Few choices of pivots reach the bound.
    yield with_check(estimate._replace(seconds=estimate.seconds / 2), matched)


def _cheapest_estimates(host: HostMatrix) -> Iterator[CostEstimate]:
    dense = _dense_estimate(host)
    fits = dense.size <= host.budget
    if not host.matrix.is_sparse or (fits and dense.seconds <= _ANALYSES * analysis_seconds(host)):
        yield from filter(None, [_cholesky_estimate(host, dense), dense])
        return
    for estimate in _sparse_estimates(host) if host.has_room else ():
        if fits and (dense.seconds < estimate.seconds or estimate.size > host.budget):
            yield dense
            return
        yield estimate


def serves(host: HostMatrix) -> bool:
    return host.is_square


def analysis_seconds(host: HostMatrix) -> float:
    if not host.matrix.is_sparse or host.looks_banded:
        return 0
    return ordering_seconds(host.shape[0], host.entries)


def estimates(host: HostMatrix) -> Iterator[CostEstimate]:
    """Sweeps stand in for a factor that is too large or too slow."""
    sweeps = sweeps_estimate(host)
    for estimate in _cheapest_estimates(host):
        if sweeps and (estimate.size > host.budget or estimate.seconds > _GAMBLE * sweeps.seconds):
            yield sweeps
            sweeps = None
        yield estimate
    if sweeps and not host.has_room:
        yield sweeps
