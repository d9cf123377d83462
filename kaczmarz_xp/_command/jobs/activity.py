"""Who is at work in an output folder. No result depends on this, so it needs no working locks."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from ..._files.writing import PARTIAL_SUFFIX

_HEARTBEAT = 15
_SILENCE = 120
"""Seconds without a heartbeat after which a job on another machine counts as killed."""
_ABANDONED = 3600
"""Seconds after which a half-written file cannot be another shard's work in progress."""


@contextlib.contextmanager
def claim(folder: Path, part: str) -> Iterator[None]:
    """Refuse a second run of the same part of the jobs, where the file system can tell."""
    import filelock

    path = folder / f".lock{part}"
    # A lock that is a mere file would outlast a killed run.
    lock = filelock.FileLock(path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise ValueError(f"{folder}: another run is writing to this folder") from error
    except OSError:
        pass
    try:
        for leftover in folder.glob(f".{'[0-9a-f]' * 16}{PARTIAL_SUFFIX}"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - leftover.stat().st_mtime > _ABANDONED:
                    leftover.unlink()
        yield
    finally:
        if part:  # A job array would leave thousands.
            with contextlib.suppress(OSError):
                path.unlink()
        lock.release()


def _marker(folder: Path, job_id: str) -> Path:
    return folder / f".{job_id}.running"


@contextlib.contextmanager
def running(folder: Path, job_id: str) -> Iterator[None]:
    marker, done = _marker(folder, job_id), threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(marker)

    with contextlib.suppress(OSError):  # A worker need not see the folder.
        marker.write_text(json.dumps([socket.gethostname(), os.getpid()]))
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with contextlib.suppress(OSError):
            marker.unlink()


def running_jobs(folder: Path) -> dict[str, str]:
    """Their ids, and the machines on which they run."""
    import psutil

    found = {}
    for marker in folder.glob(".*.running"):
        with contextlib.suppress(OSError, ValueError, psutil.Error):
            host, pid = json.loads(marker.read_bytes())
            is_alive = time.time() - marker.stat().st_mtime < _SILENCE
            if host == socket.gethostname():
                is_alive &= psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
            if is_alive:
                found[marker.name[1:].removesuffix(".running")] = host
    return found
