"""The contract between the driver and a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, Host
from .._matrices.base import Matrix

CHUNK_WORK = 2e8
"""Entries that a chunk may touch: a fraction of a second, so Ctrl-C and timeouts are answered.

Chunks are sized by work and never by the clock, which would make seeded runs differ.
"""

DRIFT = 128
"""An updated residual is trusted until it has fallen to this many roundings of its first size."""


@dataclass
class Measurement:
    """What is known of x, computed afresh from it."""

    x: Array
    residual: Any
    norm: Host
    """The residual norm that the user is told."""
    gap: Host
    """The quantity that must fall to `goal`."""
    goal: Host
    solved: Host
    misfit: Host
    """The part of `norm` that x can change."""
    objective: Host = None
    """For least squares, the root of what is minimised."""
    product: Array = None
    """Aᴴr/‖A‖_F, if it came with the residual."""
    acceptable: Host = None
    """Systems that count as converged if the run gets no further."""
    floor: Host = None
    """A gap that rounding alone can leave, where the problem's own bound does not apply."""
    gradient: Array = None
    """For least squares, the gradient in equilibrated unknowns."""
    improved: Array = None
    """The minimiser, as well as a factor knows it."""
    ranks: Host = None
    weights: Array = None
    """Row weights, where they depend on x."""
    distrusted: Array = None

    def reduction(self, backend: Backend) -> Host:
        """The factor by which a chunk should shrink the gap before it stops by itself."""
        margin = 1 - backend.eps**0.25
        return np.fmin(np.fmax(margin * self.goal / self.gap, DRIFT * backend.eps), margin)


class Advance(NamedTuple):
    """The outcome of a chunk of steps."""

    x: Array
    steps: Host
    rows: Array = None
    """The rows chosen last, (systems, q); None if the step worked on all of A."""
    trace: Host = None
    """‖r‖ after each step relative to ‖r‖ before the chunk, (systems, steps), if asked for."""
    exhausted: Host = None
    """Systems that this stepper can take no further; a new one, begun afresh, may."""
    ranks: Host = None
    """The rank of each matrix where a factorization found it, and otherwise −1."""


class Box(NamedTuple):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array

    def clip(self, backend: Backend, x: Array) -> Array:
        return backend.xp.minimum(backend.xp.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def reach(self, backend: Backend, x: Array, change: Array) -> Host:
        """The multiple of `change` at which x first meets a bound."""
        xp = backend.xp
        room = xp.where(change > 0, self.upper - x, self.lower - x)
        return backend.to_host(xp.min(xp.where(change != 0, room / change, xp.inf), axis=1))

    def free(self, x: Array, gradient: Array) -> Array:
        """Entries that no bound holds against the gradient."""
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))

    def pulls(self, x: Array, gradient: Array, noise: float) -> Array:
        """Entries that a gradient above `noise` would move, with room to do so."""
        return ((x < self.upper) & (gradient < -noise)) | ((x > self.lower) & (gradient > noise))


class Target(NamedTuple):
    """What a least-squares check needs to know of the problem."""

    b: Any
    box: Box | None
    scale: Host
    balance: Host
    rtol: float
    expired: Callable[[], bool]


class Stepper(ABC):
    """Advances a batch of systems by a chunk of steps. It never decides that one is solved."""

    engine: str | None = None
    """Set where it differs from the engine that multiplies by A."""
    traces = False
    """Whether `advance` can report the residual after each step of a chunk."""
    patience = 1
    """Steps over which progress is first judged."""
    most_steps = 2000
    """The limit on steps when the user gives none."""
    steps_per_pass = 1.0
    """Steps that cost about as much as a pass over A."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.backend = matrix.backend

    def chunk(self, taken: int) -> int:
        """The length of the next chunk, after `taken` steps."""
        return 1

    @abstractmethod
    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        """Take up to `limit` steps per system, and at least one unless the system is exhausted."""


def portable_chunk(backend: Backend, taken: int, least: int, step_work: float) -> int:
    """A chunk that cannot end early on a device, so it grows with the run to waste little."""
    wanted = 512 if backend.on_host else min(512, max(least, taken // 4))
    allowed = int(CHUNK_WORK / step_work) if backend.on_host else 512
    return max(1, min(wanted, allowed))


def default_rtol(eps: float) -> float:
    return 1e-8 if eps < 1e-10 else 1e-4
