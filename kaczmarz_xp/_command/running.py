"""From a request and its inputs to a run, and from its result to plain values."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._call import begin
from .._call.gate.matrix import GivenMatrix
from .._call.run import Run
from .._compare.trials import random_side
from .._result import Result
from .inputs import Inputs
from .request import Request

_FEW_ENTRIES = 100_000


def set_up(request: Request, A: Any) -> GivenMatrix:
    return GivenMatrix(A, request.engine, request.gram_budget, request.device)


def start(request: Request, inputs: Inputs, **more: Any) -> Run:
    arrays = {
        "x0": inputs.x0,
        "bounds": inputs.bounds if any(side is not None for side in inputs.bounds) else None,
        "weights": inputs.weights,
        "penalty": request.penalties(inputs.A.shape[-1], inputs.roughness),
        "preconditioner": inputs.preconditioner,
    }
    with inputs.locating_gaps():
        given = inputs.matrix.set_up(request, inputs.A)
        b = random_side(given, request.seed) if inputs.b is None else inputs.b
        return begin(given, b, request.options(**arrays | more))


def is_small(request: Request, A: Any, most_entries: float = _FEW_ENTRIES) -> bool:
    """Whether the engine is ours to choose, and passes over A take no time in any."""
    on_cpu = request.engine == "auto" and request.device in (None, "cpu")
    return on_cpu and max(getattr(A, "nnz", math.prod(A.shape)), *A.shape) <= most_entries


def spare_the_compiler(request: Request, inputs: Inputs, share: float = 1.0) -> Request:
    """The request on the portable engine, if it will end there before kernels would have loaded.

    That holds where `auto` factors a small A. One job of many gets a `share` of the allowance.
    """
    sides = 1 if inputs.b is None else math.prod(inputs.b.shape[inputs.A.ndim - 1 :])
    is_brief = request.method == "auto" and not (request.l1 or request.tv)
    if is_brief and is_small(request, inputs.A, share * _FEW_ENTRIES / max(1, sides)):
        return dataclasses.replace(request, engine="portable")
    return request


def plain_fields(result: Result) -> dict[str, Any]:
    """A result without x, as values that JSON can hold."""
    names = "converged", "status", "iterations", "residual_norm", "rank", "objective", "weight"
    fields = {name: np.asarray(getattr(result, name)).tolist() for name in names}
    fields |= {"method": result.method, "engine": result.engine, "message": result.message}
    fields["stages"] = [stage._asdict() for stage in result.stages]
    if isinstance(result.distrusted, list):
        fields["distrusted"] = [rows.tolist() for rows in result.distrusted]
    elif result.distrusted is not None:
        fields["distrusted"] = result.distrusted.tolist()
    return fields
