"""The probe for rank: a method recovers a random vector from its image only if A has no null space.

A null vector would leave an error of about 1, and one that is left far smaller is rare luck.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Array, Host, some
from .._deadline import expired
from .conjugate_gradients import ConjugateGradients
from .hessian import Hessian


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
