"""Orderings from libraries, and the fill and work of the factor that each would give."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ..._arrays import Host
from ..._deadline import interruptibly
from ..._jit import Deferred
from ..._memory import free_address_space
from . import dissection

MOST_FLOPS = 1e12
"""No factor is made that takes more."""
_BRIEF_ENTRIES = 1 << 20
"""A smaller pattern is analysed before a timeout or Ctrl-C would notice."""
_LEAF_ENTRIES, _WORTH_PEELING, _MOSTLY = 4, 2000, 0.8
"""A leaf has so few entries in its row, and none in the column of another leaf."""
_HELD_BACK = 128 << 20
_BANDED_ENTRIES = 4e6
"""SuperLU's minimum degree can take minutes, but not where even a band ordering fills so little."""


class Fill(NamedTuple):
    """Of a Cholesky factor, in this order of the unknowns."""

    order: Host
    entries: float
    flops: float


def _waiter(entries: int) -> Callable[[Callable[[], Any]], Any]:
    return interruptibly if entries > _BRIEF_ENTRIES else operator.call


@Deferred
def _count_columns(graph: Any, links: Any, scratch: Any) -> None:
    """The entries in each column of the factor, in about a step for each entry of the graph.

    Row i of the factor holds the paths from i's earlier neighbours up the elimination tree. In
    postorder each path counts from its start until it meets the one before (Gilbert, Ng and
    Peyton, SIAM J. Matrix Anal. Appl. 15, 1994). The scratch starts as −1, and the counts as 0.
    """
    (starts, neighbours, order), (next_links, rows), size = graph, links, len(graph[2])
    counts, parents, tops, heads, spans, postorder, last_starts = scratch
    # The tree, and for each column a list of the later rows that it has entries in.
    for row in range(size):
        for place in range(starts[order[row]], starts[order[row] + 1]):
            below = neighbours[place]
            if below < row:
                next_links[place], rows[place], heads[below] = heads[below], row, place
            while 0 <= below < row:
                if tops[below] < 0:
                    parents[below] = row
                tops[below], below = row, tops[below]
    for node in range(size):
        spans[node], tops[node] = spans[node] + 2, node
        if parents[node] >= 0:
            spans[parents[node]] += spans[node]
    # The postorder. The span of a subtree turns into the end of the places left for its children.
    free = size
    for node in range(size - 1, -1, -1):
        if parents[node] < 0:
            end, free = free, free - spans[node]
        else:
            end = spans[parents[node]]
            spans[parents[node]] -= spans[node]
        postorder[end - 1], spans[node] = node, end - 1
    for column in postorder:
        counts[column] += 1 if last_starts[column] < 0 else 0
        link = heads[column]
        while link >= 0:
            meeting, last_starts[rows[link]] = last_starts[rows[link]], column
            while meeting >= 0 and tops[meeting] != meeting:
                tops[meeting] = tops[tops[meeting]]
                meeting = tops[meeting]
            counts[column] += 1
            if meeting >= 0:
                counts[meeting] -= 1
            link = next_links[link]
        if parents[column] >= 0:
            counts[parents[column]] += counts[column] - 1
            tops[column] = parents[column]


def _fill(starts: Host, neighbours: Host, order: Host, most_entries: float) -> Fill:
    graph: Any = tuple(part.astype(np.int64) for part in (starts, neighbours, order))
    links: Any = tuple(np.empty((2, len(neighbours)), np.int64))
    scratch: Any = tuple(np.repeat([[0]] + [[-1]] * 6, len(order), axis=1))
    if (count := _count_columns.for_work(3 * len(neighbours))) is _count_columns.interpreted:
        # Python is several times faster on lists.
        graph, links, scratch = ([own.tolist() for own in part] for part in (graph, links, scratch))
    _waiter(len(neighbours))(lambda: count(graph, links, scratch))
    lengths = np.array(scratch[0], float)
    entries, flops = lengths.sum(), np.sum(lengths * (lengths - 1))
    is_too_large = entries - len(order) > most_entries or flops > MOST_FLOPS
    return Fill(order, np.inf, np.inf) if is_too_large else Fill(order, entries, flops)


def _positions(order: Host) -> Host:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


def _symmetric_fill(graph: Any, order: Host, most_entries: float) -> Fill:
    return _fill(graph.indptr, _positions(order)[graph.indices], order, most_entries)


