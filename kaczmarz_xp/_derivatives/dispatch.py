"""Whether a call runs as it is, or within a graph or trace of PyTorch or JAX."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._arrays.shared_sparse import is_sparse_in_jax
from .._arrays.sharing import hand_back_memory, has_tangent, is_traced, library_of
from .._call import call
from .._call.gate.broadcast import Broadcast, needs_broadcasting
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._call.slabs import solve_by_slabs, suits_slabs
from .._result import Result, warn_caller, warn_unless_converged
from .traced import given_values

P = ParamSpec("P")
T = TypeVar("T")


def opaque(function: Callable[P, T]) -> Callable[P, T]:
    """A public call. `torch.compile` ends its graph there, and runs it as it is."""
    hidden: list[Any] = []

    @functools.wraps(function)
    def call_it(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.extend(map(sys.modules["torch"].compiler.disable, (function, hand_back_memory)))
        work, tidy_up = hidden or (function, hand_back_memory)
        try:
            return work(*arguments, **keywords)
        finally:
            tidy_up()

    return call_it


def _tracked(tensors: list[tuple[str, Any]]) -> dict[str, Any]:
    records = sys.modules["torch"].is_grad_enabled()
    return {k: own for k, own in tensors if (records and own.requires_grad) or has_tangent(own)}


def _by_library(A: GivenMatrix, b: Any, options: Options) -> dict[str, list[tuple[str, Any]]]:
    """The arrays of each of the two libraries."""
    found: dict[str, list[tuple[str, Any]]] = {}
    for name, value in given_values(A, b, options):
        if value is None or type(value) in (np.ndarray, float):
            continue
        library = "jax" if is_sparse_in_jax(value) else library_of(value)
        if library:
            found.setdefault(library, []).append((name, value))
    return found


def _jax_is_tracing(values: list[tuple[str, Any]]) -> bool:
    """Under `jit` even the operations on a constant are traced."""
    parts = (value.data if is_sparse_in_jax(value) else value for _, value in values)
    return any(map(is_traced, parts)) or is_traced(sys.modules["jax"].numpy.logical_not(np.True_))


def _torch_is_transforming(tensors: list[tuple[str, Any]]) -> bool:
    """Under `torch.func.grad` even a constant is wrapped once it is used."""
    return any(is_traced(own) for _, own in tensors) or is_traced(sys.modules["torch"].empty(0))


def _bridge(library: str) -> Any:
    return importlib.import_module(f".for_{library}", __package__)


def run(A: GivenMatrix, b: Any, options: Options, keep: bool = False) -> Result:
    """`keep` holds on to what was built from A, for the next call."""
    if needs_broadcasting(A, b):
        return Broadcast(A, b, options).result(
            lambda own, side, rest: _run(own, side, rest, keep and own is A)
        )
    return _run(A, b, options, keep)


def _run(A: GivenMatrix, b: Any, options: Options, keep: bool) -> Result:
    if A.is_remote_stack:
        from .._call.remote_stack import solve_where_they_lie

        result = solve_where_they_lie(A, b, options, call)
        warn_unless_converged(result)
        return result
    has_library = "torch" in sys.modules or "jax" in sys.modules
    by_library = _by_library(A, b, options) if has_library else {}
    if "jax" in by_library and _jax_is_tracing(by_library["jax"]):
        return _bridge("jax").run(A, b, options, keep)
    tracked = {}
    if tensors := by_library.get("torch"):
        if _torch_is_transforming(tensors):
            return _bridge("torch").run_transformed(A, b, options, keep, tensors[0][1].device)
        tracked = _tracked(tensors)
    if len(A.operand.shape) == 3 and not keep and suits_slabs(A, b, options):
        merged = solve_by_slabs(A, b, options)
        if merged:
            warn_unless_converged(merged)
            return merged
    options.is_repeated = keep or bool(tracked)
    result, system = call(A, b, options)
    if options.is_repeated:
        A.trim()
    else:
        A.release()
    warn_unless_converged(result)
    if tracked:
        return _bridge("torch").run_tracked(A, b, options, keep, tracked, result, system)
    return result


def require_plain_arrays(A: GivenMatrix, b: Any, options: Options) -> None:
    """For `iterates`."""
    by_library = _by_library(A, b, options)
    values = [value for named in by_library.values() for _, value in named]
    if A.is_traced or any(is_traced(value) or has_tangent(value) for value in values):
        raise NotImplementedError("no derivative or trace is offered by iterates: use solve")
    if "torch" in by_library and (tracked := _tracked(by_library["torch"])):
        warn_caller(f"x is detached from {', '.join(tracked)}: no gradient is offered by iterates")
