"""The exact projection onto all rows of a sparse matrix, through its shifted Gram matrix.

The shift lets a factor exist at any rank, and hides singular values below its root. Refinement
takes it out again, as in Riley's iteration (Math. Tables Aids Comput. 9, 1955).
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._algebra.rank import vanishes
from ..._algebra.row_space import rounding_noise
from ..._arrays import Host, cached_property
from ..._arrays.backend import numpy_backend
from ..._matrices.scaled import UNEVEN
from ..contract import CostEstimate, HostFactor
from .band import band_estimate
from .fill import order_symmetric
from .matrix import HostMatrix, probes, scale
from .product import sparse_product
from .superlu import DENSE_FLOP, SOLVES, ordering_seconds, superlu_estimate

_SHIFT = 1e-13
_SINGLE_SHIFT = 1e-10
"""Hides the singular values that entries in single precision make of zero ones."""
PRODUCT_SECONDS = 6e-9
_DENSE_LINE = 4
"""A line is dense if it alone gives the Gram matrix this many times the entries of A."""
_SLOWEST = 0.25
"""A factor is trusted if each step of refinement shrinks a random error by this."""
_NEGLIGIBLE = 1e-10
"""An entry of a unit null vector."""

Solve = Callable[[Host], Host]


class ShiftedGram:
    """G = CCᴴ + diag(extra), with a unit diagonal but for zero rows, and how to factor it."""

    def __init__(self, scaled: Any, of_columns: bool, extra: Host, compiles: bool) -> None:
        self._compiles = compiles
        other, self.extra, self.order = scaled.conj(copy=False).T.tocsr(), extra, len(extra)
        self.lines, self.adjoint = (other, scaled) if of_columns else (scaled, other)

    def times(self, vectors: Host) -> Host:
        return (self.lines @ (self.adjoint @ vectors.T)).T + self.extra * vectors

    def _formed(self, shift: Host | float) -> Any:
        return self._product + scipy.sparse.diags_array(self.extra + shift)

    @cached_property
    def _product(self) -> Any:
        most = min(np.square(np.diff(self.adjoint.indptr), dtype=float).sum(), self.order**2)
        if self._compiles and max(most, self.lines.nnz) < 2**31:
            return sparse_product(self.lines, self.adjoint, int(most))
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

    def _factor_sparse(self, form: Callable[..., Any], make: Any, shift: Host | float) -> Solve:
        solve = make(formed := form(shift))
        if not (padding := formed.shape[0] - self.order):
            return solve
        return lambda vectors: solve(np.pad(vectors, ((0, 0), (0, padding))))[:, : self.order]

    def estimate(self, work: float, is_augmented: bool, host: HostMatrix) -> CostEstimate:
        """The cheapest that fits. Its `make` takes the shift."""
        order, itemsize, budget = self.order, host.itemsize, host.budget
        name = (
            f"sparse factorization of the {'augmented system' if is_augmented else 'Gram matrix'}"
        )
        if host.looks_banded and not is_augmented and (band := band_estimate(name, self._product)):
            return band._replace(make=lambda shift: band.make(self.extra + shift))
        seconds = order**3 / 2 * DENSE_FLOP * (itemsize / 8) ** 2 + 1e-8 * order**2
        dense = CostEstimate(
            "Cholesky factorization of the Gram matrix",
            order * (order + 1) / 2,
            order**2 * itemsize + min(work, order**2) * (itemsize + 4),
            work * PRODUCT_SECONDS + seconds,
            SOLVES * 4 * order**2 * DENSE_FLOP,
            self._factor_dense,
        )
        analysis = _ordering_seconds(host, work, is_augmented)
        if dense.size <= budget and dense.seconds <= 3 * analysis:
            return dense
        form = self._augmented if is_augmented else self._formed
        graph = form(1.0)
        sparse = superlu_estimate(name, order_symmetric(graph, budget / itemsize), graph, 0)
        make = partial(sparse.make, rows=np.arange(graph.shape[0]))
        sparse = sparse._replace(make=partial(self._factor_sparse, form, make))
        return min(sparse, dense, key=lambda estimate: (estimate.size > budget, estimate.seconds))


def _metric(scales: Host, lines: Any) -> Host:
    """Factors on the shift that make it one for all these lines in the user's units."""
    return np.where(lines, scales / scales.min(where=lines, initial=np.inf), 1) ** 2


