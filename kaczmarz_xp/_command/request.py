"""A solve described by file names and plain values, as the command and a manifest give it."""

import dataclasses
import inspect
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import gallery
from .._call import begin
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options, Task
from .._call.loop import Run
from .._files.common import Hints
from .._files.reading import File
from .._result import Result
from .._settings import SART, Method, resolve

GALLERY_PREFIX = "gallery:"
FILE_FIELDS = ("matrix", "rhs", "x0", "lower", "upper")
_LAZY_BYTES = 256 << 20
_METHOD_FIELDS = {
    "theta": "theta",
    "sampling": "sampling",
    "relaxation": "relaxation",
    "block_size": "size",
    "averaged": "averaged",
    "quantile": "quantile",
    "order": "order",
}


def _from_gallery(spec: str) -> tuple[Any, Any]:
    name, _, numbers = spec.removeprefix(GALLERY_PREFIX).partition(":")
    try:
        if name == "Tomography" or name not in gallery.__all__:
            raise ValueError(name)
        arguments = [int(text) if text.isdigit() else float(text) for text in numbers.split(",")]
        inspect.signature(getattr(gallery, name)).bind(*arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{spec}: expected gallery:coherent:M,N,T, gallery:bibd:V,K, gallery:matching:V or "
            "gallery:tomography:SIZE,ANGLES"
        ) from error
    made = getattr(gallery, name)(*arguments)
    return (made.A, made.b) if isinstance(made, gallery.Tomography) else (made, None)


def _as_vector(array: Any) -> Any:
    """Dense, and flat if it is one row or one column."""
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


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
    task: Task = "solve"
    method: str = "auto"
    theta: float | None = None
    sampling: str | None = None
    relaxation: float | None = None
    block_size: int | None = None
    averaged: bool | None = None
    quantile: float | None = None
    order: str | None = None
    blocks: int | None = None
    x0: str | None = None
    lower: float | str | None = None
    upper: float | str | None = None
    damp: float = 0.0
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
        for name in ("matrix", "name", "rhs", "rhs_name", "x0"):
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be text, got {getattr(self, name)!r}")
        for name in ("random_rhs", "header", "index"):
            if not isinstance(getattr(self, name), bool | None):
                raise TypeError(f"{name} must be true or false, got {getattr(self, name)!r}")
        if self.task not in ("solve", "lstsq", "feasible"):
            raise ValueError(f"task must be solve, lstsq or feasible, got {self.task!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.damp and self.task != "lstsq":
            raise ValueError(f"damp belongs to the task lstsq, not to {self.task}")
        if self.random_rhs and (self.rhs or self.rhs_name):
            raise ValueError("give a right-hand side or ask for a random one, not both")
        self._options()

    def files(self) -> list[Path]:
        values = (getattr(self, name) for name in FILE_FIELDS)
        return [Path(v) for v in values if isinstance(v, str) and not v.startswith(GALLERY_PREFIX)]

    def settings(self) -> Method | None:
        if self.blocks is not None and self.method != SART.name:
            raise ValueError(f"method {self.method!r} has no setting 'blocks'")
        method = resolve(self.method) if self.blocks is None else SART(self.blocks)
        chosen = {}
        for option, field in _METHOD_FIELDS.items():
            if getattr(self, option) is not None:
                if not hasattr(method, field):
                    raise ValueError(f"method {self.method!r} has no setting {option!r}")
                chosen[field] = getattr(self, option)
        if chosen.get("order") == "natural":
            chosen["order"] = None
        return method and dataclasses.replace(method, **chosen)

    def _options(self, **more: Any) -> Options:
        names = "damp", "noise", "rtol", "atol", "maxiter", "sweeps", "timeout"
        given = {name: getattr(self, name) for name in names} | more
        return Options(task=self.task, method=self.settings(), rng=self.seed, **given)

    def _open(self, path: str, is_vector: bool) -> File:
        lazy = not is_vector and Path(path).stat().st_size > _LAZY_BYTES
        return File(path, Hints(lazy, self.decimal, self.header, self.index, is_vector))

    def _vector(self, value: float | str | None) -> Any:
        if not isinstance(value, str):
            return value
        return _as_vector(self._open(value, True).main_array("or save it alone"))

    def read_system(self, wants_rhs: bool = True) -> tuple[Any, Any]:
        """A, and b from wherever the request or the file says; None for a random or absent b."""
        own = wants_rhs and not self.rhs and not self.random_rhs
        if self.matrix.startswith(GALLERY_PREFIX):
            A, b = _from_gallery(self.matrix)
        else:
            file, b = self._open(self.matrix, False), None
            A = file.named(self.name, "--name") if self.name else file.main_array("--name")
            if own:
                b = file.named(self.rhs_name, "--rhs-name") if self.rhs_name else file.right_side()
        if self.rhs:
            file = self._open(self.rhs, True)
            b = file.named(self.rhs_name, "--rhs-name") if self.rhs_name else file.right_side()
            b = file.main_array("--rhs-name") if b is None else b
        elif not own:
            b = None
        elif b is None:
            raise ValueError(
                f"{self.matrix}: it holds no right-hand side called b: give a second file, "
                "pick an array with --rhs-name, or use --random-rhs"
            )
        b = None if b is None else _as_vector(b)
        if A.ndim == 1:
            A = A[None, :] if b is not None and b.shape == (1,) else A[:, None]
        return A, b

    def set_up(self, A: Any) -> GivenMatrix:
        return GivenMatrix(A, self.engine, self.gram_budget, self.device)

    def random_side(self, A: GivenMatrix) -> Any:
        """b = Ax for a standard normal x."""
        matrix, shape = A.open()[0], A.operand.shape
        x = np.random.default_rng(self.seed).standard_normal((math.prod(shape[:-2]), shape[-1]))
        with (backend := matrix.backend).scope():
            b = matrix.matvec(backend.from_host(x, backend.dtype))
            return backend.to_host(b).reshape(shape[:-1])

    def start(self, A: Any, b: Any, **more: Any) -> Run:
        bounds, given = (self._vector(self.lower), self._vector(self.upper)), self.set_up(A)
        bounded = any(side is not None for side in bounds)
        vectors = {"x0": self._vector(self.x0), "bounds": bounds if bounded else None}
        b = self.random_side(given) if b is None else b
        return begin(given, b, self._options(**vectors | more))


def plain_fields(result: Result) -> dict[str, Any]:
    """A result without x, as values that JSON can hold."""
    names = "converged", "status", "iterations", "residual_norm"
    fields = {name: np.asarray(getattr(result, name)).tolist() for name in names}
    fields |= {"method": result.method, "engine": result.engine, "message": result.message}
    fields["rank"] = np.asarray(result.rank).tolist()
    fields["stages"] = [stage._asdict() for stage in result.stages]
    if isinstance(result.distrusted, list):
        fields["distrusted"] = [rows.tolist() for rows in result.distrusted]
    elif result.distrusted is not None:
        fields["distrusted"] = result.distrusted.tolist()
    return fields


USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
