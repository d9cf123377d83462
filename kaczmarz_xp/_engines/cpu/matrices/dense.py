"""Matrices whose passes run in kernels, on all threads, and the dense one."""

import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...._arrays import Host, Shared, cached_property
from ...._arrays.backend import Backend
from ...._matrices.base import Matrix, Pass
from ...._matrices.dense import Dense
from ...._matrices.panels import panels
from ...._matrices.sketch import LAYERS, SignSketch
from ...._runtime.jit import frozen
from ...._runtime.machine import thread_count
from ...._runtime.memory import PANEL_BYTES
from ...._runtime.threads import run_all, single_threaded_blas
from . import passes

THREADED_ENTRIES = 1 << 19
"""Below this a pass is over before a second thread has woken."""
_MOST_PARTS = 64
_CACHED_ENTRIES = 1 << 16
_BRIEF_PRODUCTS = range(1 << 17, 1 << 22)
"""BLAS would wake its threads for so many, and they would spin on through our kernels."""
_LONG_ROW, _FEW_ROWS = 32, 0.125


def split_rows(count: int, entries: int, part_overhead: int) -> list[slice]:
    """Ranges of rows, set by size and never by the thread count, so that sums round alike."""
    if entries < THREADED_ENTRIES:
        return [slice(0, count)]
    parts = min(_MOST_PARTS, entries // max(THREADED_ENTRIES, 32 * part_overhead))
    return list(panels(count, math.ceil(count / max(2, parts - parts % 2))))


def add_parts(partial: Shared) -> Shared:
    return partial[:, 0] if partial.shape[1] == 1 else partial.sum(axis=1)


class KernelMatrix(Matrix):
    """What dense and sparse share, through the row operations of `jit`."""

    backend: Shared
    row_norms: Shared
    inverse_norms: Shared
    inverse_frobenius: Shared
    reads_rows_fast = True

    def rows_of(self, system: int) -> Any:
        """One system's matrix as kernels take it."""
        raise NotImplementedError

    def all_rows(self) -> Any:
        """The same for the whole stack, for kernels to index."""
        return (self.rows_of(0),)

    @cached_property
    def parts(self) -> list[slice]:
        return split_rows(self.shape[0], self.entries, self.shape[1])

    @cached_property
    def nothing(self) -> Shared:
        return np.empty(0, self.backend.dtype)

    def summarise_rows(self) -> tuple[Host, float, float]:
        frobenius = np.empty(self.stack)
        least, largest = passes.summarise_norms(np.ascontiguousarray(self.row_norms), frobenius)
        return frobenius, least, largest

    def pass_weights(self, unit_rows: bool) -> tuple[Shared, Shared]:
        """The weights of `fused_pass`, (stack, m) each."""
        if unit_rows:
            return self.inverse_norms, self.relative_norms
        return self.keep(
            "plain weights",
            lambda: (
                np.repeat(self.inverse_frobenius, self.shape[0], axis=1),
                np.ones_like(self.row_norms),
            ),
        )

    def each_part(self, systems: int, work: Any) -> None:
        """Call work(system, part, first row, end row) for every part of every system."""
        if systems == 1 == len(self.parts):
            work(0, 0, 0, self.shape[0])
            return
        jobs = [(system, part) for system in range(systems) for part in range(len(self.parts))]

        def serve(group: slice) -> None:
            for system, part in jobs[group]:
                work(system, part, self.parts[part].start, self.parts[part].stop)

        run_all(serve, list(panels(len(jobs), THREADED_ENTRIES // self.entries)))

    def fused(self, u: Shared | None, move: Shared, weighting: tuple[Shared, Shared]) -> Pass:
        backend, systems, (weights, plain) = self.backend, len(move), weighting
        move, own_u = np.ascontiguousarray(move), self.nothing[None] if u is None else u
        if systems == 1 == len(self.parts):
            direction = backend.zeros(1, self.shape[1])
            vectors = weights[0], plain[0], own_u[0], move[0], direction[0]
            sums = passes.fused_pass(self.rows_of(0), *vectors, 0, self.shape[0])
            return Pass(u, direction, *np.array(sums, backend.real).reshape(2, 1, 1))
        directions = backend.zeros(systems, len(self.parts), self.shape[1])
        sums = np.empty((2, systems, len(self.parts), 1), backend.real)

        def work(system: int, part: int, first: int, last: int) -> None:
            own = system % self.stack
            sums[:, system, part, 0] = passes.fused_pass(
                self.rows_of(own),
                weights[own],
                plain[own],
                own_u[system % len(own_u)],
                move[system],
                directions[system, part],
                first,
                last,
            )

        self.each_part(systems, work)
        return Pass(u, add_parts(directions), add_parts(sums[0]), add_parts(sums[1]))

    def visit(
        self, u: Shared | None, move: Shared | None, weights: Shared
    ) -> tuple[Shared, Shared]:
        if move is None or len(weights) != self.stack or not self.fuses(len(move)):
            return super().visit(u, move, weights)
        weights = np.broadcast_to(weights, (self.stack, self.shape[0])).copy()
        u = self.backend.zeros(len(move), self.shape[0]) if u is None else np.ascontiguousarray(u)
        return self.fused(u, move, (weights, weights))[:2]

    def fuses(self, systems: int) -> bool:
        """Whether the fused pass beats two products."""
        return True

    def residual_and_gradient(
        self, x: Shared | None, b: Shared
    ) -> tuple[Shared, Host, Shared | None]:
        if x is None or not self.fuses(len(x)):
            return super().residual_and_gradient(x, b)
        ones = self.pass_weights(False)[1]
        residual, product, *_ = self.fused(-b, -x, (ones, ones))
        norm = self.backend.norms(residual)
        return residual, norm, self.gradient(residual, norm, product)

    def making_passes(self, systems: int) -> AbstractContextManager[None]:
        return single_threaded_blas(needed=len(self.parts) > 1 and self.fuses(systems))

    def next_pass(self, u: Shared, move: Shared | None, unit_rows: bool) -> Pass:
        if not self.fuses(len(u)):
            return super().next_pass(u, move, unit_rows)
        move = self.backend.zeros(len(u), 0) if move is None else move
        return self.fused(np.ascontiguousarray(u), move, self.pass_weights(unit_rows))

    def normal_product(self, x: Shared, unit_rows: bool) -> Shared:
        if not self.fuses(len(x)):
            return super().normal_product(x, unit_rows)
        return self.fused(None, -x, self.pass_weights(unit_rows)).direction

    def weighted_normal_product(self, x: Shared, weights: Shared) -> Shared:
        if len(weights) != self.stack or not self.fuses(len(x)):
            return super().weighted_normal_product(x, weights)
        weights = np.ascontiguousarray(np.broadcast_to(weights, self.row_norms.shape))
        weights = weights if weights.flags.writeable else weights.copy()  # One compilation serves.
        return self.fused(None, -x, (weights, weights)).direction

    def measure_columns(self, unit_rows: bool = False, weights: Shared = None) -> Shared:
        if not self.reads_rows_fast:
            return super().measure_columns(unit_rows, weights)
        weights = self.inverse_norms if unit_rows and weights is None else weights
        # With the largest squares near overflow, the least stay clear of underflow.
        size = self.frobenius if weights is None else self.backend.norms(weights * self.row_norms)
        lift = np.minimum(1e150 / size, 1e150 / self.backend.tiny**0.25)[:, None]
        factors = lift * (np.ones(self.shape[0]) if weights is None else weights)
        squares = np.zeros((self.stack, len(self.parts), self.shape[1]))
        self.add_column_squares(factors, squares)
        return self.backend.cast_real(np.sqrt(add_parts(squares)) / lift)

    def add_column_squares(self, factors: Shared, squares: Shared) -> None:
        self.each_part(
            1,
            lambda _, part, first, last: passes.column_squares(
                self.rows_of(0), factors[0], squares[0, part], first, last
            ),
        )

    def sketch(self, buckets: int, seed: int, weights: Shared | None) -> Shared:
        if not self.reads_rows_fast:
            return super().sketch(buckets, seed, weights)
        places, signs, _ = SignSketch.draw(self.shape[0], buckets, seed)
        signs = signs[:, : self.shape[0]] * (1.0 if weights is None else weights)
        out = self.backend.wide.zeros(LAYERS, buckets, self.shape[1])
        run_all(
            lambda own: passes.sum_rows(self.rows_of(0), places[own], signs[own], out[own]),
            list(panels(LAYERS, LAYERS // thread_count())),
        )
        return self.backend.conj(out.reshape(-1, self.shape[1]))

    def absolute_sums(self) -> tuple[Shared, Shared]:
        if self.stack > 1 or not self.reads_rows_fast:
            return super().absolute_sums()
        rows, columns = np.empty((1, self.shape[0])), np.zeros((1, len(self.parts), self.shape[1]))
        self.each_part(
            1,
            lambda _, part, *span: passes.absolute_sums(
                self.rows_of(0), rows[0], columns[0, part], *span
            ),
        )
        return self.backend.cast_real(rows), self.backend.cast_real(add_parts(columns))

    def largest(self, scores: Shared, count: int) -> Shared:
        rest = scores.shape[1] - count
        return np.sort(np.argpartition(scores, rest, axis=1)[:, rest:], axis=1)


class KernelDense(KernelMatrix, Dense):
    """Plain products with one matrix stay with BLAS, unless few rows take part."""

    array: Shared

    def __init__(self, backend: Backend, array: Shared) -> None:
        super().__init__(backend, array)
        self.reads_rows_fast = self.array.flags.c_contiguous

    def rmatvec(self, y: Shared) -> Shared:
        """Of inequalities only a few violated rows pull, and the others need not be read."""
        is_large = self.entries >= THREADED_ENTRIES and self.shape[1] >= _LONG_ROW
        if not (is_large and self.fuses(len(y)) and np.count_nonzero(y) <= _FEW_ROWS * y.size):
            return super().rmatvec(y)
        out = self.backend.zeros(1, self.shape[1])
        passes.multiply_adjoint(self.rows_of(0), np.ascontiguousarray(y[0]), out[0], 0, y.size)
        return out

    def residual_and_gradient(
        self, x: Shared | None, b: Shared
    ) -> tuple[Shared, Host, Shared | None]:
        """Many right-hand sides of a small A go a few at a time, while they are in cache."""
        if self.stack > 1 or self.entries > _CACHED_ENTRIES or b.size < THREADED_ENTRIES:
            is_brief = len(b) > self.stack and len(b) * self.entries in _BRIEF_PRODUCTS
            with single_threaded_blas(needed=is_brief):
                return super().residual_and_gradient(x, b)
        residual, norm = np.empty_like(b), np.empty(len(b))
        product = self.backend.zeros(len(b), self.shape[1])

        def serve(own: slice) -> None:
            image: Shared = 0 if x is None else self.matvec(x[own])
            np.subtract(image, b[own], out=residual[own])
            norm[own], product[own] = self.backend.norms(residual[own]), self.rmatvec(residual[own])

        with single_threaded_blas():
            run_all(serve, list(panels(len(b), max(64, _CACHED_ENTRIES // self.shape[0]))))
        return residual, norm, self.gradient(residual, norm, product)

    def rows_of(self, system: int) -> Any:
        return frozen(self.array[system])

    def all_rows(self) -> Any:
        return frozen(self.array)

    def rows(self, indices: Shared) -> Shared:
        if not self.reads_rows_fast:
            return super().rows(indices)
        m, n = self.shape
        return self.array.reshape(-1, n).take(indices + m * np.arange(self.stack)[:, None], axis=0)

    def adjoint_rows(self, indices: Shared) -> Shared:
        if self.stack > 1:
            return super().adjoint_rows(indices)
        return self.backend.conj(np.moveaxis(self.array[0].take(indices, axis=1), 0, 2))

    def fuses(self, systems: int) -> bool:
        return systems == 1 and self.reads_rows_fast

    def _measure_strided_rows(self) -> Shared:
        """`einsum` walks any layout in the order of memory, and copies nothing."""
        backend, array = self.backend, self.array
        parts = (array.real, array.imag) if backend.is_complex else (array,)
        squares = np.sum([np.einsum("sij,sij->si", part, part) for part in parts], axis=0)
        norms = np.sqrt(squares)
        unsafe = np.argwhere(~((squares > backend.safe_square) & (squares < backend.huge)))
        for panel in panels(len(unsafe), PANEL_BYTES // (backend.itemsize * self.shape[1])):
            places = tuple(unsafe[panel].T)
            norms[places] = backend.scaled_norms(array[places])
        return norms

    def measure_rows(self) -> Shared:
        if not self.reads_rows_fast:
            return self._measure_strided_rows()
        rows = frozen(self.array.reshape(-1, self.shape[1]))
        norms, safe = np.empty(len(rows), self.backend.real), self.backend.safe_square
        if rows.size // 4 < THREADED_ENTRIES:
            passes.dense_norms(rows, norms, safe, 0, len(rows))
        else:
            run_all(
                lambda part: passes.dense_norms(rows, norms, safe, part.start, part.stop),
                split_rows(len(rows), rows.size // 4, 0),
            )
        return norms.reshape(self.stack, -1)
