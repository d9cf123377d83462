"""Proximal gradient steps on the few columns that a sparse x uses or is about to.

Each chunk chooses them from the gradient over all of A, and the duality gap is that of the whole
problem, so a poor choice costs time only.
"""

import copy

import numpy as np

from ..._arrays import Host, Shared
from ..._methods.composite import Composite
from ..._problems.box import Box
from ..._problems.penalised import Penalised
from .denoising import KernelProximalGradient
from .matrices import KernelMatrix

_MOST_COLUMNS, _MOST_ENTRIES = 1 / 8, 1 / 6
"""Shares of A."""
_FEWEST_ENTRIES = 1 << 16
"""Below this a pass costs less than the rest of a step."""
_ROOM = 1.1
"""A set that cannot hold all it should must be this many times the columns in use."""
_FORESIGHT = 1.25
"""A column joins if this multiple of its gradient would move it off zero."""
_LONGER_CHUNKS = 3
"""Steps on the set are cheap beside the pass over A that ends a chunk."""


class WorkingSetProximalGradient(KernelProximalGradient):
    """The copy of those columns stays within `budget` bytes."""

    def __init__(self, problem: Penalised, lenient: bool, budget: int) -> None:
        super().__init__(problem, lenient)
        is_large = self.matrix.stack == 1 and self.matrix.entries >= _FEWEST_ENTRIES
        self._applies = is_large and not (self.fields or problem.early_stop)
        bytes_each = self.backend.itemsize + 8 * self.matrix.is_sparse
        self._most_entries = min(_MOST_ENTRIES * self.matrix.entries, budget / bytes_each)
        self._columns: Host = np.zeros(0, np.intp)
        self._part: Composite | None = None
        self._whole_chunk = 1

    def chunk(self, taken: int) -> int:
        self._whole_chunk = super().chunk(taken)
        return self._whole_chunk * (_LONGER_CHUNKS if self._applies else 1)

    def _pulls(self, gradient: Shared) -> Shared:
        """How far the gradient would move each entry off zero, in units of the residual."""
        steps: Shared = 1 / self.metric
        moves: Shared = self.composite.separable_prox(-steps * gradient, steps)
        return (abs(moves) / np.sqrt(steps)).max(axis=0)

    def _choose_columns(self, matrix: KernelMatrix, y: Shared, gradient: Shared) -> None:
        """The set in hand stays while it has every column that must move, and few to spare."""
        used = ((y != 0) | (self.move != 0)).any(axis=0)
        scores = np.where(used, np.inf, self._pulls(_FORESIGHT * gradient))
        left_out = used | (self._pulls(gradient) > 0)
        left_out[self._columns] = False
        wanted, most = np.flatnonzero(scores), int(_MOST_COLUMNS * len(scores))
        if self._part and not left_out.any() and 3 * len(wanted) > len(self._columns):
            return
        if len(wanted) > most > _ROOM * np.count_nonzero(used):
            wanted = matrix.largest(scores[None], most)[0]
        self._columns, self._part = wanted, None  # Frees the old copy first.
        if 0 < len(wanted) <= most and matrix.entries_in_columns(wanted) <= self._most_entries:
            self._part = self._restricted(matrix)

    def _restricted(self, matrix: KernelMatrix) -> Composite:
        part = copy.copy(self.composite)
        part.matrix = matrix.column_subset(self._columns)
        part.matrix.inverse_frobenius = matrix.inverse_frobenius  # B keeps its scale.
        part.box = part.box and Box(*map(self._gather, part.box))
        return part

    def _gather(self, vectors: Shared) -> Shared:
        whole = np.broadcast_to(vectors, (len(vectors), self.matrix.shape[1]))
        return whole.take(self._columns, axis=1)

    def _scatter(self, vectors: Shared) -> Shared:
        whole = self.backend.zeros(len(vectors), self.matrix.shape[1])
        whole[:, self._columns] = vectors
        return whole

    def take_steps(self, y: Shared, gradient: Shared, limit: Host) -> tuple[Shared, int, Shared]:
        was_restricted = self._part is not None
        if self._applies and isinstance(self.matrix, KernelMatrix):
            self._choose_columns(self.matrix, y, gradient)
        if self._part is None:
            if was_restricted:
                self.bent = self.composite.bend(self.move)
            return super().take_steps(y, gradient, np.minimum(limit, self._whole_chunk))
        metric, y, gradient, self.move = map(self._gather, (self.metric, y, gradient, self.move))
        self.bent = self._part.bend(self.move)
        y, done, progress = self.descend(self._part, metric, y, gradient, limit)
        self.move = self._scatter(self.move)
        return self._scatter(y), done, progress
