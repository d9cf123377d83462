"""One call: its options checked, its problem posed, its run driven to the end."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from . import _inputs
from ._backend import Array, Backend
from ._driver import Limits, Run
from ._inputs import Layout, Operand
from ._matrices.base import Matrix
from ._methods.stepper import Box, Measurement, default_rtol
from ._plans import plan
from ._problems.base import Problem
from ._problems.equations import Equations
from ._problems.inequalities import Inequalities
from ._problems.least_squares import LeastSquares
from ._problems.outliers import Outliers
from ._report import ProgressBar, make_result, make_step
from ._result import Result, Status, Step
from ._settings import Block, Method, Quantile, check_count, check_number
from ._setup import Setup

Task = Literal["solve", "lstsq", "feasible"]
_LOPSIDED = 4
"""Heavy rows matter where they make ‖b‖ this many times larger."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that do not depend on A alone; `solve` describes them."""

    x0: Any = None
    rtol: float | None = None
    atol: float = 0.0
    noise: float | None = None
    damp: float = 0.0
    maxiter: int | None = None
    timeout: float | None = None
    bounds: Any = None
    rng: Any = None
    callback: Callable[[Step], Any] | None = None
    check_every: int | None = None
    history: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "noise", "damp"):
            value = getattr(self, name)
            if value is not None or name in ("atol", "damp"):
                check_number(name, value, "a finite number ≥ 0", lambda v: 0 <= v < math.inf)
        if self.timeout is not None:
            check_number("timeout", self.timeout, "a number of seconds ≥ 0", lambda v: v >= 0)
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)
        if self.check_every is not None:
            check_count("check_every", self.check_every, 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")
        if self.rng is not None and not (type(self.rng) is int and self.rng >= 0):
            try:
                np.random.default_rng(self.rng)
            except (TypeError, ValueError) as error:
                message = f"rng must be a seed ≥ 0 or a NumPy Generator, got {self.rng!r}"
                raise type(error)(message) from error


class Job:
    """All input is checked when a job is made, before any step."""

    def __init__(
        self, setup: Setup, method: Method | None, task: Task, b: Any, options: Options
    ) -> None:
        started = time.monotonic()
        self._method, self._task, self._options = method, task, options
        right = _inputs.inspect_side(b, setup.operand)
        start = [] if options.x0 is None else [_inputs.inspect_vector("x0", options.x0)]
        sides = _inputs.inspect_bounds(options.bounds)
        dtype = _inputs.common_dtype(setup.operand.dtype, right.dtype)
        if start and start[0].dtype.startswith("complex"):
            dtype = _inputs.common_dtype(dtype, "complex64")
        self.backend, moved = setup.backend([right, *start, *sides], dtype)
        self._layout = Layout.of(setup.operand.shape, right.shape, moved)
        with self.backend.scope():
            box = _inputs.make_box(self.backend, self._layout, sides)
            matrix, engine = setup.prepare(self.backend)
            problem = self._pose(matrix, right, box)
            problem, at = self._begin(problem, start[0] if start else None)
            limits = Limits(
                maxiter=None if options.maxiter is None else int(options.maxiter),
                deadline=None if options.timeout is None else started + options.timeout,
                check_every=None if options.check_every is None else int(options.check_every),
                ramp=options.callback is not None,
            )
            record = bool(options.history)
            self.run = Run(problem, at, engine, limits, options.rng, record)
            self._chunks = self.run.chunks(plan(problem, method, engine, record, limits.expired))

    def _pose(self, matrix: Matrix, right: Operand, box: Box | None) -> Problem:
        backend, options, method = self.backend, self._options, self._method
        b = right.value
        if matrix.is_local:
            b = self._layout.batch(backend, _inputs.to_backend(backend, b))
        else:
            b = b[None, :] if b.ndim == 1 else b.T
        unlimited = None
        if self._task == "feasible" and matrix.is_local and not backend.is_complex:
            unlimited = b == backend.xp.inf
            b = backend.xp.where(unlimited, 0.0, b)
        side = matrix.split(b)
        b_norm = np.hypot(side.reachable_norm, side.unreachable_norm)
        _inputs.require_finite("b", b_norm)
        common: dict[str, Any] = {
            "matrix": matrix,
            "b": side.reachable,
            "unreachable": side.unreachable_norm,
            "scale": b_norm,
            "rtol": default_rtol(backend.eps) if options.rtol is None else float(options.rtol),
            "atol": max(float(options.atol), float(options.noise or 0)),
            "box": box,
            "early_stop": bool(options.noise),
        }
        if isinstance(method, Quantile):
            _check_quantile(matrix, method, self._task)
            common.update(b=b, early_stop=False)
            return Outliers(**common, quantile=method.quantile)
        if self._task == "lstsq":
            # b at zero rows says nothing about x, so it must not loosen the tolerance.
            common["scale"] = side.reachable_norm
            return LeastSquares(**common, damp=float(options.damp))
        if self._task == "solve":
            return Equations(**common)
        if backend.is_complex:
            raise TypeError("feasible needs real A, b and x0: complex numbers have no order")
        if matrix.is_local and matrix.has_zero_rows:
            lost = b - side.reachable
            common["unreachable"] = backend.norms(backend.xp.where(lost < 0, lost, 0.0))
        return Inequalities(**common, unlimited=unlimited)

    def _begin(self, problem: Problem, start: Operand | None) -> tuple[Problem, Measurement]:
        backend, matrix = self.backend, problem.matrix
        if not matrix.is_local and (problem.box or self._task == "feasible"):
            raise ValueError(f"bounds and inequalities are not available on a {matrix.kind}")
        x = backend.zeros(self._layout.count, matrix.shape[1])
        if start is not None:
            given = self._layout.like_x(backend, start)
            _inputs.require_finite("x0", backend.norms(given))
            x = x if self._must_start_at_zero(matrix) else x + given
        is_zero = start is None
        if problem.box:
            x = problem.box.clip(backend, x)
            is_zero = is_zero and not backend.to_host(backend.xp.any(x != 0, axis=1)).any()
        at = problem.measure(x, is_zero)
        _inputs.require_finite("A @ x0", at.norm)
        if not is_zero and not problem.scale.all():
            initial = np.where(problem.unreachable > 0, at.gap, at.norm)
            problem = replace(problem, scale=np.where(problem.scale > 0, problem.scale, initial))
            at = problem.measure(x)
        if isinstance(problem, Inequalities):
            problem = problem.with_floor(at)
            at = problem.measure(x, is_zero)
        elif self._method is None and problem.rtol and matrix.row_cap is not None:
            # Where b = 0 the initial residual stands in for it here too.
            light = matrix.capped_norms(problem.b)
            light = light + (light == 0) * matrix.capped_norms(at.residual)
            lopsided = (problem.scale > _LOPSIDED * light) & (light > 0)
            balance = np.where(lopsided, problem.scale / light, 1.0)
            if lopsided.any():
                problem = replace(problem, balance=balance)
                at = problem.measure(x, is_zero)
        return problem, at

    def _must_start_at_zero(self, matrix: Matrix) -> bool:
        """The damped minimiser is the shortest solution of [A, damp·I], found only from zero."""
        if not self._options.damp:
            return False
        method = self._method
        on_columns = method is None or (isinstance(method, Block) and method.size is None)
        exact_blocks = isinstance(method, Block) and method.averaged is False
        return not on_columns or exact_blocks or not matrix.frobenius.all()

    def _next_chunk(self) -> bool:
        with self.backend.scope():
            return next(self._chunks, False) is None

    def current_x(self) -> Array:
        with self.backend.scope():
            return self._layout.restore(self.backend, self.run.x)

    def current_steps(self) -> Any:
        return self._layout.per_system(self.run.taken)

    def _step(self) -> Step | None:
        """The state after the last chunk, unless that chunk took no step."""
        if self.run.advance is None or not self.run.advance.steps.any():
            return None
        with self.backend.scope():
            return make_step(self.run, self._layout)

    def steps(self) -> Iterator[Step]:
        while self._next_chunk():
            if step := self._step():
                yield step

    def finish(self, should_stop: Callable[[], bool] | None = None) -> Result:
        """Run to the end. `should_stop` is asked after each chunk and does not shorten them."""
        callback = self._options.callback
        bar = ProgressBar(self.run) if self._options.progress else None
        try:
            while self._next_chunk():
                if bar:
                    bar.update()
                step = self._step() if callback else None
                if (callback and step and callback(step)) or (should_stop and should_stop()):
                    self.run.stop(Status.CALLBACK)
        finally:
            if bar:
                bar.close()
        with self.backend.scope():
            return make_result(self.run, self._layout)


def _check_quantile(matrix: Matrix, method: Quantile, task: Task) -> None:
    n = matrix.shape[1]
    if task != "solve":
        raise ValueError(f"method 'quantile' serves solve, not {task}")
    if not matrix.is_local:
        raise ValueError(f"method 'quantile' is not available on a {matrix.kind}")
    m = matrix.backend.to_host(matrix.backend.xp.count_nonzero(matrix.inverse_norms, axis=1)).min()
    if method.quantile * m <= n:
        raise ValueError(
            f"method 'quantile' needs a tall A, with more than n/quantile = "
            f"{n / method.quantile:.0f} non-zero rows, got {m}"
        )


def default_backend(setup: Setup) -> Backend:
    return setup.backend([], setup.operand.dtype)[0]
