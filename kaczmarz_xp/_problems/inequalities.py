"""Ax ≤ b."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._arrays import Array, Host, cached_property
from .._matrices.scaled import equilibrate
from .._matrices.sketch import size_of_terms
from .._result import Status
from .base import Measurement, Objective, Problem

_ROUNDINGS = 16


@dataclass(kw_only=True)
class Inequalities(Problem):
    """Each row has its own tolerance. The gap is the norm of the distances to violated rows."""

    unsolvable = Status.INFEASIBLE
    unlimited: Array | None
    """Where b is +∞, if anywhere; the entries of `b` are zero there."""
    allowances: Array | None = None
    """The violation that each row may keep, rounding aside."""
    most_rounding: Array | None = None
    """As a distance. Without this limit any system would hold for an x that is long enough."""

    def with_allowances(self, start: Measurement) -> Self:
        """They are rtol·|bᵢ|, and for bᵢ = 0 that of the row nearest the origin."""
        backend, xp, rows = self.matrix.backend, self.matrix.backend.xp, self.weights
        distances = xp.abs(self.b) * rows
        nearest = xp.min(xp.where(distances > 0, distances, xp.inf), axis=1, keepdims=True)
        initial = xp.max(xp.where(start.residual > 0, start.residual * rows, 0.0), axis=1)[:, None]
        nearest = xp.where(initial > 0, xp.minimum(nearest, initial), nearest)
        borrowed = backend.divide(xp.where(nearest < xp.inf, nearest, 0.0), rows)
        allowances = self.rtol * xp.where(self.b == 0, borrowed, xp.abs(self.b))
        farthest = xp.maximum(initial, xp.max(-self.b * rows, axis=1, keepdims=True))
        return replace(self, allowances=allowances, most_rounding=backend.eps**0.25 * farthest)

    @property
    def weights(self) -> Array:
        return equilibrate(self.matrix).rows

    def select(self, places: Host) -> Self:
        select, part = self.matrix.backend.select, super().select(places)
        part.unlimited = None if self.unlimited is None else select(self.unlimited, places)
        part.allowances = None if self.allowances is None else select(self.allowances, places)
        part.most_rounding = (
            None if self.most_rounding is None else select(self.most_rounding, places)
        )
        return part

    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        matrix, backend, xp = self.matrix, self.matrix.backend, self.matrix.backend.xp
        residual = -self.b if is_zero else matrix.matvec(x) - self.b
        if self.unlimited is not None:
            residual = xp.where(self.unlimited, -xp.inf, residual)
        # Written so that NaN counts as a violation.
        violations = xp.where(residual <= 0, 0.0, residual)
        misfit, gap = backend.norms(violations), backend.norms(violations * self.weights)
        # Steps need finite numbers, so rows with no limit, or a huge one, are merely out of reach.
        far = backend.column(-np.fmin(gap / backend.eps**2, backend.huge)) * self._inverse_weights
        residual = xp.maximum(residual, xp.maximum(far, self._least))
        norm, excess = np.hypot(misfit, self.unreachable), misfit / self.tolerance
        if self.allowances is not None and self.most_rounding is not None:
            excess = np.fmax(excess, self._excess(violations, self.allowances))
            is_near = (excess > 1) & (misfit <= self.tolerance)
            if is_near.any() and matrix.has_rows:  # A bound spares the passes of `_rounding`.
                most = backend.column(backend.norms(x)) * matrix.row_norms
                allowed = self.allowances + _ROUNDINGS**2 * backend.eps * most
                is_near &= ~(self._excess(violations, allowed) > 1)
            if is_near.any():
                limit = self.most_rounding * self._inverse_weights
                allowed = self.allowances + xp.minimum(self._rounding(x), limit)
                excess = np.fmax(misfit / self.tolerance, self._excess(violations, allowed))
        solved = (excess <= 1) | (misfit <= self.atol)
        return Measurement(
            x, residual, norm, gap, np.where(solved, gap, gap / excess), solved, misfit
        )

    @cached_property
    def _least(self) -> Array:
        return self.matrix.backend.column(np.array([-self.matrix.backend.huge / 1e4]))

    @cached_property
    def _inverse_weights(self) -> Array:
        return self.matrix.backend.divide(1.0, self.weights)

    def _excess(self, violations: Array, allowed: Array) -> Host:
        backend, xp = self.matrix.backend, self.matrix.backend.xp
        ratios = xp.where(violations == 0, 0.0, violations / allowed)
        return backend.to_host(xp.max(ratios, axis=1)).astype(np.float64)

    def _rounding(self, x: Array) -> Array:
        """The rounding in each entry of Ax."""
        backend = self.matrix.backend
        return _ROUNDINGS * backend.eps * size_of_terms(backend, self.matrix.matvec, x)

    def converged(self, at: Measurement) -> Host:
        """A zero row with bᵢ < 0 is violated by all of its own scale."""
        return (self.unreachable == 0) | (at.norm <= self.atol)

    def rounding_level(self, x: Array) -> Host:
        backend = self.matrix.backend
        rounding = backend.xp.where(self.measure(x).residual > 0, self._rounding(x), 0.0)
        return backend.norms(rounding * self.weights)

    def objective(self) -> Objective:
        rows, columns = equilibrate(self.matrix)
        return Objective(rows, box=self.box, one_sided=True, scales=columns)
