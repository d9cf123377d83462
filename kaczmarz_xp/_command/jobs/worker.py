"""One job, in this process or on a Dask worker."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._call import finish
from ..._call.report import current_x
from ..._settings import starts_from_zero
from ..inputs import Inputs
from ..request import Request, one_line
from ..running import plain_fields, spare_the_compiler, start
from ..signals import deferred_interrupt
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
    inputs = Inputs(request)
    started = saved = time.monotonic()
    earlier_steps, earlier_seconds = 0, 0.0
    resumed: dict[str, Any] = {"has_checkpoints": True}
    spent_before = [0, 0.0]
    can_go_on = not starts_from_zero(request.settings(), request.damp)
    if found := can_go_on and store.restore(checkpoint, fingerprint):
        resumed["x0"] = found[0][: inputs.A.shape[1]] if request.intercept else found[0]
        record = found[1]
        # A job that is retried gets its limits anew.
        spent_before = record.get("before_retry", spent_before)
        earlier_steps, earlier_seconds = record["iterations"], record["seconds"]
        if record.get("aside"):  # Release 1.2.0 marked so an x that is not safe to go on from.
            del resumed["x0"]
        if request.maxiter is not None:
            resumed["maxiter"] = max(
                0, int(request.maxiter + spent_before[0] - np.max(earlier_steps))
            )
        resumed["is_own_start"] = request.x0 is None
        resumed["steps_before"] = int(np.max(earlier_steps))
        if request.timeout is not None:
            resumed["timeout"] = max(0.0, request.timeout + spent_before[1] - earlier_seconds)
    job = start(spare_the_compiler(request, inputs, share=0.02), inputs, **resumed)

    def progress() -> dict[str, Any]:
        return {
            "fingerprint": fingerprint,
            "iterations": np.add(earlier_steps, job.system.layout.per_system(job.taken)).tolist(),
            "seconds": earlier_seconds + time.monotonic() - started,
        }

    def save() -> None:
        # A worker that does not share the folder does without checkpoints.
        if checkpoint.parent.is_dir():
            try:
                store.save(checkpoint, current_x(job), progress() | {"before_retry": spent_before})
            except OSError as error:
                raise _FolderError(error.errno, error.strerror, error.filename) from error

    def save_if_due() -> bool:
        nonlocal saved
        if time.monotonic() - saved >= interval:
            save()
            saved = time.monotonic()
        return interrupted()

    with deferred_interrupt() as interrupted:
        result = finish(job, save_if_due)
        if interrupted():
            save()
            raise KeyboardInterrupt
    facts = {"resumed": bool(found), "inputs": inputs.described, "names": inputs.names}
    return Outcome(inputs.whole_x(result.x), plain_fields(result) | progress() | facts)
