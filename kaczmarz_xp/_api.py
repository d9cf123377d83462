"""The public calls."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypedDict, Unpack

from ._call import begin, each_step
from ._call.gate.broadcast import Broadcast, needs_broadcasting
from ._call.gate.matrix import GivenMatrix
from ._call.gate.options import Options, Task
from ._derivatives.dispatch import opaque, require_plain_arrays, run
from ._penalties import Penalty, Weight
from ._result import Result, Step
from ._settings import Method, resolve


class _RunKeywords(TypedDict, total=False):
    x0: Any
    rtol: float | None
    atol: float
    noise: float | None
    maxiter: int | None
    sweeps: int | None
    timeout: float | None
    bounds: Any
    preconditioner: Any
    rng: Any
    callback: Callable[[Step], Any] | None
    check_every: int | None
    history: bool
    progress: bool


def _options(task: Task, method: Any, keywords: Any, **objective: Any) -> Options:
    for name in keywords:
        if name not in _RunKeywords.__annotations__:
            hint = (
                " (only lstsq takes it)" if name in ("damp", "weights", "real", "penalty") else ""
            )
            known = ", ".join(_RunKeywords.__annotations__)
            raise TypeError(f"unexpected keyword argument {name!r}{hint}; the keywords are {known}")
    return Options(task=task, method=resolve(method), **objective, **keywords)


@opaque
def solve(
    A: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    noise: float | None = None,
    maxiter: int | None = None,
    sweeps: int | None = None,
    timeout: float | None = None,
    bounds: Any = None,
    preconditioner: Any = None,
    rng: Any = None,
    callback: Callable[[Step], Any] | None = None,
    check_every: int | None = None,
    history: bool = False,
    progress: bool = False,
    engine: str = "auto",
    gram_budget: int | None = None,
    device: str | None = None,
) -> Result:
    """Find the solution of a consistent system: minimise ‖x − x₀‖ subject to Ax = b.

    Args:
        A: (m, n) or a stack (…, m, n): an array of any array API library, a SciPy or cupyx
            sparse matrix, a linear operator, a matrix on disk, a `vstack` or a Dask array.
        b: (m,), or (…, m, k) for k right-hand sides, or one vector to each matrix of a stack.
            Leading axes broadcast with those of A.
        method: "auto"; the greedy "gmirk", "grko", "grk" or "motzkin"; the scheduled "mirk",
            "two-subspace", "rk" or "cyclic"; "block", "sirt" or "quantile"; or a settings object
            such as `GMIRK(theta=0.9)`, `SART(views)` or `RowRule(choose)`.
        x0: The starting point; zero by default, which gives the minimum-norm solution.
        rtol, atol: The run has converged when ‖Ax − b‖ ≤ max(rtol·‖b‖, atol). `rtol` defaults
            to 1e-8 in double and 1e-4 in single precision.
        noise: The norm of the noise in b. The run stops when the residual first falls to it.
        maxiter: The most steps to take. By default a limit that follows from the size of A.
        sweeps: The passes to make over the non-zero rows, or the iterations of a method that works
            in passes. Ending there is how noisy data is regularised, and raises no warning.
        timeout: Seconds after which to stop, checked between chunks of steps.
        bounds: (lower, upper), each a scalar, an array or None. x is then some solution within.
        preconditioner: A matrix or operator N of n rows, for which AN is well conditioned. The
            run then iterates on AN, with x = x₀ + Ny. At lower rank that x is not the nearest.
        rng: A seed or a NumPy Generator.
        callback: Called with a `Step` after each of the first steps, and then whenever their
            count has grown by a quarter or a chunk has ended. It returns true to stop.
        check_every: The most steps between checks, and so between calls of `callback`.
        history: Whether to record the residual norm after every step.
        progress: Whether to show a progress bar once the run has lasted a second.
        engine: "portable", "numba", "cuda", or "auto" for the fastest that fits.
        gram_budget: Bytes for the Gram matrix or factors. By default an eighth to a half of
            the free memory on the host and at least 512 MiB, and 40% of that on a GPU.
        device: "cuda" or "cuda:N" to solve host input on a GPU; x comes back to the host.

    Returns:
        A `Result`. If any system has ended unconverged before its sweeps, one
        `ConvergenceWarning` is issued too.

    Raises:
        TypeError, ValueError: For bad input, before any step.
        ImportError: If a package or GPU that the call needs is missing.

    Example:
        >>> result = kx.solve([[2, 1], [1, 3]], [4, 7], method="gmirk")
        >>> result.converged, result.x.round(6)
        (True, array([1., 2.]))
    """
    options = Options(
        method=resolve(method),
        x0=x0,
        rtol=rtol,
        atol=atol,
        noise=noise,
        maxiter=maxiter,
        sweeps=sweeps,
        timeout=timeout,
        bounds=bounds,
        preconditioner=preconditioner,
        rng=rng,
        callback=callback,
        check_every=check_every,
        history=history,
        progress=progress,
    )
    return run(GivenMatrix(A, engine, gram_budget, device), b, options)


@opaque
def lstsq(
    A: Any,
    b: Any,
    *,
    damp: Weight = 0.0,
    weights: Any = None,
    real: bool = False,
    penalty: Penalty | Sequence[Penalty] | None = None,
    method: str | Method = "auto",
    engine: str = "auto",
    gram_budget: int | None = None,
    device: str | None = None,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    noise: float | None = None,
    maxiter: int | None = None,
    sweeps: int | None = None,
    timeout: float | None = None,
    bounds: Any = None,
    preconditioner: Any = None,
    rng: Any = None,
    callback: Callable[[Step], Any] | None = None,
    check_every: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise ‖w·(Ax − b)‖² + damp²‖x‖² + penalty, within `bounds`.

    Among several minimisers of a sum of squares, x is the one nearest x₀. Rank is decided on
    columns of unit length.

    Args:
        A, b: As in `solve`. The system need have no solution.
        damp: A number ≥ 0, or "auto" for the one at which the residual meets `noise`. Without
            `noise`, "auto" chooses by generalised cross-validation.
        weights: w ≥ 0, of shape (m,) or like b: one over the standard deviation of each
            measurement. `residual_norm` and `noise` are then norms of w·(Ax − b).
        real: Whether x must be real although A or b is complex. That allows bounds.
        penalty: `Tikhonov`, `L1` or `TV`, or a list of them to add up.
        method: As in `solve`, but for "sirt", `SART`, "quantile" and `RowRule`. A row method
            takes bounds only with `damp`; with `damp` and bounds or sweeps it takes no x₀.
        x0, bounds: The start, and (lower, upper), each a scalar, an array or None.
        rtol, atol: The tolerance, as below.
        noise: The norm of the noise in b: the level to stop at, or that a weight of "auto" meets.
        maxiter, sweeps, timeout: The limits on steps, on passes over the rows, and on seconds.
        preconditioner, rng, callback, check_every, history, progress: As in `solve`.
        engine, gram_budget, device: Likewise.

    Returns:
        A `Result`, with the `objective` and any chosen `weight`. A sum of squares has converged
        when ‖A(x − x*)‖ is within a few times rtol·‖b‖ for a true minimiser x*, rounding aside.
        With `L1` or `TV`, a duality gap must show the objective to be within the share `rtol` of
        its minimum: 1e-6 by default, and 1e-4 for `TV` and in single precision. Either also ends
        when the root of the objective is at most `atol`.

    Raises:
        TypeError, ValueError: For bad input, before any step.

    Example:
        >>> kx.lstsq([[1, 0], [0, 1], [1, 1]], [2, -1, 1], bounds=(0, None)).x.round(6)
        array([1.5, 0. ])
    """
    options = Options(
        task="lstsq",
        method=resolve(method),
        damp=damp,
        weights=weights,
        real=real,
        penalty=penalty,
        x0=x0,
        rtol=rtol,
        atol=atol,
        noise=noise,
        maxiter=maxiter,
        sweeps=sweeps,
        timeout=timeout,
        bounds=bounds,
        preconditioner=preconditioner,
        rng=rng,
        callback=callback,
        check_every=check_every,
        history=history,
        progress=progress,
    )
    return run(GivenMatrix(A, engine, gram_budget, device), b, options)


