"""SuperLU's factors (Demmel et al., SIAM J. Matrix Anal. Appl. 20, 1999), and their cost."""

import atexit
import math
import queue
import threading
import weakref
from typing import Any

import numpy as np
from scipy.sparse.linalg import spilu, splu

from ..._arrays import Host
from ..._runtime.deadline import interruptibly
from ..contract import CostEstimate
from .fill import Fill, superlu_memory

DENSE_FLOP = 1 / 40e9
_SPARSE_FLOP = 1 / 3e9
_FACTOR_ENTRY = 100e-9
_FACTOR_COLUMN = 1e-6
_SOLVE_ENTRY = 4e-9
SOLVES = 3
"""For each right-hand side, refinement included."""
BRIEF = 0.5
"""Seconds for which a timeout or Ctrl-C may wait."""
_FIRST_GUESS = 30
"""SuperLU first reserves room for this many times the entries of A."""
_GROWTH = 2
"""SuperLU enlarges its arrays by copying them."""
_holders = weakref.WeakKeyDictionary[threading.Thread, queue.SimpleQueue[None]]()


@atexit.register
def _free_factors() -> None:
    """SciPy makes Python exit with an error while another thread holds a factor."""
    for thread, unused in list(_holders.items()):
        unused.put(None)
        thread.join()


def ordering_seconds(nodes: float, edges: float) -> float:
    """Beyond some 10⁵ nodes even a 3-D mesh is wide, and gets the dearer approximate degrees."""
    return 0.3e-3 + 1e-6 * nodes + 6e-6 * max(0, nodes - 100_000) + 0.12e-6 * edges


def _seconds(fill: Fill) -> float:
    return 2 * fill.flops * _SPARSE_FLOP + fill.entries * _FACTOR_ENTRY


def superlu_estimate(name: str, fill: Fill, matrix: Any, threshold: float) -> CostEstimate:
    """The factor holds both triangles, even of a symmetric matrix.

    `make` takes the matrix and the order of its rows in the ordered graph, and gives the solve.
    """
    size = 2 * (_GROWTH * fill.entries + 2 * matrix.nnz) * (matrix.dtype.itemsize + 4)
    if max(_FIRST_GUESS * matrix.nnz, _GROWTH * fill.entries) >= 2**31:  # It counts in 32 bits.
        size = math.inf
    complexity = 3 if matrix.dtype.kind == "c" else 1
    return CostEstimate(
        name,
        2 * fill.entries,
        size + 400 * len(fill.order),
        complexity * _seconds(fill) + len(fill.order) * _FACTOR_COLUMN,
        SOLVES * fill.entries * _SOLVE_ENTRY,
        lambda csr, rows: SparseLu(csr, rows[fill.order], fill, threshold).solve,
    )


class SparseLu:
    """SuperLU's factor of a matrix with its rows in the given order, and its columns in the fill's.

    With a `threshold` of 0 it pivots on the diagonal, and with 1 by size; the fill bounds both.
    In between the fill is only a guess, so entries far beyond it are dropped, which leaves a factor
    that proves unsound.
    """

    def __init__(self, csr: Any, rows: Host, fill: Fill, threshold: float) -> None:
        self._rows, self._columns = rows, fill.order
        self._held = held = list[Any]()
        permuted = csr[rows].tocsc()[:, fill.order]
        # SuperLU cannot get past a pivot of exactly 0. A change in the last bit makes one unlikely.
        permuted.data *= 1 + 2.0**-52 * np.random.default_rng(0).integers(-1, 2, csr.nnz, np.int8)
        caller, unused = threading.current_thread(), queue.SimpleQueue[None]()

        def factor() -> None:
            if threading.current_thread() is not caller:
                _holders[threading.current_thread()] = unused
            with superlu_memory():
                settings = "NATURAL", threshold, 1, 4, {"SymmetricMode": True}
                if threshold in (0, 1):
                    held.append(splu(permuted, *settings))
                else:
                    most = 2 * _GROWTH * fill.entries / csr.nnz + 1
                    held.append(spilu(permuted, 0, most, "basic,area", *settings))

        def free_when_unused() -> None:
            unused.get()
            held.clear()

        if _seconds(fill) < BRIEF and caller is threading.main_thread():
            factor()
        else:  # SciPy frees a factor only in the thread that made it.
            weakref.finalize(self, unused.put, None).atexit = False
            interruptibly(factor, afterwards=free_when_unused)

    def solve(self, vectors: Host, adjoint: bool = False) -> Host:
        given, found = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        solutions = np.empty_like(vectors)
        solutions[:, found] = self._held[0].solve(vectors[:, given].T, "H" if adjoint else "N").T
        return solutions
