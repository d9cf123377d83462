"""Whether a call runs as it is, or within a graph or trace of PyTorch or JAX."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .._call import call
from .._call.gate import System
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._call.slabs import solve_by_slabs, suits_slabs
from .._result import Result, warn_caller, warn_unless_converged
from .loans import hand_back_memory, has_tangent, is_traced, library_of
from .sparse import is_sparse_in_jax
from .traced import given_values

P = ParamSpec("P")
T = TypeVar("T")


def opaque(function: Callable[P, T]) -> Callable[P, T]:
    """A public call. `torch.compile` ends its graph there, and runs it as it is."""
    hidden: list[Callable[P, T]] = []

    def tidily(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        finally:
            hand_back_memory()

    @functools.wraps(function)
    def call_it(*arguments: P.args, **keywords: P.kwargs) -> T:
        if "torch._dynamo" not in sys.modules:
            return tidily(*arguments, **keywords)
        if not hidden:
            hidden.append(sys.modules["torch"].compiler.disable(tidily))
        return hidden[0](*arguments, **keywords)

    return call_it


def _tracked(tensors: list[tuple[str, Any]]) -> dict[str, Any]:
    records = sys.modules["torch"].is_grad_enabled()
    return {k: own for k, own in tensors if (records and own.requires_grad) or has_tangent(own)}


def _lent(A: GivenMatrix, b: Any, options: Options) -> dict[str, list[tuple[str, Any]]]:
    """The arrays of each of the two libraries."""
    found: dict[str, list[tuple[str, Any]]] = {}
    for name, value in given_values(A, b, options) if sys.modules.keys() & ("torch", "jax") else ():
        if value is not None and (
            library := "jax" if is_sparse_in_jax(value) else library_of(value)
        ):
            found.setdefault(library, []).append((name, value))
    return found


def _jax_is_tracing() -> bool:
    """Under `jit` even the operations on a constant are traced."""
    core = sys.modules.get("jax.extend.core") or importlib.import_module("jax.extend.core")
    return type(core.find_top_trace(())).__name__ != "EvalTrace"


def _bridge(library: str) -> Any:
    return importlib.import_module(f".for_{library}", __package__)


def run(A: GivenMatrix, b: Any, options: Options, keep: bool = False) -> Result:
    """`keep` holds on to what was built from A, for the next call."""

    def plainly(keep: bool) -> tuple[Result, System]:
        options.is_repeated = keep
        result, system = call(A, b, options)
        A.trim() if keep else A.release()
        warn_unless_converged(result)
        return result, system

    if A.is_remote_stack:
        from .._call.remote_stack import solve_where_they_lie

        warn_unless_converged(result := solve_where_they_lie(A, b, options, call))
        return result
    lent = _lent(A, b, options)
    if "jax" in lent and _jax_is_tracing():
        return _bridge("jax").run(A, b, options, keep)
    if tensors := lent.get("torch"):
        if sys.modules["torch"]._C._are_functorch_transforms_active():
            return _bridge("torch").run_transformed(A, b, options, keep, tensors[0][1].device)
        if tracked := _tracked(tensors):
            return _bridge("torch").run_tracked(A, b, options, keep, tracked, *plainly(True))
    if not keep and suits_slabs(A, b, options) and (merged := solve_by_slabs(A, b, options)):
        warn_unless_converged(merged)
        return merged
    return plainly(keep)[0]


def require_plain_arrays(A: GivenMatrix, b: Any, options: Options) -> None:
    """For `iterates`."""
    lent = _lent(A, b, options)
    values = [value for named in lent.values() for _, value in named]
    if A.is_traced or any(is_traced(value) or has_tangent(value) for value in values):
        raise NotImplementedError("no derivative or trace is offered by iterates: use solve")
    if "torch" in lent and (tracked := _tracked(lent["torch"])):
        warn_caller(f"x is detached from {', '.join(tracked)}: no gradient is offered by iterates")
