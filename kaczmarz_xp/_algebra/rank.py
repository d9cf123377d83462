"""The probe for rank: a method recovers a random vector from its image only if A has no null space.

A null vector would leave an error of about 1, and one that is left far smaller is rare luck.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Array, Host, every, some
from .._matrices.base import Matrix
from .._runtime.deadline import NoTimeError, expired
from .conjugate_gradients import ConjugateGradients
from .normal_equations import Hessian


def vanishes(errors: Iterable[Host], goal: Host | float, slowest: float) -> Host:
    """Where the errors reach the goal, each below `slowest` times the last."""
    before, going, gone = np.full(1, np.inf), np.ones(1, bool), np.zeros(1, bool)
    for error in errors:
        gone = gone | (going & (error <= goal))
        before, going = error, going & ~gone & (error < slowest * before)
        if not some(going) or expired():
            break
    return gone


def errors_in_recovering(z: Array, hessian: Hessian, asked: Host, most: float) -> Iterator[Host]:
    """Those of conjugate gradients on Hz, after ever longer runs of steps."""
    backend, taken = hessian.matrix.backend, 0.0
    descent = ConjugateGradients(backend, hessian(z), hessian)
    while taken < most:
        length = int(min(max(16, taken), 512))
        steps = descent.run(asked * length, np.zeros(len(asked))).max()
        yield backend.norms(z + descent.change)
        taken = taken + length if steps == length else math.inf


def has_full_column_rank(matrix: Matrix, rows: Array, columns: Array | None) -> bool:
    """Probed with these scales, once. Zero columns do not count."""
    backend, xp, (m, n) = matrix.backend, matrix.backend.xp, matrix.shape
    assert columns is not None

    def probe() -> bool:
        z, asked = xp.where(columns > 0, backend.random(1, n), 0.0), np.ones(matrix.stack, bool)
        errors = errors_in_recovering(z, Hessian(matrix, columns, weights=rows), asked, math.inf)
        is_full = every(vanishes(errors, max(1e-4, 30 * backend.eps**0.5), 0.95))
        if expired():
            raise NoTimeError
        return is_full

    is_tall = backend.to_host(xp.count_nonzero(columns, axis=1)).max() <= m
    return is_tall and matrix.keep(("full rank", rows.shape), probe)
