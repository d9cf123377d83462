"""Test problems that need no data file."""

import itertools
import math
from typing import Any

import numpy as np

from .._settings import check_count, check_number
from ._tomography import Tomography, tomography

__all__ = ["Tomography", "bibd", "coherent", "matching", "tomography"]


def coherent(m: int, n: int, t: float, *, rng: Any = 0) -> Any:
    """The paper's synthetic matrix: m × n entries uniform on [t, 1].

    The nearer t is to 1, the more nearly parallel the rows. `rng` is a seed or a Generator.

    Raises:
        TypeError, ValueError: For a size that is no whole number, or too small.

    Example:
        >>> kx.coherence(kx.gallery.coherent(50, 20, 0.9)).min > 0.99
        True
    """
    check_count("m", m, 1)
    check_count("n", n, 1)
    check_number("t", t, "a finite number of at most 1", lambda v: -math.inf < v <= 1)
    return np.random.default_rng(rng).uniform(t, 1, (int(m), int(n)))


def bibd(v: int, k: int) -> Any:
    """Which k-subsets of v points (columns) hold which pairs (rows), as a CSR array.

    `bibd(16, 8)` is the paper's bibd_16_8.

    Raises:
        TypeError, ValueError: For a size that is no whole number, or too small.

    Example:
        >>> kx.gallery.bibd(6, 3).shape
        (15, 20)
    """
    import scipy.sparse

    check_count("k", k, 2)
    check_count("v", v, int(k))
    v, k = int(v), int(k)
    count = math.comb(v, k)
    members = itertools.chain.from_iterable(itertools.combinations(range(v), k))
    subsets = np.fromiter(members, np.int64, count * k).reshape(count, k)
    low, high = (subsets[:, side] for side in np.triu_indices(k, 1))
    rows = (low * (2 * v - low - 1) // 2 + high - low - 1).ravel()
    columns = np.repeat(np.arange(count), math.comb(k, 2))
    entries = np.ones(rows.size), (rows.astype(np.int32), columns.astype(np.int32))
    return scipy.sparse.csr_array(entries, shape=(math.comb(v, 2), count))


def matching(v: int) -> Any:
    """The boundary map from 3-edge (rows) to 2-edge matchings of v points, as a CSR array.

    An entry is (−1)ᵈ where dropping edge d of the row gives the column. `matching(10)` is the
    paper's mk10-b2.

    Raises:
        TypeError, ValueError: For a size that is no whole number, or too small.

    Example:
        >>> kx.gallery.matching(6).shape
        (15, 45)
    """
    import scipy.sparse

    check_count("v", v, 6)
    edges = list(itertools.combinations(range(int(v)), 2))
    pairs = [pair for pair in itertools.combinations(edges, 2) if len({*pair[0], *pair[1]}) == 4]
    column_of = {pair: column for column, pair in enumerate(pairs)}
    columns = [
        (column_of[first, second], column_of[first, third], column_of[second, third])
        for first, second in pairs
        for third in edges
        if third > second and not {*third} & {*first, *second}
    ]
    count = len(columns)
    indices, starts = np.array(columns, np.int32).ravel(), np.arange(count + 1, dtype=np.int32)
    entries = np.tile([1.0, -1.0, 1.0], count), indices, 3 * starts
    return scipy.sparse.csr_array(entries, shape=(count, len(pairs)))
