"""Dense factors of all of A, in the array API."""

import numpy as np

from .._algebra.conjugate_gradients import ConjugateGradients
from .._algebra.gram_inverse import GramInverse, gram_of
from .._algebra.limits import require_time
from .._algebra.normal_equations import NormalEquations
from .._algebra.orthogonal import Orthogonal
from .._algebra.pseudoinverse import Pseudoinverse
from .._algebra.row_space import rounding_noise
from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._matrices.base import Matrix
from .._matrices.sketch import LAYERS
from .._problems.base import Measurement, Problem
from .._runtime.memory import require_room
from .contract import Estimate, Factor

_CYCLE = 24
"""Preconditioned steps between fresh residuals. Each gains half a digit, with a sketch of 12n."""
_DISTORTION = 1.5
"""A sketch of 4n rows or more stretches no vector by more than this."""


class BlockFactor(Factor):
    """A held as one dense block. Unless it is well conditioned, this is a QR factorization."""

    name = "factorization of dense A, with refinement"

    def __init__(self, normal: NormalEquations, invert: type[GramInverse]) -> None:
        super().__init__(normal)
        backend, gram = self.backend, None
        if backend.spares_double and not normal.matrix.has_uneven_rows:
            block, damp = self._block_in(backend)
            gram = invert.if_trusted(backend, gram_of(backend, block, damp), max(block.shape[1:]))
        if gram is None:
            block, damp = self._block_in(backend.wide)
        inverse = Pseudoinverse(self._precision, block, gram or invert, damp, backend.eps)
        self._inverse, self.ranks, self.eps = inverse, inverse.ranks, self._precision.eps
        self.contraction, self.sensitivity = inverse.accuracy()

    def _block_in(self, precision: Backend) -> tuple[Array, Array | None]:
        """A and the damp, at a size whose squares stay in range."""
        matrix, damp, self._precision = self.normal.matrix, self.normal.damp, precision
        m, n = matrix.shape
        if precision is not matrix.backend:
            require_room(matrix.stack * (m * n + min(m, n) ** 2) * precision.itemsize)
        block, size = precision.cast(matrix.to_dense()), matrix.frobenius
        modest = ((size > 1e-6) & (size < 1e9)) | (size == 0)
        self._shrink = precision.column(np.where(modest, 1, 1 / size))
        block = block if modest.all() else block * self._shrink[..., None]
        return block, damp * self._shrink if damp else None

    def _sensitivity_at(self, at: Measurement) -> Host:
        """Dropping a singular value changes heavy rows by their rounding, which light rows feel."""
        matrix, backend = self.normal.matrix, self.backend
        if backend.eps == self.eps or not matrix.has_uneven_rows:
            return self.sensitivity
        is_cut = (self.ranks >= 0) & (self.ranks < min(matrix.shape))
        on_heavy_rows = np.nan_to_num(
            backend.norms(at.residual * matrix.relative_norms) / at.misfit
        )
        return self.sensitivity * (1 + is_cut * on_heavy_rows * backend.eps / self.eps)

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        backend, own, normal = self.backend, self._precision, self.normal
        if not normal.damp:
            change = backend.cast(self._inverse.solve(own.cast(at.residual) * self._shrink, 0.01))
            return Estimate(at.x - change, normal.effect(change), self._sensitivity_at(at))
        # Damping also removes what x has outside the row space, which no residual shows. This
        # solve does not look at x, so the gradient bounds the error from below as well.
        improved = backend.cast(self._inverse.solve(own.cast(problem.b) * self._shrink, 0.0))
        least = backend.wide.norms(self.gradient(at)) / normal.matrix.shape[1] ** 0.5
        error = np.maximum(normal.effect(at.x - improved), least)
        return Estimate(improved, error, self._sensitivity_at(at))


class GramFactor(Factor):
    """The normal equations, summed in one pass over A. They serve only if `is_trusted`."""

    name = "Cholesky factorization, with refinement"

    def __init__(self, normal: NormalEquations, invert: type[GramInverse], keep: bool) -> None:
        super().__init__(normal)
        backend, matrix, (m, n) = self.backend, normal.matrix, normal.matrix.shape
        require_time(backend, matrix.stack * (n**3 + matrix.gram_products))

        def summed(precision: Backend) -> Array:
            gram = normal.gram(precision)
            self.gram = backend.wide.cast(gram) * 1 if keep else None
            return gram

        inverse = invert.if_trusted(backend, summed(backend), m) if backend.spares_double else None
        inverse = inverse or invert(backend.wide, summed(backend.wide))
        self._inverse, self.is_trusted = inverse, bool(inverse.trusted(backend.eps).all())
        self.contraction = inverse.contraction(backend.eps, inverse.conditions)
        self.sensitivity = backend.eps * np.sqrt(inverse.conditions)
        self.ranks = np.full(matrix.stack, -1) if normal.damp else normal.used_columns

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        step, error = self._inverse.newton_step(self.backend.wide, self.gradient(at))
        return Estimate(at.x - self.normal.to_x * self.backend.cast(step), error, self.sensitivity)


