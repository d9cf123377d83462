"""The probe for rank: a method recovers a random vector from its image only if A has no null space.

A null vector would leave an error of about 1, and one that is left far smaller is rare luck.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from .._arrays import Array, Host, every, some
from .._arrays.backend import Backend
from .._matrices.base import Matrix
from .._runtime.deadline import NoTimeError, expired
from .conjugate_gradients import ConjugateGradients
from .normal_equations import Hessian

_RECOVERED = 1e-4
"""A null vector is missed with a chance of about this."""


def vanishes(errors: Iterable[Host], goal: Host | float, slowest: float) -> Host:
    """Where the errors reach the goal, each below `slowest` times the last."""
    before, going, gone = np.full(1, np.inf), np.ones(1, bool), np.zeros(1, bool)
    for error in errors:
        gone = gone | (going & (error <= goal))
        before, going = error, going & ~gone & (error < slowest * before)
        if not some(going) or expired():
            break
    return gone


def is_recovered(
    backend: Backend, z: Array, rests_of: Callable[[Array], Iterator[Array]], slowest: float = 0.95
) -> Host:
    """Where a method leaves next to nothing of z, whose entries are about 1.

    Rounding may stop it short of that, above all in single precision. Then it starts once more,
    on what it has left.
    """
    rest = z

    def errors(start: Array) -> Iterator[Host]:
        nonlocal rest
        for latest in rests_of(start):
            rest = latest
            yield backend.norms(rest)

    vanishes(errors(z), max(_RECOVERED, 30 * backend.eps**0.5), slowest)
    left = backend.norms(rest)
    is_gone, is_nearly_gone = left <= _RECOVERED, left <= backend.eps**0.25 * z.shape[1] ** 0.5
    if not some(is_nearly_gone & ~is_gone):
        return is_gone
    return is_gone | vanishes(errors(rest), _RECOVERED, slowest)


def rests_in_recovering(hessian: Hessian, asked: Host, most: float, z: Array) -> Iterator[Array]:
    """What conjugate gradients on Hz leave of z, after ever longer runs of steps."""
    descent, taken = ConjugateGradients(hessian.matrix.backend, hessian(z), hessian), 0.0
    while taken < most:
        length = int(min(max(16, taken), 512))
        steps = descent.run(asked * length, np.zeros(len(asked))).max()
        yield z + descent.change
        taken = taken + length if steps == length else math.inf


def has_full_column_rank(matrix: Matrix, rows: Array, columns: Array | None) -> bool:
    """Probed with these scales, once. Zero columns do not count."""
    backend, xp, (m, n) = matrix.backend, matrix.backend.xp, matrix.shape
    assert columns is not None

    def probe() -> bool:
        z, asked = xp.where(columns > 0, backend.random(1, n), 0.0), np.ones(matrix.stack, bool)
        hessian = Hessian(matrix, columns, weights=rows)
        rests_of = partial(rests_in_recovering, hessian, asked, math.inf)
        is_full = every(is_recovered(backend, z, rests_of))
        if expired():
            raise NoTimeError
        return is_full

    is_tall = backend.to_host(xp.count_nonzero(columns, axis=1)).max() <= m
    return is_tall and matrix.keep(("full rank", rows.shape), probe)
