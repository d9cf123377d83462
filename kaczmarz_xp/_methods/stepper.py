"""The contract between the loop and a method."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from .._algebra.limits import DEVICE_SPEEDUP, DRIFT
from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._factors.contract import Factor
from .._matrices.base import Matrix
from .._problems.base import Measurement

CHUNK_WORK = 2e8
"""Entries that a chunk may touch: a fraction of a second, so Ctrl-C and timeouts are answered.

Chunks are sized by work and never by the clock, which would make seeded runs differ.
"""


def reduction(at: Measurement, backend: Backend) -> Host:
    """The factor by which a chunk should shrink the gap before it stops by itself."""
    margin = 1 - backend.eps**0.25
    if len(at.gap) == 1 and (gap := at.gap.item()) > 0:  # Three array calls would take 5× as long.
        return np.array([min(max(margin * at.goal.item() / gap, DRIFT * backend.eps), margin)])
    return np.fmin(np.fmax(margin * at.goal / at.gap, DRIFT * backend.eps), margin)


class Advance(NamedTuple):
    """The outcome of a chunk of steps."""

    x: Array
    steps: Host
    rows: Array | Host | None = None
    """The rows chosen last, (systems, q); None if the step worked on all of A."""
    trace: Host | None = None
    """‖r‖ after each step relative to ‖r‖ before the chunk, (systems, steps), if asked for."""
    exhausted: Host | None = None
    """Systems that this stepper can take no further; a new one, begun afresh, may."""
    ranks: Host | None = None
    """The rank of each matrix where a factorization found it, and otherwise −1."""
    best: Array | None = None
    """An x within the chunk whose residual was clearly smaller, for the systems that had one."""
    off_row_space: Host | None = None
    """Systems whose x may lie too far from the row space of A to count as a solution yet."""


class Stepper:
    """Advances a batch of systems by a chunk of steps. It never decides that one is solved."""

    name: str
    family = "block"
    """The method that the result names."""
    minimises = False
    """Whether it tends to a least-squares minimiser where Ax = b has no solution."""
    factor: Factor | None = None
    """The one that it steps by, which a check may use."""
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
    may_run_away = False
    """Whether noise in b can carry x far off, so that a run must not end on just any iterate."""
    phase = 0
    """Steps for which it should keep to one right-hand side, since `forget` costs it much."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.backend = matrix.backend

    def chunk(self, taken: int) -> int:
        """The length of the next chunk, after `taken` steps."""
        return 1

    def sweep_length(self) -> Host:
        """The steps that make one sweep, per matrix."""
        return np.ones(1, np.int64)

    def safe_x(self) -> Array | None:
        """An x near its last from which a later run may go on, if the last itself is none."""
        return None

    def forget(self) -> None:
        """The right-hand side is about to change, so x will no longer lie on any earlier row."""

    @abstractmethod
    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        """Take up to `limit` steps per system, and at least one unless the system is exhausted."""


def portable_chunk(backend: Backend, step_work: float) -> int:
    work = CHUNK_WORK if backend.on_host else DEVICE_SPEEDUP * CHUNK_WORK
    return max(1, min(512, int(work / step_work)))
