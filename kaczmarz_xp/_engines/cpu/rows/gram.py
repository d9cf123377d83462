"""`GramStepper` in kernels: the choice of where the cosines live, and the calls."""

import math
import time
from typing import Any

import numpy as np

from ...._arrays import Host, Shared
from ...._matrices.base import Matrix
from ...._matrices.panels import panels
from ...._methods.gmirk import inverse_gammas
from ...._methods.progress import Chunk
from ...._methods.rows.held_cosines import HeldCosines
from ...._methods.rows.steps import GramStepper, whole_gram_pays
from ...._methods.stepper import CHUNK_WORK
from ...._runtime.deadline import expired, seconds_left
from ...._runtime.jit import frozen
from ...._runtime.machine import thread_count
from ...._runtime.threads import run_all, single_threaded_blas
from ...._settings import Rule
from ...kernel_rule import KernelRule
from ..matrices.dense import KernelDense
from ..matrices.sparse import KernelSparse, kernel_triple
from .chunk_state import ChunkState
from .column_steps import column_steps
from .dense_steps import dense_steps
from .ranking import Ranking
from .scan import GROUP
from .sparse_steps import sparse_steps

_SLAB_BYTES = 2 << 20
"""Tables of a stack are made a few at a time, and used while they are still in cache."""
_TOUCH_COST = 24
"""Updating a distance through the ranking costs as much as this many in a dense pass."""
_SCATTER_COST = 2
"""And adding to a distance through a column, this many."""
_SHORT_ROW = 8
"""Rows this short seldom share two columns, so their Gram rows cost as much to read as to make."""
_LARGEST_SPARSE_GRAM = 1 << 24
"""Beyond this, forming the sparse Gram matrix takes longer than its rows save."""


