"""Jobs on a Dask cluster: the user's, or one that is started on this machine."""

import contextlib
import dataclasses
import logging
import math
import os
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from ..._runtime import machine
from ..._runtime.optional import require
from .worker import Job, Outcome, execute, failure

_CONNECT_SECONDS = 10
_PAUSE = 0.02
_LOOPBACK = "127.0.0.1"
_THREAD_SETTINGS = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def on_cluster(jobs: list[Job], address: str) -> Iterator[tuple[Job, Outcome]]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield from _outcomes(client, jobs, 0)


def on_local_workers(jobs: list[Job], count: int) -> Iterator[tuple[Job, Outcome]]:
    distributed = require("distributed", "dask", "--workers")
    import dask

    count = min(count, len(jobs))
    threads = dict.fromkeys(_THREAD_SETTINGS, str(max(1, machine.thread_count() // count)))
    settings = {
        "distributed.nanny.pre-spawn-environ": threads,
        "distributed.worker.profile.enabled": False,
    }
    with contextlib.ExitStack() as held:
        held.callback(_restore, {name: os.environ.get(name) for name in threads})
        held.enter_context(dask.config.set(settings))
        cluster = distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # Dask would kill a job for what its budget allows.
            local_directory=held.enter_context(tempfile.TemporaryDirectory()),
            silence_logs=logging.CRITICAL,
        )
        held.enter_context(cluster)
        client = held.enter_context(distributed.Client(cluster, set_as_default=False))
        yield from _outcomes(client, jobs, count)


def _restore(environment: dict[str, str | None]) -> None:
    """Dask sets what its workers are to inherit in this process."""
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _execute_beside_others(workers: int, job: Job) -> Outcome:
    """Local workers are numbered from 0, and one that is restarted keeps its number."""
    from distributed import get_worker

    machine.share_memory_among(workers)
    if job.device == "cuda":
        job = dataclasses.replace(job, device=f"cuda:{get_worker().name}")
    return execute(job)


def _outcomes(client: Any, jobs: list[Job], local_workers: int) -> Iterator[tuple[Job, Outcome]]:
    import distributed

    call = (_execute_beside_others, local_workers) if local_workers else (execute,)
    waiting = {client.submit(*call, job, pure=False): job for job in jobs}
    finished = distributed.as_completed(list(waiting), loop=client.loop)
    last_worker = time.monotonic()
    while waiting:
        for future in finished.next_batch(block=False):
            if future in waiting:
                yield waiting.pop(future), _outcome(future, distributed.KilledWorker)
                future.release()
        if local_workers or client.nthreads():  # A local one that dies is restarted.
            last_worker = time.monotonic()
        elif (waited := time.monotonic() - last_worker) > _PAUSE:
            for future in [own for own, job in waiting.items() if waited > _patience(job)]:
                yield waiting.pop(future), failure("the cluster had no worker within the timeout")
                future.cancel()
        time.sleep(_PAUSE * bool(waiting))


def _patience(job: Job) -> float:
    return math.inf if job.request.timeout is None else job.request.timeout


def _outcome(future: Any, killed: type[Exception]) -> Outcome:
    try:
        return future.result()
    except killed:
        return failure("every worker that ran this job died, perhaps for lack of memory")
