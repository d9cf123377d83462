"""The objective of `lstsq`: weights and a real x become views of A, and penalties become terms."""

import hashlib
import math
from typing import Any

from ..._arrays import Array
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.identity import Identity
from ..._matrices.operator import Linearity, RealForm
from ..._matrices.pairing import Pairing
from ..._matrices.views import RealParts, View, Weighted, interleave, interleave_parts
from ..._penalties import L1, TV, Tikhonov
from ..._problems.terms import Damping, Roughness, Sparsity, Term, Variation
from ..._settings import Block
from . import arrays
from .layout import Layout
from .matrix import GivenMatrix
from .nans import nan_among
from .operators import linearity_of, pairings_of
from .options import Options


class GivenObjective:
    """All that a call says of its objective, checked as far as A's shape allows."""

    def __init__(self, A: GivenMatrix, options: Options) -> None:
        self._options, (self._m, self._n) = options, A.operand.shape[-2:]
        self._roughness = {
            penalty: A.beside("L", penalty.L, columns=self._n)
            for penalty in options.penalty
            if isinstance(penalty, Tikhonov)
        }
        self.matrices = [given.operand for given in self._roughness.values()]
        self.pairings: list[tuple[str, Pairing]] = []
        """Of each L, once `terms` has prepared it."""
        self._weights = None
        if options.weights is not None:
            self._weights = arrays.inspect_vector(
                "weights", options.weights, A.operand.kind == "dask"
            )
            if self._weights.dtype.startswith("complex"):
                raise TypeError("weights must be real numbers ≥ 0, got complex ones")
        self.operands = [*self.matrices, self._weights] if self._weights else self.matrices
        self._check_penalties()

    def _check_penalties(self) -> None:
        options = self._options
        for penalty in options.penalty:
            if isinstance(penalty, TV) and math.prod(penalty.sizes) != self._n:
                raise ValueError(
                    f"the shape of TV must hold the {self._n} unknowns, got {penalty.shape}"
                )
            if isinstance(penalty, Tikhonov) or not penalty.weight:
                continue
            name = type(penalty).__name__
            if options.method not in (None, Block(), Block(averaged=True)):
                raise ValueError(
                    f"{name} is no sum of squares, so it has no rows: use method='auto'"
                )
            if options.preconditioner is not None:
                raise ValueError(
                    f"a preconditioner mixes the entries of x, so it cannot serve {name}"
                )
        weights = [options.damp, *(penalty.weight for penalty in options.penalty)]
        if weights.count("auto") > 1:
            raise ValueError(
                "one noise level can settle only one weight: give the others as numbers"
            )
        if "auto" in weights and options.sweeps is not None:
            raise ValueError("a weight of 'auto' needs minimisers to compare: leave out sweeps")
        if "auto" in weights and not options.noise and (options.penalty or options.bounds):
            raise ValueError(
                "a weight of 'auto' needs noise, the norm of the noise in b: "
                "cross-validation serves only damp, without a penalty or bounds"
            )

    def weights(self, backend: Backend, layout: Layout) -> Array | None:
        if (weights := self._weights) is None:
            return None
        xp = backend.xp
        layout.check_like_b(weights, self._m)
        values = layout.batch(backend, arrays.to_backend(backend.as_real, weights.value))
        if not backend.to_host(xp.all((values >= 0) & (values < xp.inf), axis=1)).all():
            place = nan_among(backend, xp.where(values >= 0, values, xp.nan))
            raise ValueError(f"weights must be finite and ≥ 0, and are not {place}")
        return values

    def weigh_on_dask(self, matrix: Any, b: Any, backend: Backend) -> Matrix:
        if not backend.is_complex and (matrix.backend.is_complex or b.dtype.kind == "c"):
            raise ValueError(
                "real=True is not available on a complex Dask array: stack the real and the "
                "imaginary parts of A and b in Dask"
            )
        if (weights := self._weights) is None:
            return matrix
        if weights.shape != (self._m,):
            raise ValueError(f"on Dask, weights must have shape {(self._m,)}, got {weights.shape}")
        if not ((weights.value >= 0) & (weights.value < math.inf)).all():
            raise ValueError("weights must be finite and ≥ 0")
        matrix = matrix.weighted(weights.value)
        arrays.require_finite("A times weights", matrix.frobenius)
        return matrix

    def terms(self, backend: Backend, in_parts: bool) -> tuple[Term, ...]:
        """Those that add something."""
        damp = self._options.damp
        terms: list[Term] = [Damping(None if damp == "auto" else damp)]
        if (damps := self._options.damps) is not None:
            rows = Weighted(Identity(backend, self._n), backend.column(damps))
            terms.append(Roughness(1.0, rows))
        for penalty in self._options.penalty:
            weight = None if penalty.weight == "auto" else penalty.weight
            if in_parts and penalty.weight and not isinstance(penalty, Tikhonov):
                raise ValueError(
                    f"{type(penalty).__name__} cannot serve a complex x with an operator that is "
                    "linear over the reals only: pass real=True if x is real"
                )
            if isinstance(penalty, L1):
                terms.append(Sparsity(weight))
            elif isinstance(penalty, TV) and self._n > 1:
                terms.append(Variation.on_grid(backend, weight, penalty.sizes))
            elif isinstance(penalty, Tikhonov):
                given = self._roughness[penalty]
                matrix = given.prepare(
                    backend.as_complex if in_parts else own_backend(given, backend)
                )[0]
                if backend.is_complex and linearity_of(matrix) is not Linearity.FULL:
                    raise ValueError("L is linear over the reals only: pass real=True if x is real")
                self.pairings += pairings_of("L", matrix)
                matrix = RealForm(matrix) if in_parts else for_real_x(matrix, backend)
                terms.append(Roughness(weight, matrix))
        return tuple(term for term in terms if term.weight != 0)


