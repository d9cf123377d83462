"""`minimise_in_box` one system after another: here on a small Gram matrix, or by `updated_qr`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Host, Shared, cached_property
from ..._factors.active_set import NOISE, TRIALS, ActiveSet, ByRoot, most_changes
from ..._factors.contract import Estimate
from ..._matrices.panels import panels
from ..._problems.base import Measurement, Problem
from ..._problems.box import Box
from ..._runtime.jit import frozen, helper, kernel
from ..._runtime.threads import run_all, single_threaded_blas
from . import updated_qr

_LARGEST = 160
"""Above this order LAPACK factors so much faster that Python's loop wins."""
_SLAB_WORK, _LONGEST_WORK = 1 << 20, 1 << 30


@helper
def _gradient(gram: Any, first: Any, d: Any, gradient: Any) -> None:
    for row in range(d.size):
        total = first[row]
        for column in range(d.size):
            total += gram[row, column] * d[column]
        gradient[row] = total


@helper
def _rise(gram: Any, gradient: Any, d: Any, trial: Any, linear: float) -> float:
    """linear·⟨gradient, move⟩ + ½⟨move, G·move⟩ for the move from d to the trial."""
    total = 0.0
    for row in range(d.size):
        if trial[row] != d[row]:
            product = 0.0
            for column in range(d.size):
                product += gram[row, column] * (trial[column] - d[column])
            total += (trial[row] - d[row]) * (linear * gradient[row] + product / 2)
    return total


@helper
def _newton(gram: Any, gradient: Any, free: Any, factor: Any, places: Any, step: Any) -> None:
    """Cholesky on the free entries. The row below the factor holds the right side."""
    count = 0
    for entry in range(free.size):
        step[entry] = 0
        if free[entry]:
            places[count] = entry
            count += 1
    for row in range(count + 1):
        for column in range(min(row + 1, count)):
            value = gram[places[row], places[column]] if row < count else -gradient[places[column]]
            for inner in range(column):
                value -= factor[row, inner] * factor[column, inner]
            factor[row, column] = (
                value * factor[column, column] if column < row else 1 / np.sqrt(value)
            )
    for row in range(count - 1, -1, -1):
        value = step[places[row]] = factor[count, row] * factor[row, row]
        for column in range(row):
            factor[count, column] -= factor[row, column] * value


@helper
def _pulls(d: float, gradient: float, lower: float, upper: float, noise: float) -> bool:
    return (d < upper and gradient < -noise) or (d > lower and gradient > noise)


@helper
def _search(gram: Any, gradient: Any, lower: Any, upper: Any, d: Any, work: Any) -> bool:
    """Move d along the step, and tell whether it went all the way."""
    step, best, trial, reach = work[0], work[1], work[2], np.inf
    for entry in range(d.size):
        ahead = upper[entry] if step[entry] > 0 else lower[entry]
        trial[entry] = (ahead - d[entry]) / step[entry] if step[entry] != 0 else np.inf
        reach = min(reach, trial[entry])
    for entry in range(d.size):
        best[entry] = min(max(d[entry] + min(reach, 1) * step[entry], lower[entry]), upper[entry])
        if trial[entry] <= reach < 1:
            best[entry] = upper[entry] if step[entry] > 0 else lower[entry]
    least = _rise(gram, gradient, d, best, 1.0) if reach < 1 else 0.0
    for share in TRIALS:
        if share > reach:
            for entry in range(d.size):
                trial[entry] = min(max(d[entry] + share * step[entry], lower[entry]), upper[entry])
            rise = _rise(gram, gradient, d, trial, 1.0)
            if rise < least:
                least, best, trial = rise, trial, best
    for entry in range(d.size):
        d[entry] = best[entry]
    return reach >= 1


