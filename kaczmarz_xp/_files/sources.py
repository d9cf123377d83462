"""Where bytes come from: a file, a pipe that is read once, or compressed data, within limits."""

import bz2
import gzip
import io
import lzma
import os
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from .common import readable_bytes, require_memory

LIMIT_VARIABLE = "KACZMARZ_XP_MAX_EXPANSION"
COMPRESSIONS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_LEAST_LIMIT = 1 << 30
_EXPANSION_RATIO = 100
_PIECE = 1 << 24
_CELL_LIMITS = {False: (4 * 10**7, 100), True: (10**6, 20)}
"""Cells in any packed file, and for each of its bytes; by whether Python reads them one by one."""
_BYTES_OF_A_CELL = {False: 8, True: 100}
_SEPARATORS = bytes(mark in b",;| \t\r\n" for mark in range(256))


@dataclass(frozen=True)
class Source:
    """A file on disk, or the bytes that came out of a pipe or an archive."""

    path: Path
    data: bytes | None = None
    packed_size: int | None = None
    """Of the file that it was unpacked from."""

    @classmethod
    def at(cls, path: Path) -> "Source":
        """Only a regular file gives the same bytes when it is opened again."""
        if stat.S_ISREG(path.stat().st_mode):
            return cls(path)
        with path.open("rb") as stream:
            return cls.of_stream(path, stream)

    @classmethod
    def of_stream(cls, path: Path, stream: IO[bytes]) -> "Source":
        return cls(path, _drained(stream, cls(path, b"")))

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.data is None else io.BytesIO(self.data)

    def size(self) -> int:
        return self.path.stat().st_size if self.data is None else len(self.data)

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def whole(self) -> bytes:
        require_memory(self.size(), "the file")
        return self.head(-1) if self.data is None else self.data


def require_expansion(expanded: int, source: Source) -> None:
    setting = os.environ.get(LIMIT_VARIABLE)
    limit = max(_LEAST_LIMIT, _EXPANSION_RATIO * source.size())
    if setting:
        if not setting.isdigit():
            raise ValueError(f"{LIMIT_VARIABLE} must be a number of bytes, got {setting!r}")
        limit = int(setting)
    if expanded > limit:
        raise ValueError(
            f"it expands to {readable_bytes(expanded)} or more, past the limit of "
            f"{readable_bytes(limit)}; to allow that, set {LIMIT_VARIABLE} in bytes"
        )
    require_memory(expanded, "the expanded file")


def _drained(stream: IO[bytes], source: Source) -> bytes:
    kept = io.BytesIO()
    while piece := stream.read(_PIECE):
        require_expansion(kept.tell() + len(piece), source)
        kept.write(piece)
    return kept.getvalue()


def count_cells(text: bytes) -> int:
    """About as many as any separator would give."""
    cells = 0
    for start in range(0, len(text), _PIECE):
        piece = text[start : start + _PIECE]
        is_gap = np.frombuffer(piece.translate(_SEPARATORS, b"\0"), bool)
        words = np.count_nonzero(is_gap[1:] & ~is_gap[:-1])
        cells += max(int(words), len(piece) - len(piece.translate(None, b",;|\t")))
    return cells


def require_cells(cells: int, source: Source, one_by_one: bool = False) -> None:
    """A cell takes far more time and memory than the two bytes that it may have in the text."""
    if source.packed_size is not None and not os.environ.get(LIMIT_VARIABLE):
        least, ratio = _CELL_LIMITS[one_by_one]
        if cells > (limit := max(least, ratio * source.packed_size)):
            raise ValueError(
                f"it unpacks to over {limit} cells, past the limit for a file of its size; to "
                f"allow that, set {LIMIT_VARIABLE} to the bytes that it may unpack to"
            )
    require_memory(cells * _BYTES_OF_A_CELL[one_by_one], f"a table of {cells} cells")


def unpack(path: Path, open_unpacked: Callable[[], IO[bytes]], source: Source) -> Source:
    """No stated length can be trusted, and a bomb must not be held: so a large one is measured."""
    measured, expanded, cells = Source(path, b"", source.size()), 0, 0
    with open_unpacked() as stream:
        piece = first = stream.read(_PIECE)
        is_text = b"\0" not in first[:4096]
        while piece:
            require_expansion(expanded := expanded + len(piece), source)
            require_cells(cells := cells + (count_cells(piece) if is_text else 0), measured)
            piece = stream.read(_PIECE)
    if expanded == len(first):
        return Source(path, first, source.size())
    with open_unpacked() as stream:
        return Source(path, stream.read(expanded), source.size())


def decompress(source: Source, compression: str) -> Source:
    if source.packed_size is not None:
        raise ValueError("it is an archive within an archive")
    with source.open() as stream:

        def from_the_start() -> IO[bytes]:
            stream.seek(0)
            return COMPRESSIONS[compression](stream)

        return unpack(source.path.with_suffix(""), from_the_start, source)
