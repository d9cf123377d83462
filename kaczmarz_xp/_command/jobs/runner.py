"""Running the jobs that are not yet done, here or on a Dask cluster."""

import dataclasses
import functools
import hashlib
import json
import math
import os
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._result import ended_as_asked
from ..._runtime.optional import require
from ..request import FILE_FIELDS, GALLERY_PREFIX, Request, one_line
from . import store
from .manifest import Task, input_files
from .worker import Outcome, execute, failure

_CONNECT_SECONDS = 10
_PAUSE = 0.05

Work = dict[str, tuple[Request, str, Path, float]]
"""The arguments of `execute`, by job id."""


def _digest(path: str) -> str:
    if not stat.S_ISREG(os.stat(path).st_mode) and not os.path.isdir(path):
        raise ValueError(f"{path}: a job reads its files again when it resumes, so no pipe serves")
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
        finished = distributed.as_completed(list(ids), loop=client.loop)
        last_worker = time.monotonic()
        while ids:
            for future in finished.next_batch(block=False):
                if future in ids:
                    yield ids.pop(future), _outcome(future, distributed.KilledWorker)
                    future.release()
            if client.nthreads():
                last_worker = time.monotonic()
            elif (waited := time.monotonic() - last_worker) > _PAUSE:
                for future in [f for f in ids if waited > _patience(work[ids[f]][0])]:
                    yield ids.pop(future), failure("the cluster had no worker within the timeout")
                    future.cancel()
            time.sleep(_PAUSE * bool(ids))


def _patience(request: Request) -> float:
    return math.inf if request.timeout is None else request.timeout


def _outcome(future: Any, killed: type[Exception]) -> Outcome:
    try:
        return future.result()
    except killed:
        return failure("every worker that ran this job died, perhaps for lack of memory")


def run_tasks(
    tasks: list[Task], folder: Path, scheduler: str | None, interval: float, retry: bool
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each job's id and record once it is on disk. Only this process writes results."""
    digest, folder = functools.cache(_digest), folder.absolute()
    inputs = {path.resolve() for path in input_files(tasks)}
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
        if done and retry and not ended_as_asked(done[1]["status"]):
            if not store.restore(checkpoint, mark):
                spent = [int(np.max(done[1]["iterations"])), done[1]["seconds"]]
                store.save(checkpoint, done[0], done[1] | {"before_retry": spent})
            done = None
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
