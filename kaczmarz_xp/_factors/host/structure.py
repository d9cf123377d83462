"""What the pattern of a square matrix shows without its values."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._arrays import Host
from ..._runtime.jit import Deferred

_MOST_PHASES = 200


@Deferred
def _match(starts: Any, columns: Any, sizes: Any, row_of: Any, scratch: Any) -> int:
    """Pothen and Fan's search for augmenting paths. Gives the number of rows left unmatched.

    First each row takes its largest entry, if that column is free.
    """
    waiting, unseen, visited, path, through, tried = scratch
    left = 0
    for row in range(row_of.size):
        best, unseen[row], visited[row] = starts[row], starts[row], -1
        for place in range(starts[row], starts[row + 1]):
            best = place if sizes[place] > sizes[best] else best
        if best < starts[row + 1] and row_of[columns[best]] < 0:
            row_of[columns[best]] = row
        else:
            waiting[left], left = row, left + 1
    for phase in range(_MOST_PHASES):
        before, left = left, 0
        for root in waiting[:before]:
            depth, path[0], tried[0] = 0, root, 0
            while depth >= 0:
                row = path[depth]
                start, end = starts[row], starts[row + 1]
                while unseen[row] < end and row_of[columns[unseen[row]]] >= 0:
                    unseen[row] += 1
                if unseen[row] < end:
                    through[depth] = columns[unseen[row]]
                    for step in range(depth + 1):
                        row_of[through[step]] = path[step]
                    break
                if tried[depth] == end - start:
                    depth -= 1
                    continue
                # Alternating the direction keeps the searches from repeating their mistakes.
                column = columns[end - 1 - tried[depth] if phase % 2 else start + tried[depth]]
                tried[depth] += 1
                if visited[column] != phase:
                    visited[column], through[depth] = phase, column
                    depth += 1
                    path[depth], tried[depth] = row_of[column], 0
            if depth < 0:
                waiting[left], left = root, left + 1
        if left in (0, before):
            break
    return left


def rows_for_a_full_diagonal(csr: Any) -> Host | None:
    """The order of the rows that leaves no zero on the diagonal.

    Without one the matrix is singular, which SuperLU does not survive. SciPy's bipartite matching
    can take minutes on a matrix that is factored in 40 ms.
    """
    row_of = np.full(csr.shape[0], -1)
    pattern = (part.astype(np.int64) for part in (csr.indptr, csr.indices))
    scratch = tuple(np.empty((6, len(row_of)), np.int64))
    sizes = abs(csr.data).astype(float, copy=False)
    return None if _match.for_work(csr.nnz)(*pattern, sizes, row_of, scratch) else row_of


@Deferred
def _join(pattern: Any, rows: Any, ends: Any, graph: Any, seen: Any) -> None:
    """The column of each node is first listed at the end of its room, and then moved up."""
    (starts, columns), (offsets, neighbours), free = pattern, graph, 0
    for node, row in enumerate(rows):
        for place in range(starts[row], starts[row + 1]):
            neighbours[ends[columns[place]] - seen[columns[place]] - 1] = node
            seen[columns[place]] += 1
    for node in range(len(rows)):
        offsets[node + 1], seen[node] = ends[node] - seen[node], -1
    for node, row in enumerate(rows):
        neighbours[free], seen[node], free = node, node, free + 1
        own, mirrored = columns[starts[row] : starts[row + 1]], offsets[node + 1]
        for others in (own, neighbours[mirrored : ends[node]]):
            for other in others:
                neighbours[free] = other
                free, seen[other] = free + (seen[other] != node), node
        offsets[node + 1] = free


def symmetric_graph(csr: Any, rows: Host) -> Any:
    """The pattern of B + Bᵀ + I, where B has these rows of the matrix."""
    size, index = len(rows), np.int32 if csr.nnz + len(rows) < 2**30 else np.int64
    ends = np.cumsum(np.bincount(csr.indices, minlength=size) + np.diff(csr.indptr)[rows] + 1)
    offsets, neighbours = graph = np.zeros(size + 1, index), np.empty(ends[-1], index)
    pattern = tuple(part.astype(index, copy=False) for part in (csr.indptr, csr.indices))
    _join.for_work(2 * csr.nnz)(pattern, rows, ends, graph, np.zeros(size, index))
    parts = np.ones(offsets[-1], bool), neighbours[: offsets[-1]], offsets
    return scipy.sparse.csr_array(parts, shape=csr.shape)
