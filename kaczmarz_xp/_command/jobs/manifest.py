"""From a TOML manifest to a list of jobs."""

import collections
import dataclasses
import glob
import hashlib
import itertools
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._files.common import decode
from ..request import FILE_FIELDS, GALLERY_PREFIX, Request, one_line
from .store import RESULT_SUFFIX

VERSION = 1
_KEYS = {field.name for field in dataclasses.fields(Request)} | {"id"}


@dataclasses.dataclass(frozen=True)
class Task:
    """A job, or the reason why an entry of the manifest is none."""

    id: str
    request: Request | None
    fault: str = ""
    tag: str = ""
    """A digest of the entry as written, which tells apart jobs that would share an id."""


def _matches(folder: Path, pattern: Any) -> list[Any]:
    if not isinstance(pattern, str) or pattern.startswith(GALLERY_PREFIX):
        return [pattern]
    if (folder / pattern).exists() or not re.search(r"[*?[]", pattern):
        return [pattern]
    found = glob.glob(pattern, root_dir=folder, recursive=True)
    files = sorted(name for name in found if not name.endswith(RESULT_SUFFIX))
    if not files:
        raise ValueError(f"no file matches {pattern!r}")
    return files


def _stem(name: Any) -> str:
    name = str(name)
    if name.startswith(GALLERY_PREFIX):
        return name.removeprefix(GALLERY_PREFIX)
    return Path(name.removesuffix(".gz")).stem


def _safe(name: str) -> str:
    """A name fit for a file within the output folder."""
    return (
        re.sub(r"[^\w.+-]", "_", name).lstrip(".").encode()[:160].decode(errors="ignore") or "job"
    )


def _expand(folder: Path, entry: dict[str, Any]) -> Iterator[Task]:
    unknown = sorted(entry.keys() - _KEYS)
    if unknown:
        raise ValueError(f"unknown key {unknown[0]!r}; the keys are {', '.join(sorted(_KEYS))}")
    if "matrix" not in entry:
        raise ValueError("the key 'matrix' is missing")
    given_id, matrices = entry.pop("id", None), _matches(folder, entry["matrix"])
    for matrix in matrices:
        pattern = entry.get("rhs")
        if isinstance(pattern, str):
            pattern = pattern.replace("{stem}", _stem(matrix))
        for rhs in _matches(folder, pattern):
            parts = [] if given_id is None else [str(given_id)]
            parts += [_stem(matrix)] * (given_id is None or matrix != entry["matrix"])
            parts += [_stem(rhs)] * (rhs != pattern)
            fields = entry | {"matrix": matrix, "rhs": rhs}
            tag = hashlib.sha256(json.dumps(fields, sort_keys=True, default=str).encode())
            for name in FILE_FIELDS:
                value = fields.get(name)
                if isinstance(value, str) and not value.startswith(GALLERY_PREFIX):
                    fields[name] = str(folder / value)
            yield Task(_safe("-".join(parts)), Request(**fields), tag=tag.hexdigest()[:8])


def _distinct(tasks: list[Task]) -> list[Task]:
    counts = collections.Counter(task.id.casefold() for task in tasks)
    used: set[str] = set()
    named = []
    for task in tasks:
        base = task.id if counts[task.id.casefold()] == 1 else f"{task.id}-{task.tag}"
        options = itertools.chain([base], (f"{base}-{copy}" for copy in itertools.count(2)))
        name = next(option for option in options if option.casefold() not in used)
        used.add(name.casefold())
        named.append(dataclasses.replace(task, id=name))
    return named


def _read_tables(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    document = tomllib.loads(decode(path.read_bytes()))
    version = document.pop("version", VERSION)
    if version != VERSION:
        raise ValueError(f"its version is {version!r}, and this release reads version {VERSION}")
    defaults, entries = document.pop("defaults", {}), document.pop("jobs", None)
    if document:
        raise ValueError(f"unknown key {next(iter(document))!r}: use version, [defaults], [[jobs]]")
    tables = isinstance(entries, list) and all(isinstance(e, dict) for e in [defaults, *entries])
    if not entries or not tables:
        raise ValueError("it must hold [[jobs]] tables, and may hold one [defaults] table")
    return defaults, entries


def read_manifest(path: Path) -> list[Task]:
    try:
        defaults, entries = _read_tables(path)
    except ValueError as error:
        raise ValueError(f"{path}: {one_line(error)}") from error
    tasks = []
    for number, entry in enumerate(entries, 1):
        # Jobs are seeded unless told otherwise, so that a resumed job meets the same random b.
        merged = {"seed": 0} | defaults
        if entry.keys() & {"rhs", "rhs_name", "random_rhs"}:
            merged.pop("rhs" if entry.get("random_rhs") else "random_rhs", None)
        try:
            tasks += list(_expand(path.absolute().parent, merged | entry))
        except (TypeError, ValueError) as error:
            name = _safe(str(entry.get("id", f"job-{number}")))
            tasks.append(Task(name, None, f"job {number}: {one_line(error)}", str(number)))
    return _distinct(tasks)
