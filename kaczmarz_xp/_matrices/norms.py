"""The norms of the rows and columns, and the dense panels from which they can be measured."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, Host, add_up, cached_property, every
from .._arrays.backend import Backend
from .panels import panels
from .protocol import MatrixProtocol

UNEVEN_ROWS = 16
"""Rows count as uneven when their norms differ by more than this factor."""


def spread(backend: Backend, norms: Array) -> Host:
    """The largest norm over the least that is not zero, per matrix."""
    xp = backend.xp
    least = xp.min(xp.where(norms > 0, norms, xp.inf), axis=1)
    return backend.to_host(xp.max(norms, axis=1) / least)


class Measured(MatrixProtocol):
    @cached_property
    def row_norms(self) -> Array:
        return self.measure_rows()

    def summarise_rows(self) -> tuple[Host, float, float]:
        """‖A‖_F of each matrix, and the least and largest row norm of all."""
        backend, xp, norms = self.backend, self.backend.xp, self.row_norms
        least, largest = backend.to_host(xp.stack([xp.min(norms), xp.max(norms)])).tolist()
        return backend.norms(norms), least, largest

    @cached_property
    def _row_summary(self) -> tuple[Host, float, float]:
        return self.summarise_rows()

    @property
    def frobenius(self) -> Host:
        return self._row_summary[0]

    @property
    def least_row_norm(self) -> float:
        return self._row_summary[1]

    @property
    def has_zero_rows(self) -> bool:
        return self._row_summary[1] < self.backend.tiny

    @cached_property
    def inverse_norms(self) -> Array:
        """1/‖aᵢ‖, and 0 for a zero row."""
        return (
            self.backend.divide(1.0, self.row_norms) if self.has_zero_rows else 1 / self.row_norms
        )

    @cached_property
    def inverse_frobenius(self) -> Array:
        size = self.frobenius
        return self.backend.column(1 / size if every(size) else np.where(size > 0, 1 / size, 0))

    @cached_property
    def frobenius_column(self) -> Array:
        return self.backend.column(self.frobenius)

    @cached_property
    def column_norms(self) -> Array:
        return self.measure_columns()

    @cached_property
    def unit_row_column_norms(self) -> Array:
        """Those that A would have with its rows at unit length."""
        return self.measure_columns(unit_rows=True)

    @cached_property
    def has_uneven_rows(self) -> bool:
        """Within any one matrix. Zero rows do not count."""
        _, least, largest = self._row_summary
        if largest <= UNEVEN_ROWS * least:
            return False
        return (self.stack == 1 and not self.has_zero_rows) or self._finds_uneven_rows()

    @cached_property
    def least_positive_row_norms(self) -> Host:
        """Of each matrix."""
        backend = self.backend
        return 1 / backend.to_host(backend.xp.max(self.inverse_norms, axis=1)).astype(float)

    def _finds_uneven_rows(self) -> bool:
        return bool(spread(self.backend, self.row_norms).max() > UNEVEN_ROWS)

    @cached_property
    def relative_norms(self) -> Array:
        """‖aᵢ‖/‖A‖_F."""
        return self.row_norms * self.inverse_frobenius

    @cached_property
    def shares(self) -> Array:
        """‖aᵢ‖²/‖A‖_F²."""
        return self.relative_norms * self.relative_norms

    def weights(self, unit_rows: bool) -> Array:
        """Row weights W that give WA unit rows, or else unit Frobenius norm."""
        return self.inverse_norms if unit_rows else self.inverse_frobenius

    def unit_rows(self, indices: Array) -> Array:
        rows = self.rows(indices)
        rows *= self.backend.pick(self.inverse_norms, indices)[..., None]
        return rows

    def to_dense(self) -> Array:
        """All of A, (stack, m, n)."""
        return self.rows(self.backend.arange(self.shape[0])[None, :])

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        """A in dense panels of at least so many rows, (stack, q, n), which must not be changed."""
        everyone = self.backend.arange(self.shape[0])[None, :]
        for panel in self._row_panels(least):
            yield panel, self.rows(everyone[:, panel])

    def _row_panels(self, least: int = 1) -> Iterator[slice]:
        m, n = self.shape
        return panels(
            m, max(least, self.backend.panel_bytes // (self.backend.wide.itemsize * n * self.stack))
        )

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        """Column norms, (stack, n), of A, or of WA for unit rows or the given row weights."""
        backend, xp = self.backend, self.backend.xp
        weights = self.inverse_norms if unit_rows and weights is None else weights

        def columns() -> Iterator[Array]:
            for panel, rows in self.blocks():
                yield backend.transpose(rows if weights is None else rows * weights[:, panel, None])

        if not backend.on_host and self._are_safe(squares := add_up(map(self._squares, columns()))):
            return xp.sqrt(squares)
        return functools.reduce(xp.hypot, map(backend.scaled_norms, columns()))

    def _squares(self, vectors: Array) -> Array:
        """A device tries them first: they take a fifth of the launches of scaled norms."""
        return self.backend.square(vectors)[..., 0]

    def _are_safe(self, squares: Array) -> bool:
        backend, xp = self.backend, self.backend.xp
        return backend.are_safe(backend.to_host(xp.stack([xp.min(squares), xp.max(squares)])))

    def _norms_of_panels(self, panel: Callable[[Array], Array] = lambda rows: rows) -> Array:
        """Row norms, of the dense panels or of what `panel` makes of them."""
        backend, xp = self.backend, self.backend.xp

        def joined(measure: Callable[[Array], Array]) -> Array:
            return xp.concat([measure(panel(rows)) for _, rows in self.blocks()], axis=1)

        if not backend.on_host and self._are_safe(squares := joined(self._squares)):
            return xp.sqrt(squares)
        return joined(backend.scaled_norms)

    def measure_scaled_rows(self, scales: Array) -> Array:
        """Row norms after each column is multiplied by its scale."""
        return self._norms_of_panels(lambda rows: rows * scales[:, None, :])

    def measure_parts(self) -> tuple[Array, Array]:
        """The row norms of the real part, and of the imaginary part."""
        xp, norms = self.backend.xp, self.backend.scaled_norms
        pieces = ((norms(xp.real(rows)), norms(xp.imag(rows))) for _, rows in self.blocks())
        real, imaginary = zip(*pieces, strict=True)
        return xp.concat(real, axis=1), xp.concat(imaginary, axis=1)

    def absolute_sums(self) -> tuple[Array, Array]:
        """The row and column sums of |A|."""
        xp, sizes = self.backend.xp, (self.backend.xp.abs(rows) for _, rows in self.blocks())
        return self._join_sums((xp.sum(own, axis=2), xp.sum(own, axis=1)) for own in sizes)

    def _join_sums(self, parts: Iterator[tuple[Array, Array]]) -> tuple[Array, Array]:
        """From those of consecutive runs of rows."""
        first, by_column = next(parts)
        by_row = [first]
        for of_rows, of_columns in parts:
            by_row.append(of_rows)
            by_column = by_column + of_columns
        return self.backend.xp.concat(by_row, axis=1), by_column
