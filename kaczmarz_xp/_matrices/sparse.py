"""A CSR matrix of SciPy, cupyx or PyTorch, without duplicate entries."""

import functools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import array_api_compat
import numpy as np

from .._arrays import Array, Host, Shared
from .._arrays.backend import Backend
from .base import Matrix
from .panels import panels, panels_of_entries
from .views import Adjoint

_GATHERING = 48
"""Bytes of indices and values that gathering a row takes, for each slot."""
_SHORT_PANEL = 1 << 17


def malformed(matrix: Any) -> ValueError:
    return ValueError(f"A has sparse indices that do not fit its shape {matrix.shape}")


def check_indices(matrix: Any) -> None:
    """SciPy and cuSPARSE trust the indices of a CSR, CSC or COO matrix, and crash on wrong ones."""
    fits, (m, n) = True, matrix.shape
    if matrix.format == "coo":
        axes = [(matrix.row, m), (matrix.col, n)]
    else:
        starts, axes = matrix.indptr, [(matrix.indices, n if matrix.format == "csr" else m)]
        ascend = (starts[1:] - starts[:-1]).min() >= 0 if starts.shape[0] > 1 else True
        fits = (starts[0] == 0) & (starts[-1] <= matrix.indices.shape[0]) & ascend
    for indices, width in axes:
        if indices.shape[0]:
            fits = fits & (indices.min() >= 0) & (indices.max() < width)
    if not fits:
        raise malformed(matrix)


def canonical(like: Any, parts: tuple[Any, Any, Any], shape: tuple[int, int]) -> Any:
    """CSR from rows whose columns ascend. Unless told so, cupyx waits for a test of that."""
    csr = type(like)(parts, shape=shape)
    csr.has_canonical_format = True
    return csr


