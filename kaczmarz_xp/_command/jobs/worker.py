"""One job, in this process or on a Dask worker."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._call import finish
from ..._call.report import current_x
from ..request import Request, one_line, plain_fields
from . import store


class Outcome(NamedTuple):
    x: Any
    """None if the job failed; the record's message says why."""
    record: dict[str, Any]


class _FolderError(OSError):
    """The output folder failed, which is no fault of the job and ends the batch."""


def failure(message: str) -> Outcome:
    return Outcome(None, {"status": "error", "message": message})


def execute(request: Request, fingerprint: str, checkpoint: Path, interval: float) -> Outcome:
    try:
        return _solve(request, fingerprint, checkpoint, interval)
    except _FolderError:
        raise
    except Exception as error:  # Whatever one job does, the others go on.
        return failure(one_line(error))


def _solve(request: Request, fingerprint: str, checkpoint: Path, interval: float) -> Outcome:
    A, b = request.read_system()
    started = saved = time.monotonic()
    earlier_steps, earlier_seconds = 0, 0.0
    resumed: dict[str, Any] = {}
    if found := store.restore(checkpoint, fingerprint):
        resumed["x0"], record = found
        earlier_steps, earlier_seconds = record["iterations"], record["seconds"]
        if request.maxiter is not None:
            resumed["maxiter"] = max(0, int(request.maxiter - np.max(earlier_steps)))
        resumed["steps_before"] = int(np.max(earlier_steps))
        if request.timeout is not None:
            resumed["timeout"] = max(0.0, request.timeout - earlier_seconds)
    job = request.start(A, b, **resumed)

    def progress() -> dict[str, Any]:
        return {
            "fingerprint": fingerprint,
            "iterations": np.add(earlier_steps, job.system.layout.per_system(job.taken)).tolist(),
            "seconds": earlier_seconds + time.monotonic() - started,
        }

    def save_if_due() -> bool:
        nonlocal saved
        # A worker that does not share the folder does without checkpoints.
        if time.monotonic() - saved >= interval and checkpoint.parent.is_dir():
            try:
                store.save(checkpoint, current_x(job), progress())
            except OSError as error:
                raise _FolderError(error.errno, error.strerror, error.filename) from error
            saved = time.monotonic()
        return False

    result = finish(job, save_if_due)
    return Outcome(result.x, plain_fields(result) | progress() | {"resumed": bool(found)})
