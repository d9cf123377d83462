"""Run the jobs of a TOML manifest. Run again, it skips those already done."""

import argparse
import contextlib
import csv
import io
import sys
from pathlib import Path
from typing import Any

from .._compare.comparison import duration
from .._files.writing import as_text, atomic, check_target, printable
from .._result import ended_as_asked
from .._settings import check_number
from .jobs import store
from .jobs.manifest import input_files, read_manifest
from .jobs.runner import run_tasks
from .output import Exit, condense, print_json, print_table, say
from .signals import sigterm_as_ctrl_c

EXAMPLE = "kaczmarz-xp batch jobs.toml -o results"

_COLUMNS = "id", "status", "steps", "residual", "seconds", "method", "engine", "run", "message"
_UNFINISHED = {"status": "interrupted", "message": "Run the same command again to go on."}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("manifest", metavar="JOBS", type=Path, help="the manifest")
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="the folder for results"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster")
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


def _row(job_id: str, record: dict[str, Any]) -> dict[str, Any]:
    row = dict.fromkeys(_COLUMNS, "") | {"id": job_id}
    row |= {name: record[name] for name in _COLUMNS if name in record}
    if record["status"] == "error":
        return row | {"run": "failed"}
    if record["status"] == _UNFINISHED["status"]:
        return row | {"run": "unfinished"}
    run = "skipped" if record.get("skipped") else "resumed" if record["resumed"] else "solved"
    status, steps, residual = condense(record)
    return row | {"status": status, "steps": steps, "residual": residual, "run": run}


def _as_text(cell: Any) -> Any:
    return as_text(cell) if isinstance(cell, str) else cell


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([_COLUMNS, *([_as_text(row[c]) for c in _COLUMNS] for row in rows)])
    with atomic(path) as stream:
        stream.write(text.getvalue().encode())


def _print_summary(rows: list[dict[str, Any]]) -> None:
    table = [("job", "status", "steps", "residual", "time", "run")]
    for row in rows:
        solved = row["run"] not in ("failed", "unfinished")
        measured = (f"{row['residual']:.3g}", duration(row["seconds"])) if solved else ("", "")
        table.append((row["id"], row["status"], row["steps"], *measured, row["run"]))
    print_table(table)


def run(options: argparse.Namespace) -> Exit:
    from tqdm import tqdm

    check_number("--checkpoint-every", options.checkpoint_every, "at least 0", lambda v: v >= 0)
    tasks = read_manifest(options.manifest)
    summary, records = options.output / "summary.csv", {}
    with store.claim(options.output), sigterm_as_ctrl_c():
        check_target(summary, (".csv",), [options.manifest, *input_files(tasks)])
        finished = run_tasks(
            tasks, options.output, options.scheduler, options.checkpoint_every, options.retry
        )
        bar = tqdm(total=len(tasks), unit="job", leave=False, disable=None)
        with bar, contextlib.suppress(KeyboardInterrupt):
            for job_id, record in finished:
                records[job_id] = record
                bar.update()
                if not record.get("skipped"):
                    line = f"[{len(records)}/{len(tasks)}] {job_id}: {record['message']}"
                    bar.write(printable(line), file=sys.stderr)
        rows = [_row(task.id, records.get(task.id, _UNFINISHED)) for task in tasks]
        _write_csv(summary, rows)
    if options.json:
        print_json({"jobs": rows})
    else:
        _print_summary(rows)
    if len(records) < len(tasks):
        say(f"Interrupted. {_UNFINISHED['message']}")
        return Exit.INTERRUPTED
    if any(row["run"] == "failed" for row in rows):
        return Exit.BAD_INPUT
    return (
        Exit.OK if all(ended_as_asked(r["status"]) for r in records.values()) else Exit.UNCONVERGED
    )
