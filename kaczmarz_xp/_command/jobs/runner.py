"""Running the jobs that are not yet done. Only this process writes their results."""

import json
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays.backend import gpu_count
from ..._result import ended_as_asked
from ..request import one_line
from . import store
from .cluster import on_cluster, on_local_workers
from .fingerprints import fingerprint
from .manifest import Task
from .worker import Job, Outcome, execute, failure, forget_matrix

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Runner:
    folder: Path
    protected: set[str]
    """The ids whose result would be written over an input."""
    interval: float
    retry: bool
    scheduler: str | None
    workers: int
    device: str | None

    def run(self, tasks: list[Task]) -> Generator[tuple[str, Record]]:
        """Yield each job's id and record once it is on disk."""
        present = {path.name for path in self.folder.iterdir()}
        waiting: dict[str, Task] = {}
        for task in tasks:
            if record := self._without_solving(task, present):
                yield task.id, record
            else:
                waiting[task.id] = task
        for job, (x, record) in self._outcomes(list(map(self._job, _grouped(waiting)))):
            if x is None:
                yield job.id, self._fail(waiting[job.id], record["message"])
                continue
            store.save(store.result_path(self.folder, job.id), x, record)
            store.checkpoint_path(self.folder, job.id).unlink(missing_ok=True)
            store.failure_path(self.folder, job.id).unlink(missing_ok=True)
            yield job.id, record

    def _job(self, task: Task) -> Job:
        assert task.request is not None
        device, facts = self.device or task.request.device, _facts(task)
        return Job(task.id, task.request, facts, self.folder.absolute(), self.interval, device)

    def _outcomes(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        if jobs and self.scheduler:
            yield from on_cluster(jobs, self.scheduler)
        elif jobs and self.workers > 1:
            if any(job.device == "cuda" for job in jobs) and (gpus := gpu_count()) < self.workers:
                raise ValueError(f"each worker needs a GPU of its own, and this machine has {gpus}")
            yield from on_local_workers(jobs, self.workers)
        else:
            try:
                yield from ((job, execute(job)) for job in jobs)
            finally:
                forget_matrix()

    def _fail(self, task: Task, message: str) -> Record:
        record = failure(message).record | _facts(task)
        if task.options or store.result_path(self.folder, task.id).exists():
            store.save_failure(self.folder, task.id, record)
        return record

    def _without_solving(self, task: Task, present: set[str]) -> Record | None:
        """The record of a job that is done, or that cannot run. `present` names the files."""
        target = store.result_path(self.folder, task.id)
        try:
            if task.id in self.protected:
                return failure(f"{target}: it is an input, and inputs are never overwritten").record
            stored = store.read(target) if target.name in present else None
        except store.LaterVersionError as error:
            return failure(str(error)).record
        try:
            if task.request is None:
                raise ValueError(task.fault)
            old = store.old_result_path(self.folder, task.id)
            if not stored and old.name not in present:
                return None
            mark = fingerprint(task.request)
            if not stored and (stored := store.restore(old, mark)):  # Its inputs are back.
                old.replace(target)
        except (OSError, ValueError) as error:
            return self._fail(task, one_line(error))
        if not stored or stored.record.get("fingerprint") != mark:
            return None
        checkpoint = store.checkpoint_path(self.folder, task.id)
        if self.retry and not ended_as_asked(stored.record["status"]):
            if not store.restore(checkpoint, mark):
                spent = [int(np.max(stored.record["iterations"])), stored.record["seconds"]]
                store.save(checkpoint, stored.x, stored.record | {"before_retry": spent})
            return None
        for outdated in (checkpoint, store.failure_path(self.folder, task.id)):
            if outdated.name in present:
                outdated.unlink(missing_ok=True)
        return stored.record | {"skipped": True}


def _facts(task: Task) -> Record:
    return {"options": task.options, "tag": task.tag}


def _grouped(tasks: dict[str, Task]) -> list[Task]:
    """Jobs that differ in their right-hand side alone follow each other, to share a set-up."""
    groups: dict[str, list[Task]] = {}
    for task in tasks.values():
        shared = {key: value for key, value in task.options.items() if not key.startswith("rhs")}
        groups.setdefault(json.dumps(shared, sort_keys=True, default=str), []).append(task)
    return [task for group in groups.values() for task in group]
