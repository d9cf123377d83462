"""`DeepStepper` in kernels: the choice between rows and cosines, and the calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._arrays import Host, Shared
from ...._matrices.base import Matrix
from ...._methods.gmirk import inverse_gammas
from ...._methods.progress import Chunk
from ...._methods.rows.depth import DeepChunk, DeepStepper, HeldRows
from ...._methods.rows.steps import whole_gram_pays
from ...._methods.stepper import CHUNK_WORK
from ...._runtime.threads import run_all
from ...._settings import Rule
from ...kernel_rule import KernelRule
from ..matrices.dense import KernelMatrix
from .chunk_state import ChunkState
from .deep_steps import deep_steps, pivoted_steps, window_steps
from .scan import GROUP

_WORTH_THREADS = 1 << 22
"""Entries from which a product on all threads outweighs the portable loop around it."""


class KernelDeepStepper(DeepStepper):
    engine = "numba"
    backend: Shared
    matrix: Shared

    def _reads_rows(self) -> bool:
        matrix, is_alone = self.matrix, len(self.keys) == 1
        is_large = is_alone and matrix.entries > _WORTH_THREADS
        return isinstance(matrix, KernelMatrix) and matrix.reads_rows_fast and not is_large

    def chunk(self, taken: int) -> int:
        if not self._reads_rows():
            return super().chunk(taken)
        allowed = max(16, 2 * CHUNK_WORK / self.step_work() / len(self.keys) ** 0.5)
        return int(min(allowed, 4 * self.patience, self.held.steps_before_growing()))

    def launch(self, chunk: Chunk, width: int, run: Callable[..., Any]) -> DeepChunk:
        """Call run(system, its two moves, scores, sums, rule, progress) for each that runs."""
        systems, m = len(chunk.limit), self.matrix.shape[0]
        moves, flags = self.backend.zeros(systems, 2, width), np.zeros((systems, 2), bool)
        state = KernelRule.of(self), (progress := ChunkState.of(self, chunk))

        def serve(system: int) -> None:
            scores, sums = np.empty(m, self.backend.real), np.empty(-(-m // GROUP))
            flags[system] = run(system, moves[system], scores, sums, *state)

        run_all(serve, np.flatnonzero(chunk.limit).tolist())
        trace = progress.trace if chunk.record else None
        return DeepChunk(moves[:, 0], moves[:, 1], progress.steps, flags[:, 0], flags[:, 1], trace)

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> DeepChunk:
        if not self._reads_rows():
            return super().iterate(u, scale, chunk)
        matrix, held, u = self.matrix, self.held, np.ascontiguousarray(u)
        held.reserve(int(chunk.limit.max()))
        table: Shared = held.table
        weights = matrix.inverse_norms, matrix.shares, inverse_gammas(matrix, True)

        def run(system: int, moves: Shared, scores: Shared, sums: Shared, *state: Any) -> Any:
            own = system % matrix.stack
            scratch = scores, sums, np.empty_like(table[0, 0]), np.empty(held.slots, u.dtype)
            given = matrix.rows_of(own), tuple(each[own] for each in weights), table[system]
            vectors = held.counts[system], u[system], moves, scratch
            return deep_steps(*given, *vectors, held.least_sine, *state, system)

        return self.launch(chunk, held.n, run)


class _OnCosines(KernelDeepStepper):
    """Steps that cost nothing in n. Cosines square the condition number, so at the first row whose
    angle they cannot show, the chunk is taken again on the rows themselves.
    """

    _factor: tuple[Shared, ...] | None = None
    """A Cholesky factor for each system, and then its held rows, oldest first."""
    _has_cosines = True

    def chunk(self, taken: int) -> int:
        if not self._has_cosines:
            return super().chunk(taken)
        m, slots = self.matrix.shape[0], self.held.most_slots
        allowed = max(16, 4 * CHUNK_WORK / ((m + slots) * slots * len(self.keys) ** 0.5))
        return int(min(allowed, slots if self.held.holds_all else max(4 * self.patience, taken)))

    def forget(self) -> None:
        super().forget()
        self._factor = None

    def _new_factor(self) -> tuple[Shared, ...]:
        systems = len(self.keys)
        m = self.matrix.shape[0]
        slots = self.held.most_slots
        dtype = self.backend.dtype
        if not self.held.holds_all:
            return np.zeros((systems, slots, slots), dtype), np.zeros((systems, slots), np.uint32)
        order = np.tile(np.arange(m, dtype=np.uint32), (systems, 1))
        return np.empty((systems, slots - 1, m), dtype), order, order.copy()

    def _hold_rows(self, rows: Shared) -> None:
        held, self._factor, self._has_cosines = self.held, None, False
        counts, held.counts = np.minimum(held.counts, held.most_slots - 1), 0 * held.counts
        held.reserve(most := int(counts.max()))
        for count in range(most):
            normal = self.backend.conj(self.matrix.unit_rows(rows[:, count, None])[:, 0])
            slot: Shared = (count < counts)[:, None] & (np.arange(held.slots) == count)
            held.enter(normal, slot)
        held.counts = counts

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> DeepChunk:
        if not self._has_cosines:
            return super().iterate(u, scale, chunk)
        matrix, held, least_square = self.matrix, self.held, self.backend.eps**0.5
        cosines = np.ascontiguousarray(matrix.keep("cosines", matrix.cosines))
        factor = self._factor = self._factor or self._new_factor()
        rows, previous = factor[1][:, : held.most_slots].astype(np.int64), self.previous
        weights, own_u = (matrix.shares, inverse_gammas(matrix, True)), np.array(u, order="C")
        steps = pivoted_steps if held.holds_all else window_steps

        def run(system: int, moves: Shared, scores: Shared, sums: Shared, *state: Any) -> Any:
            own, work = system % matrix.stack, np.zeros((2, held.most_slots), u.dtype)
            given = tuple(each[own] for each in weights), tuple(each[system] for each in factor)
            vectors = held.counts[system], own_u[system], moves, (scores, sums, *work)
            return steps(cosines[own], *given, *vectors, least_square, *state, system)

        done = self.launch(chunk, u.shape[1], run)
        if done.refused.any():
            self.previous, factor = previous, ()
            self._hold_rows(rows)
            return super().iterate(
                u, scale, chunk._replace(limit=np.minimum(chunk.limit, self.chunk(0)))
            )
        move = best = matrix.rmatvec(done.move * matrix.inverse_norms)
        if done.is_worse.any():
            best = matrix.rmatvec(done.best_move * matrix.inverse_norms)
        return done._replace(move=move, best_move=best)


def deep_stepper(
    matrix: Matrix, rule: Rule, keys: Host, held: HeldRows, budget: int
) -> DeepStepper:
    """On the cosines if they fit and are the lesser work. Held rows outlast a round's cosines."""
    (m, n), slots = matrix.shape, held.most_slots
    size = (
        matrix.stack * m * m + len(keys) * slots * (m if held.holds_all else slots)
    ) * matrix.backend.itemsize
    if rule.candidates is not None or size > 2 * budget / 3 or not whole_gram_pays(matrix, budget):
        return KernelDeepStepper(matrix, rule, keys, held)
    if held.least_sine > 100 * matrix.backend.eps:  # The cosines do not show the coefficients.
        return KernelDeepStepper(matrix, rule, keys, held)
    # The work of a step, with its share of the table.
    table = m * (m if matrix.is_sparse else matrix.entries / 16) / min(m, n)
    by_cosines = slots * m / 4 + table if held.holds_all else slots * m + table / 8
    by_rows = matrix.entries + slots * n * (1 if held.holds_all else 5)
    return (_OnCosines if by_cosines < by_rows else KernelDeepStepper)(matrix, rule, keys, held)
