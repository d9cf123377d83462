"""What all readers share: their result, their limits and the decoding of text."""

import codecs
import gzip
import io
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

LIMIT_VARIABLE = "KACZMARZ_XP_MAX_EXPANSION"
_LEAST_LIMIT = 1 << 30
_EXPANSION_RATIO = 100


class Entry(NamedTuple):
    """An array in a file, read only if it is chosen."""

    shape: tuple[int, ...]
    read: Callable[[], Any]

    @classmethod
    def of(cls, array: Any) -> "Entry":
        return cls(tuple(array.shape), lambda: array)


Contents = dict[str, Entry]


@dataclass(frozen=True)
class Hints:
    """The user's answers to what a file leaves open."""

    lazy: bool = False
    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    expects_vector: bool = False


@dataclass(frozen=True)
class Source:
    """A file on disk, or the bytes that came out of an archive."""

    path: Path
    data: bytes | None = None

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


def readable_bytes(count: float) -> str:
    power = min(6, int(math.log(max(count, 1), 1024)))
    return (
        f"{count / 1024**power:.{4 if power == 0 or count >= 1000 * 1024**power else 3}g} "
        + (["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power])
    )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


def require_memory(count: int, what: str) -> None:
    if count > _physical_memory():
        raise ValueError(
            f"{what} needs {readable_bytes(count)}, more than this machine's "
            f"{readable_bytes(_physical_memory())} of memory"
        )


def require_sparse_memory(shape: tuple[int, ...], entries: int) -> None:
    """A sparse matrix is of no use without room for vectors as long as its sides."""
    claim = f"the header's {' × '.join(map(str, shape))} matrix with {entries} entries"
    require_memory(16 * (entries + sum(shape)), claim)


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


def gunzip(source: Source) -> bytes:
    with source.open() as stream:
        # The trailer's length is modulo 2³² and missing if the file is cut short, so measure.
        expanded = 0
        with gzip.open(stream) as unpacked:
            while piece := unpacked.read(1 << 24):
                expanded += len(piece)
                require_expansion(expanded, source)
        stream.seek(0)
        with gzip.open(stream) as unpacked:
            return unpacked.read(expanded)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or the pattern of zero bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:64:2], head[1:64:2]
    if odd and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if odd and not any(even) and all(odd) else None


def decode(data: bytes, partial: bool = False) -> str:
    """Text with plain line ends. A legacy code page can touch only titles and names."""
    encoding = wide_encoding(data[:64])
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, not partial)
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is cut short, or is not the {encoding} text it seems") from error
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it holds binary data in no format that can be read")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\u2212", "-")


def checked_sparse(matrix: Any) -> Any:
    """CSR from a compressed matrix whose indices came from a file and may be anything."""
    import numpy as np
    import scipy.sparse

    require_sparse_memory(matrix.shape, 0)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its sparse index pointers decrease")
    return scipy.sparse.csr_array(matrix)