def _columns_ascend(csr: Any) -> bool:
    if not array_api_compat.is_cupy_array(csr.indices):
        return bool(csr.has_canonical_format)
    # The test of cupyx would compile for seconds.
    xp, columns = array_api_compat.array_namespace(csr.indices), csr.indices
    before, after = columns[:-1], columns[1:]
    for panel in panels(before.shape[0], max(before.shape[0] // 4, _SHORT_PANEL)):
        last = panel.stop - panel.start + 1
        falls = xp.zeros(last + 1, dtype=xp.bool)
        falls[1:last] = after[panel] <= before[panel]
        falls[xp.minimum(xp.maximum(csr.indptr - panel.start, 0), last)] = False  # Rows begin.
        if falls.view(xp.uint8).max():
            return False
    return True


def without_duplicates(csr: Any) -> Any:
    """The matrix itself if it is canonical, else a canonical copy. The input is left alone."""
    twin = type(csr)((csr.data, csr.indices, csr.indptr), shape=csr.shape)
    if _columns_ascend(twin):
        twin.has_canonical_format = True
        return twin
    twin = twin.copy()
    twin.sum_duplicates()
    return twin


class Sparse(Matrix):
    """Beyond the array API, this uses the index assignment that those libraries share."""

    kind = "sparse matrix"
    is_sparse = has_sparse_rows = True

    def __init__(self, backend: Backend, csr: Any) -> None:
        super().__init__(backend, csr.shape)
        self.csr = csr
        self.entries = max(1, csr.data.shape[0])

    @cached_property
    def _transposed(self) -> Any:
        return self.csr.T

    @cached_property
    def _slots(self) -> Array:
        """0, 1, … up to the length of the longest row."""
        backend, starts = self.backend, self.csr.indptr
        longest = backend.to_host(backend.xp.max(starts[1:] - starts[:-1], keepdims=True))
        return backend.arange(int(longest[0]))

    def with_values(self, values: Array) -> Any:
        """The same pattern with other values."""
        csr = self.csr
        return canonical(csr, (values, csr.indices, csr.indptr), csr.shape)

    def _per_entry(self, per_row: Array) -> Array:
        xp, csr = self.backend.xp, self.csr
        if self.backend.is_numpy:
            return xp.repeat(per_row, xp.diff(csr.indptr))
        positions = xp.arange(csr.data.shape[0], dtype=csr.indptr.dtype, device=self.backend.device)
        return per_row[xp.searchsorted(csr.indptr, positions, side="right") - 1]

    def unit_csr(self) -> Any:
        """A copy with rows of unit length."""
        return self.with_values(self.csr.data * self._per_entry(self.inverse_norms[0]))

    @staticmethod
    def _multiply(matrix: Any, vectors: Shared) -> Array:
        if vectors.shape[0] == 1:
            return (matrix @ vectors[0])[None, :]
        return (matrix @ vectors.T).T

    def matvec(self, x: Array) -> Array:
        return self._multiply(self.csr, x)

    def rmatvec(self, y: Array) -> Array:
        conj = self.backend.conj
        return conj(self._multiply(self._transposed, conj(y)))

    def rows(self, indices: Array) -> Array:
        # Slicing a cupyx matrix waits for the device, so rows are gathered at a fixed width.
        backend, xp, csr = self.backend, self.backend.xp, self.csr
        flat, n = xp.reshape(indices, (-1, 1)), self.shape[1]
        # Empty slots write to one spare entry at the end, so that the rows stay contiguous.
        size, lines = flat.shape[0] * n, backend.arange(flat.shape[0])[:, None]
        padded, width = backend.zeros(size + 1), max(1, self._slots.shape[0])
        for piece in panels(flat.shape[0], 2 * backend.panel_bytes // (_GATHERING * width)):
            positions = csr.indptr[flat[piece, :]] + self._slots
            stored = positions < csr.indptr[flat[piece, :] + 1]
            positions = xp.where(stored, positions, 0)
            places = xp.where(stored, lines[piece, :] * n + csr.indices[positions], size)
            padded[places] = csr.data[positions]
        return xp.reshape(padded[:size], (*indices.shape, n))

    @cached_property
    def _starts(self) -> Host:
        return self.backend.to_host(self.csr.indptr)

    def _parts(self) -> Iterator[tuple[slice, "Sparse"]]:
        """Runs of rows, so short that a few numbers for each entry fill no more than the panels."""
        backend, csr, (m, n) = self.backend, self.csr, self.shape
        if self.entries <= (most := max(backend.panel_bytes // 8, n)):
            yield slice(0, m), self
            return
        for panel in panels_of_entries(self._starts, most):
            first, last = int(self._starts[panel.start]), int(self._starts[panel.stop])
            starts = csr.indptr[panel.start : panel.stop + 1] - first
            parts = csr.data[first:last], csr.indices[first:last], starts
            yield panel, Sparse(backend, canonical(csr, parts, (panel.stop - panel.start, n)))

    def _row_norms(self, values: Callable[[Any], Array]) -> Array:
        """Of the matrix that has these values in the pattern of A."""
        xp = self.backend.xp
        pieces = [own._norms(xp.abs(values(own.csr)), False) for _, own in self._parts()]
        return pieces[0] if len(pieces) == 1 else xp.concat(pieces, axis=1)

    def measure_rows(self) -> Array:
        return self._row_norms(lambda csr: csr.data)

    def measure_parts(self) -> tuple[Array, Array]:
        xp = self.backend.xp
        real = self._row_norms(lambda csr: xp.real(csr.data))
        return real, self._row_norms(lambda csr: xp.imag(csr.data))

    def measure_scaled_rows(self, scales: Array) -> Array:
        return self._row_norms(lambda csr: self.backend.xp.abs(csr.data) * scales[0][csr.indices])

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        xp = self.backend.xp
        weights = self.inverse_norms if unit_rows and weights is None else weights

        def norms_of(panel: slice, part: Sparse) -> Array:
            sizes = xp.abs(part.csr.data)
            sizes = sizes if weights is None else sizes * part._per_entry(weights[0, panel])
            return part._norms(sizes, of_columns=True)

        return functools.reduce(xp.hypot, (norms_of(*own) for own in self._parts()))

    def absolute_sums(self) -> tuple[Array, Array]:
        ones, n = self.backend.as_real.zeros(max(self.shape)) + 1, self.shape[1]
        sizes = (part.with_values(abs(part.csr.data)) for _, part in self._parts())
        sums = ((own @ ones[:n], own.T @ ones[: own.shape[0]]) for own in sizes)
        return self._join_sums((by_row[None, :], by_column[None, :]) for by_row, by_column in sums)

    def row_subset(self, rows: Host) -> "Sparse":
        # By gathering, since slicing a cupyx matrix waits for the device several times.
        backend, csr, starts = self.backend, self.csr, self._starts
        lengths = starts[rows + 1] - starts[rows]
        own = np.r_[0, np.cumsum(lengths)].astype(starts.dtype)
        places = backend.from_host(np.arange(own[-1]) + np.repeat(starts[rows] - own[:-1], lengths))
        parts = csr.data[places], csr.indices[places], backend.from_host(own)
        return Sparse(backend, canonical(csr, parts, (len(rows), self.shape[1])))

    def _norms(self, sizes: Array, of_columns: bool) -> Array:
        """Each line is first divided by its sum, so that no square leaves the range."""
        backend, xp = self.backend, self.backend.xp
        ones = backend.as_real.zeros(self.shape[not of_columns]) + 1

        def add_up(values: Array) -> Array:
            matrix = self.with_values(values)
            return (matrix.T if of_columns else matrix) @ ones

        sums = add_up(sizes)
        own = sums[self.csr.indices] if of_columns else self._per_entry(sums)
        shares = backend.divide(sizes, own)
        return (sums * xp.sqrt(add_up(shares * shares)))[None, :]

    def adjoint(self) -> Matrix:
        if not self.backend.may_copy(self.stored_bytes):
            return Adjoint(self)
        return type(self)(self.backend, without_duplicates(self.csr.T.conj().tocsr()))

    def some_columns(self, indices: Shared) -> "Sparse":
        """A copy of them, (1, q), as the rows of Aᴴ."""
        return Sparse(self.backend, self.csr[:, indices[0]].T.conj().tocsr())

    def adjoint_rows(self, indices: Array) -> Array:
        """Without room for a transposed copy, as the images of unit vectors."""
        backend, xp = self.backend, self.backend.xp
        if not isinstance(adjoint := self.keep("adjoint", self.adjoint), Adjoint):
            return adjoint.rows(indices)
        units = backend.cast(xp.reshape(indices, (-1, 1)) == backend.arange(self.shape[1]))
        return xp.reshape(backend.conj(self.matvec(units)), (*indices.shape, -1))


def join_sparse(parts: list[Sparse]) -> Sparse:
    """One below the other."""
    if len(parts) == 1:
        return parts[0]
    backend, xp, first = parts[0].backend, parts[0].backend.xp, parts[0].csr
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part._starts) for part in parts)]))
    columns = xp.concat([part.csr.indices for part in parts])
    values = xp.concat([part.csr.data for part in parts])
    arrays = values, columns, backend.from_host(starts, columns.dtype)
    return Sparse(backend, canonical(first, arrays, (len(starts) - 1, first.shape[1])))