@kernel
def minimise_each(
    grams: Any, vectors: Any, box: Any, changes: Any, finished: Any, scratch: Any, limit: int
) -> None:
    factor, work, places, free = scratch
    step, gradient, anchor, noise = work[0], work[3], work[4], NOISE * 2.0**-52
    for system in range(len(vectors)):
        gram, first, d = grams[system % len(grams)], vectors[system], changes[system]
        lower, upper, has_anchor = box[0][system], box[1][system], False
        for entry in range(d.size):
            gradient[entry] = first[entry]
            pulled = _pulls(0.0, first[entry], lower[entry], upper[entry], noise)
            free[entry] = pulled or lower[entry] < 0 < upper[entry]
        for _ in range(limit):
            _newton(gram, gradient, free, factor, places, step)
            arrived = _search(gram, gradient, lower, upper, d, work)
            _gradient(gram, first, d, gradient)
            freed = False
            for entry in range(d.size):
                if not arrived:
                    ahead = upper[entry] if step[entry] > 0 else lower[entry]
                    free[entry] &= step[entry] == 0 or d[entry] != ahead
                elif not free[entry]:
                    free[entry] = _pulls(
                        d[entry], gradient[entry], lower[entry], upper[entry], noise
                    )
                    freed |= free[entry]
            if arrived:
                stuck = has_anchor and 2 * _rise(gram, gradient, d, anchor, 0.0) <= noise * noise
                if stuck or not freed:
                    finished[system] = True
                    break
                has_anchor = True
                for entry in range(d.size):
                    anchor[entry] = d[entry]


class KernelActiveSet(ActiveSet):
    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        with single_threaded_blas(needed=len(at.gap) > 100 and at.x.shape[1] <= _LARGEST):
            return super().estimate(at, problem)

    def minimise(self, vectors: Shared, box: Box) -> tuple[Shared, Host]:
        grams, (count, n) = self.gram, box.lower.shape
        if grams is None and self._suits_updates:
            return self._minimise_by_updates(vectors, box)
        if grams is None or n > _LARGEST:
            return super().minimise(vectors, box)
        changes, finished = np.zeros((count, n)), np.zeros(count, bool)
        vectors, lower, upper = (np.ascontiguousarray(part) for part in (vectors, *box))

        def serve(own: slice) -> None:
            scratch = (
                np.empty((n + 1, n)),
                np.empty((5, n)),
                np.empty(n, np.uint32),
                np.empty(n, bool),
            )
            minimise_each(
                frozen(grams[own] if grams.shape[0] > 1 else grams),
                vectors[own],
                (lower[own], upper[own]),
                changes[own],
                finished[own],
                scratch,
                most_changes(n),
            )

        run_all(serve, list(panels(count, _SLAB_WORK // n**3)))
        return changes, finished

    @property
    def _suits_updates(self) -> bool:
        """A kernel cannot be interrupted, so one system must not take long."""
        _, rank, n = self._root.shape
        return rank * n * n <= _LONGEST_WORK

    @cached_property
    def _columns(self) -> Shared:
        return frozen(self.backend.transpose(self._root), float)

    def _for_each_slab(self, count: int, work: Callable[[slice, Any, Any], None]) -> None:
        _, rank, n = self._root.shape

        def serve(own: slice) -> None:
            factors = np.empty((rank, rank)), np.empty((rank, rank)), np.empty(rank, np.int64)
            columns = self._columns[own] if len(self._columns) > 1 else self._columns
            work(own, columns, (factors, np.empty((3, rank)), np.empty(n)))

        run_all(serve, list(panels(count, _SLAB_WORK // (rank * rank * n))))

    def _minimise_by_updates(self, vectors: Shared, box: Box) -> tuple[Shared, Host]:
        """What that leaves goes to the portable method, whose steps serve at any rank."""
        count, n = box.lower.shape
        changes, finished = np.zeros((count, n)), np.zeros(count, bool)
        vectors, lower, upper = (np.ascontiguousarray(part) for part in (vectors, *box))
        first: Any = self._quadratic(vectors, np.zeros(1, int))
        settings = NOISE * 2.0**-52, first.least_pivot, most_changes(n)

        def work(own: slice, columns: Shared, scratch: Any) -> None:
            sides, found = (lower[own], upper[own]), (changes[own], finished[own])
            updated_qr.minimise_each(columns, vectors[own], sides, *found, scratch, settings)

        self._for_each_slab(count, work)
        if len(left := np.flatnonzero(~finished)):
            others: Shared = self.minimise_some(vectors, box, left)
            changes[left], finished[left] = others
        return changes, finished

    def sensitivity_on(self, quadratic: ByRoot, free: Shared) -> Host:
        conditions, free = np.full(len(free), np.inf), np.ascontiguousarray(free)

        def work(own: slice, columns: Shared, scratch: Any) -> None:
            updated_qr.condition_each(columns, free[own], conditions[own], scratch)

        if self._suits_updates:
            self._for_each_slab(len(free), work)
        if (conditions * quadratic.least_pivot < 1).all():
            return self.eps * conditions
        return super().sensitivity_on(quadratic, free)
