"""Scheduled rows, drawn on the device from tables that go there once."""

from typing import Any

import numpy as np

from ..._arrays import Array, Host, Shared
from ..._methods.progress import Chunk
from ..._methods.rows.schedules import distribution_of
from ..._methods.rows.steps import RowStepper
from ..._settings import MIRK, RK, Cyclic, TwoSubspace

_IN_TURN = 0
_ORDERS = {Cyclic: _IN_TURN, RK: 1, MIRK: 2, TwoSubspace: 3}
_MOST_LISTED = 1 << 20
"""Rows of a shuffled order that the host lists for a chunk, where systems cannot share a list."""


def _table(name: str, rows: Shared) -> dict[str, Any]:
    """One line for all systems, or one for each."""
    return {name: rows, f"{name}_stride": rows.shape[1] * (rows.shape[0] > 1)}


class DeviceDraws(RowStepper):
    """Kernels leave the partner and the row of each system's last step in `pairs`."""

    engine = "cuda"
    pairs: Shared = None

    @property
    def _is_shuffled(self) -> bool:
        return isinstance(self.rule.method, Cyclic) and self.rule.method.order == "shuffle"

    def most_listed(self) -> int:
        shares_list = not self._is_shuffled or (self.matrix.stack == 1 and not self.traces)
        return _MOST_LISTED * 16 if shares_list else max(1, _MOST_LISTED // len(self.keys))

    def draw_rows(self, limit: Host) -> tuple[Host, Host]:
        if self._is_shuffled:
            return super().draw_rows(limit)
        return (np.empty((1, 0), np.int32),) * 2

    def chosen_rows(self, steps: Host) -> Array:
        return self.pairs if isinstance(self.rule.method, TwoSubspace) else self.pairs[:, 1:]

    def _tables(self) -> dict[str, Any]:
        method, upload = self.rule.method, self.backend.from_host
        rows, counts, edges = np.zeros((1, 1), np.int32), np.ones(1, np.int32), np.zeros((1, 1))
        if not self.rule.greedy:
            own = distribution_of(self.matrix, method)
            rows, counts = own.rows, own.counts
            edges = edges if isinstance(method, Cyclic) else own.edges
        return {
            **_table("rows", upload(rows, np.int32)),
            **_table("counts", upload(counts[:, None], np.int32)),
            **_table("edges", upload(edges)),
            "order": _ORDERS.get(type(method), _IN_TURN),
        }

    def schedule_arguments(self, chunk: Chunk) -> dict[str, Any]:
        """Also renews `pairs`, since steps that were handed out keep the old one."""
        if self.pairs is None:
            self.pairs = self.backend.xp.concat([self.previous, self.previous], axis=1)
        self.pairs = self.pairs.copy()
        arguments = self.matrix.keep(("device tables", self.rule.method), self._tables) | {
            "limits": chunk.limit,
            "keys": self.keys,
            "taken": self.taken,
            "last_pairs": self.pairs,
        }
        if self._is_shuffled:
            arguments |= _table("rows", chunk.rows) | {"taken": 0 * self.taken}
            arguments |= _table("counts", np.array([[chunk.rows.shape[1]]]))
        return arguments
