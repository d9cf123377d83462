"""Whether a square matrix is singular by its pattern alone, which SuperLU does not survive.

SciPy's bipartite matching can take minutes on a matrix that is factored in 40 ms.
"""

from typing import Any

import numpy as np

from ..._arrays import Host
from ..._jit import Deferred

_MOST_PHASES = 200


@Deferred
def _match(starts: Any, columns: Any, row_of: Any, scratch: Any) -> int:
    """Pothen and Fan's search for augmenting paths. Gives the number of rows left unmatched."""
    waiting, unseen, visited, path, through, tried = scratch
    left = row_of.size
    for row in range(left):
        waiting[row], unseen[row], visited[row] = row, starts[row], -1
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
    """The order of the rows that leaves no zero on the diagonal, if one is found."""
    row_of = np.full(csr.shape[0], -1)
    pattern = (part.astype(np.int64) for part in (csr.indptr, csr.indices))
    scratch = tuple(np.empty((6, len(row_of)), np.int64))
    return None if _match.for_work(csr.nnz)(*pattern, row_of, scratch) else row_of
