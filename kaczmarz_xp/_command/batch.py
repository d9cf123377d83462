"""Run the jobs of a TOML manifest. Run again, it skips those already done."""

import argparse
import collections
import contextlib
import fnmatch
import hashlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from .._arrays.backend import device_index
from .._compare.comparison import duration
from .._files.writing import check_target, printable
from .._result import ended_as_asked
from .._settings import check_count, check_number
from .jobs import activity, ids, store
from .jobs.manifest import Task, input_files, read_manifest
from .jobs.runner import Runner
from .jobs.summary import Row, Summary, row_of
from .output import Exit, print_json, print_table, say
from .signals import sigterm_as_ctrl_c

EXAMPLE = "kaczmarz-xp batch jobs.toml -o results --shard 2/8"

_UNFINISHED = {"status": "interrupted", "message": "Run the same command again to go on."}
_STATES = {"done": "done", "running": "running", "failed": "failed", "unfinished": "to do"}


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"expected I/N with I from 1 to N, got {text!r}")
    return int(match[1]), int(match[2])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("manifest", metavar="JOBS", type=Path, help="the manifest")
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="the folder for results"
    )
    parser.add_argument("--status", action="store_true", help="solve nothing: show how far it is")
    group = parser.add_argument_group("sharing out")
    group.add_argument("--shard", type=_shard, metavar="I/N", help="every Nth job, from the Ith")
    group.add_argument("--only", action="append", metavar="GLOB", help="the jobs with such an id")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--workers", type=int, default=1, metavar="N", help="jobs side by side")
    either.add_argument("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster")
    group.add_argument("--device", help="cpu, cuda or cuda:N; cuda gives each worker its own GPU")
    parser.add_argument(
        "--checkpoint-every",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="how often a long solve saves x (30)",
    )
    parser.add_argument(
        "--retry", action="store_true", help="go on with the jobs that ended unconverged"
    )


def _chosen(tasks: list[Task], options: argparse.Namespace) -> list[Task]:
    for pattern in options.only or ():
        if not any(fnmatch.fnmatchcase(task.id, pattern) for task in tasks):
            raise ValueError(f"no job has an id like {pattern!r}; the first is {tasks[0].id!r}")
    if options.only:
        tasks = [t for t in tasks if any(fnmatch.fnmatchcase(t.id, own) for own in options.only)]
    first, count = options.shard or (1, 1)
    return tasks[first - 1 :: count]


def _part(options: argparse.Namespace) -> str:
    """A name for the choice of jobs; empty for all."""
    if not (options.shard or options.only):
        return ""
    return "-" + hashlib.sha256(ascii([options.shard, options.only]).encode()).hexdigest()[:8]


def _protected(folder: Path, tasks: list[Task]) -> set[str]:
    """The ids whose result is an input of some job."""
    suspects = (
        path for path in input_files(tasks) if path.endswith(".npz") or os.path.islink(path)
    )
    real, home = map(os.path.split, map(os.path.realpath, suspects)), os.path.realpath(folder)
    return {name.removesuffix(store.RESULT_SUFFIX) for parent, name in real if parent == home}


def _solve(runner: Runner, tasks: list[Task]) -> dict[str, dict[str, Any]]:
    """The records of the jobs that have ended, before any Ctrl-C."""
    from tqdm import tqdm

    records: dict[str, dict[str, Any]] = {}
    bar = tqdm(total=len(tasks), unit="job", leave=False, disable=None)
    with bar, contextlib.suppress(KeyboardInterrupt), contextlib.closing(runner.run(tasks)) as run:
        for job_id, record in run:
            records[job_id] = record
            bar.update()
            if not record.get("skipped"):
                line = f"[{len(records)}/{len(tasks)}] {job_id}: {record['message']}"
                bar.write(printable(line), file=sys.stderr)
    return records


def _row(task: Task, record: dict[str, Any] | None) -> Row:
    if record is None:
        return row_of(task.id, _UNFINISHED, "unfinished", task.options)
    if record["status"] == "error":
        return row_of(task.id, record, "failed", task.options)
    run = "skipped" if record.get("skipped") else "resumed" if record["resumed"] else "solved"
    return row_of(task.id, record, run, task.options)


def _print_rows(rows: list[Row]) -> None:
    table = [("job", "status", "steps", "residual", "time", "run")]
    for row in rows:
        solved = row["steps"] != ""
        measured = (f"{row['residual']:.3g}", duration(row["seconds"])) if solved else ("", "")
        table.append((row["id"], row["status"], row["steps"], *measured, row["run"]))
    print_table(table)


def _show_status(rows: list[Row], as_json: bool) -> Exit:
    runs = collections.Counter(row["run"] for row in rows)
    counts = {state: runs[run] for run, state in _STATES.items()}
    if as_json:
        print_json({"jobs": rows, "counts": counts})
    else:
        _print_rows(rows)
        print(", ".join(f"{count} {state}" for state, count in counts.items()))
    return Exit.OK


def _open_folder(folder: Path, inputs: list[Path]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"cannot write here: {error.strerror}", str(folder)) from error
    check_target(folder / "summary.csv", (".csv",), inputs)


def run(options: argparse.Namespace) -> Exit:
    check_number("--checkpoint-every", options.checkpoint_every, "at least 0", lambda v: v >= 0)
    check_count("--workers", options.workers, 1)
    if options.device not in (None, "cpu"):
        device_index(options.device)
    folder, tasks = options.output, read_manifest(options.manifest)
    _open_folder(folder, [options.manifest, *map(Path, input_files(tasks))])
    tasks = ids.settle(tasks, folder)
    chosen = _chosen(tasks, options)
    if options.status:
        rows = Summary(folder, tasks, {}, checks_inputs=True).write()
        return _show_status([rows[task.id] for task in chosen], options.json)
    runner = Runner(
        folder=folder,
        protected=_protected(folder, tasks),
        interval=options.checkpoint_every,
        retry=options.retry,
        scheduler=options.scheduler,
        workers=options.workers,
        device=options.device,
    )
    with activity.claim(folder, _part(options)), sigterm_as_ctrl_c():
        records = _solve(runner, chosen)
        own = {task.id: _row(task, records.get(task.id)) for task in chosen}
        rows = Summary(folder, tasks, own, checks_inputs=False).write()
    if options.json:
        print_json({"jobs": [rows[job_id] for job_id in own]})
    else:
        _print_rows([rows[job_id] for job_id in own])
    if len(records) < len(chosen):
        say(f"Interrupted. {_UNFINISHED['message']}")
        return Exit.INTERRUPTED
    if any(record["status"] == "error" for record in records.values()):
        return Exit.BAD_INPUT
    is_done = all(ended_as_asked(record["status"]) for record in records.values())
    return Exit.OK if is_done else Exit.UNCONVERGED
