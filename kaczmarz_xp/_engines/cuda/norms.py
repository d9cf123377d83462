"""The norms of a matrix in one pass, and what follows from them in one launch and one read."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..._arrays import Array, Host, Shared, cached_property
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.norms import UNEVEN_ROWS
from ..._methods.gmirk import NOTHING_LEFT
from . import model
from .launcher import WARP, Launch, whole_warps

T = TypeVar("T")

_TILE_WIDTH = 256
"""As norms.cu has it."""
_WARPS_PER_BLOCK, _WARPS_PER_PROCESSOR = 4, 128
_LEAST_BAND = 64
_ROWS_PER_THREAD = 4
_EXTREMES = 5


def squares_of_lines(backend: Backend, lines: Shared) -> tuple[Array, Array]:
    """The sums along the last axis of a contiguous stack, and along the one before."""
    xp, (layers, height, width) = backend.xp, lines.shape
    strips = -(-width // _TILE_WIDTH)
    wanted_bands = -(-_WARPS_PER_PROCESSOR * model.processors(backend) // (layers * strips))
    band = max(_LEAST_BAND, -(-height // wanted_bands))
    bands = -(-height // band)
    along = xp.empty((layers, strips, height), dtype=backend.real)
    across = xp.empty((layers, bands, width), dtype=backend.real)
    sizes = {"layers": layers, "height": height, "width": width, "band": band}
    arguments = {"values": lines, "along_lines": along, "across_lines": across, **sizes}
    grid = -(-layers * strips * bands // _WARPS_PER_BLOCK), _WARPS_PER_BLOCK * WARP, 0
    Launch(backend, ("norms.cu", "measure_tiles"), *grid, arguments)()

    def summed(pieces: Shared) -> Array:
        return pieces[:, 0, :] if pieces.shape[1] == 1 else xp.sum(pieces, axis=1)

    return summed(along), summed(across)


class RowSummary(NamedTuple):
    """The host's arrays have an entry for each matrix."""

    norms: Array
    inverse_norms: Array
    shares: Array
    gammas: Array
    frobenius: Host
    largest: Host
    least_positive: Host
    has_zero_rows: bool

    @classmethod
    def of(cls, backend: Backend, squares: Shared) -> Self | None:
        """None where the squares have left the range in which they can be trusted."""
        xp, (stack, m) = backend.xp, squares.shape
        widths = {"norms": m, "inverse_norms": m, "shares": m, "gammas": 3, "summaries": _EXTREMES}
        found = {
            name: xp.empty((stack, width), dtype=backend.real) for name, width in widths.items()
        }
        limits = {"infinity": np.inf, "negligible": NOTHING_LEFT * backend.eps}
        threads = whole_warps(m / _ROWS_PER_THREAD)
        grid = stack, threads, threads * _EXTREMES * backend.as_real.itemsize
        arguments = {"all_squares": squares, "m": m, **limits, **found}
        Launch(backend, ("norms.cu", "summarise_rows"), *grid, arguments)()
        total, largest, least, _, zeros = backend.to_host(found.pop("summaries")).astype(float).T
        if not (least.min() > backend.safe_square and total.max() < backend.huge):
            return None
        return cls(
            **found,
            frobenius=np.sqrt(total),
            largest=np.sqrt(largest),
            least_positive=np.sqrt(least),
            has_zero_rows=bool(zeros.any()),
        )


class SummarisedByKernel(Matrix):
    """Where a kernel fails or the squares are out of range, the portable code does the same."""

    attempt: Callable[[Callable[[], T]], T | None] = staticmethod(lambda work: work())
    """The engine's way to run a kernel outside the loop. It gives None if that fails."""

    def _row_squares(self) -> Array:
        norms = self.row_norms
        return self.backend.xp.where(
            norms > 0, self.backend.xp.maximum(norms * norms, self.backend.tiny), norms
        )

    @cached_property
    def summary(self) -> RowSummary | None:
        summary = self.attempt(lambda: RowSummary.of(self.backend, self._row_squares()))
        if summary:
            self.row_norms = summary.norms
            self.inverse_norms, self.shares = summary.inverse_norms, summary.shares
            self.least_positive_row_norms = summary.least_positive
            self.keep(("gammas", True), lambda: summary.gammas)
        return summary

    def summarise_rows(self) -> tuple[Host, float, float]:
        if (summary := self.summary) is None:
            return super().summarise_rows()
        least = 0.0 if summary.has_zero_rows else float(summary.least_positive.min())
        return summary.frobenius, least, float(summary.largest.max())

    def _finds_uneven_rows(self) -> bool:
        if (summary := self.summary) is None:
            return super()._finds_uneven_rows()
        return bool((summary.largest > UNEVEN_ROWS * summary.least_positive).any())

    def residual_and_lengths(self, x: Array, b: Array) -> tuple[Array, Host, Host | None]:
        residual = self.difference(x, b)
        backend = self.backend
        squares = backend.to_host(
            backend.xp.concat([backend.square(residual), backend.square(x)], axis=1)
        )
        if not backend.are_safe(squares):
            return residual, backend.norms(residual), None
        norms, lengths = np.sqrt(squares.T, dtype=float)
        return residual, norms, lengths
