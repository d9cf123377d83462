"""Orderings, and the fill and work of the factor that each would give."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ..._arrays import Host
from ..._runtime.deadline import NoTimeError, expired, interruptibly, seconds_left
from ..._runtime.jit import Deferred
from ..._runtime.machine import free_address_space

MOST_FLOPS = 1e12
"""No factor is made that takes more."""
_BRIEF_ENTRIES = 1 << 20
"""A smaller pattern is analysed before a timeout or Ctrl-C would notice."""
_LEAF_ENTRIES, _WORTH_PEELING, _MOSTLY = 4, 2000, 0.8
"""A leaf has so few entries in its row, and none in the column of another leaf."""
_HELD_BACK = 128 << 20
_WIDE = 2048
"""Beyond this bandwidth, exact degrees can take a hundred times as long as approximate ones."""
_EDGE_SECONDS, _EDGE_ENTRIES = 2e-6, 28
"""What each edge costs an ordering by approximate degrees, in time and in memory."""


class Fill(NamedTuple):
    """Of a Cholesky factor, in this order of the unknowns."""

    order: Host
    entries: float
    flops: float


def _waiter(entries: int) -> Callable[[Callable[[], Any]], Any]:
    """With a few long rows even a small pattern can take long, so any deadline is watched."""
    if expired():
        raise NoTimeError
    return interruptibly if seconds_left() < np.inf or entries > _BRIEF_ENTRIES else operator.call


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
    counts = np.asarray(scratch[0])
    postorder = np.asarray(scratch[5])
    entries, flops = float(counts.sum()), float(np.square(counts, dtype=float).sum())
    if entries - len(order) > most_entries or flops > MOST_FLOPS:
        entries = flops = np.inf
    return Fill(order[postorder], entries, flops)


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
def _superlu_order(pattern: Any, ordering: str) -> Host:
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
        permc_spec=ordering,
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"Equil": False, "RowPerm": "NOROWPERM", "SymmetricMode": ordering != "COLAMD"},
    )
    # The factor is made and freed in one thread, as SciPy needs.
    return _waiter(pattern.nnz)(lambda: positions_in(drop_all().perm_c))


def dense_rows(csr: Any) -> Host:
    return np.diff(csr.indptr) > max(64, 10 * csr.shape[0] ** 0.5)


def _is_wide(graph: Any) -> bool:
    """As a network is, and a mesh only when it is large."""
    if graph.shape[0] <= _WIDE:
        return False
    positions = positions_in(reverse_cuthill_mckee(graph, symmetric_mode=True))
    earliest = np.minimum.reduceat(positions[graph.indices], graph.indptr[:-1])
    return bool((positions - earliest).max() > _WIDE)


def _order_by_approximate_degree(graph: Any) -> Host:
    """COLAMD orders MᵀM, which has this pattern if M has a row for each edge.

    See Davis, Gilbert, Larimore and Ng, ACM TOMS 30 (2004). SciPy wants M square, so each edge
    also gets a column of its own, and each node a row.
    """
    edges, nodes = scipy.sparse.triu(graph, 1, "coo"), graph.shape[0]
    if edges.nnz * _EDGE_SECONDS > seconds_left():
        raise NoTimeError
    diagonal = np.arange(nodes + edges.nnz, dtype=np.int32)
    rows = np.concatenate([diagonal, diagonal[nodes:], diagonal[nodes:]])
    columns = np.concatenate([diagonal, edges.row, edges.col], dtype=np.int32)
    incidence = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)))
    order = _superlu_order(incidence, "COLAMD")
    return order[order < nodes]


def _order_by_degree(graph: Any, most_entries: float) -> Host:
    """Leaves go first, as those of a fixed-effects model, if that leaves a far smaller graph."""
    size = graph.shape[0]
    if graph.nnz == size:
        return np.arange(size)
    is_leaf = np.diff(graph.indptr) <= _LEAF_ENTRIES
    if size > _WORTH_PEELING and is_leaf.mean() > _MOSTLY:
        graph = type(graph)((np.ones(graph.nnz, bool), graph.indices, graph.indptr), graph.shape)
        is_leaf &= graph @ is_leaf.astype(np.int32) == 1
        if 1 > is_leaf.mean() > _MOSTLY:
            rest = np.flatnonzero(~is_leaf)
            others = graph[rest]
            links = others[:, is_leaf]
            order = _order_by_degree(others[:, rest] + links @ links.T, most_entries)
            return np.r_[np.flatnonzero(is_leaf), rest[order]]
    if not _is_wide(graph):
        return _superlu_order(graph, "MMD_AT_PLUS_A")
    if _EDGE_ENTRIES * graph.nnz / 2 > most_entries:  # Then a factor hardly fits in any order.
        return np.arange(size)
    return _order_by_approximate_degree(graph)


def order_symmetric(graph: Any, most_entries: float) -> Fill:
    """By minimum degree, for a symmetric CSR pattern with a full diagonal.

    Dense rows go last. SuperLU's ordering would take time in the square of their length.
    """
    is_dense = dense_rows(graph)
    sparse_nodes = np.flatnonzero(~is_dense)
    core = graph[sparse_nodes][:, sparse_nodes] if is_dense.any() else graph
    first = sparse_nodes[_order_by_degree(core, most_entries)]
    order = np.concatenate([first, np.flatnonzero(is_dense)])
    return _fill(graph.indptr, positions_in(order)[graph.indices], order, most_entries)


def order_columns(csc: Any, most_entries: float) -> Fill:
    """For a full diagonal. The factor of AᴴA bounds L and U under any choice of pivot rows."""
    order = _superlu_order(csc, "COLAMD")
    # A row joins all its columns to each other, which fills as much as joining them to the first.
    first = np.full(csc.shape[0], len(order))
    np.minimum.at(first, csc.indices, np.repeat(positions_in(order), np.diff(csc.indptr)))
    return _fill(csc.indptr, first[csc.indices], order, most_entries)
