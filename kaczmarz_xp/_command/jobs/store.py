"""The output folder: its lock, results and checkpoints."""

import contextlib
import json
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._files.writing import PARTIAL_SUFFIX, atomic

VERSION = 1
RESULT_SUFFIX = ".result.npz"


def result_path(folder: Path, job_id: str) -> Path:
    return folder / f"{job_id}{RESULT_SUFFIX}"


def checkpoint_path(folder: Path, job_id: str) -> Path:
    return folder / f".{job_id}.checkpoint.npz"


def save(path: Path, x: Any, record: dict[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, x=x, version=VERSION, record=json.dumps(record))


def restore(path: Path, fingerprint: str) -> tuple[Any, dict[str, Any]] | None:
    """x and its record, if the file is whole and belongs to these inputs and options."""
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as stored:
            version = int(stored["version"])
            if version == VERSION:
                record = json.loads(str(stored["record"]))
                return (stored["x"], record) if record["fingerprint"] == fingerprint else None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        return None
    raise ValueError(f"{path}: its version is {version}, and this release reads version {VERSION}")


def _lock(stream: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold the folder for one run. The system frees the lock however the process ends."""
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stream = held.enter_context((folder / ".lock").open("ab"))
        except OSError as error:
            raise OSError(
                error.errno, f"cannot write here: {error.strerror}", str(folder)
            ) from error
        try:
            _lock(stream)
        except (BlockingIOError, PermissionError) as error:
            raise ValueError(f"{folder}: another run is writing to this folder") from error
        for leftover in folder.glob(f".{'[0-9a-f]' * 16}{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        yield