def own_backend(given: GivenMatrix, backend: Backend) -> Backend:
    """A complex matrix stays complex where x is real."""
    return backend.as_complex if given.operand.dtype.startswith("complex") else backend


def for_real_x(matrix: Matrix, backend: Backend) -> Matrix:
    is_split = matrix.backend.is_complex and not backend.is_complex
    return RealParts(backend, matrix) if is_split else matrix


def view_for(backend: Backend, matrix: Matrix, weights: Array | None, in_parts: bool) -> Matrix:
    """The rows of the weighted problem, for an x in this backend."""
    if in_parts:
        matrix = RealForm(matrix)
        weights = None if weights is None else interleave(backend, weights, weights)
    if weights is not None:
        matrix = Weighted(matrix, weights)
        arrays.require_finite("A times weights", matrix.frobenius)
    return for_real_x(matrix, backend)


def kept_view_for(
    backend: Backend, matrix: Matrix, weights: Array | None, in_parts: bool
) -> Matrix:
    """The same, with all that earlier calls have built from it for the same weights."""
    if weights is None and matrix.backend.is_complex == backend.is_complex:
        return matrix
    mark = None
    if weights is not None:
        mark = weights.shape, hashlib.sha256(backend.to_host(weights).tobytes()).digest()

    def build() -> Matrix:
        own_weights = None if weights is None else weights * 1  # The user may change theirs.
        view = view_for(backend, matrix, own_weights, in_parts)
        if isinstance(view, View):
            view.is_kept = True
        return view

    return matrix.keep(("view", backend.is_complex, in_parts, mark), build)


def weighted_side(
    backend: Backend, b: Array, weights: Array | None, has_complex_rows: bool
) -> tuple[Array, Array | None]:
    """The b of the weighted problem, and the imaginary b that real rows cannot fit."""
    xp = backend.xp
    if weights is not None:
        # A weight of zero leaves a row out, even if its measurement is missing.
        b = xp.where(weights > 0, weights * b, 0.0)
    if b.dtype == backend.dtype:
        return b, None
    if has_complex_rows:
        return interleave_parts(backend, b), None
    return xp.real(b) * 1, xp.imag(b)