@opaque
def feasible(
    A: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    engine: str = "auto",
    gram_budget: int | None = None,
    device: str | None = None,
    **keywords: Unpack[_RunKeywords],
) -> Result:
    """Find some x with Ax ≤ b.

    Args:
        A, b: Real, and shaped as in `solve`. bᵢ = +∞ sets no limit.
        method, x0, rtol, atol, noise, maxiter, sweeps, timeout, bounds, rng: As in `solve`.
        callback, check_every, history, progress, engine, gram_budget, device: Likewise.

    Returns:
        A `Result` whose `residual_norm` is that of the violations, ‖max(Ax − b, 0)‖. The run has
        converged when that is at most `atol`, or when no row is violated by more than rtol·|bᵢ|,
        rounding aside.

    Raises:
        TypeError, ValueError: For bad input, before any step.

    Example:
        >>> kx.feasible([[-1, 0], [0, -1], [1, 1]], [-1, -2, 4]).converged
        True
    """
    given = GivenMatrix(A, engine, gram_budget, device)
    return run(given, b, _options("feasible", method, keywords))


def iterates(
    A: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    x0: Any = None,
    rng: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    bounds: Any = None,
    engine: str = "auto",
    gram_budget: int | None = None,
    device: str | None = None,
) -> Iterator[Step]:
    """Yield a `Step` for each step that `solve` takes on Ax = b.

    Without `rtol` the steps go on to rounding level, or until the system proves inconsistent.
    Each costs a pass over A, so use this to study a method and `solve` to be fast.

    Args:
        A, b, method, x0, rng, rtol, atol, maxiter, bounds: As in `solve`.
        engine, gram_budget, device: Likewise.

    Raises:
        TypeError, ValueError: For bad input, before any step.

    Example:
        >>> steps = kx.iterates([[1, 0], [1, 1]], [1, 3], method="cyclic", maxiter=2)
        >>> [step.x.round(6).tolist() for step in steps]
        [[1.0, 0.0], [2.0, 1.0]]
    """
    rtol = sys.float_info.epsilon if rtol is None else rtol
    keywords = {"x0": x0, "rng": rng, "rtol": rtol, "atol": atol, "maxiter": maxiter}
    options = _options("solve", method, keywords | {"bounds": bounds, "check_every": 1})
    require_plain_arrays(given := GivenMatrix(A, engine, gram_budget, device), b, options)
    if not needs_broadcasting(given, b):
        return each_step(begin(given, b, options))
    if (plain := Broadcast(given, b, options)).is_empty:
        return iter(())
    return map(plain.spread, each_step(begin(plain.A, plain.b, plain.options)))


