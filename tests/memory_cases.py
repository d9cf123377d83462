"""Every kind of call, on matrices of a given size in bytes, for the tests of peak memory."""

import numpy as np
import scipy.sparse
from scipy.sparse import issparse as is_sparse
from support import normal

import kaczmarz_xp as kx

FORMS = ["tall", "square", "wide", "sparse", "long rows", "stack"]


def matrix(form, dtype, size, is_hard):
    """A hard one is of lower rank, with heavy rows and uneven columns: the dearest to factor."""
    rng, itemsize = np.random.default_rng(0), np.dtype(dtype).itemsize
    if form in ("sparse", "long rows"):
        entries = size // (itemsize + 4)
        m = entries // 60 if form == "sparse" else int(entries**0.5)
        n = max(m // 8, 300) if form == "sparse" else 2 * m
        length = entries // m
        columns = np.arange(length) * (n // length) + rng.integers(n // length, size=(m, length))
        parts = normal(rng, m * length, dtype), columns.ravel(), np.arange(m + 1) * length
        A = scipy.sparse.csr_array((parts[0], *(p.astype("i4") for p in parts[1:])), (m, n))
        A.data[: length * 3] *= 1e4 if is_hard else 1
        return A
    entries = size // itemsize
    n = int((entries / {"tall": 20, "wide": 0.1}.get(form, 1)) ** 0.5)
    A = normal(rng, (entries // 2400, 120, 20) if form == "stack" else (entries // n, n), dtype)
    A = A[:n].copy() if form == "square" else A
    if is_hard:
        A[..., 0], A[..., 0, :] = A[..., 1], A[..., 1, :]
        A[..., 2:5, :] *= 1e3
        A[..., 2] *= 1e3
    return A


def differences(n, dtype):
    return scipy.sparse.diags_array([-1, 1], offsets=[0, 1], shape=(n - 1, n), dtype=dtype).tocsr()


def calls(A, put):
    """Name, function and keywords. `put` takes an array to where A is."""
    (m, n), dtype = A.shape[-2:], A.dtype
    weights, real = put(np.linspace(1, 2, m, dtype=A.real.dtype)), dtype.kind == "f"
    yield "solve", kx.solve, {}
    yield "lstsq", kx.lstsq, {}
    yield "damp", kx.lstsq, {"damp": 0.1}
    yield "weights", kx.lstsq, {"weights": weights}
    yield "Tikhonov", kx.lstsq, {"penalty": kx.Tikhonov(0.5, put(differences(n, dtype)))}
    yield "L1", kx.lstsq, {"penalty": kx.L1(3)}
    yield "TV", kx.lstsq, {"penalty": kx.TV(3, n)}
    yield "block", kx.solve, {"method": "block"}
    yield "block lstsq", kx.lstsq, {"method": "block"}
    yield "gmirk", kx.solve, {"method": "gmirk"}
    yield "gmirk lstsq", kx.lstsq, {"method": "gmirk"}
    yield "gmirk damp", kx.lstsq, {"method": "gmirk", "damp": 0.1}
    yield "depth", kx.solve, {"method": kx.GMIRK(depth="all")}
    yield "candidates", kx.solve, {"method": kx.GMIRK(depth="all", candidates=m // 2)}
    yield "rk", kx.solve, {"method": "rk"}
    yield "sirt", kx.solve, {"method": "sirt"}
    yield "sart", kx.solve, {"method": kx.SART(np.array_split(np.arange(m), 20))}
    if A.ndim == 2:
        diagonal = put(scipy.sparse.eye_array(n, dtype=dtype, format="csr"))
        yield "preconditioner", kx.lstsq, {"preconditioner": diagonal}
        yield "noise", kx.lstsq, {"damp": "auto", "noise": 0.5 * m**0.5}
    if m > 4 * n:
        yield "quantile", kx.solve, {"method": "quantile"}
    if real:
        yield "bounded", kx.lstsq, {"bounds": (0, None)}
        yield "bounded solve", kx.solve, {"bounds": (0, None)}
        yield "bounded gmirk", kx.solve, {"bounds": (0, None), "method": "gmirk"}
        yield "feasible", kx.feasible, {}
    else:
        yield "real", kx.lstsq, {"real": True}


def size_of(A):
    return sum(part.nbytes for part in (A.data, A.indices, A.indptr)) if is_sparse(A) else A.nbytes


def right_side(A, function, count=None):
    """With noise for `lstsq`. `count` asks for several."""
    rng, n = np.random.default_rng(1), A.shape[-1]
    b = A @ rng.random((n, count) if count else n).astype(A.dtype)
    return b + normal(rng, b.shape, A.dtype) if function is kx.lstsq else b


def vector_bytes(A, b):
    """Of one vector of length m + n for each system, in double precision."""
    m, n = A.shape[-2:]
    return b.size // m * (m + n) * np.result_type(A.dtype, "f8").itemsize
