"""Damped least squares for every damp at once, from the singular values of A."""

import numpy as np

from .._algebra.limits import require_time
from .._arrays import Array, Host
from .._matrices.base import Matrix
from .._runtime.deadline import while_time_lasts

_POINTS_A_DECADE = 20


class Spectrum:
    """One system in the coordinates of its singular vectors, with ‖A‖_F and ‖b‖ as units."""

    def __init__(self, matrix: Matrix, b: Array, whole: bool) -> None:
        """A that is not held `whole` must be tall, and is reduced by panels with b beside it."""
        wide, xp, (m, n) = matrix.backend.wide, matrix.backend.xp, matrix.shape
        require_time(wide, 20 * m * n * min(m, n))
        self._size, self._scale = float(matrix.frobenius[0]), float(wide.norms(wide.cast(b))[0])
        shrink, side = wide.cast_real(matrix.inverse_frobenius), wide.cast(b) / (self._scale or 1)

        def factor(block: Array) -> tuple[Array, Array]:
            return wide.svd(block)[:2]

        if whole:
            left, values = matrix.keep("SVD", lambda: factor(wide.cast(matrix.to_dense()) * shrink))
        else:
            triangle = wide.zeros(1, 0, n + 1)
            for panel, rows in while_time_lasts(matrix.blocks(2 * n)):
                both = xp.concat([wide.cast(rows) * shrink, side[:, panel, None]], axis=2)
                triangle = wide.triangle(xp.concat([triangle, both], axis=1))
            (left, values), side = factor(triangle[..., :n]), triangle[..., n]
        parts = wide.adjoint_times(left, side)
        self._outside = float(wide.norms(side - wide.times(left, parts))[0]) ** 2
        self._values, self._squares = wide.to_host(values)[0], abs(wide.to_host(parts)[0]) ** 2
        self._rows = int(wide.to_host(xp.count_nonzero(matrix.row_norms, axis=1))[0])
        least = max(self._values[-1] / 1e3, 100 * matrix.backend.eps * self._values[0], 1e-15)
        decades = np.log10(1e3 / least)
        self._damps = np.geomspace(least, 1e3, int(_POINTS_A_DECADE * decades))

    def _left_over(self, damps: Host) -> Host:
        """The share of each part of b that stays in the residual."""
        return 1 / (1 + (self._values / damps[:, None]) ** 2)

    def _misfits(self, damps: Host) -> Host:
        return np.sqrt(self._outside + self._left_over(damps) ** 2 @ self._squares)

    def damp_for(self, misfit: float) -> float:
        """The damp whose residual has this norm, or else the nearest that rounding allows."""
        damps = self._damps
        for _ in range(3):
            above = int(np.searchsorted(self._scale * self._misfits(damps), misfit))
            damps = np.geomspace(damps[max(above - 1, 0)], damps[min(above, len(damps) - 1)], 32)
        return float(damps[0]) * self._size

    def cross_validated_damp(self) -> float:
        """Golub, Heath and Wahba's: it minimises ‖r‖ over the degrees of freedom that r has."""
        damps, spare = self._damps, self._rows - len(self._values)
        for _ in range(3):
            freedom = spare + self._left_over(damps).sum(axis=1)
            # With under one degree of freedom the score is a ratio of two vanishing numbers.
            scores = np.where(
                freedom >= min(1, freedom[-1]), self._misfits(damps) / freedom, np.inf
            )
            best = int(np.argmin(scores))
            chosen = damps[best]
            damps = np.geomspace(damps[max(best - 1, 0)], damps[min(best + 1, len(damps) - 1)], 21)
        return float(chosen) * self._size
