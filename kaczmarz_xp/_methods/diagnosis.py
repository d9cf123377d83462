"""Work on the side that tells why a run is slow, or whether an answer is determined."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Host
from .._deadline import expired
from .._matrices.scaled import equilibrate
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .conjugate_gradients import ConjugateGradients
from .hessian import Hessian
from .projected import ProjectedDescent
from .stepper import Stepper

_CLEAR_REST = 1e-3


class Diagnosis(NamedTuple):
    unsolvable: Host
    reachable: Host
    """A gap that some x is known to achieve."""


def diagnose(problem: Problem, stepper: Stepper, x: Array, asked: Host, passes: int) -> Diagnosis:
    """Minimise the residual from x. A minimiser that is no solution proves that there is none."""
    if isinstance(problem, LeastSquares):
        return Diagnosis(np.zeros_like(asked), np.zeros(len(asked)))
    if isinstance(problem, Equations) and problem.box is None:
        return _outside_the_range(problem, x, asked, passes)
    invert = stepper.invert if isinstance(stepper, ProjectedDescent) else None
    descent = ProjectedDescent(problem.matrix, problem.objective(), invert=invert)
    check = stepper.check or (lambda at: at)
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
    """Take from r all that x can reach. A rest that Aᴴ annihilates proves inconsistency.

    Rows and then columns get unit length, which changes the conditioning but not the answer.
    """
    matrix, backend = problem.matrix, problem.matrix.backend
    flat = backend.eps**0.7 * math.sqrt(matrix.shape[1])
    scales = backend.divide(1.0, matrix.measure_columns(unit_rows=True))
    unsolvable, at = np.zeros_like(asked), problem.measure(x)
    while (asked := asked & (at.gap > np.maximum(at.goal, problem.rounding_level(at.x)))).any():
        first, scale = matrix.begin_passes(at.residual, True)
        gradient = scales * first.direction
        descent = ConjugateGradients(backend, gradient, Hessian(matrix, scales, unit_rows=True))
        start = backend.norms(gradient)
        descent.run(asked * (start > flat) * passes, flat / 1000 / start)
        change = scales * descent.change
        rest = matrix.next_pass(first.residual, -change, True)
        size = np.sqrt(backend.to_host(rest.square)[:, 0])
        slope = backend.norms(scales * rest.direction)
        unsolvable |= asked & (size > _CLEAR_REST) & (slope <= flat * size)
        before, at = at.gap, problem.measure(at.x + backend.column(scale) * change)
        # A rest too small to judge is looked at again, from the better x.
        asked = asked & (size <= _CLEAR_REST) & (at.gap < before / 2)
    return Diagnosis(unsolvable, at.gap)


def trust_check(problem: Outliers) -> Callable[[Measurement], Measurement]:
    """Marks as solved the systems whose trusted rows meet the tolerance and determine x."""

    def check(at: Measurement) -> Measurement:
        if not (fitting := at.gap <= at.goal).any():
            return at
        undetermined = fitting & ~_determined(problem, at, fitting)
        at = problem.weigh(at.x, at.residual, undetermined) if undetermined.any() else at
        at.solved = fitting & ~undetermined
        return at

    return check


def _determined(problem: Outliers, at: Measurement, asked: Host) -> Host:
    """Whether a random combination of the distrusted rows lies in the span of the trusted."""
    matrix, backend, xp = problem.matrix, problem.matrix.backend, problem.matrix.backend.xp
    rows, columns = equilibrate(matrix)
    scales, weights = 1.0 if columns is None else columns, xp.where(at.trusted, rows, 0.0)
    mixture = backend.random(1, matrix.shape[0]) * (rows - weights)
    sample = scales * matrix.rmatvec(mixture)
    product = Hessian(matrix, scales, weights=weights)
    descent = ConjugateGradients(backend, product(sample), product)
    descent.run(asked * (50 + 10 * matrix.shape[1]), np.zeros(len(asked)))
    return backend.norms(sample + descent.change) <= backend.eps**0.25 * backend.norms(sample)
