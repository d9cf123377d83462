"""The timed calls, and their data."""

from dataclasses import dataclass
from typing import Any

import kaczmarz_xp as kx

from ..common import random_sparse

_PER_ROW = 10


@dataclass(frozen=True)
class Case:
    """`cap` and `cpu_cap` limit the steps of a slow run on the card and on the CPU."""

    name: str
    shape: tuple[int, ...]
    method: Any = "auto"
    least_squares: bool = False
    sides: int = 1
    is_sparse: bool = False
    cap: int | None = None
    cpu_cap: int | None = None

    def call(self, A: Any, b: Any, maxiter: int | None) -> kx.Result:
        run = kx.lstsq if self.least_squares else kx.solve
        return run(A, b, method=self.method, maxiter=maxiter, rng=0)

    def tiny(self) -> "Case":
        shape = (3, 24, 6) if len(self.shape) == 3 else (60, 12)
        return Case(
            f"{self.name} (tiny)",
            shape,
            self.method,
            self.least_squares,
            min(self.sides, 3),
            self.is_sparse,
            self.cap and 9,
            self.cpu_cap and 9,
        )


_STACK = 100_000, 64, 16
CASES = (
    Case("gmirk 2000×500", (2000, 500), "gmirk"),
    Case("gmirk 20000×2000", (20_000, 2000), "gmirk"),
    Case("gmirk 100000×5000", (100_000, 5000), "gmirk", cap=3000, cpu_cap=100),
    Case(
        "gmirk, sparse 10⁶×10⁵", (10**6, 10**5), "gmirk", is_sparse=True, cap=20_000, cpu_cap=20_000
    ),
    Case("full depth 2000×500", (2000, 500), kx.GMIRK(depth="all")),
    Case("solve 10⁶×1000", (10**6, 1000)),
    Case("lstsq 10⁶×1000", (10**6, 1000), least_squares=True),
    Case("solve, 10⁵ of 64×16", _STACK),
    Case("lstsq, 10⁵ of 64×16", _STACK, least_squares=True),
    Case("gmirk, 10⁵ of 64×16", _STACK, "gmirk"),
    Case("gmirk 2000×500, 1024 sides", (2000, 500), "gmirk", sides=1024),
)


def product(A: Any, x: Any) -> Any:
    return (A @ x[..., None])[..., 0] if len(A.shape) == 3 else A @ x


def make_system(case: Case, dtype: str) -> tuple[Any, Any, Any]:
    """Gaussian A and b on the card, and the part of b that the best x reaches."""
    import cupy
    import cupyx.scipy.sparse

    normal = cupy.random.default_rng(0).standard_normal
    if case.is_sparse:
        A = cupyx.scipy.sparse.csr_matrix(random_sparse(*case.shape, _PER_ROW).astype(dtype))
    else:
        A = normal(case.shape, dtype=dtype)
    columns = (case.sides,) if case.sides > 1 else ()
    b = product(A, normal((*case.shape[:-2], case.shape[-1], *columns), dtype=dtype))
    if not case.least_squares:
        return A, b, b
    b = b + normal(b.shape, dtype=dtype)
    wide = A.astype("float64", copy=False)
    adjoint = cupy.swapaxes(wide, -1, -2)
    best = cupy.linalg.solve(adjoint @ wide, adjoint @ b.astype("float64")[..., None])[..., 0]
    return A, b, product(wide, best)


def is_accurate(case: Case, A: Any, x: Any, reachable: Any) -> bool:
    """By the default tolerance. For a fit the manual promises a few times that."""
    import cupy

    rtol = 1e-8 if A.dtype == "float64" else 1e-4
    axis = len(A.shape) - 2
    errors = cupy.linalg.norm(product(A, x) - reachable, axis=axis)
    worst = float((errors / cupy.linalg.norm(reachable, axis=axis)).max())
    return worst <= (3 if case.least_squares else 1.01) * rtol