class ShiftedGramFactor(HostFactor):
    """By the Gram matrix of the columns of a tall A, and otherwise of its rows.

    Args:
        rows, scales: The weights of the rows, and what gives the Gram matrix its unit diagonal.
    """

    def __init__(
        self,
        host: HostMatrix,
        gram: ShiftedGram,
        rows: Host,
        scales: Host,
        estimate: CostEstimate,
        shift: float,
    ) -> None:
        super().__init__(host.normal, estimate.name)
        self._gram, self._rows, self._scales, self._host = gram, rows, scales, host
        self._make, self.eps, least_squares = estimate.make, np.finfo(float).eps, host.least_squares
        if least_squares and host.looks_banded and self._is_regular_unshifted():
            return
        # At lower rank the answer depends on the scales of the lines that null vectors join, so
        # the shift must be blind to those. They are likely to be the lines of a usual size.
        is_usual = least_squares and abs(np.log(scales / np.median(scales))) < np.log(UNEVEN)
        self._factor(shift, _metric(scales, is_usual))
        if not (least_squares or host.is_tall) or self._proves_regular():
            return
        metric, support, hides_nothing = self._look_at_the_rest()
        retries = least_squares and not host.looks_banded and (host.damp or not hides_nothing)
        if (retries and self._is_regular_unshifted()) or host.damp:
            return
        change = (metric / self._metric)[support]
        if retries or not np.allclose(change, change[:1], 1e-9, 0):
            self._factor(shift, metric)
            hides_nothing = hides_nothing and least_squares and self._look_at_the_rest()[2]
        if hides_nothing and least_squares:
            self.prove(-1, is_regular=False)
            self.sensitivity = self.measure_sensitivity()

    def _factor(self, shift: float, metric: Host) -> None:
        self._solve: Any = None  # One factor is freed before the next is made.
        self._metric, self._shift = metric, shift * metric
        self._solve = self._make(self._shift)

    def _is_regular_unshifted(self) -> bool:
        """Then only rounding hides a singular value."""
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
            self._factor((8 * self.backend.eps) ** 2, np.ones(1))
            return self._proves_regular()
        return False

    def _refine(self, error: Host) -> Iterator[Host]:
        """Steps of refinement on this error, in place. Its part in a null space stays."""
        while True:
            error -= self._solve(self._gram.times(error))
            yield error

    def _proves_regular(self) -> bool:
        order, norm, stack = self._gram.order, np.linalg.norm, self._host.matrix.stack
        error = probes(1, order, self._gram.lines.dtype)
        sizes = (norm(left, axis=1) for left in self._refine(error))
        if not vanishes(sizes, 1e-4 / order**0.5, _SLOWEST):
            return False
        self.prove(-1 if self._host.damp else int((self._scales > 0).sum()), is_regular=True)
        if self._host.least_squares:  # The condition number, by inverse iteration.
            image = self._solve(probes(1, order, error.dtype))
            before = norm(image.reshape(stack, -1), axis=1)
            condition = norm(self._solve(image).reshape(stack, -1), axis=1) / before
            error_of_factor = self._shift.max() + 10 * self.eps
            self.sensitivity = self.eps * np.sqrt(condition)
            self.contraction = np.fmin(10 * error_of_factor * condition, _SLOWEST)
        return True

    def _look_at_the_rest(self) -> tuple[Host, Host, bool]:
        """Refinement leaves of a random error its part along the singular values that the shift
        hides. Gives its metric and its lines, and whether A shows those values to be rounding.
        """
        gram, norm, scales = self._gram, np.linalg.norm, self._scales
        floor = rounding_noise(numpy_backend("float64"), 0, gram.order)
        error = probes(1, gram.order, gram.lines.dtype)
        images = (np.array([norm(gram.adjoint @ e.T)]) for e in self._refine(error))
        vanishes(images, floor * gram.order**-0.5, _SLOWEST)
        shares = abs(error[0]) / norm(error)
        least = scales.min(where=shares > _NEGLIGIBLE, initial=scales.max())
        support = (shares * np.maximum(scales / least, 1) > _NEGLIGIBLE) & (scales > 0)
        groups, huge = [support], support & (scales < scales.max(where=support, initial=0) / 1e3)
        if huge.any() and norm(gram.adjoint @ (error * huge).T) <= 100 * floor * norm(error):
            groups = [huge, support & ~huge]  # No null vector joins the two.
        # The side that was not scaled can make real singular values as small as it is uneven.
        others = [abs(gram.adjoint) @ np.where(lines, 1 / scales, 0) for lines in groups]
        uneven = max(own.max() / own.min(where=own > 0, initial=np.inf) for own in others)
        noise = max(floor, 2 * self.backend.eps / (uneven if uneven > UNEVEN else 1))
        is_null = norm(gram.adjoint @ error.T) <= noise * max(float(norm(error)), gram.order**-0.5)
        metric = np.prod([_metric(scales, lines) for lines in groups], axis=0)
        return metric, support, bool(is_null and uneven * floor <= 1e-10)

    def correct(self, residual: Host, x: Host | None) -> Host:
        gram, solve, scales, weighted = self._gram, self._solve, self._scales, self._rows * residual
        if self._host.is_tall:
            gradient = (gram.lines @ weighted.T).T
            if x is not None:
                gradient += np.where(scales > 0, gram.extra * x / scales, 0)
            change = solve(gradient)
            if self.is_regular:
                return scales * change
            # Dividing by the shift has magnified rounding in the null space, where alone
            # solve(shift·v) is v. What that leaves is removed by writing the change as Aᴴy.
            change = change - solve(self._shift * change)
            return scales * gram.times(solve(self._metric * change)) / self._metric
        weighted = scales * weighted
        if self._host.least_squares and not self.is_regular:
            # The part of r in the range, by way of Aᴴr, so that the rest leaves little rounding.
            weighted = self._metric * solve(gram.times(weighted / self._metric))
        for _ in range(3):
            multipliers = solve(weighted)
            change = (gram.adjoint @ multipliers.T).T
            lengths = (np.linalg.norm(part, axis=1) for part in (multipliers, change))
            # What lies outside the range has been divided by the shift, and its rounding is in x.
            if self.is_regular or (next(lengths) <= 1e7 * next(lengths)).all():
                break
            weighted = weighted - self._shift * multipliers
        return change


