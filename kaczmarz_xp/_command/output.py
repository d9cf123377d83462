"""Exit statuses, and printing for people and for scripts."""

import collections
import enum
import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._files.writing import printable


class Exit(enum.IntEnum):
    OK = 0
    SELFTEST_FAILED = 1
    BAD_INPUT = 2
    UNCONVERGED = 3
    INTERRUPTED = 130
    TERMINATED = 143


def say(text: str) -> None:
    """What is going on, apart from the result."""
    print(printable(text), file=sys.stderr, flush=True)


def describe_inputs(described: dict[str, dict[str, Any]]) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = []
    for role, facts in described.items():
        labels = f"; taken for labels: {', '.join(facts['labels'])}" if facts["labels"] else ""
        shape = " x ".join(map(str, facts["shape"]))
        rows.append((role, f"{shape}, {facts['kind']} {facts['dtype']}{labels}"))
    return rows


def _without_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(_without_infinities(report)))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def condense(record: dict[str, Any]) -> tuple[str, int, float]:
    """Status, steps and residual of one system; of a batch, the counts and the worst."""
    status = record["status"]
    if isinstance(status, list):
        counts = collections.Counter(np.ravel(status).tolist())
        status = ", ".join(f"{count} {name}" for name, count in counts.items())
    return status, int(np.max(record["iterations"])), float(np.max(record["residual_norm"]))
