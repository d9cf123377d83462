"""From a request and its inputs to a run, and from its result to plain values."""

import math
from typing import Any

import numpy as np

from .._call import begin
from .._call.gate.matrix import GivenMatrix
from .._call.run import Run
from .._result import Result
from .inputs import Inputs
from .request import Request


def set_up(request: Request, A: Any) -> GivenMatrix:
    return GivenMatrix(A, request.engine, request.gram_budget, request.device)


def random_side(A: GivenMatrix, seed: int | None) -> Any:
    """b = Ax for a standard normal x."""
    matrix, shape = A.open()[0], A.operand.shape
    x = np.random.default_rng(seed).standard_normal((math.prod(shape[:-2]), shape[-1]))
    with (backend := matrix.backend).scope():
        b = matrix.matvec(backend.from_host(x, backend.dtype))
        return backend.to_host(b).reshape(shape[:-1])


def start(request: Request, inputs: Inputs, **more: Any) -> Run:
    given = set_up(request, inputs.A)
    arrays = {
        "x0": inputs.x0,
        "bounds": inputs.bounds if any(side is not None for side in inputs.bounds) else None,
        "weights": inputs.weights,
        "penalty": request.penalties(inputs.A.shape[-1], inputs.roughness),
    }
    b = random_side(given, request.seed) if inputs.b is None else inputs.b
    return begin(given, b, request.options(**arrays | more))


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