@contextlib.contextmanager
def superlu_memory() -> Iterator[None]:
    """Each way in which SuperLU reports a lack of memory becomes a `MemoryError`.

    Under a limit on the address space it reserves all that it can get. BLAS would then wait for
    ever for its buffer, so that is set up first, and room for later vectors is held back.
    """
    held_back = []
    if free_address_space() < np.inf:
        scipy.linalg.blas.dtrsv(np.eye(2), np.ones(2))
        held_back.append(np.empty(int(min(free_address_space() / 4, _HELD_BACK)), np.uint8))
    try:
        yield
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise
        raise MemoryError(f"SuperLU: {error}") from error
    finally:
        held_back.clear()


@superlu_memory()
def _superlu_order(pattern: Any, name: str) -> Host:
    """SciPy gives an ordering only with a factor, so it gets a matrix whose factor drops all.

    `pattern` is compressed by columns, with a full diagonal.
    """
    columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
    parts = np.where(pattern.indices == columns, 1.0, 1e-9), pattern.indices, pattern.indptr
    drop_all = functools.partial(
        spilu,
        scipy.sparse.csc_array(parts, shape=pattern.shape),
        drop_tol=1,
        drop_rule="basic",
        fill_factor=1,
        permc_spec=name,
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"Equil": False, "RowPerm": "NOROWPERM"},
    )
    # The factor is made and freed in one thread, as SciPy needs.
    return _waiter(pattern.nnz)(lambda: _positions(drop_all().perm_c))


@functools.cache
def _metis() -> ModuleType | None:
    try:
        import pymetis
    except ImportError:  # It has no wheels for some platforms.
        return None
    return pymetis


def _dissect(graph: Any) -> Host:
    if (metis := _metis()) is None:
        return _superlu_order(graph, "COLAMD")
    size = graph.shape[0]
    rows = np.repeat(np.arange(size), np.diff(graph.indptr))
    starts, neighbours = graph.indptr - np.arange(size + 1), graph.indices[graph.indices != rows]
    return dissection.order(metis, starts, neighbours)


def order_symmetric(graph: Any, most_entries: float) -> Fill:
    """For a symmetric CSR pattern with a full diagonal. Dense rows go last, as in AMD."""
    size, is_dense = graph.shape[0], are_dense(np.diff(graph.indptr))
    rest = np.flatnonzero(~is_dense)
    core = graph if len(rest) == size else graph[rest][:, rest]
    is_leaf = np.diff(core.indptr) <= _LEAF_ENTRIES
    if len(rest) > _WORTH_PEELING and is_leaf.mean() > _MOSTLY:
        is_leaf &= core.astype(bool) @ is_leaf.astype(int) == 1
    if len(rest) > _WORTH_PEELING and 1 > is_leaf.mean() > _MOSTLY:
        # As in a fixed-effects model. They go first, and leave a far smaller graph to order.
        others = core[~is_leaf].astype(bool)
        left = others[:, ~is_leaf] + others[:, is_leaf] @ others[:, is_leaf].T
        rest = np.r_[rest[is_leaf], rest[~is_leaf][order_symmetric(left, most_entries).order]]
    elif core.nnz > len(rest):
        band = _symmetric_fill(core, reverse_cuthill_mckee(core, True), _BANDED_ENTRIES)
        is_small = band.entries <= _BANDED_ENTRIES
        rest = rest[_superlu_order(core, "MMD_AT_PLUS_A") if is_small else _dissect(core)]
    return _symmetric_fill(graph, np.r_[rest, np.flatnonzero(is_dense)], most_entries)


def order_columns(csc: Any, is_dense: Any, most_entries: float) -> Fill:
    """For a full diagonal. The factor of AᴴA bounds L and U under any choice of pivot rows.

    Rows that are dense must be the last to be chosen, and then add only themselves.
    """
    order = _superlu_order(csc, "COLAMD")
    # A row joins all its columns to each other, which fills as much as joining them to the first.
    first = np.full(csc.shape[0], len(order))
    np.minimum.at(first, csc.indices, np.repeat(_positions(order), np.diff(csc.indptr)))
    first[is_dense] = len(order)
    fill = _fill(csc.indptr, first[csc.indices], order, most_entries)
    count = np.count_nonzero(is_dense)
    return Fill(order, fill.entries + count * len(order), fill.flops + 2 * count * fill.entries)


def are_dense(lengths: Host) -> Host:
    """Of the rows of a square matrix."""
    return lengths > max(64, 10 * len(lengths) ** 0.5)
