"""Where bytes come from: a file, a pipe that is read once, or compressed data, within limits."""

import bz2
import gzip
import io
import lzma
import os
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .common import readable_bytes, require_memory

LIMIT_VARIABLE = "KACZMARZ_XP_MAX_EXPANSION"
COMPRESSIONS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_LEAST_LIMIT = 1 << 30
_EXPANSION_RATIO = 100


@dataclass(frozen=True)
class Source:
    """A file on disk, or the bytes that came out of a pipe or an archive."""

    path: Path
    data: bytes | None = None
    is_unpacked: bool = False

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
    while piece := stream.read(1 << 24):
        require_expansion(kept.tell() + len(piece), source)
        kept.write(piece)
    return kept.getvalue()


def decompress(source: Source, compression: str) -> Source:
    if source.is_unpacked:
        raise ValueError("it is an archive within an archive")
    with source.open() as stream:
        # No trailer states a length that can be trusted, and a bomb must not be held: so measure.
        expanded = 0
        with COMPRESSIONS[compression](stream) as unpacked:
            while piece := unpacked.read(1 << 24):
                expanded += len(piece)
                require_expansion(expanded, source)
        stream.seek(0)
        with COMPRESSIONS[compression](stream) as unpacked:
            return Source(source.path.with_suffix(""), unpacked.read(expanded), True)
