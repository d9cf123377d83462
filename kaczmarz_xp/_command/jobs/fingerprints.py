"""What a result is filed under: the options of its job, and the contents of the files."""

import dataclasses
import hashlib
import json
import os
import stat
import time
from typing import NamedTuple

from ..request import FILE_FIELDS, GALLERY_PREFIX, Request

_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Request)}
_SECOND = 10**9
_TICK = _SECOND // 50
"""Of the clock that stamps files, in nanoseconds."""


class Contents(NamedTuple):
    """Two that are equal show that a file has not been written to in between."""

    digest: str
    stamp: tuple[int, ...]


_known: dict[str, Contents] = {}


def contents_of(path: str) -> Contents:
    facts = os.stat(path)
    if not (stat.S_ISREG(facts.st_mode) or stat.S_ISDIR(facts.st_mode)):
        raise ValueError(f"{path}: a job reads its files again when it resumes, so no pipe serves")
    stamp = facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns
    if (known := _known.get(path)) and known.stamp == stamp:
        return known
    # A second write within a tick leaves the stamp as it is. Some file systems count seconds.
    tick = _TICK if facts.st_ctime_ns % _SECOND else 2 * _SECOND
    is_settled = abs(time.time_ns() - facts.st_ctime_ns) > tick
    digest = hashlib.sha256()
    with open(path, "rb") as stream:
        while piece := stream.read(1 << 20):
            digest.update(piece)
    contents = Contents(digest.hexdigest(), stamp)
    if is_settled:
        _known[path] = contents
    return contents


def inputs_of(request: Request) -> dict[str, Contents]:
    """By the name of their option."""
    paths = {name: getattr(request, name) for name in FILE_FIELDS}
    return {
        name: contents_of(path)
        for name, path in paths.items()
        if isinstance(path, str) and not path.startswith(GALLERY_PREFIX)
    }


def fingerprint(request: Request, inputs: dict[str, Contents] | None = None) -> str:
    """Defaults stay out, so that new options change nothing."""
    inputs = inputs_of(request) if inputs is None else inputs
    described = {name: value for name, value in vars(request).items() if value != _DEFAULTS[name]}
    described |= {name: contents.digest for name, contents in inputs.items()}
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()
