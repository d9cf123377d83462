"""Posing the problem: what solved means for this call, and where the run starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Host, every, some
from .._matrices.views import Stacked, Weighted
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._problems.inequalities import Inequalities
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .._problems.penalised import Penalised
from .._problems.terms import Roughness, SumOfNorms, Variation
from .._settings import Block, Quantile
from .gate import System
from .gate.arrays import require_finite

_SPARSITY_RTOL, _VARIATION_RTOL = 1e-6, 1e-4
"""The default shares of the objective by which it may exceed its minimum."""
_SLACK = 4
"""On unit rows the relative residual may be this many times the tolerance."""


def pose(system: System) -> tuple[Problem, Measurement]:
    problem = _problem(system)
    matrix, backend = problem.matrix, problem.matrix.backend
    x, is_zero = backend.zeros(system.layout.systems, matrix.shape[1]), True
    if system.x0 is not None and not _must_start_at_zero(system):
        x, is_zero = x + system.x0, False
    if system.box:
        x = system.box.clip(backend, x)
        is_zero = is_zero and not backend.to_host(backend.xp.any(x != 0, axis=1)).any()
    posed, start = problem, problem.measure(x, is_zero)
    if not is_zero:
        require_finite("A @ x0", start.norm)
        if not every(problem.scale):
            initial = np.where(problem.scale > 0, problem.scale, start.misfit)
            problem = replace(problem, scale=initial)
    if isinstance(problem, Inequalities):
        problem = problem.with_allowances(start)
    elif system.method is None and _minds_uneven_rows(problem):
        problem = replace(problem, balance=_balance(problem, start))
    return problem, start if problem is posed else problem.measure(x, is_zero)


def tolerance_of(system: System) -> float:
    if system.options.rtol is not None:
        return float(system.options.rtol)
    rtol = system.matrix.backend.default_rtol
    for term in system.terms:
        if isinstance(term, SumOfNorms):
            rtol = max(rtol, _VARIATION_RTOL if isinstance(term, Variation) else _SPARSITY_RTOL)
    return rtol


def _problem(system: System) -> Problem:
    matrix = system.matrix
    side = system.side
    options = system.options
    backend = matrix.backend
    fields: dict[str, Any] = {
        "matrix": matrix,
        "b": side.reachable,
        "reachable": side.reachable_norm,
        "unreachable": side.unreachable_norm,
        "scale": side.norm,
        "systems": np.arange(system.layout.systems),
        "rtol": tolerance_of(system),
        "atol": max(float(options.atol), float(options.noise or 0)),
        "box": system.box,
        "eps": max(backend.eps, system.flaws.eps),
        "mismatch": system.flaws.mismatch,
        "early_stop": bool(options.noise),
    }
    if isinstance(system.method, Quantile):
        quantile, n = system.method.quantile, matrix.shape[1]
        m = matrix.count_nonzero_rows().min()
        if quantile * m <= n:
            raise ValueError(
                f"method 'quantile' needs a tall A, with more than n/quantile = "
                f"{n / quantile:.0f} non-zero rows, got {m}"
            )
        fields.update(b=system.b, early_stop=False)
        return Outliers(**fields, quantile=quantile)
    if options.task == "lstsq":
        # b at zero rows says nothing about x, so it must not loosen the tolerance.
        fields.update(scale=side.reachable_norm, damp=system.damp)
        return _least_squares(system, fields)
    if system.unlimited is None:
        return Equations(**fields)
    lost = system.b - side.reachable
    fields["unreachable"] = backend.norms(backend.xp.where(lost < 0, lost, 0.0))
    has_any = some(backend.to_host(backend.xp.any(system.unlimited, axis=1)))
    return Inequalities(**fields, unlimited=system.unlimited if has_any else None)


def _least_squares(system: System, fields: dict[str, Any]) -> Problem:
    matrix, backend, b = system.matrix, system.matrix.backend, fields["b"]
    if roughness := tuple(
        Weighted(term.matrix, backend.column(np.array([term.weight])))
        for term in system.terms
        if isinstance(term, Roughness)
    ):
        matrix = Stacked([matrix, *roughness]) if matrix.is_local else matrix.with_rows(roughness)
        require_finite("L times its weight", matrix.frobenius)
        if matrix.is_local:
            zeros = backend.zeros(b.shape[0], matrix.shape[0] - b.shape[1])
            b = backend.xp.concat([b, zeros], axis=1)
        fields.update(matrix=matrix, b=b, roughness=roughness)
    if not (norms := tuple(term for term in system.terms if isinstance(term, SumOfNorms))):
        return LeastSquares(**fields)
    return Penalised(**fields, norms=norms)


def _minds_uneven_rows(problem: Problem) -> bool:
    """A duality gap does not depend on ‖b‖, so heavy rows cannot loosen it."""
    if not problem.rtol or isinstance(problem, Penalised):
        return False
    return problem.matrix.has_uneven_rows


def _balance(problem: Problem, start: Measurement) -> Host:
    size = problem.matrix.distance_norms(problem.b)
    if not every(size):  # Where b = 0 the initial residual stands in for it here too.
        size = np.where(size, size, problem.matrix.distance_norms(start.residual))
    return np.where(size > 0, problem.scale / (_SLACK * size), 0.0)


def _must_start_at_zero(system: System) -> bool:
    """The damped minimiser is the shortest solution of [A, damp·I], found only from zero."""
    method = system.method
    on_columns = method is None or method in (Block(), Block(averaged=True))
    on_columns = on_columns or system.extends_from_x0
    return bool(system.damp) and not (on_columns and every(system.matrix.frobenius))
