"""The part of cupyx.scipy.sparse that does not wait for the device. It cannot be sliced."""

import cupy
import scipy.sparse


class csr_matrix:
    def __init__(self, source, shape=None):
        if isinstance(source, tuple):
            source = scipy.sparse.csr_matrix(cupy.unwrap(source), shape=shape)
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
        cupy.meter.launches += 1
        return cupy.wrap(self._host @ cupy.unwrap(other))


def issparse(value):
    return isinstance(value, csr_matrix)
