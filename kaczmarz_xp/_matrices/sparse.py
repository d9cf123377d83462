"""A CSR matrix of SciPy, cupyx or PyTorch, without duplicate entries."""

from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Host, Shared
from .._backend import Backend
from .base import Matrix


def malformed(matrix: Any) -> ValueError:
    return ValueError(f"A has sparse indices that do not fit its shape {matrix.shape}")


def check_indices(matrix: Any) -> None:
    """SciPy and cuSPARSE trust the indices of a CSR, CSC or COO matrix, and crash on wrong ones."""
    fits, (m, n) = True, matrix.shape
    if matrix.format == "coo":
        axes = [(matrix.row, m), (matrix.col, n)]
    else:
        starts, axes = matrix.indptr, [(matrix.indices, n if matrix.format == "csr" else m)]
        ascend = (starts[1:] >= starts[:-1]).all()
        fits = (starts[0] == 0) & (starts[-1] <= matrix.indices.shape[0]) & ascend
    for indices, width in axes:
        if indices.shape[0]:
            fits = fits & (indices.min() >= 0) & (indices.max() < width)
    if not fits:
        raise malformed(matrix)


def without_duplicates(csr: Any) -> Any:
    """The matrix itself if it is canonical, else a canonical copy. The input is left alone."""
    twin = type(csr)((csr.data, csr.indices, csr.indptr), shape=csr.shape)
    if twin.has_canonical_format:
        return twin
    twin = twin.copy()
    twin.sum_duplicates()
    return twin


class Sparse(Matrix):
    """Beyond the array API, this uses the index assignment that those libraries share."""

    kind = "sparse matrix"
    is_sparse = True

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
        return type(csr)((values, csr.indices, csr.indptr), shape=csr.shape)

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
        positions = csr.indptr[flat] + self._slots
        stored = positions < csr.indptr[flat + 1]
        positions = xp.where(stored, positions, 0)
        # Empty slots write to one spare entry at the end, so that the rows stay contiguous.
        size = flat.shape[0] * n
        places = backend.arange(flat.shape[0])[:, None] * n + csr.indices[positions]
        padded = backend.zeros(size + 1)
        padded[xp.where(stored, places, size)] = csr.data[positions]
        return xp.reshape(padded[:size], (*indices.shape, n))

    def measure_rows(self) -> Array:
        return self._norms(self.backend.xp.abs(self.csr.data), of_columns=False)

    def measure_parts(self) -> tuple[Array, Array]:
        xp, values = self.backend.xp, self.csr.data
        real = self._norms(xp.abs(xp.real(values)), of_columns=False)
        return real, self._norms(xp.abs(xp.imag(values)), of_columns=False)

    def measure_scaled_rows(self, scales: Array) -> Array:
        sizes = self.backend.xp.abs(self.csr.data) * scales[0][self.csr.indices]
        return self._norms(sizes, of_columns=False)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        weights = self.inverse_norms if unit_rows and weights is None else weights
        sizes = self.backend.xp.abs(self.csr.data)
        sizes = sizes if weights is None else sizes * self._per_entry(weights[0])
        return self._norms(sizes, of_columns=True)

    def absolute_sums(self) -> tuple[Array, Array]:
        sizes = self.with_values(abs(self.csr.data))
        m, n = (self.backend.as_real.zeros(length) + 1 for length in self.shape)
        return (sizes @ n)[None, :], (sizes.T @ m)[None, :]

    def row_subset(self, rows: Host) -> "Sparse":
        # By gathering, since slicing a cupyx matrix waits for the device several times.
        backend, csr = self.backend, self.csr
        starts = self.keep("starts", lambda: backend.to_host(csr.indptr))
        lengths = starts[rows + 1] - starts[rows]
        own = np.r_[0, np.cumsum(lengths)].astype(starts.dtype)
        places = backend.from_host(np.arange(own[-1]) + np.repeat(starts[rows] - own[:-1], lengths))
        parts = csr.data[places], csr.indices[places], backend.from_host(own)
        return Sparse(backend, type(csr)(parts, shape=(len(rows), self.shape[1])))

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
        return type(self)(self.backend, self.csr.T.conj().tocsr())