class Solver:
    """A matrix and a method, for many solves.

    A is checked and its row norms are measured at once. Gram matrices and factors are kept within
    `gram_budget`, also for `weights`, `damp` and `real` that come again. `auto` factors once its
    earlier calls have spent as much on iterating. Each call checks in one pass whether A has
    changed, and if so sets it up again. Threads may share a solver, and a pickled one builds its
    factors anew.

    Args:
        A, method, engine, gram_budget, device: As in `solve`.

    Raises:
        TypeError, ValueError: For an A that cannot be solved with, such as one with a NaN.

    Example:
        >>> solver = kx.Solver([[2, 1], [1, 3]])
        >>> [solver.solve(b).x.round(6).tolist() for b in ([4, 7], [3, 4])]
        [[1.0, 2.0], [1.0, 1.0]]
    """

    @opaque
    def __init__(
        self,
        A: Any,
        *,
        method: str | Method = "auto",
        engine: str = "auto",
        gram_budget: int | None = None,
        device: str | None = None,
    ) -> None:
        self._method = resolve(method) or "auto"
        self._given = GivenMatrix(A, engine, gram_budget, device)
        self._given.expect_changes()
        if self._given.can_open:
            self._given.open()

    @opaque
    def solve(self, b: Any, **keywords: Unpack[_RunKeywords]) -> Result:
        """`kx.solve` for this matrix and method."""
        return run(self._given, b, _options("solve", self._method, keywords), keep=True)

    @opaque
    def lstsq(
        self,
        b: Any,
        *,
        damp: Weight = 0.0,
        weights: Any = None,
        real: bool = False,
        penalty: Penalty | Sequence[Penalty] | None = None,
        **keywords: Unpack[_RunKeywords],
    ) -> Result:
        """`kx.lstsq` for this matrix and method."""
        objective = {"damp": damp, "weights": weights, "real": real, "penalty": penalty}
        options = _options("lstsq", self._method, keywords, **objective)
        return run(self._given, b, options, keep=True)

    @opaque
    def feasible(self, b: Any, **keywords: Unpack[_RunKeywords]) -> Result:
        """`kx.feasible` for this matrix and method."""
        return run(self._given, b, _options("feasible", self._method, keywords), keep=True)
