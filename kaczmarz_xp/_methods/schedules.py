"""Row choices that never look at the residual, drawn on the host for a whole chunk."""

from functools import cached_property

import numpy as np

from .._arrays import Host
from .._matrices.base import Matrix
from .._settings import MIRK, RK, Cyclic, Method, TwoSubspace
from .draws import scramble, uniforms


def row_dtype(m: int) -> type:
    return np.int32 if m < 2**31 else np.int64


class _Distribution:
    """The rows that a method may choose from one matrix, and their weights."""

    def __init__(self, method: Method, norms: Host, tiny: float) -> None:
        self._method, self._norms = method, norms
        usable, dtype = norms >= tiny, row_dtype(norms.size)
        if isinstance(method, RK) and not isinstance(method.sampling, str):
            usable &= np.array(method.sampling) > 0
        if isinstance(method, Cyclic) and method.order is not None:
            order = np.array(method.order)
            self.rows = order[usable[order]]
        else:
            self.rows = (
                np.arange(norms.size, dtype=dtype) if usable.all() else np.flatnonzero(usable)
            )
        self.rows = self.rows.astype(dtype, copy=False) if self.rows.size else np.zeros(1, dtype)

    @cached_property
    def _edges(self) -> Host:
        sampling = getattr(self._method, "sampling", "norm")
        if sampling == "norm":
            weights = self._norms[self.rows].astype(np.float64)
            weights = (weights / weights.max()) ** 2
        elif sampling == "uniform":
            weights = np.ones(self.rows.size)
        else:
            weights = np.array(sampling)[self.rows] / max(sampling)
        return np.concatenate([[0.0], np.cumsum(weights)])

    def cycle(self, first: int, count: int) -> Host:
        start = first % self.rows.size
        head = self.rows[start : start + count]
        laps, rest = divmod(count - head.size, self.rows.size)
        middle = [self.rows] * laps if laps < 16 else [np.tile(self.rows, laps)]
        return np.concatenate([head, *middle, self.rows[:rest]])

    def _slot(self, points: Host) -> Host:
        return np.searchsorted(self._edges[1:-1], points, side="right")

    def draw(self, numbers: Host) -> Host:
        return self.rows[self._slot(numbers * self._edges[-1])]

    def draw_other(self, numbers: Host, excluded: Host) -> Host:
        """Draws without the excluded row; that row itself if there is no other."""
        slots = np.searchsorted(self.rows, excluded)
        low, high = self._edges[slots], self._edges[slots + 1]
        points = numbers * (low + (self._edges[-1] - high))
        drawn = self._slot(np.where(points < low, points, points - low + high))
        # Rounding lands on the excluded row when it outweighs the others by 2⁵³.
        return self.rows[np.where(drawn == slots, (slots + 1) % self.rows.size, drawn)]


def _without_repeats(candidates: Host, spares: Host, previous: int) -> Host:
    """Take each candidate, or its spare where it repeats the row taken before.

    Whether a step takes its spare is the opposite of the step before when it repeats that
    step's candidate, the same when it repeats that step's spare, and false otherwise. So it is
    the parity of the reversals since the last such reset, which needs no loop.
    """
    reverses = candidates == np.concatenate([[previous], candidates[:-1]])
    copies = candidates == np.concatenate([[-1], spares[:-1]])
    reversals = np.cumsum(reverses)
    at_reset = np.maximum.accumulate(np.where(reverses | copies, 0, reversals))
    return np.where((reversals - at_reset) % 2 == 1, spares, candidates)


class Schedule:
    """The rows of cyclic, rk, mirk and two-subspace, for every engine."""

    def __init__(self, matrix: Matrix, method: Method, keys: Host) -> None:
        self._method, self._keys = method, keys
        self._spare_keys = scramble(keys, np.uint64(2**63))
        self._previous = np.full(len(keys), -1)
        backend = matrix.backend
        self._distributions = matrix.keep(
            ("distributions", method),
            lambda: [
                _Distribution(method, row, backend.tiny)
                for row in backend.to_host(matrix.row_norms)
            ],
        )

    def draw(self, taken: Host, limit: Host) -> tuple[Host, Host]:
        """Rows and partners, (systems, steps). A row that is its own partner is taken alone."""
        count = int(limit.max())
        idle = (np.zeros(count, self._distributions[0].rows.dtype),) * 2
        drawn = [
            self._draw_one(system, taken[system : system + 1], count) if allowed else idle
            for system, allowed in enumerate(limit)
        ]
        rows, partners = (
            np.stack(part) if len(part) > 1 else part[0][None, :]
            for part in zip(*drawn, strict=True)
        )
        self._drawn = rows, partners
        return rows, partners

    def _draw_one(self, system: int, first: Host, count: int) -> tuple[Host, Host]:
        distribution = self._distributions[system % len(self._distributions)]
        if isinstance(self._method, Cyclic):
            rows = distribution.cycle(int(first[0]), count)
            return rows, rows
        one = slice(system, system + 1)
        rows = distribution.draw(uniforms(self._keys[one], first, count)[0])
        if isinstance(self._method, RK):
            return rows, rows
        others = distribution.draw_other(uniforms(self._spare_keys[one], first, count)[0], rows)
        if not isinstance(self._method, MIRK):
            return others, rows
        previous = self._previous[system]
        rows = _without_repeats(rows, others, previous)
        return rows, np.insert(rows[:-1], 0, rows[0] if previous < 0 else previous)

    def commit(self, steps: Host) -> Host:
        """Note how many of the drawn steps were taken, and give the rows new at the last one."""
        last = np.arange(len(steps)), np.maximum(steps - 1, 0)
        rows, partners = (part[last] for part in self._drawn)
        self._previous = np.where(steps > 0, rows, self._previous)
        if isinstance(self._method, TwoSubspace):
            return np.stack([partners, rows], axis=1)
        return rows[:, None]