class _KernelGram(GramStepper):
    engine = "numba"

    def step_work(self) -> float:
        return 2 * self.matrix.shape[0] + 200

    def chunk(self, taken: int) -> int:
        work = self.step_work()
        alone = max(16, int(CHUNK_WORK / work))
        # Chunks grow with the run, so that a hopeless one is looked at early and a long one seldom.
        wanted = max(4 * self.patience, taken)
        return min(wanted, alone, max(1024, alone // len(self.keys)))

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        self._shares = self.matrix.shares
        self._gammas = inverse_gammas(self.matrix, self.rule.tightened)
        u = np.ascontiguousarray(u)
        moves, progress = np.zeros_like(u), ChunkState.of(self, chunk)
        self.launch(u, moves, KernelRule.of(self), progress)
        return moves, progress.steps, progress.trace if chunk.record else None

    def launch(self, u: Shared, moves: Shared, rule: KernelRule, progress: ChunkState) -> None:
        raise NotImplementedError

    def run_dense(self, tables: Shared, slots: Shared, systems: slice, *state: Any) -> Any:
        u, moves, rule, progress = state
        m = self.matrix.shape[0]
        scratch = np.empty(m, self.backend.real), np.empty(-(-m // GROUP))
        vectors = self._shares, self._gammas, u, moves
        return dense_steps(
            tables, slots, *vectors, *scratch, rule, progress, systems.start, systems.stop
        )


class _WholeTable(_KernelGram):
    def launch(self, u: Shared, moves: Shared, rule: KernelRule, progress: ChunkState) -> None:
        matrix, m = self.matrix, self.matrix.shape[0]
        slots, state = np.arange(m, dtype=np.int32), (u, moves, rule, progress)
        if matrix.stack == 1 or not isinstance(matrix, KernelDense):
            tables = np.ascontiguousarray(matrix.keep("cosines", matrix.cosines))

            def serve(systems: slice) -> None:
                own = tables[systems] if matrix.stack > 1 else tables
                self.run_dense(own, slots, systems, *state)

            run_all(serve, list(panels(len(u), 1)))
            return

        # Other threads do not know the deadline.
        end = time.monotonic() + seconds_left()

        def is_late() -> bool:
            return time.monotonic() > end or expired()

        def serve_slab(systems: slice) -> None:
            if progress.limit[systems].any() and not (systems.start and is_late()):
                unit = matrix.array[systems] * matrix.inverse_norms[systems, :, None]
                tables = self.backend.conj(unit) @ np.ascontiguousarray(unit.mT)
                self.run_dense(tables, slots, systems, *state)

        with single_threaded_blas():
            run_all(serve_slab, list(panels(len(u), _SLAB_BYTES // (m * m * u.itemsize))))


class _CachedRows(_KernelGram):
    def step_work(self) -> float:
        return super().step_work() + self.matrix.entries / 16

    def launch(self, u: Shared, moves: Shared, rule: KernelRule, progress: ChunkState) -> None:
        for system in np.flatnonzero(progress.limit).tolist():
            if self.matrix.stack > 1:
                held = HeldCosines(self.matrix.select(np.array([system])), self.budget)
            else:
                held = self.held_cosines
            own = slice(system, system + 1)
            state = own, u, moves, rule, progress
            while (missing := self.run_dense(held.table, held.slots, *state))[0] == system:
                if expired() and progress.steps.any():
                    return
                steps = int((self.taken + progress.steps).sum())
                distances = np.maximum(u[own], 0) if self.one_sided else u[own]
                held.load(np.array(missing[1:]), distances, steps)
            del held


class _SparseRows(_KernelGram):
    matrix: KernelSparse

    def step_work(self) -> float:
        return _TOUCH_COST * self.matrix.gram_work / self.matrix.shape[0] * 4 + 500

    def _factors(self) -> tuple[Any, Any]:
        matrix, m = self.matrix, self.matrix.shape[0]
        size = matrix.gram_work * (self.backend.itemsize + 4)
        affordable = matrix.gram_work <= _LARGEST_SPARSE_GRAM and size <= self.budget
        if affordable and matrix.entries > _SHORT_ROW * m:
            import scipy.sparse

            unit = matrix.unit_csr()
            identity = scipy.sparse.eye_array(m, dtype=unit.dtype, format="csr")
            return kernel_triple(identity), kernel_triple((unit @ unit.conj(copy=False).T).tocsr())
        starts, columns, values = matrix.rows_of(0)
        unit = values * np.repeat(matrix.inverse_norms[0], np.diff(matrix.csr.indptr))
        return (starts, columns, frozen(self.backend.conj(unit))), matrix.unit_columns

    def launch(self, u: Shared, moves: Shared, rule: KernelRule, progress: ChunkState) -> None:
        left, right = self.matrix.keep("sparse cosines", self._factors)

        def serve(system: int) -> None:
            vectors = self._shares[0], self._gammas[0], u[system], moves[system]
            sparse_steps(
                left, right, *vectors, Ranking.allocate(u.shape[1]), rule, progress, system
            )

        run_all(serve, np.flatnonzero(progress.limit).tolist())


class _ThroughColumns(_KernelGram):
    matrix: KernelSparse

    def step_work(self) -> float:
        return column_step_work(self.matrix)

    def launch(self, u: Shared, moves: Shared, rule: KernelRule, progress: ChunkState) -> None:
        matrix, m, columns = self.matrix, self.matrix.shape[0], self.matrix.unit_columns
        weights = matrix.inverse_norms[0], self._shares[0], self._gammas[0]

        def serve(system: int) -> None:
            scratch = (
                np.empty(m, self.backend.real),
                np.empty(-(-m // GROUP)),
                *np.zeros((2, m), u.dtype),
            )
            vectors = u[system], moves[system], scratch
            column_steps(matrix.rows_of(0), columns, weights, *vectors, rule, progress, system)

        run_all(serve, np.flatnonzero(progress.limit).tolist())


def column_step_work(matrix: KernelSparse) -> float:
    return _SCATTER_COST * matrix.gram_work / matrix.shape[0] + 1.5 * matrix.shape[0] + 200


def gram_stepper(matrix: Matrix, rule: Rule, keys: Host, budget: int) -> GramStepper:
    """The way to the cosines with the least work per step, of those that fit the budget."""
    m, itemsize = matrix.shape[0], matrix.backend.itemsize
    at_once = matrix.stack
    if at_once > 1 and isinstance(matrix, KernelDense):
        at_once = min(at_once, thread_count())
    work: dict[type[_KernelGram], float] = {_CachedRows: math.inf}
    if whole_gram_pays(matrix, budget // at_once):
        work[_WholeTable] = m
    if isinstance(matrix, KernelSparse) and matrix.columns_bytes <= budget:
        work[_ThroughColumns] = column_step_work(matrix)
        if matrix.columns_bytes + matrix.entries * itemsize <= budget:
            work[_SparseRows] = _TOUCH_COST * matrix.gram_work / m
    return min(work, key=work.__getitem__)(matrix, rule, keys, budget)
