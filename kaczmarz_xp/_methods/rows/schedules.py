"""Row choices that never look at the residual, drawn on the host for a whole chunk and batch."""

from functools import cached_property

import numpy as np

from ..._arrays import Host
from ..._matrices.base import Matrix
from ..._settings import MIRK, RK, Cyclic, Method, TwoSubspace
from ..draws import permutations, scramble, uniforms


def row_dtype(m: int) -> type:
    return np.int32 if m < 2**31 else np.int64


def pick(tables: Host, places: Host) -> Host:
    """tables[s, places[s]] for each system s; one table may serve them all."""
    return tables[0][places] if len(tables) == 1 else np.take_along_axis(tables, places, axis=1)


class Distribution:
    """The rows that a method may choose from each matrix, and their weights.

    Attributes:
        rows: (matrices, slots). Only the first `counts` of each are usable.
    """

    def __init__(self, method: Method, norms: Host, tiny: float) -> None:
        self._method, self._norms, usable = method, norms, norms >= tiny
        if isinstance(method, RK) and not isinstance(method.sampling, str):
            usable &= np.array(method.sampling) > 0
        order: Host = np.arange(norms.shape[1], dtype=row_dtype(norms.shape[1]))
        self._is_identity = bool(usable.all())
        if isinstance(method, Cyclic) and isinstance(method.order, tuple):
            order = np.array(method.order, order.dtype)
            usable, self._is_identity = usable[:, order], False
        if usable.all():
            self.rows, self.counts = order[None, :], np.array([len(order)])
        else:
            self.rows = order[np.argsort(~usable, axis=1, kind="stable")]
            self.counts = np.maximum(np.count_nonzero(usable, axis=1), 1)

    @cached_property
    def edges(self) -> Host:
        """The cumulative weights from 0, (matrices, slots + 1). They stay level past the counts."""
        sampling = self._method.sampling if isinstance(self._method, RK) else "norm"
        weights = np.arange(self.rows.shape[1]) < self.counts[:, None]
        if sampling == "norm":
            norms = np.take_along_axis(self._norms, self.rows, axis=1).astype(np.float64)
            weights = weights * np.nan_to_num(norms / norms.max(axis=1, keepdims=True)) ** 2
        elif sampling != "uniform":
            weights = weights * np.array(sampling)[self.rows] / max(sampling)
        return np.pad(np.cumsum(weights, axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    def rows_at(self, slots: Host) -> Host:
        return slots if self._is_identity else pick(self.rows, slots)

    def cycle(self, first: Host, count: int, key: np.uint64 | None) -> Host:
        """Steps first, first + 1, … in order, or with a key in a fresh order for each sweep."""
        counts = self.counts[:, None]
        if key is None and len(first) == len(counts) == 1:  # Slices spare a division a step.
            rows, start = self.rows[0, : counts[0, 0]], int(first[0] % counts[0, 0])
            head = rows[start : start + count]
            return np.concatenate([head, np.resize(rows, count - len(head))])[None, :]
        sweeps, slots = np.divmod(first[:, None] + np.arange(count), counts)
        if key is None:
            return pick(self.rows, slots)
        least, length = int(sweeps.min()), self.rows.shape[1]
        orders = permutations(key, least, int(sweeps.max()) + 1 - least, length)
        # Each matrix takes its usable slots in the order in which the permutation has them.
        usable_first = np.argsort(orders >= counts[..., None], axis=2, kind="stable")
        orders = np.take_along_axis(orders[None], usable_first, axis=2).reshape(len(counts), -1)
        return pick(self.rows, pick(orders, (sweeps - least) * length + slots))

    def _slots(self, points: Host) -> Host:
        """Where the points fall among the edges, by a bisection of all at once."""
        if len(self.edges) == 1:
            return np.searchsorted(self.edges[0, 1 : self.counts[0]], points, side="right")
        slots, last = np.zeros(points.shape, np.intp), self.counts[:, None] - 1
        for bit in reversed(range(self.rows.shape[1].bit_length())):
            trial = np.minimum(slots + (1 << bit), last)
            slots = np.where(pick(self.edges, trial) <= points, trial, slots)
        return slots

    def draw(self, keys: Host, first: Host, count: int) -> Host:
        """Slots for steps first, first + 1, … of each system. Kernels may replace this."""
        return self._slots(uniforms(keys, first, count) * self.edges[:, -1:])

    def draw_other(self, keys: Host, first: Host, excluded: Host) -> Host:
        """The same without the excluded slot; that slot itself if there is no other."""
        low, high = pick(self.edges, excluded), pick(self.edges, excluded + 1)
        points = uniforms(keys, first, excluded.shape[1]) * (low + (self.edges[:, -1:] - high))
        drawn = self._slots(np.where(points < low, points, points - low + high))
        # Rounding lands on the excluded row when it outweighs the others by 2⁵³.
        return np.where(drawn == excluded, (excluded + 1) % self.counts[:, None], drawn)


def _without_repeats(candidates: Host, spares: Host, previous: Host) -> Host:
    """Take each candidate, or its spare where it repeats the row taken before.

    Whether a step takes its spare is the opposite of the step before when it repeats that
    step's candidate, the same when it repeats that step's spare, and false otherwise. So it is
    the parity of the reversals since the last such reset, which needs no loop.
    """
    reverses = candidates == np.hstack([previous, candidates[:, :-1]])
    copies = candidates == np.hstack([np.full_like(previous, -1), spares[:, :-1]])
    reversals = np.cumsum(reverses, axis=1, dtype=np.int32)
    at_reset = np.maximum.accumulate(np.where(reverses | copies, 0, reversals), axis=1)
    return np.where((reversals - at_reset) & 1, spares, candidates)


def distribution_of(
    matrix: Matrix, method: Method, kind: type[Distribution] = Distribution
) -> Distribution:
    backend, name = matrix.backend, (kind.__name__, method)
    return matrix.keep(
        name,
        lambda: kind(method, backend.to_host(matrix.row_norms), backend.tiny),
    )


class Schedule:
    """The rows of cyclic, rk, mirk and two-subspace, for every engine.

    Each system draws its own rows. A shuffled order is one for all, so that they can travel
    together; it follows from the first key.
    """

    def __init__(self, method: Method, distribution: Distribution, keys: Host) -> None:
        self._method, self._distribution, self._keys = method, distribution, keys
        self._previous = np.full((len(keys), 1), -1, distribution.rows.dtype)

    def draw(self, taken: Host, limit: Host) -> tuple[Host, Host]:
        """Rows and partners, (systems or 1, steps). A row that is its own partner goes alone."""
        method, distribution, count = self._method, self._distribution, int(limit.max())
        if isinstance(method, Cyclic):
            running = taken[limit > 0]
            in_step = len(distribution.rows) == 1 and (running == running[0]).all()
            key = self._keys[0] if method.order == "shuffle" else None
            rows = partners = distribution.cycle(running[:1] if in_step else taken, count, key)
        else:
            slots = distribution.draw(self._keys, taken, count)
            rows = partners = distribution.rows_at(slots)
            if not isinstance(method, RK):
                spare_keys = scramble(self._keys, np.uint64(2**63))
                rows = distribution.rows_at(distribution.draw_other(spare_keys, taken, slots))
            if isinstance(method, MIRK):
                rows = _without_repeats(partners, rows, self._previous)
                partners = np.hstack(
                    [np.where(self._previous < 0, rows[:, :1], self._previous), rows[:, :-1]]
                )
        self._drawn = rows, partners
        return rows, partners

    def commit(self, steps: Host) -> Host:
        """Note how many of the drawn steps were taken, and give the rows new at the last one."""
        rows, partners = (pick(part, np.maximum(steps - 1, 0)[:, None]) for part in self._drawn)
        self._previous = np.where(steps[:, None] > 0, rows, self._previous)
        return np.hstack([partners, rows]) if isinstance(self._method, TwoSubspace) else rows
