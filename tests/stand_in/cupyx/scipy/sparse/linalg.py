import cupy
import scipy.sparse.linalg


def lsmr(A, b, **settings):
    host = A._host if hasattr(A, "nnz") else cupy.unwrap(A)
    x, *facts = scipy.sparse.linalg.lsmr(host, cupy.unwrap(b), **settings)
    return cupy.wrap(x), *facts
