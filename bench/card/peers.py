"""What a user of a GPU would call instead. Each gives x as a CuPy array."""

import importlib.util
from collections.abc import Callable
from typing import Any

from .problems import Case


def lsmr(case: Case, A: Any, b: Any) -> Any:
    import cupyx.scipy.sparse.linalg

    rtol = 1e-8 if A.dtype == "float64" else 1e-4
    atol = rtol / A.shape[1] ** 0.5 if case.least_squares else 0
    return cupyx.scipy.sparse.linalg.lsmr(A, b, atol=atol, btol=rtol, conlim=0, maxiter=500)[0]


def cholesky_in_cupy(case: Case, A: Any, b: Any) -> Any:
    import cupy
    import cupyx.lapack

    adjoint = cupy.swapaxes(A, -1, -2)
    sides = b if case.sides > 1 else b[..., None]
    x = cupyx.lapack.posv(adjoint @ A, adjoint @ sides)
    return x if case.sides > 1 else x[..., 0]


def _in_torch(solve: Callable[[Any, Any], Any], case: Case, A: Any, b: Any) -> Any:
    import cupy
    import torch

    sides = torch.from_dlpack(b if case.sides > 1 else b[..., None])
    x = cupy.from_dlpack(solve(torch.from_dlpack(A), sides))
    return x if case.sides > 1 else x[..., 0]


def cholesky_in_torch(case: Case, A: Any, b: Any) -> Any:
    import torch

    def solve(matrix: Any, sides: Any) -> Any:
        factor = torch.linalg.cholesky_ex(matrix.mT @ matrix).L
        return torch.cholesky_solve(matrix.mT @ sides, factor)

    return _in_torch(solve, case, A, b)


def torch_lstsq(case: Case, A: Any, b: Any) -> Any:
    import torch

    return _in_torch(lambda matrix, sides: torch.linalg.lstsq(matrix, sides).solution, case, A, b)


def peers_for(case: Case) -> dict[str, list[Callable[[Case, Any, Any], Any]]]:
    """For each column of the table, the ways of which the fastest counts."""
    is_single = len(case.shape) == 2 and case.sides == 1
    is_dense = not case.is_sparse
    in_torch = is_dense and importlib.util.find_spec("torch") is not None
    return {
        "lsmr": [lsmr] * is_single,
        "Cholesky": [cholesky_in_cupy] * is_dense + [cholesky_in_torch] * in_torch,
        "torch lstsq": [torch_lstsq] * in_torch,
    }
