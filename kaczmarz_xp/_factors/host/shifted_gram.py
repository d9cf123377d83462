"""The exact projection onto all rows of a sparse matrix, through its shifted Gram matrix.

The shift lets a factor exist at any rank, and hides singular values below its root. The iteration
around the factor takes it out again.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._algebra.row_space import rounding_noise
from ..._arrays import Host, Shared
from ..._backend import numpy_backend
from ..._matrices.scaled import UNEVEN, spread
from ..._matrices.sparse import Sparse
from .fill import Fill, order_symmetric
from .quote import (
    DENSE_FLOP,
    SOLVES,
    Quote,
    SparseLu,
    ordering_seconds,
    probes,
    scale,
    sparse_quote,
)

_SHIFT = 1e-13
_SINGLE_SHIFT = 1e-10
"""Hides the singular values that entries in single precision make of zero ones."""
PRODUCT_SECONDS = 6e-9
_DENSE_LINE = 4
"""A line is dense if it alone gives the Gram matrix this many times the entries of A."""
_TRUSTED = 1e-2

Solve = Callable[[Host], Host]


class ShiftedGram:
    """G = CCᴴ + diag(extra), with a unit diagonal but for zero rows, and how to factor it."""

    def __init__(self, lines: Any, extra: Host) -> None:
        self.lines, self.extra, self.order = lines, extra, lines.shape[0]

    @cached_property
    def adjoint(self) -> Any:
        return self.lines.conj(copy=False).T.tocsr()

    def times(self, vectors: Host) -> Host:
        return (self.lines @ (self.adjoint @ vectors.T)).T + self.extra * vectors

    def _formed(self, shift: Host | float) -> Any:
        return self._product + scipy.sparse.diags_array(self.extra + shift)

    @cached_property
    def _product(self) -> Any:
        return self.lines @ self.adjoint

    def _augmented(self, shift: Host | float) -> Any:
        """Its pivots may be taken from the diagonal in any order."""
        corner, identity = self.extra + shift, scipy.sparse.eye_array(self.lines.shape[1])
        blocks = [[scipy.sparse.diags_array(corner), self.lines], [self.adjoint, -identity]]
        return scipy.sparse.block_array(blocks, format="csr")

    def _factor_dense(self, shift: Host | float) -> Solve:
        gram = self._product.toarray()
        gram.flat[:: self.order + 1] += self.extra + shift
        # LAPACK sees the transpose, which is the conjugate.
        cholesky = partial(
            scipy.linalg.cho_factor, lower=True, overwrite_a=True, check_finite=False
        )
        factor = numpy_backend(gram.dtype.name).cubic(cholesky, gram.T, self.order**3 / 40)
        return lambda v: scipy.linalg.cho_solve(factor, v.conj().T, check_finite=False).T.conj()

    def _factor_sparse(self, form: Callable[..., Any], fill: Fill, shift: Host | float) -> Solve:
        factor, padding = SparseLu(form(shift), fill.order, fill, 0), len(fill.order) - self.order
        if not padding:
            return factor.solve
        return lambda vectors: factor.solve(np.pad(vectors, ((0, 0), (0, padding))))[
            :, : self.order
        ]

    def quote(self, work: float, is_augmented: bool, budget: int) -> Quote:
        """The cheapest that fits. Its `factor` takes the shift."""
        order, itemsize = self.order, self.lines.dtype.itemsize
        seconds = order**3 / 2 * DENSE_FLOP * (itemsize / 8) ** 2 + 1e-8 * order**2
        dense = Quote(
            "Cholesky factorization of the Gram matrix",
            order * (order + 1) / 2,
            order**2 * itemsize + min(work, order**2) * (itemsize + 4),
            work * PRODUCT_SECONDS + seconds,
            SOLVES * 4 * order**2 * DENSE_FLOP,
            self._factor_dense,  # type: ignore[arg-type]
        )
        analysis = analysis_seconds(self.lines.shape, self.lines.nnz, work, is_augmented)
        if dense.size <= budget and dense.seconds <= 3 * analysis:
            return dense
        form = self._augmented if is_augmented else self._formed
        graph = form(1.0)
        fill = order_symmetric(graph, budget / itemsize)
        name = "the augmented system" if is_augmented else "the Gram matrix"
        make = partial(self._factor_sparse, form, fill)
        sparse = sparse_quote(f"sparse factorization of {name}", fill, graph, make)
        return min(sparse, dense, key=lambda quote: (quote.size > budget, quote.seconds))


def analysis_seconds(shape: tuple[int, ...], entries: int, work: float, augmented: bool) -> float:
    if augmented:
        return ordering_seconds(sum(shape), 4 * entries)
    return work * PRODUCT_SECONDS + ordering_seconds(shape[0], min(work / 3, shape[0] ** 2))


class Projection:
    """How A is projected upon: by the Gram matrix of its rows, or of its columns.

    Args:
        weighs_rows: Whether rows may be scaled, as in a consistent system.
    """

    def __init__(self, matrix: Sparse, weighs_rows: bool, damp: float) -> None:
        self.matrix, self.weighs_rows, self.damp = matrix, weighs_rows, damp
        (m, n), csr = matrix.shape, matrix.csr
        self.by_columns = m > n or bool(damp)
        lengths = np.diff(csr.indptr) if self.by_columns else np.bincount(csr.indices)
        self._work = float(np.square(lengths, dtype=float).sum())
        self._shape = (n, m) if self.by_columns else (m, n)
        self._has_dense_line = float(lengths.max(initial=0)) ** 2 > _DENSE_LINE * (csr.nnz + m + n)

    def analysis_seconds(self) -> float:
        order = self._shape[0]
        sparse = analysis_seconds(
            self._shape, self.matrix.entries, self._work, self._has_dense_line
        )
        return min(sparse, (self._work * PRODUCT_SECONDS + order**3 / 3 * DENSE_FLOP) / 2)

    def quote(self, budget: int) -> Quote:
        matrix, csr = self.matrix, scipy.sparse.csr_array(self.matrix.csr)
        weights: Shared = matrix.weights(self.weighs_rows)
        rows = np.broadcast_to(weights[0].astype(float), matrix.shape[0])
        if self.by_columns:
            sizes = (
                matrix.measure_columns(True) if self.weighs_rows else matrix.column_norms * weights
            )
            norms = matrix.backend.to_host(sizes)[0].astype(float)
            norms = np.hypot(norms, damp := self.damp * rows[0])
        else:
            norms, damp = matrix.backend.to_host(matrix.row_norms)[0] * rows, 0.0
        scales = np.where(norms > 0, 1 / norms, 0)
        lines = scale(csr, rows, scales) if self.by_columns else scale(csr, rows * scales, None)
        lines = lines.conj(copy=False).T.tocsr() if self.by_columns else lines
        gram = ShiftedGram(lines, np.where(norms > 0, (damp * scales) ** 2, 1))
        # The Gram matrix must fit before it can be ordered.
        crowded = min(self._work, float(gram.order) ** 2) * 4 * lines.dtype.itemsize > budget
        quote = gram.quote(self._work, self._has_dense_line or crowded, budget)

        def factor() -> GramCorrector | None:
            least = _SHIFT if matrix.backend.eps < 1e-10 else _SINGLE_SHIFT
            for shift in (least, 100 * least):
                # Rounding in long rows can outweigh the shift, and spoil a pivot.
                with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
                    return GramCorrector(self, gram, rows, scales, quote.factor, shift)
            return None

        return quote._replace(factor=factor)


class GramCorrector:
    """Gives nearly A⁺r, and exactly in the row space of A.

    Attributes:
        contraction: By which a step of refinement shrinks any error; 1 where that is not proved.
    """

    def __init__(
        self,
        way: Projection,
        gram: ShiftedGram,
        rows: Host,
        scales: Host,
        factor: Callable[..., Solve],
        shift: float,
    ) -> None:
        self._gram, self._rows, self._scales, self.by_columns = gram, rows, scales, way.by_columns
        self._is_least_squares = not way.weighs_rows
        self._shift: Host | float = shift
        self._matrix = way.matrix
        self.solve, self.contraction, self.rank = factor(self._shift), 1.0, -1
        if way.weighs_rows and not way.by_columns:
            return
        self.contraction = self._measure_contraction()
        used = scales[scales > 0]
        if self.contraction < 1:
            self.rank = -1 if way.damp else len(used)
        elif used.max() > (1 + 1e-9) * used.min():
            # At lower rank the answer depends on the scales, so the shift must be blind to them.
            self._shift = self._shift * (scales / used.min()) ** 2
            del self.solve
            self.solve = factor(self._shift)

    def _measure_contraction(self) -> float:
        """Refinement on a random error. Any part of it in a null space would stay."""
        error, size = probes(1, self._gram.order, self._gram.lines.dtype), 1.0
        while size > 1e-4 / self._gram.order**0.5:
            error = error - self.solve(self._gram.times(error))
            before, size = size, float(np.linalg.norm(error))
            if not size <= _TRUSTED * before:
                return 1.0
        return min(_TRUSTED, size / before * self._gram.order**0.5)

    @cached_property
    def hides_nothing(self) -> bool:
        """Whether every singular value that the shift hides is zero to rounding.

        Refinement leaves of a random error its part along those, and A shows what that is worth.
        """
        gram, norm, matrix = self._gram, np.linalg.norm, self._matrix
        # The side that was not scaled can make real singular values as small as it is uneven.
        other_side = matrix.row_norms if self.by_columns else matrix.column_norms
        uneven = spread(matrix.backend, other_side)[0]
        floor = rounding_noise(matrix.backend.wide, 0, gram.order)
        if uneven * floor > 1e-10:
            return False
        noise = max(floor, 2 * matrix.backend.eps / (uneven if uneven > UNEVEN else 1))
        error, before = probes(1, gram.order, gram.lines.dtype), np.inf
        while (image := norm(gram.adjoint @ error.T)) < before / 4:
            if image <= noise * max(float(norm(error)), gram.order**-0.5):
                return True
            error, before = error - self.solve(gram.times(error)), float(image)
        return False

    @cached_property
    def condition(self) -> float:
        """Of the Gram matrix, by inverse iteration."""
        image = self.solve(probes(1, self._gram.order, self._gram.lines.dtype))
        return float(np.linalg.norm(self.solve(image)) / np.linalg.norm(image))

    def __call__(self, residual: Shared) -> Shared:
        gram, weighted = self._gram, self._rows * residual
        if self.by_columns:
            change = self.solve((gram.lines @ weighted.T).T)
            if self.contraction < 1:
                return self._scales * change
            # Dividing by the shift has magnified rounding in the null space, where alone
            # solve(shift·v) is v. What that leaves is removed by writing the change as Aᴴy.
            change = change - self.solve(self._shift * change)
            change = gram.times(self.solve(self._scales**2 * change))
            return np.where(self._scales > 0, change / self._scales, 0)
        if self._is_least_squares and self.contraction == 1:
            # The part of r in the range, by way of Aᴴr, so that the rest leaves little rounding.
            gradient = gram.adjoint @ np.where(self._scales > 0, weighted / self._scales, 0).T
            weighted = self._scales * self.solve((gram.lines @ gradient).T)
        weighted = self._scales * weighted
        for _ in range(3):
            multipliers = self.solve(weighted)
            change = (gram.adjoint @ multipliers.T).T
            lengths = (np.linalg.norm(part, axis=1) for part in (multipliers, change))
            # What lies outside the range has been divided by the shift, and its rounding is in x.
            if (next(lengths) <= 1e7 * next(lengths)).all():
                break
            weighted = weighted - self._shift * multipliers
        return change
