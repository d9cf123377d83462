"""Refinement with inertia, around a factor that inverts A only approximately."""

from collections import deque
from collections.abc import Callable

import numpy as np

from .._algebra.normal_equations import NormalEquations
from .._arrays import Array, Host
from .._factors.dense import Estimate, Factor
from .._matrices.base import Matrix
from .._problems.base import Measurement, Problem
from .stepper import Advance, Stepper

MEMORY = 8
"""Earlier moves that are kept. For a shifted Gram matrix in exact arithmetic one would do."""


class ConjugateResiduals:
    """Each step minimises the residual over a correction and the last few moves.

    Args:
        correct: Gives about A⁺r.
        unit_rows: Whether the residual is that of the rows at unit length.
    """

    def __init__(self, matrix: Matrix, correct: Callable[[Array], Array], unit_rows: bool) -> None:
        self._matrix, self._correct, self._weights = matrix, correct, matrix.weights(unit_rows)
        self._moves: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)

    def step(self, residual: Array, active: Host) -> tuple[Array, Host]:
        """What to take from x, and the systems for which that is more than rounding."""
        backend, weights = self._matrix.backend, self._weights
        move = backend.cast(self._correct(residual))
        image = weights * self._matrix.matvec(move)
        before = backend.norms(image)
        for earlier_move, earlier_image in self._moves:
            inertia = backend.inner(earlier_image, image)
            move, image = move - inertia * earlier_move, image - inertia * earlier_image
        size = backend.norms(image)
        sound = active & (size > backend.eps**0.3 * before) & np.isfinite(size)
        move, image = (
            backend.where(sound, part / backend.column(size), backend.xp.zeros_like(part))
            for part in (move, image)
        )
        self._moves.append((move, image))
        return backend.inner(image, weights * residual) * move, sound


class Corrected(Stepper):
    """`rank` is that of A if the factor shows it, and otherwise −1."""

    patience = 24

    def __init__(
        self, matrix: Matrix, correct: Callable[[Array], Array], unit_rows: bool, rank: int
    ) -> None:
        super().__init__(matrix)
        self._iteration = ConjugateResiduals(matrix, correct, unit_rows)
        self.correct, self._ranks = correct, np.array([rank])

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        move, sound = self._iteration.step(at.residual, limit > 0)
        steps = (limit > 0).astype(np.int64)
        return Advance(at.x - move, steps, exhausted=~sound, ranks=self._ranks)


class ProvenCorrector(Factor):
    """A corrector that is known to miss nothing, so that its correction is the error of x."""

    def __init__(self, matrix: Matrix, correct: Callable[[Array], Array], rank: int) -> None:
        super().__init__(NormalEquations(matrix, 0.0))
        self._correct, self.ranks, self.contraction = correct, np.array([rank]), np.array([0.25])
        probe = self.backend.cast(correct(self.backend.random(1, matrix.shape[0])))
        self.sensitivity = self.backend.eps * self.normal.size(probe)

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        change = self.backend.cast(self._correct(at.residual))
        return Estimate(at.x - change, self.normal.effect(change, False)[0], self.sensitivity)
