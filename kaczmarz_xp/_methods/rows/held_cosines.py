"""Rows of the table of cosines, where there is no room for all of it.

Each costs a pass over A, but many together cost few more. And the rows that are farthest from x now
are likely to be drawn soon. So a row that is missing brings those along, for as long as that pays.
"""

import array_api_compat
import numpy as np

from ..._arrays import Array, Host
from ..._matrices.base import Matrix

_FEWEST_HELD = 4
_HELD_PER_UNKNOWN = 16
_AT_ONCE_ON_HOST, _AT_ONCE_ON_DEVICE = 32, 64
_HOST_PASSES, _DEVICE_PASSES = 4.5, 1.5
"""The cost of a product with that many rows."""
_CACHED_BYTES = 64 << 20
"""A pass over a smaller A is about twice as quick, and a product is not. Only a long run tries."""
_WINDOW = 8
"""Products over which their gain is judged."""
_FIRST_PAUSE = 256
_LONG_RUN = 1024


class HeldCosines:
    """For one matrix. The oldest rows make way for new ones.

    Attributes:
        table: (1, capacity, m).
        slots: Where each row of cosines lies in the table, or −1.
    """

    def __init__(self, matrix: Matrix, budget: int) -> None:
        self._matrix, backend, (m, n) = matrix, matrix.backend, matrix.shape
        # The rest of the budget is for a product and its operands.
        room = budget * 3 // 4 // (m * backend.itemsize)
        self.capacity = max(_FEWEST_HELD, min(m, room, 256 + _HELD_PER_UNKNOWN * n))
        self.table = backend.xp.empty(
            (1, self.capacity, m), dtype=backend.dtype, device=backend.device
        )
        self.slots = np.full(m, -1, np.int32)
        self._rows, self._next_slot = np.full(self.capacity, -1), 0
        is_bound_by_reading = not backend.on_host or matrix.is_streamed
        self._passes = _DEVICE_PASSES if is_bound_by_reading else _HOST_PASSES
        at_once = _AT_ONCE_ON_DEVICE if is_bound_by_reading else _AT_ONCE_ON_HOST
        self._most_rows = max(
            2, min(self.capacity // 4, budget // (12 * (m + n) * backend.itemsize))
        )
        self._at_once = min(at_once, self._most_rows)
        self._products, self._steps_before = 0, 0
        self._pause, self._next_pause = 0, _FIRST_PAUSE
        if not is_bound_by_reading and matrix.stored_bytes < _CACHED_BYTES:
            self._passes, self._pause, self._next_pause = 2 * _HOST_PASSES, _LONG_RUN, _LONG_RUN

    def serves(self, systems: int) -> bool:
        """Whether it can hold a row for so many systems at once. JAX arrays cannot be filled."""
        return systems <= self._most_rows and array_api_compat.is_writeable_array(self.table)

    def _rows_at_once(self, steps: int) -> int:
        """By the count of steps, and not by the clock, so that seeded runs repeat."""
        if self._pause:
            self._pause -= 1
            self._steps_before = steps
            return 1
        self._products += 1
        if self._products % _WINDOW == 0:
            if steps - self._steps_before < _WINDOW * self._passes:
                self._pause, self._next_pause = self._next_pause, 4 * self._next_pause
            self._steps_before = steps
        return self._at_once

    def _vacate(self, count: int) -> int:
        """Gives the first of so many slots in a row."""
        first = self._next_slot if self._next_slot + count <= self.capacity else 0
        leaving = self._rows[first : first + count]
        self.slots[leaving[leaving >= 0]] = -1
        leaving[:] = -1
        return first

    def _farthest(self, u: Array, count: int) -> Host:
        matrix, backend = self._matrix, self._matrix.backend
        scores = matrix.scores(u, np.ones(u.shape[0]))
        scores = backend.xp.where(backend.from_host(self.slots[None, :] >= 0), -1.0, scores)
        return backend.to_host(matrix.largest(scores, count))[0]

    def load(self, wanted: Host, u: Array, steps: int) -> None:
        """Hold these rows, or as many of the first as one product has room for.

        Args:
            u: The distances, by which further rows are chosen.
            steps: Those of all systems so far.
        """
        backend = self._matrix.backend
        rows = list(dict.fromkeys(wanted.tolist()))[: self._most_rows]
        count = min(max(len(rows), self._rows_at_once(steps)), len(self.slots))
        first = self._vacate(count)
        if count > len(rows):
            rows = list(dict.fromkeys(rows + self._farthest(u, count).tolist()))
        missing = np.array([row for row in rows if self.slots[row] < 0][:count])
        self._next_slot = last = first + len(missing)
        indices = backend.from_host(missing[:, None], backend.index)
        self.table[0, first:last, :] = self._matrix.cosine_rows(indices)
        self.slots[missing], self._rows[first:last] = np.arange(first, last), missing

    def rows(self, indices: Array, u: Array, steps: int) -> Array:
        """`Matrix.cosine_rows`. It waits for the device, which costs far less than a pass."""
        backend = self._matrix.backend
        wanted = backend.to_host(indices)[:, 0]
        if (self.slots[wanted] < 0).any():
            self.load(wanted, u, steps)
        return backend.pick_rows(
            self.table, backend.from_host(self.slots[wanted, None], backend.index)
        )
