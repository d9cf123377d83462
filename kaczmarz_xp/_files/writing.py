"""Writing files so that a reader finds the old one or the new one, and never a part."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

SOLUTION_SUFFIXES = (".npy", ".mtx", ".mat", ".csv")
PARTIAL_SUFFIX = ".partial"


def _partial_name(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot write here: {error.strerror or error}"
        raise OSError(error.errno, cause, str(path)) from error


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    partial = _partial_name(path)
    with _naming(path):
        try:
            with partial.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def check_target(path: Path, suffixes: tuple[str, ...], inputs: Iterable[Path]) -> None:
    """Find out before the work, not after it, that its result could not be saved."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path}: it is an input, and inputs are never overwritten")
    with _naming(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, "it is a folder")
        probe = _partial_name(path)
        probe.touch()
        probe.unlink()


def _numeral(value: float | complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def save_solution(path: Path, x: Any) -> None:
    import scipy.io

    table, suffix = x.reshape(len(x), -1), path.suffix.lower()
    with atomic(path) as stream:
        if suffix == ".npy":
            np.save(stream, x, allow_pickle=False)
        elif suffix == ".mat":
            scipy.io.savemat(stream, {"x": table})
        elif suffix == ".mtx":
            scipy.io.mmwrite(stream, table, symmetry="general")
        else:
            stream.writelines(
                f"{','.join(map(_numeral, row))}\n".encode() for row in table.tolist()
            )
