"""Small dense matrices that stand for all of A: Gram matrices, sketches and triangles."""

import numpy as np

from .._arrays import Array
from .._runtime.deadline import while_time_lasts
from .norms import Measured
from .panels import panels
from .sketch import SignSketch


class Summarised(Measured):
    def gram(self, scales: Array) -> Array:
        """BᴴB in the precision of the scales, (stack, n, n), for B = A·diag(scales)."""
        return self.weighted_gram(scales, None)

    def weighted_gram(self, scales: Array, weights: Array | None) -> Array:
        """The same for B = diag(weights)·A·diag(scales)."""
        own = self.backend.precision_of(scales)
        total = own.zeros(self.stack, *self.shape[1:] * 2)
        for panel, rows in while_time_lasts(self.blocks()):
            rows = own.cast(rows) * scales[:, None, :]
            if weights is not None:
                rows *= own.cast_real(weights[:, panel, None])
            total += own.column_gram(rows)
        return total

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        """SWA in double precision, for a sign sketch S and row weights W, which may be None."""
        total = self.backend.wide.zeros(1, 1)
        for panel, rows in while_time_lasts(self.blocks(buckets)):
            rows = rows[0, ...] if weights is None else rows[0, ...] * weights[0, panel, None]
            signs = SignSketch.draw(rows.shape[0], buckets, seed + panel.start)
            total = total + signs.apply(self.backend.wide, rows)
        return total

    def triangle(self, buckets: int | None, unit_rows: bool, seed: int = 0) -> Array:
        """R with ‖Rx‖ ≈ ‖Ax‖, from a sketch; without `buckets`, with ‖Rx‖ = ‖Ax‖.

        `unit_rows` first scales the rows to unit length.
        """
        wide, weights = self.backend.wide, self.inverse_norms if unit_rows else None
        if buckets is not None:
            return wide.triangle(self.sketch(buckets, seed, weights)[None, ...])
        triangle = wide.zeros(self.stack, 0, self.shape[1])
        for panel, rows in while_time_lasts(self.blocks(2 * self.shape[1])):
            rows = wide.cast(rows if weights is None else rows * weights[:, panel, None])
            triangle = wide.triangle(wide.xp.concat([triangle, rows], axis=1))
        return triangle

    def cosine_rows(self, indices: Array) -> Array:
        """For one row i per system, the change in every distance per unit move along that row."""
        moves = self.backend.conj(self.unit_rows(indices)[:, 0, :])
        return self.matvec(moves) * self.inverse_norms

    def cosines(self) -> Array:
        """`cosine_rows` for all i, (stack, m, m): the transposed Gram matrix of the unit rows."""
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        if self.stack > 1:
            pieces = panels(self.stack, backend.panel_bytes // (m * max(m, n) * backend.itemsize))
            own = (self.select(np.arange(self.stack)[piece]) for piece in while_time_lasts(pieces))
            tables = (xp.reshape(cosines_at_once(part), (-1, m)) for part in own)
            return xp.reshape(backend.join_rows(tables, (self.stack * m, m)), (-1, m, m))
        everyone = backend.arange(m)[:, None]
        parts = panels(m, backend.panel_bytes // (backend.itemsize * max(m, n)))
        rows = (self.cosine_rows(everyone[panel, :]) for panel in while_time_lasts(parts))
        return backend.join_rows(rows, (m, m))[None, ...]


def cosines_at_once(matrix: Measured) -> Array:
    """`cosines` from a dense copy."""
    unit = matrix.to_dense() * matrix.inverse_norms[..., None]
    return matrix.backend.column_gram(matrix.backend.transpose(unit))
