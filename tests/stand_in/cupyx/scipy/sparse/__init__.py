"""The part of cupyx.scipy.sparse that seldom waits for the device. It cannot be sliced."""

import cupy
import numpy
import scipy.sparse


class csr_matrix:
    _kind = scipy.sparse.csr_matrix

    def __init__(self, source, shape=None):
        if isinstance(source, tuple):
            cupy.meter.reads.append(2)  # CuPy 14.2 checks the ends of indptr.
            source = self._kind(cupy.unwrap(source), shape=shape)
        self._host = source

    format = property(lambda self: self._host.format)
    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    data = property(lambda self: cupy.wrap(self._host.data))
    indices = property(lambda self: cupy.wrap(self._host.indices))
    indptr = property(lambda self: cupy.wrap(self._host.indptr))
    has_canonical_format = property(lambda self: self._host.has_canonical_format)
    T = property(lambda self: csr_matrix(self._host.T))

    def tocsr(self):
        return csr_matrix(self._host.tocsr())

    def conj(self):
        return csr_matrix(self._host.conj())

    def copy(self):
        return csr_matrix(self._host.copy())

    def sum_duplicates(self):
        self._host.sum_duplicates()

    def __matmul__(self, other):
        self.sum_duplicates()  # In place, as CuPy does.
        meter, other = cupy.meter, cupy.unwrap(other)
        meter.launches += 1 + (not other.flags.f_contiguous)
        meter.products += 1
        if self.format != "csr":
            meter.slow["transposed sparse product"] += 1
        return cupy.wrap(numpy.asfortranarray(self._host @ other))


class csc_matrix(csr_matrix):
    _kind = scipy.sparse.csc_matrix


class coo_matrix(csr_matrix):
    _kind = scipy.sparse.coo_matrix


def issparse(value):
    return isinstance(value, csr_matrix)
