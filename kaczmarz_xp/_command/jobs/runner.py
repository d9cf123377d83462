"""Running the jobs that are not yet done, here or on a Dask cluster."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..._optional import require
from ..request import FILE_FIELDS, GALLERY_PREFIX, Request, one_line
from . import store
from .manifest import Task
from .worker import Outcome, execute, failure

_CONNECT_SECONDS = 10

Work = dict[str, tuple[Request, str, Path, float]]
"""The arguments of `execute`, by job id."""


def _digest(path: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def fingerprint(request: Request, digest: Callable[[str], str]) -> str:
    """Options and the contents of files. Defaults stay out, so that new options change nothing."""
    described = {}
    for field in dataclasses.fields(request):
        value = getattr(request, field.name)
        is_file = field.name in FILE_FIELDS and isinstance(value, str)
        if value != field.default:
            is_file = is_file and not value.startswith(GALLERY_PREFIX)
            described[field.name] = digest(value) if is_file else value
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()


def _on_cluster(work: Work, address: str) -> Iterator[tuple[str, Outcome]]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        ids = {client.submit(execute, *job, pure=False): job_id for job_id, job in work.items()}
        for future in distributed.as_completed(list(ids), loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = failure("every worker that ran this job died, perhaps for lack of memory")
            yield ids.pop(future), outcome
            future.release()


def run_tasks(
    tasks: list[Task], folder: Path, scheduler: str | None, interval: float
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each job's id and record once it is on disk. Only this process writes results."""
    digest, folder = functools.cache(_digest), folder.absolute()
    inputs = {path.resolve() for task in tasks if task.request for path in task.request.files()}
    work: Work = {}
    for task in tasks:
        target = store.result_path(folder, task.id)
        try:
            if task.request is None:
                raise ValueError(task.fault)
            if target.resolve() in inputs:
                raise ValueError(f"{target}: it is an input, and inputs are never overwritten")
            mark = fingerprint(task.request, digest)
            done = store.restore(target, mark)
        except (OSError, ValueError) as error:
            yield task.id, failure(one_line(error)).record
            continue
        checkpoint = store.checkpoint_path(folder, task.id)
        if done:
            checkpoint.unlink(missing_ok=True)
            yield task.id, done[1] | {"skipped": True}
        else:
            work[task.id] = task.request, mark, checkpoint, interval

    here = ((job_id, execute(*job)) for job_id, job in work.items())
    for job_id, (x, record) in _on_cluster(work, scheduler) if scheduler and work else here:
        if x is not None:
            store.save(store.result_path(folder, job_id), x, record)
            store.checkpoint_path(folder, job_id).unlink(missing_ok=True)
        yield job_id, record
