"""Work on the side that tells whether a slow run has a solution to find."""

import math
from typing import NamedTuple

import numpy as np

from .._algebra.conjugate_gradients import ConjugateGradients
from .._algebra.normal_equations import Hessian
from .._arrays import Array, Host, some
from .._factors.contract import HostFactor
from .._matrices.base import Pass
from .._matrices.scaled import column_scales, unit_row_scales
from .._methods.bounded.projected import DistantDescent, ProjectedDescent
from .._methods.stepper import Stepper
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._problems.least_squares import LeastSquares
from .._runtime.deadline import expired
from . import Check

_CLEAR_REST = 1e-3
_ROUNDINGS = 8


class Diagnosis(NamedTuple):
    unsolvable: Host
    reachable: Host
    """A gap that some x is known to achieve."""


def diagnose(
    problem: Problem, stepper: Stepper, check: Check, x: Array, asked: Host, passes: int
) -> Diagnosis:
    """Minimise the residual from x. A minimiser that is no solution proves that there is none."""
    if isinstance(problem, LeastSquares):
        return Diagnosis(np.zeros_like(asked), np.zeros(len(asked)))
    if isinstance(problem, Equations) and problem.box is None:
        return _outside_the_range(problem, x, asked, passes)
    invert = stepper.invert if isinstance(stepper, ProjectedDescent) else None
    kind = ProjectedDescent if problem.matrix.is_local else DistantDescent
    descent = kind(problem.matrix, problem.objective(), invert=invert)
    at, flat = check(problem.measure(x)), np.zeros_like(asked)
    for _ in range(8 + passes // 16):
        if expired() or not (searching := asked & ~flat & ~at.solved).any():
            break
        advance = descent.advance(at, searching.astype(np.int64), False)
        at, asked = check(problem.measure(advance.x)), asked & ~np.asarray(advance.exhausted)
        noise = problem.rounding_level(at.x) / at.gap
        level = np.maximum(problem.matrix.backend.eps**0.6, np.minimum(noise / 64, 1e-5))
        if (is_level := searching & (descent.slope(at) <= level)).any():
            flat |= is_level & descent.is_balanced(at)
    return Diagnosis(flat & ~at.solved, at.gap)


def _outside_the_range(problem: Equations, x: Array, asked: Host, passes: int) -> Diagnosis:
    """On unit rows, which are better conditioned, and then on the rows that the tolerance has."""
    unsolvable, reachable = _take_what_x_reaches(problem, x, asked, passes, unit_rows=True)
    if some(asked := asked & ~unsolvable & (reachable > problem.tolerance)):
        plain = _take_what_x_reaches(problem, x, asked, passes, unit_rows=False)
        return Diagnosis(unsolvable | plain.unsolvable, np.fmin(reachable, plain.reachable))
    return Diagnosis(unsolvable, reachable)


def _take_what_x_reaches(
    problem: Equations, x: Array, asked: Host, passes: int, unit_rows: bool
) -> Diagnosis:
    """A rest of r that Aᴴ annihilates proves inconsistency, if it exceeds the tolerance.

    The columns get unit length, which changes the conditioning but not the answer.
    """
    matrix, backend = problem.matrix, problem.matrix.backend
    flat = backend.eps**0.7 * math.sqrt(matrix.shape[1])
    scales = unit_row_scales(matrix) if unit_rows else column_scales(matrix)
    unsolvable, at = np.zeros_like(asked), problem.measure(x)
    while (asked := asked & (at.gap > np.maximum(at.goal, problem.rounding_level(at.x)))).any():
        first, scale = matrix.begin_passes(at.residual, unit_rows)
        gradient = scales * first.direction
        descent = ConjugateGradients(
            backend, gradient, Hessian(matrix, scales, unit_rows=unit_rows)
        )
        start = backend.norms(gradient)
        descent.run(asked * (start > flat) * passes, flat / 1000 / start)
        change = scales * descent.change
        rest = matrix.next_pass(first.residual, -change, unit_rows)
        size = np.sqrt(backend.to_host(rest.square)[:, 0])
        is_outside = (size > _CLEAR_REST) & (backend.norms(scales * rest.direction) <= flat * size)
        unsolvable |= asked & is_outside & _exceeds_tolerance(problem, rest, scale, unit_rows)
        before, at = at.gap, problem.measure(at.x + backend.column(scale) * change)
        # A rest too small to judge is looked at again, from the better x.
        asked = asked & (size <= _CLEAR_REST) & (at.gap < before / 2)
    return Diagnosis(unsolvable, at.gap)


def _exceeds_tolerance(problem: Problem, rest: Pass, scale: Host, unit_rows: bool) -> Host:
    """Wu is orthogonal to the range, for the rest u. So no residual is below ‖u‖²/‖Wu‖."""
    matrix, backend = problem.matrix, problem.matrix.backend
    size = np.sqrt(backend.to_host(rest.square)[:, 0])
    exceeds = np.zeros(len(size), bool)
    if unit_rows and problem.balance is not None:
        exceeds = problem.balance * scale * size > problem.tolerance
    if unit_rows and not matrix.is_local:
        return exceeds
    weight = (
        backend.norms(rest.residual * matrix.inverse_norms) / size
        if unit_rows
        else 1 / matrix.frobenius
    )
    return exceeds | (np.hypot(scale * size / weight, problem.unreachable) > problem.tolerance)


def is_left_by_factor(problem: Problem, factor: HostFactor, at: Measurement) -> Host:
    """Where a factor leaves a residual over the tolerance that Aᴴ annihilates to rounding."""
    matrix, backend = problem.matrix, problem.matrix.backend
    rest, scale = matrix.begin_passes(at.residual, True)
    for _ in range(2):
        rest = matrix.next_pass(rest.residual, factor.solve(rest.residual * matrix.row_norms), True)
    size = np.sqrt(backend.to_host(rest.square)[:, 0])
    slope = backend.norms(unit_row_scales(matrix) * rest.direction)
    is_outside = (size > 0.5) & (slope <= _ROUNDINGS * backend.eps * size)
    is_real = at.misfit > problem.rounding_level(at.x)
    return is_outside & is_real & _exceeds_tolerance(problem, rest, scale, True)
