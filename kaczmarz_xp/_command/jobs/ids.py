"""Distinct ids, such that no job is renamed once the output folder knows it."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import store
from .fingerprints import fingerprint
from .manifest import Task, safe_name, stem_of

Record = dict[str, Any]


def _choices(tasks: list[Task]) -> list[list[str]]:
    """Each job's ids, the plainest first. The last is its own alone."""
    copies: collections.Counter[str] = collections.Counter()
    choices = []
    for task in tasks:
        tagged = f"{task.id}-{task.tag}"
        copies[tagged.casefold()] += 1
        if (copy := copies[tagged.casefold()]) > 1:
            tagged += f"-{copy}"
        rhs = task.options.get("rhs")
        with_rhs = [safe_name(f"{task.id}-{stem_of(rhs)}")] if rhs else []
        choices.append([task.id, *with_rhs, tagged])
    return choices


def _is_same_job(task: Task, record: Record) -> bool:
    if record.get("tag") == task.tag:
        return True
    with contextlib.suppress(OSError, ValueError):
        return task.request is not None and record.get("fingerprint") == fingerprint(task.request)
    return False


def _has_same_files(task: Task, record: Record) -> bool:
    options = record.get("options")
    return bool(options) and all(
        record["options"].get(role) == task.options.get(role) for role in ("matrix", "rhs")
    )


def settle(tasks: list[Task], folder: Path) -> list[Task]:
    """A job keeps the id under which the folder has it. Any other takes its first free one."""
    choices, stored = _choices(tasks), store.ids_in(folder)
    wanted = collections.Counter(task.id.casefold() for task in tasks)
    record_of = functools.cache(lambda name: store.any_record(folder, name))
    ids: dict[int, str] = {}
    taken: set[str] = set()

    def assign(is_right: Callable[[Task, str, bool], bool]) -> None:
        for number, (task, names) in enumerate(zip(tasks, choices, strict=True)):
            for name in () if number in ids else names:
                if name.casefold() not in taken and is_right(task, name, name == names[-1]):
                    ids[number] = name
                    taken.add(name.casefold())
                    break

    def is_free(task: Task, name: str, is_own: bool) -> bool:
        return is_own or name == task.id or (name not in stored and not wanted[name.casefold()])

    # Most jobs have no rival and were never stored under another id, so no record is read.
    for number, (task, names) in enumerate(zip(tasks, choices, strict=True)):
        is_alone = wanted[task.id.casefold()] == 1 and stored.isdisjoint(names[1:])
        if is_alone:
            ids[number] = task.id
            taken.add(task.id.casefold())
    assign(lambda task, name, is_own: is_own and name in stored)
    assign(lambda task, name, _: name in stored and _is_same_job(task, record_of(name)))
    assign(lambda task, name, _: name in stored and _has_same_files(task, record_of(name)))
    assign(is_free)
    if len(ids) < len(tasks):
        raise ValueError("the id of one job is that of another with its suffix: change it")
    return [dataclasses.replace(task, id=ids[number]) for number, task in enumerate(tasks)]
