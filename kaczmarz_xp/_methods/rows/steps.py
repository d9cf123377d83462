"""The one- and two-row methods: a row choice followed by a projection.

There are two ways to carry the iterate. `GramStepper` updates the distance to every row, which a
greedy choice needs, and forms x once per chunk. `SweepStepper` updates x itself, which is cheaper
when the rows are scheduled and necessary when x is clipped.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..._algebra.limits import BRIEF_FLOPS, StopCheck, has_time
from ..._arrays import Array, Host, Shared, cached_property
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.identity import Damped
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._settings import GREEDY, Cyclic, RowRule, Rule
from .. import gmirk
from ..gmirk import GreedyChoice
from ..progress import Chunk, Progress
from ..stepper import Advance, Stepper, portable_chunk, reduction
from .held_cosines import HeldCosines
from .own_choice import OwnChoice
from .schedules import Distribution, Schedule, distribution_of, row_dtype

_CHEAP_PASS = 1 << 17
"""Entries below which a pass costs less than holding its result."""


def project(
    backend: Backend, u_i: Array, u_j: Array, cosine: Array, is_paired: Array, rule: Rule
) -> tuple[Array, Array, Array]:
    """GMIRK's steps 4 to 6 for any partner j: the new x is x + β·aⱼ − α·aᵢ, for unit rows.

    Gives α, β and whether the pair was used; if not, β = 0.
    """
    beta, is_paired = gmirk.inertia(backend, u_i, u_j, cosine, is_paired)
    return rule.relaxation * (u_i + beta * cosine), beta, is_paired


def default_limits(matrix: Matrix, rule: Rule) -> tuple[int, int, float]:
    """The `patience`, `most_steps` and `steps_per_pass` of a row method."""
    m, n = matrix.shape
    patience = 64 + (8 * min(m, n) if isinstance(rule.method, GREEDY) else 4 * m)
    return patience, 100_000 + 2000 * max(m, n), max(8.0, min(m, n) / 8)


class RowStepper(Stepper):
    """What both forms share: the row choice, the previous row and the count of steps."""

    engine = "portable"
    distribution = Distribution
    one_sided = False
    """Whether the rows are inequalities Ax ≤ b."""

    def __init__(self, matrix: Matrix, rule: Rule, keys: Host) -> None:
        super().__init__(matrix)
        self.rule, self.keys = rule, keys
        self.name = self.family = rule.method.name
        self.taken = np.zeros(len(keys), np.int64)
        self.previous: Shared = self.backend.from_host(self.taken[:, None] - 1, self.backend.index)
        self.schedule = None
        if not rule.greedy:
            rows = distribution_of(matrix, rule.method, self.distribution)
            self.schedule = Schedule(rule.method, rows, keys)
        self.patience, self.most_steps, self.steps_per_pass = default_limits(matrix, rule)

    def sweep_length(self) -> Host:
        """The rows that are not zero, or those of a given order."""
        method = self.rule.method
        return distribution_of(
            self.matrix, method if isinstance(method, Cyclic) else Cyclic()
        ).counts

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        """The new x, the steps taken and the trace. This is the part that kernels replace."""
        raise NotImplementedError

    def draw_rows(self, limit: Host) -> tuple[Host, Host]:
        """The scheduled rows and partners of a chunk."""
        if self.schedule:
            return self.schedule.draw(self.taken, limit)
        return (np.empty((len(limit), 0), row_dtype(self.matrix.shape[0])),) * 2

    def chosen_rows(self, steps: Host) -> Array | Host:
        return self.schedule.commit(steps) if self.schedule else self.previous

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        chunk = Chunk(limit, reduction(at, self.backend), *self.draw_rows(limit), record)
        x, steps, trace = self.take_steps(at, chunk)
        self.taken += steps
        return Advance(x, steps, self.chosen_rows(steps), trace)

    def unit_distances(self, at: Measurement) -> tuple[Array, Array]:
        """The distances to all rows scaled to a size near 1, and that scale."""
        backend, matrix = self.backend, self.matrix
        distances = at.residual * matrix.inverse_norms
        if (backend.on_host or matrix.has_uneven_rows) and not self.one_sided:
            size = backend.norms(distances)
        else:  # It spares a wait, and leaves out the inequalities that hold.
            size = at.misfit / matrix.frobenius
        scale = backend.column(np.fmax(size, backend.tiny))
        return distances / scale, scale

    def stop_check(self, chunk: Chunk) -> StopCheck:
        return StopCheck(self.backend, int(chunk.limit.max()), int(self.taken.max()))

    def greedy_choice(self, chunk: Chunk, distances: Array, scale: Array) -> GreedyChoice:
        count = int(chunk.limit.max())
        kind = OwnChoice if isinstance(self.rule.method, RowRule) else GreedyChoice
        choice = kind(self.matrix, self.rule, self.keys, self.taken, count, scale)
        if callable(self.rule.sampling) and not self.taken.any():
            choice.check_sampling(self.backend.abs2(distances))
        return choice

    def scheduled_pairs(self, chunk: Chunk) -> Iterator[tuple[Array, Array]]:
        """The row of each step and its partner, which is the row itself for a one-row step."""
        backend, shape = self.backend, (len(chunk.limit), chunk.rows.shape[1])
        rows = backend.xp.broadcast_to(backend.from_host(chunk.rows, backend.index), shape)
        partners = backend.xp.broadcast_to(backend.from_host(chunk.partners, backend.index), shape)
        return ((rows[:, k : k + 1], partners[:, k : k + 1]) for k in range(shape[1]))


def whole_gram_pays(matrix: Matrix, budget: int) -> bool:
    """Whether to form all m² cosines, or only the rows of them that the steps ask for."""
    m, n = matrix.shape
    if m * m * matrix.backend.itemsize > budget:
        return False
    flops = 2 * m * matrix.entries * matrix.stack
    if flops > BRIEF_FLOPS and not ("cosines" in matrix.kept or has_time(matrix.backend, flops)):
        return False
    # A run visits some 6n rows. One at a time, each costs about 16 times its share of the table.
    return m <= 1024 or m * (n + 64) <= 96 * n * n


class GramStepper(RowStepper):
    """Steps on the distances u, through the cosines between rows."""

    traces = True

    def __init__(self, matrix: Matrix, rule: Rule, keys: Host, budget: int) -> None:
        super().__init__(matrix, rule, keys)
        self.budget = budget

    def chunk(self, taken: int) -> int:
        step_work = 20 * self.matrix.shape[0] + (0 if self._has_table else self.matrix.entries)
        return portable_chunk(self.backend, step_work * len(self.keys))

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        matrix, (u, scale) = self.matrix, self.unit_distances(at)
        moves, steps, trace = self.iterate(u, scale, chunk)
        return at.x - scale * matrix.rmatvec(moves * matrix.inverse_norms), steps, trace

    @cached_property
    def _has_table(self) -> bool:
        return whole_gram_pays(self.matrix, self.budget // self.matrix.stack)

    @cached_property
    def held_cosines(self) -> HeldCosines:
        return HeldCosines(self.matrix, self.budget)

    def _cosines(self) -> Callable[[Array, Array], Array]:
        """What gives each system the cosines between one row and all, when it has distances u."""
        matrix, backend, systems = self.matrix, self.backend, len(self.keys)
        if self._has_table:
            table = matrix.keep("cosines", matrix.cosines)
            return lambda rows, u: backend.pick_rows(table, rows)
        is_dear = self.rule.greedy and matrix.stack == 1 and matrix.entries > _CHEAP_PASS
        if not (is_dear and self.held_cosines.serves(systems)):
            return lambda rows, u: matrix.cosine_rows(rows)
        steps = itertools.count(int(self.taken.sum()), systems)
        return lambda rows, u: self.held_cosines.rows(rows, u, next(steps))

    def iterate(self, u: Array, scale: Array, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        """The total move against each unit row, the steps taken and the trace."""
        progress = Progress(self.backend, chunk, self.stop_check(chunk))
        if self.rule.greedy:
            choice = self.greedy_choice(chunk, u, scale)
            y, self.previous = gmirk.iterate(choice, self._cosines(), u, self.previous, progress)
        else:
            y = self._follow_schedule(u, chunk, progress)
        return -y, progress.steps(), progress.trace()

    def _follow_schedule(self, u: Array, chunk: Chunk, progress: Progress) -> Array:
        """Scheduled rows take this form only for the sake of a history. Gives y."""
        backend, xp, shares = self.backend, self.backend.xp, self.matrix.shares
        cosines = self._cosines()
        y = xp.zeros_like(u)
        steps = progress.iterations(backend.inner(shares, backend.abs2(u)))
        for _, (i, j) in zip(steps, self.scheduled_pairs(chunk), strict=False):
            g_i = cosines(i, u)
            g_j = g_i if chunk.rows is chunk.partners else cosines(j, u)
            u_i, u_j = backend.pick(u, i), backend.pick(u, j)
            alpha, beta, _ = project(backend, u_i, u_j, backend.pick(g_j, i), i != j, self.rule)
            u = u - alpha * g_i + beta * g_j
            y = backend.add_at(y, j, progress.if_active(beta))
            y = backend.add_at(y, i, progress.if_active(-alpha))
            progress.note(backend.inner(shares, backend.abs2(u)))
        return y


class SweepStepper(RowStepper):
    """Steps on x, within a box if one is given, for equations or for inequalities Ax ≤ b.

    Clipping moves x off the previous row, so the distance to the partner is always measured and
    never taken to be zero.

    On a `Damped` matrix the iterate is z = Aᴴy followed by the slacks. There z is never clipped,
    and x = clip(z) is what the rows are multiplied by: see `reductions.Augmented`.
    """

    def __init__(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool
    ) -> None:
        super().__init__(matrix, rule, keys)
        self.box, self.one_sided = box, one_sided
        self.is_damped = isinstance(matrix, Damped)
        self.unknowns = matrix.shape[1] - self.is_damped * matrix.shape[0]

    def chunk(self, taken: int) -> int:
        # Only a refresh shows that a sweep has arrived, and a refresh costs about m steps.
        step_work = self.matrix.entries if self.rule.greedy else 10 * self.matrix.shape[1]
        least = 64 if self.rule.greedy else max(64, self.matrix.shape[0] // 16)
        allowed = portable_chunk(self.backend, step_work * len(self.keys))
        return min(allowed, max(least, taken // 4))

    def steps_to_next_check(self, taken: int) -> int:
        """An easy system needs some 40n steps. Later checks waste a quarter at most."""
        m, n = self.matrix.shape
        return max(taken // 4, min(m, 8 * n), 256) if taken else max(40 * min(m, n), 256)

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        backend = self.backend
        scale = backend.column(np.fmax(at.misfit / self.matrix.frobenius, backend.tiny))
        origin = self.clipped(at.x, self.box) if self.is_damped else at.x
        x = origin[:, : self.unknowns]
        box = self.box and Box((self.box.lower - x) / scale, (self.box.upper - x) / scale)
        change, steps = self.iterate(at.residual, scale, box, chunk, (at.x - origin) / scale)
        moved = origin + scale * change
        return moved if self.is_damped else self.clipped(moved, self.box), steps, None

    def clipped(self, vectors: Array, box: Box | None) -> Array:
        """Slacks have no bounds."""
        if box is None:
            return vectors
        x = box.clip(self.backend, vectors[:, : self.unknowns])
        if not self.is_damped:
            return x
        return self.backend.xp.concat([x, vectors[:, self.unknowns :]], axis=1)

    def iterate(
        self, residual: Array, scale: Array, box: Box | None, chunk: Chunk, change: Array
    ) -> tuple[Array, Host]:
        """The iterate less the first x in units of `scale`, from `change` on; and the steps."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        start = residual * matrix.inverse_norms / scale
        choice = self.greedy_choice(chunk, start, scale) if self.rule.greedy else None
        pairs = iter(()) if choice else self.scheduled_pairs(chunk)
        limit = backend.from_host(chunk.limit[:, None], backend.index)
        enough = backend.column(chunk.reduction**2)
        steps = xp.zeros_like(limit)
        active = limit > 0
        stop_check = self.stop_check(chunk)
        for k in range(stop_check.most):
            seen = self.clipped(change, box) if self.is_damped else change
            if choice:
                u = start + matrix.inverse_norms * matrix.matvec(seen)
                scores = backend.abs2(xp.where(u > 0, u, 0.0) if self.one_sided else u)
                r_squared = backend.inner(matrix.shares, scores)
                active = active & (r_squared > enough) if k else active
                i = choice.choose(scores, r_squared, k)
                j = xp.where(self.previous < 0, i, self.previous) if self.rule.inertial else i
                self.previous = xp.where(active, i, self.previous)
            else:
                i, j = next(pairs)
            moved = change + self._step(start, seen, i, j)
            change = xp.where(active, moved if self.is_damped else self.clipped(moved, box), change)
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < limit)
            if stop_check.should_stop(k + 1, active if choice else None):
                break
        return change, backend.to_host(steps)[:, 0]

    def _step(self, start: Array, change: Array, i: Array, j: Array) -> Array:
        """The move onto rows i and j. `start` has their distances from before the `change`."""
        backend, xp = self.backend, self.backend.xp
        pair = xp.concat([i, j], axis=1)
        normals = backend.conj(self.matrix.unit_rows(pair))
        a_i, a_j = normals[:, 0, :], normals[:, 1, :]
        distances = backend.pick(start, pair) + backend.inner(normals, change[:, None, :])[..., 0]
        u_i, u_j = distances[:, :1], distances[:, 1:]
        cosine = backend.inner(a_i, a_j)
        alpha, beta, is_paired = project(backend, u_i, u_j, cosine, i != j, self.rule)
        if self.one_sided:
            # The corner of two half-spaces is their nearest point only if both push outward.
            is_corner = is_paired & (alpha >= 0) & (beta <= 0)
            alone = xp.where(u_i > 0, self.rule.relaxation * u_i, 0.0)
            alpha = xp.where(is_corner, alpha, alone)
            beta = xp.where(is_corner, beta, 0.0)
        return beta * a_j - alpha * a_i
