"""LAPACK's LU with row pivoting for a narrow band, which needs no ordering."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..._arrays import Host
from ..._runtime.deadline import interruptibly
from ..._runtime.threads import single_threaded_blas
from ..contract import CostEstimate
from .superlu import BRIEF, SOLVES

_MOST_FILL, _TOO_NARROW_FOR_THREADS = 6, 16
_FLOP, _ENTRY, _COLUMN = 1 / 5e9, 4e-9, 50e-9


def band_estimate(name: str, csr: Any) -> CostEstimate | None:
    """Its `make` takes what to add to the diagonal, and gives the function that solves."""
    order = csr.shape[0]
    offsets = np.repeat(np.arange(order), np.diff(csr.indptr)) - csr.indices
    lower, upper = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    if (entries := (2 * lower + upper + 1) * order) > _MOST_FILL * csr.nnz:
        return None
    per_solve = entries * _ENTRY + order * _COLUMN
    seconds = 2 * lower * entries * _FLOP + 3 * per_solve

    def make(shift: Host | float = 0.0) -> Callable[..., Host]:
        band = np.zeros((entries // order, order), csr.dtype, "F")
        band[lower + upper + offsets, csr.indices] = csr.data
        band[lower + upper] += shift
        gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))

        def factor() -> Any:
            return gbtrf(band, lower, upper, overwrite_ab=True)

        with single_threaded_blas(needed=lower > _TOO_NARROW_FOR_THREADS):
            factors, pivots, _ = factor() if seconds < BRIEF else interruptibly(factor)
        diagonal = factors[lower + upper]
        diagonal[diagonal == 0] = np.finfo(float).eps

        def solve(vectors: Host, adjoint: bool = False) -> Host:
            # SciPy shifts the pivots in place for the length of the call.
            return gbtrs(factors, lower, upper, vectors.T, pivots.copy(), 2 * adjoint)[0].T

        return solve

    size = (entries + 4 * csr.nnz) * csr.dtype.itemsize
    return CostEstimate(name, entries, size, seconds, SOLVES * per_solve, make)
