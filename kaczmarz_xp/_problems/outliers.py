"""Ax = b on most rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, Host
from .._matrices.scaled import equilibrate
from .._methods.cgls import ConjugateGradients
from .._methods.projected import Objective
from .._methods.stepper import Measurement
from .base import Problem

TRUST = 8
"""Rows are trusted up to this many times the quantile of the distances."""


@dataclass(frozen=True, kw_only=True)
class Outliers(Problem):
    """Rows beyond the quantile pull on x only as hard as a row at the quantile does.

    That is Huber's loss with a threshold that shrinks as x improves. No row is ever dropped, so
    an early mistake about which rows are wrong corrects itself. Here `b` is whole: a zero row
    with bᵢ ≠ 0 is one more wrong entry.
    """

    quantile: float

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        matrix, backend, xp = self.matrix, self.matrix.backend, self.matrix.backend.xp
        residual = -self.b if is_zero else matrix.matvec(x) - self.b
        inverse_norms = equilibrate(matrix).rows
        usable = inverse_norms > 0
        distances = xp.where(usable, xp.abs(residual) * inverse_norms, xp.inf)
        count = xp.astype(xp.count_nonzero(usable, axis=1, keepdims=True), backend.real)
        rank = xp.broadcast_to(xp.astype(self.quantile * count, xp.int64), (x.shape[0], 1))
        level = backend.pick(xp.sort(distances, axis=1), rank)
        trusted = usable & ~(distances > TRUST * level)
        norm = backend.norms(xp.where(trusted, residual, 0.0))
        size = backend.norms(xp.where(trusted, self.b, 0.0))
        size = size + (size == 0) * self.scale
        goal = np.maximum(self.rtol * size, self.atol)
        gap, solved = norm, norm <= goal
        if solved.any():
            loose = solved & ~self._determined(trusted, usable, solved)
            if loose.any():
                # Some direction of x is seen by distrusted rows alone: let the nearest pull.
                nearest = xp.min(xp.where(trusted, xp.inf, distances), axis=1, keepdims=True)
                level = backend.where(loose, nearest, level)
                gap, solved = np.where(loose, backend.norms(residual), gap), solved & ~loose
        pull = xp.where(distances > level, backend.divide(level, distances), 1.0)
        distrusted = ~trusted & (xp.abs(residual) > backend.column(goal))
        weights = xp.sqrt(xp.where(usable, pull, 0.0)) * inverse_norms
        at = Measurement(x, residual, norm, gap, goal, solved, norm)
        return replace(at, weights=weights, distrusted=distrusted)

    def _determined(self, trusted: Array, usable: Array, asked: Host) -> Host:
        """Whether a random combination of the distrusted rows lies in the span of the trusted."""
        matrix, backend, xp = self.matrix, self.matrix.backend, self.matrix.backend.xp
        noise = np.random.default_rng(0).standard_normal((1, matrix.shape[0]))
        rows, columns = equilibrate(matrix)
        scales, weights = 1.0 if columns is None else columns, xp.where(trusted, rows, 0.0)
        mixture = backend.from_host(noise, backend.dtype) * rows
        sample = scales * matrix.rmatvec(xp.where(usable & ~trusted, mixture, 0.0))

        def product(p: Array) -> Array:
            return scales * matrix.rmatvec(weights * (weights * matrix.matvec(scales * p)))

        descent = ConjugateGradients(backend, product(sample), product)
        descent.run(asked * (50 + 10 * matrix.shape[1]), np.zeros(len(asked)))
        unseen = backend.norms(sample + descent.change)
        return unseen <= math.sqrt(math.sqrt(backend.eps)) * backend.norms(sample)

    def converged(self, at: Measurement) -> Host:
        return at.solved

    def objective(self) -> Objective:
        return Objective(
            lambda at: at.weights, box=self.box, scales=equilibrate(self.matrix).columns
        )
