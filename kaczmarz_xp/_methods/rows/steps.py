"""The one- and two-row methods: a row choice followed by a projection.

There are two ways to carry the iterate. `GramStepper` updates the distance to every row, which a
greedy choice needs, and forms x once per chunk. `SweepStepper` updates x itself, which is cheaper
when the rows are scheduled and necessary when x is clipped.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.limits import StopCheck, has_time
from ..._arrays import Array, Host, Shared, cached_property
from ..._backend import Backend
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._settings import Cyclic, Rule
from ..stepper import Advance, Stepper, portable_chunk, reduction
from .greedy import GreedyChoice
from .schedules import Distribution, Schedule, distribution_of, row_dtype

PARALLEL = 32
"""Two rows count as parallel when 1 − |cosine|² is below this many roundings."""


def project(
    backend: Backend, r_i: Array, r_j: Array, cosine: Array, paired: Array, rule: Rule
) -> tuple[Array, Array, Array]:
    """Steps 4 to 6 of Algorithm 1 for unit rows: the new x is x + β·aⱼ − α·aᵢ.

    Row i is the new one and row j its partner; `cosine` is ⟨aᵢ, aⱼ⟩. In the paper j is the
    previous row, so that rⱼ = 0. Gives α, β and whether the pair was used; if not, β = 0.
    """
    xp, sine_squared = backend.xp, 1 - backend.abs2(cosine)
    paired = paired & (sine_squared > PARALLEL * backend.eps)
    # Step 4: the inertia.
    beta = (backend.conj(cosine) * r_i - r_j) / xp.where(paired, sine_squared, 1.0)
    beta = xp.where(paired, beta, 0.0)
    # Step 5: w = x + β·aⱼ, which has the residual rᵢ + β·⟨aᵢ, aⱼ⟩. Step 6: project w onto row i.
    alpha = xp.where(paired, r_i + beta * cosine, rule.relaxation * r_i)
    return alpha, beta, paired


class Chunk(NamedTuple):
    """The limits and rows of a chunk, on the host."""

    limit: Host
    reduction: Host
    rows: Host
    """Scheduled rows, (systems or 1, steps); with no columns when the choice is greedy."""
    partners: Host
    record: bool


def default_limits(matrix: Matrix, rule: Rule) -> tuple[int, int, float]:
    """The `patience`, `most_steps` and `steps_per_pass` of a row method."""
    m, n = matrix.shape
    patience = 64 + (8 * min(m, n) if rule.greedy else 4 * m)
    return patience, 100_000 + 2000 * max(m, n), max(8.0, min(m, n) / 8)


class RowStepper(Stepper):
    """What both forms share: the row choice, the previous row and the count of steps."""

    engine = "portable"
    distribution = Distribution

    def __init__(self, matrix: Matrix, rule: Rule, keys: Host) -> None:
        super().__init__(matrix)
        self.rule, self.keys = rule, keys
        self.name = self.family = rule.method.name
        self.taken = np.zeros(len(keys), np.int64)
        self.previous: Shared = self.backend.from_host(
            np.full((len(keys), 1), -1), self.backend.index
        )
        self.choice = GreedyChoice(matrix, rule, keys) if rule.greedy else None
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
        """The distances to all rows scaled to unit norm, and that norm."""
        backend, distances = self.backend, at.residual * self.matrix.inverse_norms
        scale = backend.column(np.maximum(backend.norms(distances), backend.tiny))
        return distances / scale, scale

    def trace_of(self, totals: list[Array], first: Array) -> Host:
        """From ‖r‖² after each step, and before the first."""
        backend = self.backend
        return np.sqrt(backend.to_host(backend.divide(backend.xp.concat(totals, axis=1), first)))

    def stop_check(self, chunk: Chunk) -> StopCheck:
        return StopCheck(self.backend, int(chunk.limit.max()), int(self.taken.max()))

    def begin_choices(self, chunk: Chunk, distances: Array, scale: Array) -> None:
        backend = self.backend
        if self.choice is None:
            shape = len(chunk.limit), chunk.rows.shape[1]
            self._rows, self._partners = (
                backend.xp.broadcast_to(backend.from_host(part, backend.index), shape)
                for part in (chunk.rows, chunk.partners)
            )
            return
        self.choice.begin_chunk(self.taken, int(chunk.limit.max()), scale)
        if callable(self.rule.sampling) and not self.taken.any():
            self.choice.check_sampling(backend.abs2(distances))

    def next_rows(self, scores: Array, step: int, active: Array) -> tuple[Array, Array]:
        """The row and its partner, which is the row itself for a one-row step."""
        xp = self.backend.xp
        if self.choice is None:
            return self._rows[:, step : step + 1], self._partners[:, step : step + 1]
        row = self.choice.choose(scores, step)
        partner = xp.where(self.previous < 0, row, self.previous) if self.rule.inertial else row
        self.previous = xp.where(active, row, self.previous)
        return row, partner


def whole_gram_pays(matrix: Matrix, budget: int) -> bool:
    """Whether to form all m² cosines, or only the rows of them that the steps ask for."""
    m, n = matrix.shape
    flops = 2 * m * matrix.entries * matrix.stack
    is_in_time = "cosines" in matrix.kept or has_time(matrix.backend, flops)
    if m * m * matrix.backend.itemsize > budget or not is_in_time:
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

    def _cosine_rows(self, rows: Array) -> Array:
        backend, matrix, m = self.backend, self.matrix, self.matrix.shape[0]
        if not self._has_table:
            return matrix.cosine_rows(rows)
        table = backend.xp.reshape(matrix.keep("cosines", matrix.cosines), (-1, m))
        return backend.xp.take(table, rows[:, 0] + m * backend.arange(matrix.stack), axis=0)

    def iterate(self, u: Array, scale: Array, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        """The total move along each unit row, the steps taken and the trace."""
        backend, xp = self.backend, self.backend.xp
        self.begin_choices(chunk, u, scale)
        positions = backend.arange(u.shape[1])
        shares = self.matrix.shares
        limit = backend.from_host(chunk.limit[:, None], backend.index)
        moves, steps, totals = xp.zeros_like(u), xp.zeros_like(limit), []
        scores = backend.abs2(u)
        first_total = backend.inner(shares, scores)
        enough = first_total * backend.column(chunk.reduction**2)
        active = limit > 0
        partner_cosines, stop_check = None, self.stop_check(chunk)
        for step in range(stop_check.most):
            row, partner = self.next_rows(scores, step, active)
            if partner is row or partner_cosines is None or not self.rule.inertial:
                partner_cosines = None if partner is row else self._cosine_rows(partner)
            row_cosines = self._cosine_rows(row)
            if partner_cosines is None:
                partner_cosines = row_cosines
            alpha, beta, _ = project(
                backend,
                xp.where(active, backend.pick(u, row), 0.0),
                backend.pick(u, partner),
                backend.pick(partner_cosines, row),
                active & (partner != row),
                self.rule,
            )
            u = u - alpha * row_cosines + beta * partner_cosines
            moves = moves + xp.where(positions == row, alpha, 0.0)
            moves = moves - xp.where(positions == partner, beta, 0.0)
            partner_cosines = row_cosines

            scores = backend.abs2(u)
            totals.append(backend.inner(shares, scores))
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < limit) & (totals[-1] > enough)
            if stop_check.should_stop(step + 1, active):
                break
        trace = self.trace_of(totals, first_total) if chunk.record else None
        return moves, backend.to_host(steps)[:, 0], trace


class SweepStepper(RowStepper):
    """Steps on x, within a box if one is given, for equations or for inequalities Ax ≤ b.

    Clipping moves x off the previous row, so the distance to the partner is always measured and
    never taken to be zero.
    """

    def __init__(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool
    ) -> None:
        super().__init__(matrix, rule, keys)
        self.box, self.one_sided = box, one_sided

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
        box = self.box and Box((self.box.lower - at.x) / scale, (self.box.upper - at.x) / scale)
        change, steps = self.iterate(at.residual, scale, box, chunk)
        x = at.x + scale * change
        return self.box.clip(backend, x) if self.box else x, steps, None

    def iterate(
        self, residual: Array, scale: Array, box: Box | None, chunk: Chunk
    ) -> tuple[Array, Host]:
        """The change of x in units of `scale`, and the steps taken."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        start = residual * matrix.inverse_norms / scale
        self.begin_choices(chunk, start, scale)
        limit = backend.from_host(chunk.limit[:, None], backend.index)
        enough = backend.column(chunk.reduction**2)
        change, steps = backend.zeros(len(self.keys), matrix.shape[1]), xp.zeros_like(limit)
        active, scores = limit > 0, start
        stop_check = self.stop_check(chunk)
        for step in range(stop_check.most):
            if self.choice:
                u = start + matrix.inverse_norms * matrix.matvec(change)
                scores = backend.abs2(xp.where(u > 0, u, 0.0) if self.one_sided else u)
                if step:
                    active = active & (backend.inner(matrix.shares, scores) > enough)
            row, partner = self.next_rows(scores, step, active)
            pair = xp.concat([row, partner], axis=1)
            normals = backend.conj(matrix.unit_rows(pair))
            distances = (
                backend.pick(start, pair) + backend.inner(normals, change[:, None, :])[..., 0]
            )
            r_i, r_j = distances[:, :1], distances[:, 1:]
            cosine = backend.inner(normals[:, 0, :], normals[:, 1, :])
            alpha, beta, paired = project(backend, r_i, r_j, cosine, partner != row, self.rule)
            if self.one_sided:
                # The corner of two half-spaces is their nearest point only if both push outward.
                corner = paired & (alpha >= 0) & (beta <= 0)
                alone = xp.where(r_i > 0, self.rule.relaxation * r_i, 0.0)
                alpha = xp.where(corner, alpha, alone)
                beta = xp.where(corner, beta, 0.0)
            moved = change - alpha * normals[:, 0, :] + beta * normals[:, 1, :]
            change = xp.where(active, box.clip(backend, moved) if box else moved, change)
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < limit)
            if stop_check.should_stop(step + 1, active if self.choice else None):
                break
        return change, backend.to_host(steps)[:, 0]
