"""summary.csv: a row for each job of the manifest, and for any other that the folder has seen."""

import contextlib
import csv
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

from ..._files.writing import as_text, atomic
from ..output import condense
from ..request import Request, one_line
from . import activity, store
from .fingerprints import fingerprint
from .manifest import Task

Row = dict[str, Any]

COLUMNS = "id", "status", "steps", "residual", "seconds", "method", "engine", "run", "message"
_FILES = "matrix", "rhs"
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Request)}
_ROUNDS = 5


def row_of(job_id: str, record: dict[str, Any], run: str, options: dict[str, Any]) -> Row:
    row = {name: record.get(name, "") for name in COLUMNS} | {"id": job_id, "run": run}
    if "iterations" in record:
        row["status"], row["steps"], row["residual"] = condense(record)
    return row | {"options": options}


def flatten(rows: list[Row]) -> list[Row]:
    """With a column for the files, and for each option that differs among the jobs."""
    known = [row["options"] for row in rows if row["options"]]
    given = {name for options in known for name in options}
    differing = [
        name
        for name, default in _DEFAULTS.items()
        if name in given and len({repr(options.get(name, default)) for options in known}) > 1
    ]

    def cell(options: dict[str, Any], name: str) -> Any:
        value = options.get(name, _DEFAULTS[name]) if options else None
        return "" if value is None else " ".join(map(str, value)) if type(value) is list else value

    headings = {
        name: f"asked_{name}" if name in COLUMNS else name for name in (*_FILES, *differing)
    }
    return [
        {name: row[name] for name in COLUMNS}
        | {heading: cell(row["options"], name) for name, heading in headings.items()}
        for row in rows
    ]


class Summary:
    """Any shard may write it at any time, since it follows from the other files of the folder.

    Args:
        own: The rows of the jobs that this run has seen to.
        checks_inputs: Whether to read the input files, to see that a result is still current.
    """

    def __init__(
        self, folder: Path, tasks: list[Task], own: dict[str, Row], checks_inputs: bool
    ) -> None:
        self._folder, self._tasks = folder, {task.id: task for task in tasks}
        self._own, self._checks_inputs = own, checks_inputs
        self._done: dict[str, Row] = {}
        self.path = folder / "summary.csv"

    def write(self) -> dict[str, Row]:
        """Gives the rows. It looks again, so as not to leave out a shard that ended meanwhile."""
        for _ in range(_ROUNDS):
            names = set(os.listdir(self._folder))
            running = activity.running_jobs(self._folder)
            ids = [*self._tasks, *sorted(store.ids_in(self._folder) - self._tasks.keys())]
            rows = flatten([self._own.get(own) or self._look_up(own, running) for own in ids])
            self._save(rows)
            if set(os.listdir(self._folder)) <= {*names, self.path.name}:
                break
        return {row["id"]: row for row in rows}

    def _look_up(self, job_id: str, running: dict[str, str]) -> Row:
        task = self._tasks.get(job_id)
        options = task.options if task else {}

        def state(status: str, run: str, message: str = "") -> Row:
            return row_of(job_id, {"status": status, "message": message}, run, options)

        if job_id in running:
            return state("running", "running", f"on {running[job_id]}")
        if job_id in self._done:
            return self._done[job_id]
        if task and task.request is None:
            return state("error", "failed", task.fault)
        try:
            stored = store.read(store.result_path(self._folder, job_id))
            if stored and (task is None or self._is_current(task, stored.record)):
                options = options or stored.record.get("options", {})
                self._done[job_id] = row_of(job_id, stored.record, "done", options)
                return self._done[job_id]
        except (OSError, ValueError) as error:
            return state("error", "failed", one_line(error))
        failed = store.read_failure(self._folder, job_id)
        if failed and (task is None or failed.get("tag") == task.tag):
            return row_of(job_id, failed, "failed", failed.get("options", {}))
        options = options or store.any_record(self._folder, job_id).get("options", {})
        return state("to do", "unfinished")

    def _is_current(self, task: Task, record: dict[str, Any]) -> bool:
        assert task.request is not None
        if record.get("tag") == task.tag and not self._checks_inputs:
            return True
        return record.get("fingerprint") == fingerprint(task.request)

    def _earlier_rows(self, present: set[str]) -> list[Row]:
        """Of jobs from another manifest that have left no file."""
        with (
            contextlib.suppress(OSError, ValueError, csv.Error),
            self.path.open(encoding="utf-8", newline="") as stream,
        ):
            rows = (row for row in csv.DictReader(stream) if row.get("id") not in present)
            return [row for row in rows if row.get("run") == "unfinished"]
        return []

    def _save(self, rows: list[Row]) -> None:
        rows = [{k: as_text(v) if isinstance(v, str) else v for k, v in r.items()} for r in rows]
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows + self._earlier_rows({row["id"] for row in rows}))
        with atomic(self.path) as stream:
            stream.write(text.getvalue().encode())
