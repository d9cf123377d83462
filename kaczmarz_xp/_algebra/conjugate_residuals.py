"""Truncated generalised conjugate residuals (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal.
20, 1983), around a factor that inverts A only approximately.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host
from .._matrices.base import Matrix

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
