"""Working through a large matrix in pieces."""

from collections.abc import Iterator

PANEL_BYTES = 16 << 20
"""Size of the temporary pieces in which a large matrix is worked through."""


def panels(total: int, length: int) -> Iterator[slice]:
    """Cut range(total) into slices of at most `length`."""
    length = max(1, length)
    return (slice(start, min(start + length, total)) for start in range(0, total, length))
