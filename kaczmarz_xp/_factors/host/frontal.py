"""The multifrontal LU factorization (Duff and Reid, SIAM J. Sci. Stat. Comput. 5, 1984).

It stands in for SuperLU where kernels are compiled, and does its work in dense matrix products.
"""

import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ..._arrays import Host
from ..._deadline import interruptibly, while_time_lasts
from ..._matrices.panels import panels
from ..._threads import run_all, single_threaded_blas
from ..contract import Quote
from .fill import Fill, order_symmetric, positions_in
from .frontal_kernels import END, GROUP, factor_fronts, find_fronts, gather_arrows, substitute
from .matrix import HostMatrix
from .superlu import BRIEF, SOLVES, superlu_quote

_FLOP, _ENTRY, _COLUMN, _SOLVE_ENTRY = 1 / 20e9, 30e-9, 0.4e-6, 3e-9
_ROOM_FOR_DELAYS = 6
"""A factor is given up if delayed pivots make it this many times larger than predicted."""
_WORTH_BLAS_THREADS = 2e9
_DISSECTING = 1e-5
"""Seconds for each node. That is slower than minimum degree, but about halves a large factor."""
_MOST_GAIN = 4
"""In entries, of nested dissection over minimum degree."""


@functools.cache
def _routines(letter: str) -> tuple[int, ...]:
    module = "scipy.linalg.cython_blas"
    return tuple(get_cython_function_address(module, letter + own) for own in ("trsm", "gemm"))


class Fronts:
    """The plan of a factorization, and the values and lines that it takes without delays."""

    def __init__(self, fill: Fill) -> None:
        self.fill, size = fill, len(fill.order)
        table, waiting = np.zeros((size, 8), np.int64), np.empty((size, 2), np.int64)
        count, self.values, self.lines = find_fronts(fill.parents, fill.counts, table, waiting)
        self.table = table[:count].copy()

    def brief_runs(self) -> list[int]:
        """The ends of runs of fronts, between which the clock is read."""
        if 2 * self.fill.flops * _FLOP < BRIEF:
            return [len(self.table)]
        seconds = 2 * _FLOP * np.cumsum(self.fill.counts**2.0)[self.table[:, END] - 1]
        return (np.flatnonzero(np.diff(seconds // BRIEF, append=-1)) + 1).tolist()


class FrontalLu:
    """Takes the arguments of `SparseLu`. A pivot is at least `threshold` times the rest of its row.

    Raises:
        RuntimeError: If delayed pivots need more than `room` times the predicted memory.
    """

    def __init__(self, csr: Any, rows: Host, threshold: float, fronts: Fronts, room: float) -> None:
        self._rows, self._columns, size = rows, fronts.fill.order, len(rows)
        arrows = np.zeros(size + 2, np.int32), np.empty(csr.nnz, np.int32), np.empty_like(csr.data)
        pattern = (part.astype(np.int32, copy=False) for part in (csr.indptr, csr.indices))
        gather_arrows((*pattern, csr.data), positions_in(rows), positions_in(self._columns), arrows)
        self._table = fronts.table.copy()
        values = np.empty(int(room * fronts.values), csr.dtype)
        lines = np.empty(int(room * fronts.lines) + 2 * size, np.int32)
        state, scratch = np.array([0, -1, 0, 0, len(values)]), np.full((3, size), -1, np.int32)
        routines = _routines("z" if csr.dtype.kind == "c" else "d")
        signs, letters = np.array([1, -1], csr.dtype), np.frombuffer(b"LN", np.uint8)
        settings = float(threshold), (routines, np.empty(4, np.int32), signs, letters)
        self._stored, ends = (values, lines), fronts.brief_runs()
        work = functools.partial(factor_fronts, arrows, self._table, self._stored, scratch, state)
        with single_threaded_blas(needed=fronts.fill.flops < _WORTH_BLAS_THREADS):
            for end in while_time_lasts(ends):
                run = functools.partial(work, end, settings)
                if not (interruptibly(run) if len(ends) > 1 else run()):
                    raise RuntimeError("delayed pivots have filled the factor")
        values.resize(state[2], refcheck=False)
        lines.resize(state[3], refcheck=False)

    def solve(self, vectors: Host, adjoint: bool = False) -> Host:
        given, found = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        sides = np.take(vectors.conj() if adjoint else vectors, given, axis=1)
        sides = np.ascontiguousarray(sides, self._stored[0].dtype)
        permuted = np.empty_like(sides)

        def serve(own: slice) -> None:
            work = np.empty_like(sides[0])
            substitute(self._table, self._stored, sides[own], permuted[own], work, adjoint)

        run_all(serve, list(panels(len(sides), GROUP)))
        sides[:, found] = permuted
        return sides.conj() if adjoint else sides


def _frontal_quote(name: str, fill: Fill, matrix: Any, threshold: float, host: HostMatrix) -> Quote:
    fronts, order, itemsize = Fronts(fill), len(fill.order), matrix.dtype.itemsize
    stored = fronts.values * itemsize + 4 * fronts.lines
    beside = 3 * matrix.nnz * (itemsize + 4) + 200 * order
    room = min(max((host.budget - beside) / stored, 1), _ROOM_FOR_DELAYS) if threshold else 1
    seconds = 2 * fill.flops * _FLOP + (fill.entries + matrix.nnz) * _ENTRY
    return Quote(
        name,
        2 * fill.entries,
        stored + beside if fill.entries < np.inf else np.inf,
        (3 if matrix.dtype.kind == "c" else 1) * seconds + order * _COLUMN,
        SOLVES * (fill.entries * _SOLVE_ENTRY + order * _COLUMN / 8),
        lambda csr, rows: FrontalLu(csr, rows[fill.order], threshold, fronts, room).solve,
    )


def sparse_quote(name: str, graph: Any, matrix: Any, threshold: float, host: HostMatrix) -> Quote:
    """Its `make` takes the matrix and the order of rows in the graph, and gives the solve."""
    most_entries = host.budget / host.itemsize
    if not host.compiles or matrix.nnz >= 2**31:
        return superlu_quote(name, order_symmetric(graph, most_entries, False), matrix, threshold)
    fill = order_symmetric(graph, most_entries, by_degree=True)
    quote = _frontal_quote(name, fill, matrix, threshold, host)

    @functools.cache
    def cheapest() -> Quote:
        fill = order_symmetric(graph, most_entries, by_degree=False)
        dissected = _frontal_quote(name, fill, matrix, threshold, host)
        return min(quote, dissected, key=lambda own: (own.size > host.budget, own.seconds))

    if quote.size > host.budget:
        return cheapest() if fill.counts.sum() <= _MOST_GAIN * most_entries else quote
    # Dissection waits until the factor is wanted, since an iteration may yet be cheaper.
    if (saved := fill.flops * _FLOP - len(fill.order) * _DISSECTING) <= 0:
        return quote
    return quote._replace(
        seconds=quote.seconds - saved, make=lambda csr, rows: cheapest().make(csr, rows)
    )
