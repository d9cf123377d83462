"""What a run hands back."""

import enum
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Solution: TypeAlias = NDArray[Any] | Any
"""Editors offer NumPy's members. For another library's input it is that library's array."""
Batch: TypeAlias = NDArray[Any] | Any
"""An entry for each system. With derivatives it is an array of PyTorch or JAX."""

_INSIDE = f"{__package__}.", "torch._dynamo."
"""The modules that lie between the caller and a warning."""


class Status(enum.StrEnum):
    """Why a run ended. Each member compares equal to its text."""

    CONVERGED = "converged"
    MAXITER = "maxiter"
    TIMEOUT = "timeout"
    CALLBACK = "callback"
    INCONSISTENT = "inconsistent"
    INFEASIBLE = "infeasible"
    STALLED = "stalled"
    PRECISION = "precision"
    SWEEPS = "sweeps"


class ConvergenceWarning(UserWarning):
    """A run ended without meeting its tolerance."""


class StageReport(NamedTuple):
    """One method that ran. In a batch, `steps` follows the system that took most in each chunk."""

    name: str
    steps: int
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a run.

    In a batch, `converged`, `status`, `iterations`, `residual_norm`, `objective` and `weight` are
    NumPy arrays with one entry per system.

    Attributes:
        x: The solution, in the library, device and precision of the input.
        converged: Whether x meets the tolerance, judged on a residual computed afresh from it.
        status: Why the run ended.
        message: What happened, and what to try.
        iterations: Steps taken.
        residual_norm: ‖Ax − b‖, with any `weights`. For `feasible`, the norm of the violations;
            for the quantile method, the norm over the trusted rows.
        method: The name of the method that took the last step.
        engine: The engine that ran it.
        rank: The rank of A where a factorization found it, and otherwise None. For a stack, an
            array with −1 where it was not found.
        objective: For `lstsq`, the value that it minimises, at x.
        weight: The weight that `lstsq` chose where one was "auto", and otherwise None.
        stages: What ran, in order, each with its `name`, `steps` and `seconds`.
        history: `residual_norm` before the first step and after each step, if asked for. In a
            batch it has a column per system, and a finished system repeats its last value.
        distrusted: For the quantile method, the indices of the rows it takes for wrong (in a
            batch, a list of such arrays).
    """

    x: Solution
    converged: bool | Batch
    status: Status | Batch
    message: str
    iterations: int | Batch
    residual_norm: float | Batch
    method: str
    engine: str
    rank: int | Batch | None = None
    objective: float | Batch | None = None
    weight: float | Batch | None = None
    stages: tuple[StageReport, ...] = field(default=(), repr=False)
    history: Any = field(default=None, repr=False)
    distrusted: Any = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """The state after a step. It is never changed later.

    Attributes:
        x: The iterate.
        rows: The rows newly chosen at that step, as a tuple of indices (in a batch, one tuple per
            system). A step that works on the whole matrix gives `range(m)`.
        iteration: Steps taken so far.
        residual_norm: As in `Result`, computed afresh.
    """

    x: Solution
    rows: Any
    iteration: int | Batch
    residual_norm: float | Batch


def ended_as_asked(status: Any) -> bool:
    """Whether every system has converged, or made the sweeps that the user counted on."""
    return {*([status] if isinstance(status, str) else np.ravel(status))} <= {
        Status.CONVERGED,
        Status.SWEEPS,
    }


def warn_unless_converged(result: Result) -> None:
    is_solved = result.converged is True or np.all(result.converged)
    if not (is_solved or ended_as_asked(result.status)):
        warn_caller(result.message, ConvergenceWarning)


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the line which called this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
