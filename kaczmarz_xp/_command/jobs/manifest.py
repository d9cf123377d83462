"""From a TOML manifest to a list of jobs."""

import dataclasses
import glob
import hashlib
import itertools
import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._files.decoding import to_text
from ..request import FILE_FIELDS, GALLERY_PREFIX, Request, byte_count, implied_task, one_line
from .store import RESULT_SUFFIX

VERSION = 1
_KEYS = {field.name for field in dataclasses.fields(Request)} | {"id", "lstsq", "feasible", "vary"}
_MOST_BYTES, _MOST_JOBS = 16 << 20, 100_000
_KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY}[ \t]*+){{32}}")
"""The time to parse a dotted key grows as the square of its parts."""
_BACKSLASH = "in double quotes a backslash escapes: put a Windows path in single quotes, or use /"


@dataclasses.dataclass(frozen=True)
class Task:
    """A job, or the reason why it cannot run. `ids.settle` makes the ids distinct."""

    id: str
    request: Request | None
    fault: str = ""
    tag: str = ""
    """A digest of the entry as written, which tells apart jobs that would share an id."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """With the input files, as the manifest has them. Empty for an entry that makes no job."""


class _Varied(list[tuple[Any, dict[str, Any]]]):
    """Each value of a key, with the fields that it sets."""


def input_files(tasks: list[Task]) -> set[str]:
    paths = (getattr(task.request, role) for task in tasks if task.request for role in FILE_FIELDS)
    return {path for path in paths if isinstance(path, str) and not path.startswith(GALLERY_PREFIX)}


def _as_fields(table: dict[str, Any]) -> dict[str, Any]:
    """From the forms that the options of `solve` have to those of a `Request`."""
    fields = {key.replace("-", "_"): value for key, value in table.items()}
    varied = fields.pop("vary", {})
    if not isinstance(varied, dict) or not all(isinstance(v, list) and v for v in varied.values()):
        raise ValueError("vary must be a table of lists, such as vary = { damp = [0.1, 1] }")
    for key, value in fields.items():
        items = value if isinstance(value, list) else [value]
        if any(isinstance(item, list | dict) for item in items):
            raise ValueError(f"the value of {key!r} must not be a table or hold lists")
    for task in ("lstsq", "feasible"):
        if not isinstance(wanted := fields.pop(task, False), bool):
            raise TypeError(f"{task} must be true or false, got {wanted!r}")
        if wanted and fields.setdefault("task", task) != task:
            raise ValueError(f"{task} = true contradicts the task {fields['task']!r}")
    if table.get("lstsq") is False or table.get("feasible") is False:
        fields.setdefault("task", None)
    if isinstance(fields.get("gram_budget"), str):
        fields["gram_budget"] = byte_count(fields["gram_budget"])
    if type(fields.get("target")) is int:
        fields["target"] = str(fields["target"])
    for key, values in varied.items():
        if (name := key.replace("-", "_")) in ("id", "matrix", "rhs", "vary"):
            raise ValueError(f"{key!r} cannot vary: for several files, use a pattern")
        if name in fields:
            raise ValueError(f"{key!r} is both given and varied")
        fields[name] = _Varied([(value, _as_fields({key: value})) for value in values])
    return fields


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


def stem_of(name: Any) -> str:
    name = str(name)
    if name.startswith(GALLERY_PREFIX):
        return name.removeprefix(GALLERY_PREFIX)
    return Path(name.removesuffix(".gz")).stem


def safe_name(name: str) -> str:
    """A name fit for a file within the output folder."""
    return (
        re.sub(r"[^\w.+-]", "_", name).lstrip(".").encode()[:160].decode(errors="ignore") or "job"
    )


def _variants(entry: dict[str, Any]) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Each combination of the varied values, and what it adds to an id."""
    varied = {key: own for key, own in sorted(entry.items()) if isinstance(own, _Varied)}
    fixed = {key: value for key, value in entry.items() if key not in varied}
    for choice in itertools.product(*varied.values()):
        labels, fields = [], dict(fixed)
        for key, (value, own) in zip(varied, choice, strict=True):
            items = value if isinstance(value, list) else [value]
            is_file = key in FILE_FIELDS and isinstance(value, str)
            labels.append(f"{key}_{stem_of(value) if is_file else '_'.join(map(str, items))}")
            fields |= own
        yield labels, fields


def _task(folder: Path, name: str, fields: dict[str, Any]) -> Task:
    tag = hashlib.sha256(json.dumps(fields, sort_keys=True, default=str).encode()).hexdigest()[:8]
    fields["task"] = fields.get("task") or implied_task(fields)
    options = {key: value for key, value in fields.items() if value is not None}
    for role in FILE_FIELDS:
        value = fields.get(role)
        has_escape = isinstance(value, str) and not value.isprintable()
        if has_escape and not os.path.exists(os.path.join(folder, str(value))):
            return Task(name, None, f"no file is called {value!r}: {_BACKSLASH}", tag, options)
        if isinstance(value, str) and not value.startswith(GALLERY_PREFIX):
            fields[role] = os.path.join(folder, value)
    try:
        return Task(name, Request(**fields), tag=tag, options=options)
    except (TypeError, ValueError) as error:
        return Task(name, None, one_line(error), tag, options)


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
            pattern = pattern.replace("{stem}", stem_of(matrix))
        for rhs in _matches(folder, pattern):
            parts = [] if given_id is None else [str(given_id)]
            parts += [stem_of(matrix)] * (given_id is None or matrix != entry["matrix"])
            parts += [stem_of(rhs)] * (rhs != pattern)
            for labels, fields in _variants(entry | {"matrix": matrix, "rhs": rhs}):
                yield _task(folder, safe_name("-".join(parts + labels)), fields)


def _read_tables(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    with path.open("rb") as stream:
        data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(
            f"it is over the limit of {_MOST_BYTES >> 20} MiB: split it, or use patterns"
        )
    try:
        if _DEEP_KEY.search(text := to_text(data, None, "strict")):
            raise RecursionError
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it nests too deeply: a value is a number, text or a flat list") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start + 1} does not decode: save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        if re.search("hex value|Unescaped|Escaped character", str(error)):
            raise ValueError(f"{error}: {_BACKSLASH}") from error
        raise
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
    tasks: list[Task] = []
    for number, entry in enumerate(entries, 1):
        try:
            # Jobs are seeded unless told otherwise, so that a resumed job meets the same random b.
            merged, own = {"seed": 0} | _as_fields(defaults), _as_fields(entry)
            if own.keys() & {"rhs", "rhs_name", "random_rhs", "target"}:
                merged.pop("rhs" if own.get("random_rhs") else "random_rhs", None)
            found = _expand(path.absolute().parent, merged | own)
            tasks += list(itertools.islice(found, _MOST_JOBS + 1))
        except (TypeError, ValueError) as error:
            name = safe_name(str(entry.get("id", f"job-{number}")))
            tasks.append(Task(name, None, f"job {number}: {one_line(error)}", str(number)))
        if max(len(tasks), len(entries)) > _MOST_JOBS:
            raise ValueError(
                f"{path}: it makes over {_MOST_JOBS} jobs, which is the limit: split it"
            )
    return tasks
