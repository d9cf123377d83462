"""The part of cupyx.scipy.sparse that seldom waits for the device. It cannot be sliced."""

import cupy
import numpy
import scipy.sparse

_SORTING = 64
"""Bytes an entry for the keys, the order and the sorted copies of CuPy's `sum_duplicates`."""


class csr_matrix:
    _kind = scipy.sparse.csr_matrix
    _is_told = False

    def __init__(self, source, shape=None):
        if isinstance(source, tuple):
            cupy.meter.reads.append(2)  # CuPy 14.2 checks the ends of indptr.
            source = self._kind(cupy.unwrap(source), shape=shape)
        self._host = source
        indices = source.coords if source.format == "coo" else (source.indices, source.indptr)
        self._parts = cupy.wrap((source.data, *indices))

    format = property(lambda self: self._host.format)
    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    nnz = property(lambda self: self._host.nnz)
    data = property(lambda self: self._parts[0])
    indices = property(lambda self: self._parts[1])
    indptr = property(lambda self: self._parts[2])

    @property
    def has_canonical_format(self):
        """CuPy tests it by `all`, unless it has been told."""
        if not self._is_told and len(self.indptr) > 128:
            cupy.meter.slow["compiled for seconds"] += 1
        self._is_told = True
        return self._host.has_canonical_format

    @has_canonical_format.setter
    def has_canonical_format(self, told):
        assert told == self._host.has_canonical_format
        self._is_told = True

    @property
    def T(self):
        transposed = csr_matrix(self._host.T)
        transposed._is_told = self._is_told
        return transposed

    def tocsr(self):
        if self.format == "csr":
            return self
        csr = csr_matrix(self._host.tocsr())
        per_entry = _SORTING if self.format == "coo" else self.dtype.itemsize + 4
        cupy.meter.pool.need(per_entry * self.nnz)
        return csr

    def toarray(self):
        cupy.unwrap(self.data)  # It must be on the current device.
        return cupy.wrap(self._host.toarray())

    def conj(self):
        return csr_matrix(self._host.conj())

    def copy(self):
        return csr_matrix(self._host.copy())

    def sum_duplicates(self):
        if not self.has_canonical_format:
            cupy.meter.pool.need(_SORTING * self.nnz)
            self._host.sum_duplicates()
            self.__init__(self._host)

    def __matmul__(self, other):
        self.sum_duplicates()  # In place, as CuPy does.
        meter, other = cupy.meter, cupy.unwrap(other)
        meter.launches += 1 + (not other.flags.f_contiguous)
        meter.products += 1
        meter.pool.need(other.nbytes * (not other.flags.f_contiguous))
        if self.format != "csr":
            meter.slow["transposed sparse product"] += 1
        return cupy.wrap(numpy.asfortranarray(self._host @ other))


class csc_matrix(csr_matrix):
    _kind = scipy.sparse.csc_matrix


class coo_matrix(csr_matrix):
    _kind = scipy.sparse.coo_matrix


def issparse(value):
    return isinstance(value, csr_matrix)
