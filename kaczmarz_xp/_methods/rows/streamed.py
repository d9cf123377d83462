"""Scheduled steps on a streamed matrix: the rows of many steps are loaded in one go."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._matrices.panels import panels
from ..._matrices.streamed import Streamed
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._runtime.deadline import expired
from ..._settings import Cyclic, Rule
from ..progress import Chunk
from .steps import RowStepper, SweepStepper

_COPIES = 6
"""Gathering rows, and stepping on them, takes about this many times their memory."""
_PORTABLE_STEPS = 4096


class Gatherer(Protocol):
    budget: int
    has_host_kernels: bool

    def row_subset(self, matrix: Matrix, rows: Array) -> Matrix: ...


class StreamedSweeps(SweepStepper):
    """It takes the very rows that the method takes in memory. `start` gives a stepper for some."""

    matrix: Streamed

    def __init__(
        self,
        matrix: Streamed,
        rule: Rule,
        keys: Host,
        box: Box | None,
        one_sided: bool,
        start: Callable[[Matrix], RowStepper],
        gatherer: Gatherer,
    ) -> None:
        super().__init__(matrix, rule, keys, box, one_sided)
        self._start, self._gatherer = start, gatherer
        room = max(gatherer.budget / _COPIES, self.backend.panel_bytes)
        self._fitting = int(room / (matrix.row_bytes + 64))

    def chunk(self, taken: int) -> int:
        steps = self.steps_to_next_check(taken)
        longest = max(2 * self.matrix.shape[0], _PORTABLE_STEPS) // len(self.keys)
        return max(1, min(steps, longest if self._gatherer.has_host_kernels else _PORTABLE_STEPS))

    def _in_order(self, rows: Host) -> Iterator[tuple[slice, Host, Matrix]]:
        """Steps that follow the rows take each run as it is loaded."""
        turns = [0, *(np.flatnonzero(np.diff(rows) <= 0) + 1).tolist(), len(rows)]
        for done, end in itertools.pairwise(turns):
            for span, part in self.matrix.visits(int(rows[done])):
                if count := int(np.searchsorted(rows[done:end], span.stop)):
                    yield slice(done, done + count), np.arange(span.start, span.stop), part
                if (done := done + count) == end:
                    break

    def _gathered(self, chunk: Chunk) -> Iterator[tuple[slice, Host, Matrix]]:
        backend = self.backend
        for steps in panels(chunk.rows.shape[1], self._fitting // (2 * len(chunk.rows))):
            rows = np.union1d(chunk.rows[:, steps], chunk.partners[:, steps])
            indices = backend.from_host(rows[None, :], backend.index)
            yield steps, rows, self._gatherer.row_subset(self.matrix, indices)

    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        backend, method, x, taken = self.backend, self.rule.method, at.x, 0 * chunk.limit
        in_order = isinstance(method, Cyclic) and method.order is None and len(chunk.rows) == 1
        for steps, rows, part in (
            self._in_order(chunk.rows[0]) if in_order else self._gathered(chunk)
        ):
            residual = backend.xp.take(at.residual, backend.from_host(rows, backend.index), axis=1)
            residual = residual + part.matvec(x - at.x) if steps.start else residual
            own_rows, own_partners = (
                (
                    own[:, steps] - rows[0] if in_order else np.searchsorted(rows, own[:, steps])
                ).astype(own.dtype)
                for own in (chunk.rows, chunk.partners)
            )
            limit = (chunk.limit - steps.start).clip(0, steps.stop - steps.start)
            inner = self._start(part)
            x, more, _ = inner.take_steps(
                replace(at, x=x, residual=residual, b=None),
                chunk._replace(limit=limit, rows=own_rows, partners=own_partners),
            )
            taken, self.engine = taken + more, inner.engine
            if expired():
                break
        return x, taken, None