def factor_triangle(matrix: Matrix, buckets: int | None, damp: Array | None = None) -> Orthogonal:
    """Orthogonal factors of A/‖A‖_F without Q, from one pass over A."""
    wide, (m, n) = matrix.backend.wide, matrix.shape
    shrink = wide.column(1 / matrix.frobenius)[..., None]
    require_time(wide, 6 * matrix.stack * (LAYERS * buckets if buckets else m) * n * n)

    def balanced() -> Array | None:
        return matrix.triangle(buckets, True) if matrix.has_uneven_rows else None

    noise = rounding_noise(wide, matrix.backend.eps, max(m, n))
    triangle = matrix.triangle(buckets, False) * shrink
    return Orthogonal(wide, triangle, damp, noise, balanced, triangular=True)


class SketchFactor(Factor):
    """The QR factorization of a sketch of A preconditions conjugate gradients on A itself.

    Rounding ends a cycle of them ε·κ below its start. Cycles from fresh residuals go on to the
    accuracy of a backward stable solver. Without `buckets` the factor is that of A, by panels.
    See Rokhlin and Tygert, PNAS 105 (2008), and Epperly, Meier and Nakatsukasa, arXiv 2406.03468.
    """

    def __init__(self, normal: NormalEquations, buckets: int | None) -> None:
        super().__init__(normal)
        matrix, backend, wide = normal.matrix, self.backend, self.backend.wide
        self.name = "QR factorization by panels, with refinement"
        if buckets is not None:
            self.name = (
                f"conjugate gradients, preconditioned by a sketch of {LAYERS * buckets} rows"
            )
        self.attains = 0.0 if buckets is None else 0.25
        self._distortion = 1.0 if buckets is None else _DISTORTION
        damp = wide.column(normal.damp / matrix.frobenius) if normal.damp else None
        factors = factor_triangle(matrix, buckets, damp)
        scales = wide.cast_real(normal.scales)[..., None]
        self._preconditioner = wide.divide(factors.preconditioner, scales)
        self._null_part = None
        if normal.damp and factors.ranks.min() < matrix.shape[1]:
            self._null_part = _null_projector(wide, factors.preconditioner)
        self.ranks = factors.ranks
        self.sensitivity = backend.eps * factors.conditions + factors.doubtful
        self.contraction = np.ones(len(self.ranks))
        self._attainable = backend.eps * factors.conditions / 8

    def _forward(self, z: Array) -> Array:
        return self.backend.cast(self.backend.wide.times(self._preconditioner, z))

    def _backward(self, y: Array) -> Array:
        return self.backend.wide.adjoint_times(self._preconditioner, self.backend.wide.cast(y))

    def _in_row_space(self, x: Array) -> Array:
        """With damping the minimiser has no part outside it."""
        if self._null_part is None:
            return x
        return x - self.backend.cast(self.backend.times(self._null_part, self.backend.wide.cast(x)))

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        wide, normal = self.backend.wide, self.normal
        z, kept = self._backward(self.gradient(at)), self._in_row_space(at.x)
        error = self._distortion * wide.norms(z)
        if self._null_part is not None:
            error = np.hypot(error, normal.damp * self.backend.norms(at.x - kept))
        return Estimate(kept - normal.to_x * self._forward(z), error, self.sensitivity)

    def improve(self, at: Measurement, improved: Array, active: Host) -> Array:
        hessian = self.normal.hessian()
        descent = ConjugateGradients(
            self.backend.wide,
            self._backward(self.gradient(at)),
            lambda z: self._backward(hessian(self._forward(z))),
        )
        # A cycle need not go below the rounding in the x that it is about to make.
        rounding = self.backend.eps * self.normal.size(improved) / 2
        enough = (rounding + self.attains / 4 * self.sensitivity * at.misfit) / at.gap
        with self.normal.matrix.making_passes(len(active)):
            descent.run(active * _CYCLE, np.fmin(np.fmax(enough, self._attainable), 0.05))
        return self._in_row_space(at.x) + self.normal.to_x * self._forward(descent.change)


def _null_projector(wide: Backend, basis: Array) -> Array:
    orthonormal = wide.qr(basis)[0]
    return wide.identity(basis.shape[1]) - orthonormal @ wide.adjoint(orthonormal)
