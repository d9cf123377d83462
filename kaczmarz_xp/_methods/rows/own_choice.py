"""A row choice of the user's, in the place of steps 1 to 3."""

import operator
from typing import SupportsIndex

import numpy as np

from ..._arrays import Array
from ..._settings import RowRule, as_number
from ..gmirk import GreedyChoice


class OwnChoice(GreedyChoice):
    """Each index is checked on the host, so every step waits for a device."""

    def draw(self, index_set: Array, scores: Array, k: int) -> Array:
        backend = self.backend
        distances = backend.xp.sqrt(scores) * self.scale
        rows = [[self._ask(distances[system, :])] for system in range(distances.shape[0])]
        return backend.from_host(np.array(rows), backend.index)

    def _ask(self, distances: Array) -> int:
        assert isinstance(self.rule.method, RowRule)
        m = distances.shape[0]
        answer = self.rule.method.choose(self.backend.to_caller(distances))
        expected = f"choose must return the index of a row, from 0 to {m - 1}, got"
        try:
            row = operator.index(answer if isinstance(answer, SupportsIndex) else as_number(answer))
        except TypeError:
            raise TypeError(f"{expected} {answer!r:.80}") from None
        if not 0 <= row < m:
            raise ValueError(f"{expected} {row}")
        return row
