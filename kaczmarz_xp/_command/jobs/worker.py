"""One job, in this process or on a Dask worker."""

import dataclasses
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._call import finish
from ..._call.report import current_x
from ..._settings import starts_from_zero
from ..inputs import Inputs
from ..matrix_input import MATRIX_FIELDS, MatrixInput
from ..request import Request, one_line
from ..running import plain_fields, spare_the_compiler, start
from ..signals import deferred_interrupt
from . import activity, store
from .fingerprints import contents_of, fingerprint, inputs_of

_READINGS = 3


@dataclasses.dataclass(frozen=True)
class Job:
    id: str
    request: Request
    facts: dict[str, Any]
    """What its records say of it."""
    folder: Path
    interval: float
    """Seconds between checkpoints."""
    device: str | None
    """Where to solve. The fingerprint has only the device of the request."""


class _Latest(threading.local):
    """The matrix of this thread's last job, which the next one is likely to share."""

    key: Any = None
    matrix: MatrixInput | None = None


_latest = _Latest()


class Outcome(NamedTuple):
    x: Any
    """None if the job failed; the record's message says why."""
    record: dict[str, Any]


class _FolderError(OSError):
    """The output folder failed, which is no fault of the job and ends the batch."""


def failure(message: str) -> Outcome:
    return Outcome(None, {"status": "error", "message": message})


def execute(job: Job) -> Outcome:
    try:
        with activity.running(job.folder, job.id):
            for _ in range(_READINGS):
                if outcome := _solve_unless_edited(job):
                    return outcome
        return failure("an input file kept changing while it was read")
    except _FolderError:
        raise
    except Exception as error:  # Whatever one job does, the others go on.
        forget_matrix()
        return failure(one_line(error))


def forget_matrix() -> None:
    if _latest.matrix:
        _latest.matrix.release()
    _latest.matrix = None


def _solve_unless_edited(job: Job) -> Outcome | None:
    """None if a file has changed while it was read, so that no fingerprint names what was."""
    request, contents = job.request, inputs_of(job.request)
    key = contents.get("matrix"), *(getattr(request, name) for name in MATRIX_FIELDS)
    if _latest.key != key:
        forget_matrix()  # Before the next takes its memory.
    try:
        inputs = Inputs(request, matrix=_latest.matrix)
    except (OSError, ValueError):
        if inputs_of(request) == contents:
            raise
    if inputs_of(request) == contents:
        _latest.key, _latest.matrix = key, inputs.matrix
        outcome = _solve(job, inputs, fingerprint(request, contents))
        if not inputs.matrix.is_lazy or contents_of(request.matrix) == contents["matrix"]:
            return outcome
    forget_matrix()
    return None


def _solve(job: Job, inputs: Inputs, mark: str) -> Outcome:
    request = dataclasses.replace(job.request, device=job.device)
    checkpoint = store.checkpoint_path(job.folder, job.id)
    started = saved = time.monotonic()
    earlier_steps, earlier_seconds = 0, 0.0
    resumed: dict[str, Any] = {"has_checkpoints": True, "is_repeated": inputs.A.ndim == 2}
    spent_before = [0, 0.0]
    can_go_on = not starts_from_zero(request.settings(), request.damp)
    if found := can_go_on and store.restore(checkpoint, mark):
        resumed["x0"] = found.x[: inputs.A.shape[1]] if request.intercept else found.x
        record = found.record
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
    run = start(spare_the_compiler(request, inputs, share=0.02), inputs, **resumed)

    def progress() -> dict[str, Any]:
        return {
            **job.facts,
            "fingerprint": mark,
            "iterations": np.add(earlier_steps, run.system.layout.per_system(run.taken)).tolist(),
            "seconds": earlier_seconds + time.monotonic() - started,
        }

    def save() -> None:
        # A worker that does not share the folder does without checkpoints.
        if checkpoint.parent.is_dir():
            try:
                store.save(checkpoint, current_x(run), progress() | {"before_retry": spent_before})
            except OSError as error:
                raise _FolderError(error.errno, error.strerror, error.filename) from error

    def save_if_due() -> bool:
        nonlocal saved
        if time.monotonic() - saved >= job.interval:
            save()
            saved = time.monotonic()
        return interrupted()

    with deferred_interrupt() as interrupted:
        result = finish(run, save_if_due)
        if interrupted():
            save()
            raise KeyboardInterrupt
    inputs.matrix.trim()
    facts = {
        "device": job.device,
        "resumed": bool(found),
        "inputs": inputs.described,
        "names": inputs.names,
    }
    return Outcome(inputs.whole_x(result.x), plain_fields(result) | progress() | facts)
