"""The output folder: results, checkpoints and failures. Each file is whole or absent."""

import contextlib
import functools
import io
import json
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._files.writing import atomic

VERSION = 1
RESULT_SUFFIX = ".result.npz"
_NAME = re.compile(r"([^.].*)\.result\.npz(?:\.old)?|\.(.+)\.(?:checkpoint\.npz|failed\.json)")
_DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error


class Stored(NamedTuple):
    x: Any
    record: dict[str, Any]


class LaterVersionError(ValueError):
    """Such a file is left alone."""


def result_path(folder: Path, job_id: str) -> Path:
    return folder / f"{job_id}{RESULT_SUFFIX}"


def old_result_path(folder: Path, job_id: str) -> Path:
    """Where a result goes when its job has since failed."""
    return folder / f"{job_id}{RESULT_SUFFIX}.old"


def checkpoint_path(folder: Path, job_id: str) -> Path:
    return folder / f".{job_id}.checkpoint.npz"


def failure_path(folder: Path, job_id: str) -> Path:
    return folder / f".{job_id}.failed.json"


def ids_in(folder: Path) -> set[str]:
    matches = filter(None, map(_NAME.fullmatch, os.listdir(folder)))
    return {match[1] or match[2] for match in matches}


def save(path: Path, x: Any, record: dict[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, x=x, version=VERSION, record=json.dumps(record, default=str))


@functools.lru_cache(1024)
def _parsed(header: bytes) -> tuple[tuple[int, ...], bool, Any]:
    """Of a .npy member. Parsing is most of the time of skipping a job, and headers repeat."""
    np.lib.format.read_magic(stream := io.BytesIO(header + b"\n"))
    shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.hasobject:
        raise ValueError("it holds a pickle")
    return shape, is_by_columns, dtype


def read(path: Path) -> Stored | None:
    """None unless the file is there and whole."""
    try:
        with zipfile.ZipFile(path) as archive:

            def member(name: str) -> Any:
                header, _, entries = archive.read(f"{name}.npy").partition(b"\n")
                shape, is_by_columns, dtype = _parsed(header)
                return np.ndarray(shape, dtype, entries, order="F" if is_by_columns else "C")

            if (version := int(member("version"))) == VERSION:
                return Stored(member("x"), dict(json.loads(str(member("record")))))
    except _DAMAGE:
        return None
    raise LaterVersionError(
        f"{path}: its version is {version}, and this release reads version {VERSION}"
    )


def restore(path: Path, fingerprint: str) -> Stored | None:
    """If it belongs to these inputs and options."""
    stored = read(path)
    return stored if stored and stored.record.get("fingerprint") == fingerprint else None


def save_failure(folder: Path, job_id: str, record: dict[str, Any]) -> None:
    """An earlier result is kept, under a name that does not pass for a current one."""
    with contextlib.suppress(FileNotFoundError):
        result_path(folder, job_id).replace(old_result_path(folder, job_id))
    with atomic(failure_path(folder, job_id)) as stream:
        stream.write(json.dumps(record, default=str).encode())


def read_failure(folder: Path, job_id: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(failure_path(folder, job_id).read_bytes()))
    except _DAMAGE:
        return None


def any_record(folder: Path, job_id: str) -> dict[str, Any]:
    """From whichever file the job has, or empty."""
    with contextlib.suppress(LaterVersionError):
        for path in (result_path, checkpoint_path, old_result_path):
            if stored := read(path(folder, job_id)):
                return stored.record
    return read_failure(folder, job_id) or {}