def _work(host: HostMatrix) -> tuple[float, bool]:
    """The products in the Gram matrix, and whether one dense line would fill it."""
    if host.is_tall:
        lengths = np.concatenate([np.diff(csr.indptr) for csr in host.patterns])
    else:
        lengths = np.sum([np.bincount(p.indices, minlength=p.shape[1]) for p in host.patterns], 0)
    size = host.matrix.entries + sum(host.matrix.shape)
    is_dense = float(lengths.max(initial=0)) ** 2 > _DENSE_LINE * size
    return host.matrix.stack * float(np.square(lengths, dtype=float).sum()), is_dense


def _ordering_seconds(host: HostMatrix, work: float, is_augmented: bool) -> float:
    if is_augmented:
        return ordering_seconds(sum(host.shape), 4 * host.entries)
    order = host.shape[host.is_tall]
    return work * PRODUCT_SECONDS + ordering_seconds(order, min(work / 3, order**2))


def serves(host: HostMatrix) -> bool:
    return host.matrix.is_sparse and host.has_room


def analysis_seconds(host: HostMatrix) -> float:
    work, has_dense_line = host.matrix.keep(("Gram work", host.is_tall), lambda: _work(host))
    dense = 0 if host.looks_banded else host.shape[host.is_tall] ** 3 / 3 * DENSE_FLOP
    return min(_ordering_seconds(host, work, has_dense_line), (work * PRODUCT_SECONDS + dense) / 2)


def estimates(host: HostMatrix) -> Iterator[CostEstimate]:
    matrix, weighs_rows = host.matrix, not host.least_squares
    rows = host.along(0, weights := matrix.weights(weighs_rows))
    if host.is_tall:
        sizes = matrix.measure_columns(True) if weighs_rows else matrix.column_norms * weights
        damp = host.damp * host.along(1, matrix.inverse_frobenius)
        norms = np.hypot(host.along(1, sizes), damp)
    else:
        norms, damp = host.along(0, matrix.row_norms) * rows, np.zeros(1)
    scales = np.where(norms > 0, 1 / norms, 0)
    lines = scale(host.csr, rows, scales) if host.is_tall else scale(host.csr, rows * scales, None)
    gram = ShiftedGram(
        lines, host.is_tall, np.where(norms > 0, (damp * scales) ** 2, 1), host.compiles
    )
    work, has_dense_line = matrix.keep(("Gram work", host.is_tall), lambda: _work(host))
    # The Gram matrix must fit before it can be ordered.
    crowded = min(work, float(gram.order) ** 2) * 4 * host.itemsize > host.budget
    estimate = gram.estimate(work, has_dense_line or crowded, host)

    def make() -> ShiftedGramFactor | None:
        least = _SHIFT if matrix.backend.eps < 1e-10 else _SINGLE_SHIFT
        for shift in (least, 100 * least):
            # Rounding in long rows can outweigh the shift, and spoil a pivot.
            with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
                factor = ShiftedGramFactor(host, gram, rows, scales, estimate, shift)
                return factor if factor.is_regular or not host.damp else None
        return None

    yield estimate._replace(make=make)
