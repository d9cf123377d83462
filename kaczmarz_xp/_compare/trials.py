"""The right-hand side of each trial, and its solution A⁺b."""

import math
from typing import Any

import numpy as np

from .._call import call
from .._call.gate import arrays
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._result import Status
from .contenders import Error

_ROUNDINGS = 100


def random_side(A: GivenMatrix, seed: int | None) -> Any:
    """b = Ax for a standard normal x, in the library of A."""
    matrix, shape = A.open()[0], A.operand.shape
    x = np.random.default_rng(seed).standard_normal((math.prod(shape[:-2]), shape[-1]))
    with (backend := matrix.backend).scope():
        b = backend.xp.reshape(matrix.matvec(backend.from_host(x, backend.dtype)), shape[:-1])
        is_on_host = (A.operand.home or (np,))[0] is np
        return backend.to_host(b) if is_on_host else backend.to_caller(b)


def error_against_solution(A: GivenMatrix, b: Any, error: float) -> Error:
    """A⁺b comes from `lstsq`, taken as far as rounding allows. Its factors are kept."""
    side = arrays.inspect_vector("b", b)
    eps = float(np.finfo(arrays.common_dtype(A.operand.dtype, side.dtype)).eps)
    if error < eps:
        raise ValueError(f"error must be at least the rounding, {eps:.1g}, got {error:g}")
    result = call(A, b, Options(task="lstsq", rtol=_ROUNDINGS * eps, is_repeated=True))[0]
    if result.status not in (Status.CONVERGED, Status.PRECISION):
        raise ValueError(f"the error needs A⁺b, which lstsq has not found. {result.message}")
    solution = arrays.inspect_vector("x", result.x)
    backend = A.backend([solution], solution.dtype)[0]

    def length(x: Any) -> float:
        with backend.scope():
            return float(backend.norms(arrays.to_backend(backend, x)[None, :])[0])

    size = length(result.x) or 1.0
    return lambda x: length(x - result.x) / size
