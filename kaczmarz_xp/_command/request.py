"""A solve described by file names and plain values, as the command and a manifest give it."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._call.gate.options import Options, Task
from .._files.common import checked_delimiter
from .._files.decoding import checked_encoding
from .._penalties import L1, TV, Penalty, Tikhonov, Weight, check_weight
from .._settings import SART, Method, resolve

GALLERY_PREFIX = "gallery:"
FILE_FIELDS = ("matrix", "rhs", "x0", "lower", "upper", "weights", "roughness", "preconditioner")
_TEXTS = (
    "matrix",
    "name",
    "rhs",
    "rhs_name",
    "x0",
    "target",
    "weights",
    "roughness",
    "roughness_name",
    "preconditioner",
    "preconditioner_name",
)
_SWITCHES = (
    "random_rhs",
    "header",
    "index",
    "rhs_header",
    "rhs_index",
    "triplets",
    "comments",
    "totals",
    "intercept",
    "real",
)
_OF_LSTSQ = "damp", "weights", "real", "l1", "tv", "tikhonov"
_METHOD_FIELDS = {
    "theta": "theta",
    "sampling": "sampling",
    "depth": "depth",
    "candidates": "candidates",
    "relaxation": "relaxation",
    "block_size": "size",
    "averaged": "averaged",
    "quantile": "quantile",
    "order": "order",
}


def byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", text.lower())
    if match is None:
        raise ValueError(f"expected a size such as 500M or 2G, got {text!r}")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def implied_task(fields: Mapping[str, Any]) -> Task:
    """A regression, and any option of the objective, ask for least squares."""
    return "lstsq" if any(map(fields.get, (*_OF_LSTSQ, "target", "intercept"))) else "solve"


@dataclass(frozen=True, kw_only=True)
class Request:
    matrix: str
    name: str | None = None
    rhs: str | None = None
    rhs_name: str | None = None
    random_rhs: bool = False
    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    rhs_decimal: str | None = None
    rhs_header: bool | None = None
    rhs_index: bool | None = None
    triplets: bool | None = None
    delimiter: str | None = None
    comments: bool | None = None
    totals: bool | None = None
    encoding: str | None = None
    target: str | None = None
    columns: tuple[str, ...] | None = None
    intercept: bool = False
    task: Task = "solve"
    method: str = "auto"
    theta: float | None = None
    sampling: str | None = None
    depth: int | str | None = None
    candidates: int | None = None
    relaxation: float | None = None
    block_size: int | None = None
    averaged: bool | None = None
    quantile: float | None = None
    order: str | None = None
    blocks: int | None = None
    x0: str | None = None
    lower: float | str | None = None
    upper: float | str | None = None
    damp: Weight = 0.0
    weights: str | None = None
    real: bool = False
    l1: Weight = 0.0
    tv: Weight = 0.0
    shape: tuple[int, ...] | None = None
    tikhonov: Weight = 0.0
    roughness: str | None = None
    roughness_name: str | None = None
    preconditioner: str | None = None
    preconditioner_name: str | None = None
    noise: float | None = None
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    sweeps: int | None = None
    timeout: float | None = None
    seed: int | None = None
    engine: str = "auto"
    device: str | None = None
    gram_budget: int | None = None

    def __post_init__(self) -> None:
        for name in _TEXTS:
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be text, got {getattr(self, name)!r}")
        for name in _SWITCHES:
            if not isinstance(getattr(self, name), bool | None):
                raise TypeError(f"{name} must be true or false, got {getattr(self, name)!r}")
        if self.task not in ("solve", "lstsq", "feasible"):
            raise ValueError(f"task must be solve, lstsq or feasible, got {self.task!r}")
        for mark in (self.decimal, self.rhs_decimal):
            if mark not in (None, ".", ","):
                raise ValueError(f"decimal must be '.' or ',', got {mark!r}")
        if sum(map(bool, (self.random_rhs, self.rhs or self.rhs_name, self.target))) > 1:
            raise ValueError("give a right-hand side, a target or ask for a random one, not both")
        checked_delimiter(self.delimiter)
        checked_encoding(self.encoding)
        self._settle_lists()
        self._check_objective()
        self.options()

    def _settle_lists(self) -> None:
        if (columns := self.columns) is not None:
            listed = columns if isinstance(columns, list | tuple) else [columns]
            object.__setattr__(self, "columns", tuple(map(str, listed)))
        if (shape := self.shape) is not None:
            if isinstance(shape, str) and re.fullmatch(r"\d+([,x× ]+\d+)*", shape):
                shape = [int(size) for size in re.findall(r"\d+", shape)]
            object.__setattr__(self, "shape", TV(1, shape).sizes)

    def _check_objective(self) -> None:
        for name in _OF_LSTSQ:
            if getattr(self, name) and self.task != "lstsq":
                raise ValueError(f"{name} belongs to the task lstsq, not to {self.task}")
        for name in ("l1", "tv", "tikhonov"):
            check_weight(name, getattr(self, name))
        if self.tikhonov and not self.roughness:
            raise ValueError("tikhonov needs roughness, the file with L; for L = I use damp")
        for option, weight in (("roughness", "tikhonov"), ("shape", "tv")):
            if getattr(self, option) and not getattr(self, weight):
                raise ValueError(f"{option} needs {weight}, a weight above 0")

    @property
    def penalises(self) -> bool:
        return bool(self.l1 or self.tv or self.tikhonov)

    def penalties(self, n: int, roughness: Any) -> list[Penalty]:
        """Without a shape, x is a signal."""
        every = (
            L1(self.l1),
            TV(self.tv, self.shape or max(n, 1)),
            Tikhonov(self.tikhonov, roughness),
        )
        return [penalty for penalty in every if penalty.weight]

    def files(self, but: str = "") -> list[Path]:
        values = (getattr(self, name) for name in FILE_FIELDS if name != but)
        return [Path(v) for v in values if isinstance(v, str) and not v.startswith(GALLERY_PREFIX)]

    def settings(self) -> Method | None:
        if self.blocks is not None and self.method != SART.name:
            raise ValueError(f"method {self.method!r} has no setting 'blocks'")
        method = resolve(self.method) if self.blocks is None else SART(self.blocks)
        chosen = {}
        for option, field in _METHOD_FIELDS.items():
            if getattr(self, option) is not None:
                if method is None or field not in vars(method):
                    raise ValueError(f"method {self.method!r} has no setting {option!r}")
                chosen[field] = getattr(self, option)
        if chosen.get("order") == "natural":
            chosen["order"] = None
        return method and dataclasses.replace(method, **chosen)

    def options(self, **more: Any) -> Options:
        names = "damp", "real", "noise", "rtol", "atol", "maxiter", "sweeps", "timeout"
        given = {name: getattr(self, name) for name in names} | more
        return Options(task=self.task, method=self.settings(), rng=self.seed, **given)


USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
