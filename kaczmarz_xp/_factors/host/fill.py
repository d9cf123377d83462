"""Orderings, and the fill and work of the factor that each would give."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import spilu

from ..._arrays import Host
from ..._deadline import interruptibly
from ..._jit import Deferred
from ..._memory import free_address_space
from . import dissection, minimum_degree

MOST_FLOPS = 1e12
"""No factor is made that takes more."""
_BRIEF_ENTRIES = 1 << 20
"""A smaller pattern is analysed before a timeout or Ctrl-C would notice."""
_LEAF_ENTRIES, _WORTH_PEELING, _MOSTLY = 4, 2000, 0.8
"""A leaf has so few entries in its row, and none in the column of another leaf."""
_HELD_BACK = 128 << 20


class Fill(NamedTuple):
    """Of a Cholesky factor, in this order of the unknowns."""

    order: Host
    entries: float
    flops: float
    parents: Host
    """The elimination tree, of which the order is a postorder. A root has −1."""
    counts: Host
    """The entries in each column."""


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
    counts, parents, postorder = (np.asarray(scratch[row]) for row in (0, 1, 5))
    entries, flops = float(counts.sum()), float(np.square(counts, dtype=float).sum())
    if entries - len(order) > most_entries or flops > MOST_FLOPS:
        entries = flops = np.inf
    parents = np.append(positions_in(postorder), -1)[parents[postorder]]
    return Fill(order[postorder], entries, flops, parents, counts[postorder])


def positions_in(order: Host) -> Host:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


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
def _colamd(pattern: Any) -> Host:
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
        permc_spec="COLAMD",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"Equil": False, "RowPerm": "NOROWPERM"},
    )
    # The factor is made and freed in one thread, as SciPy needs.
    return _waiter(pattern.nnz)(lambda: positions_in(drop_all().perm_c))


@functools.cache
def _metis() -> ModuleType | None:
    try:
        import pymetis
    except ImportError:  # It has no wheels for some platforms.
        return None
    return pymetis


def _dissect(graph: Any) -> Host:
    if (metis := _metis()) is None:
        return _colamd(graph)
    size = graph.shape[0]
    rows = np.repeat(np.arange(size), np.diff(graph.indptr))
    starts, neighbours = graph.indptr - np.arange(size + 1), graph.indices[graph.indices != rows]
    return dissection.order(metis, starts, neighbours)


def _order_by_degree(graph: Any, is_dense: Host) -> Host:
    """Of the other nodes."""
    size, lengths = graph.shape[0], np.diff(graph.indptr)
    is_leaf = lengths <= _LEAF_ENTRIES + np.count_nonzero(is_dense)
    if size > _WORTH_PEELING and is_leaf.mean() > _MOSTLY:
        graph = type(graph)((np.ones(graph.nnz, bool), graph.indices, graph.indptr), graph.shape)
        is_leaf &= graph @ is_leaf.astype(np.int32) == 1
        if 1 > is_leaf.mean() > _MOSTLY:
            # As in a fixed-effects model. They go first, and leave a far smaller graph to order.
            rest = np.flatnonzero(~(is_leaf | is_dense))
            links = (others := graph[rest])[:, is_leaf]
            left = others[:, rest] + links @ links.T
            order = _order_by_degree(left, np.zeros(len(rest), bool))
            return np.r_[np.flatnonzero(is_leaf & ~is_dense), rest[order]]
    return _waiter(graph.nnz)(lambda: minimum_degree.order(graph, is_dense))


def dense_rows(csr: Any) -> Host:
    return np.diff(csr.indptr) > max(64, 10 * csr.shape[0] ** 0.5)


def order_symmetric(graph: Any, most_entries: float, by_degree: bool) -> Fill:
    """By minimum degree or nested dissection, for a symmetric CSR pattern with a full diagonal.

    Dense rows go last.
    """
    is_dense = dense_rows(graph)
    order, last = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if by_degree:
        order = _order_by_degree(graph, is_dense)
    elif (core := graph[order][:, order] if len(last) else graph).nnz > len(order):
        order = order[_dissect(core)]
    order = np.concatenate([order, last])
    return _fill(graph.indptr, positions_in(order)[graph.indices], order, most_entries)


def order_columns(csc: Any, most_entries: float) -> Fill:
    """For a full diagonal. The factor of AᴴA bounds L and U under any choice of pivot rows."""
    order = _colamd(csc)
    # A row joins all its columns to each other, which fills as much as joining them to the first.
    first = np.full(csc.shape[0], len(order))
    np.minimum.at(first, csc.indices, np.repeat(positions_in(order), np.diff(csc.indptr)))
    return _fill(csc.indptr, first[csc.indices], order, most_entries)
