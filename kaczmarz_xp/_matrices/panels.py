"""Working through a large matrix in pieces."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Host


def panels(total: int, length: int) -> Iterator[slice]:
    """Cut range(total) into slices of at most `length`."""
    length = max(1, length)
    return (slice(start, min(start + length, total)) for start in range(0, total, length))


def panels_of_entries(starts: Host, most: int) -> Iterator[slice]:
    """Cut the rows of a CSR matrix into slices of at most so many entries, or of one row."""
    first = 0
    while first < len(starts) - 1:
        end = min(int(starts[first]) + most, int(starts[-1]))
        last = max(first + 1, int(np.searchsorted(starts, starts.dtype.type(end), "right")) - 1)
        yield slice(first, last)
        first = last
