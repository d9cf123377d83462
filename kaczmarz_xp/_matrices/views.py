"""Matrices made of others, whose entries are never copied: weights, further rows, a real x."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._arrays import Array, Host, add_up
from .._arrays.backend import Backend
from .base import Matrix


def visit_each(
    backend: Backend,
    parts: Iterable[tuple[slice, Matrix]],
    u: Array | None,
    move: Array | None,
    weights: Array,
) -> tuple[Array, Array]:
    """`Matrix.visit` for consecutive runs of rows."""
    pieces, direction = [], None
    for span, part in parts:
        own = weights if weights.shape[1] == 1 else weights[:, span]
        piece, pull = part.visit(None if u is None else u[:, span], move, own)
        direction = pull if direction is None else direction + pull
        pieces.append(piece)
    assert direction is not None
    return backend.xp.concat(pieces, axis=1), direction


class View(Matrix):
    """It serves the methods that all of its parts serve."""

    is_kept = False
    """Whether later calls will use it again. Otherwise it is released as its call ends."""

    def __init__(
        self, backend: Backend, shape: tuple[int, int], parts: Sequence[Matrix], stack: int = 1
    ) -> None:
        super().__init__(backend, shape, max(stack, *(part.stack for part in parts)))
        self.parts, self.inner = tuple(parts), parts[0]
        self.entries = sum(part.entries for part in parts)
        self.has_rows = all(part.has_rows for part in parts)
        self.is_sparse = self.has_rows and self.inner.is_sparse
        self.kind = self.inner.kind if self.has_rows else "linear operator"
        self.descent_kernel = self.inner.descent_kernel
        self.is_streamed = any(part.is_streamed for part in parts)

    @property
    def gram_products(self) -> float:
        return sum(part.gram_products for part in self.parts)

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def making_passes(self, systems: int) -> AbstractContextManager[None]:
        return self.inner.making_passes(systems)

    def release(self, parts_too: bool = False) -> None:
        if self.is_kept and not parts_too:
            return
        super().release()
        for part in self.parts:
            if parts_too or isinstance(part, View):
                part.release(parts_too)

    def _for_each(self, values: Array) -> Array:
        """What a part has once, for each matrix of this stack."""
        return self.backend.xp.broadcast_to(values, (self.stack, *values.shape[1:]))


class Weighted(View):
    """diag(weights)·A. With weights for each of several right-hand sides it is a stack."""

    def __init__(self, inner: Matrix, weights: Array) -> None:
        super().__init__(inner.backend, inner.shape, [inner], weights.shape[0])
        self.row_weights = self.backend.xp.broadcast_to(weights, (self.stack, self.shape[0]))

    def _times(self, weights: Array | None) -> Array:
        return self.row_weights if weights is None else self.row_weights * weights

    def matvec(self, x: Array) -> Array:
        return self.row_weights * self.inner.matvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.inner.rmatvec(self.row_weights * y)

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        if not self.is_streamed:
            return super().visit(u, move, weights)
        return self.inner.visit(u, move, self._times(weights))

    def normal_product(self, x: Array, unit_rows: bool) -> Array:
        weights = self.keep(("weights", unit_rows), lambda: self._times(self.weights(unit_rows)))
        return self.inner.weighted_normal_product(x, weights)

    def weighted_normal_product(self, x: Array, weights: Array) -> Array:
        return self.inner.weighted_normal_product(x, self._times(weights))

    def weighted_parts(self, weights: Array) -> list[tuple[Matrix, Array]]:
        return self.inner.weighted_parts(self._times(weights))

    def rows(self, indices: Array) -> Array:
        return self.inner.rows(indices) * self.backend.pick(self._picked, indices)[..., None]

    @functools.cached_property
    def _picked(self) -> Array:
        """A broadcast array would be copied at every pick."""
        return self.row_weights * 1

    def adjoint_rows(self, indices: Array) -> Array:
        return self.inner.adjoint_rows(indices) * self.row_weights[:, None, :]

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        for panel, rows in self.inner.blocks(least):
            yield panel, rows * self.row_weights[:, panel, None]

    def to_dense(self) -> Array:
        return self.inner.to_dense() * self.row_weights[..., None]

    def measure_rows(self) -> Array:
        return self.row_weights * self.inner.row_norms

    def measure_parts(self) -> tuple[Array, Array]:
        real, imaginary = self.inner.measure_parts()
        return self.row_weights * real, self.row_weights * imaginary

    def _by_system(self, values: Array) -> list[Array]:
        """In pieces that the inner matrix takes: one at a time, if it is shared."""
        if self.stack == self.inner.stack:
            return [values]
        return [self._for_each(values)[system : system + 1, :] for system in range(self.stack)]

    def measure_scaled_rows(self, scales: Array) -> Array:
        norms = [self.inner.measure_scaled_rows(own) for own in self._by_system(scales)]
        return self.row_weights * self.backend.xp.concat(norms, axis=0)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        weights = self._times(self.inverse_norms if unit_rows and weights is None else weights)
        norms = [self.inner.measure_columns(weights=own) for own in self._by_system(weights)]
        return self.backend.xp.concat(norms, axis=0)

    def gram(self, scales: Array) -> Array:
        if self.stack > self.inner.stack:
            return super().gram(scales)
        return self.inner.weighted_gram(scales, self.row_weights)

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        return self.inner.sketch(buckets, seed, self._times(weights))

    def select(self, systems: Host) -> Matrix:
        if self.stack == 1:
            return self
        return Weighted(self.inner.select(systems), self.backend.select(self.row_weights, systems))


class Stacked(View):
    """The rows of several matrices, one below the other."""

    def __init__(self, parts: Sequence[Matrix]) -> None:
        edges = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        super().__init__(parts[0].backend, (edges[-1], parts[0].shape[1]), parts)
        self._spans = list(zip(parts, map(slice, edges, edges[1:]), strict=True))

    def _joined(self, pieces: Iterator[Array]) -> Array:
        return self.backend.xp.concat([self._for_each(piece) for piece in pieces], axis=1)

    def _with_weights(self, weights: Array | None) -> Iterator[tuple[Matrix, Any]]:
        for part, span in self._spans:
            yield part, weights if weights is None or weights.shape[1] == 1 else weights[:, span]

    def _spread(self, part: Matrix) -> Matrix:
        """The part as a stack like this one, so that it takes weights or scales for each system."""
        if part.stack == self.stack:
            return part
        return Weighted(part, self.backend.column(np.ones(self.stack)))

    def matvec(self, x: Array) -> Array:
        return self.backend.xp.concat([part.matvec(x) for part in self.parts], axis=1)

    def rmatvec(self, y: Array) -> Array:
        return add_up(part.rmatvec(y[:, span]) for part, span in self._spans)

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        if not self.is_streamed:
            return super().visit(u, move, weights)
        return visit_each(self.backend, (own[::-1] for own in self._spans), u, move, weights)

    def normal_product(self, x: Array, unit_rows: bool) -> Array:
        if unit_rows:
            return add_up(part.normal_product(x, True) for part in self.parts)
        return add_up(
            part.normal_product(x, False) * (part.frobenius_column * self.inverse_frobenius) ** 2
            for part in self.parts
        )

    def weighted_parts(self, weights: Array) -> list[tuple[Matrix, Array]]:
        shares = self._with_weights(weights)
        return [own for part, share in shares for own in part.weighted_parts(share)]

    def rows(self, indices: Array) -> Array:
        xp, rows = self.backend.xp, self.backend.zeros(1, 1, 1)
        for part, span in self._spans:
            own = (indices >= span.start) & (indices < span.stop)
            found = part.rows(xp.where(own, indices - span.start, 0))
            rows = xp.where(own[..., None], found, rows)
        return rows

    def adjoint_rows(self, indices: Array) -> Array:
        xp, pieces = self.backend.xp, [part.adjoint_rows(indices) for part in self.parts]
        lead = max(self.stack, indices.shape[0]), indices.shape[1]
        return xp.concat([xp.broadcast_to(p, (*lead, p.shape[2])) for p in pieces], axis=2)

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        for part, span in self._spans:
            for panel, rows in part.blocks(least):
                yield slice(span.start + panel.start, span.start + panel.stop), self._for_each(rows)

    def to_dense(self) -> Array:
        return self._joined(part.to_dense() for part in self.parts)

    def measure_rows(self) -> Array:
        return self._joined(part.row_norms for part in self.parts)

    def measure_scaled_rows(self, scales: Array) -> Array:
        return self._joined(self._spread(part).measure_scaled_rows(scales) for part in self.parts)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        weights = self.inverse_norms if unit_rows and weights is None else weights
        norms = (
            part.column_norms if own is None else self._spread(part).measure_columns(weights=own)
            for part, own in self._with_weights(weights)
        )
        return functools.reduce(self.backend.xp.hypot, norms)

    def gram(self, scales: Array) -> Array:
        return add_up(self._spread(part).gram(scales) for part in self.parts)

    def sketch(self, buckets: int, seed: int, weights: Array | None) -> Array:
        return add_up(
            part.sketch(buckets, seed + number * self.shape[0], own)
            for number, (part, own) in enumerate(self._with_weights(weights))
        )

    def select(self, systems: Host) -> Matrix:
        return self if self.stack == 1 else Stacked([part.select(systems) for part in self.parts])


def interleave_parts(backend: Backend, values: Array, axis: int = 1) -> Array:
    """Each complex entry or row as its real part, followed by its imaginary part."""
    return interleave(backend, backend.xp.real(values), backend.xp.imag(values), axis)


def interleave(backend: Backend, even: Array, odd: Array, axis: int = 1) -> Array:
    shape = *even.shape[:axis], 2 * even.shape[axis], *even.shape[axis + 1 :]
    return backend.xp.reshape(backend.xp.stack([even, odd], axis=axis + 1), shape)


def join_parts(backend: Backend, values: Array) -> Array:
    """Complex vectors from `interleave_parts`, for a complex backend."""
    unit = backend.from_host(np.array(1j), backend.dtype)
    return backend.cast(values[..., 0::2]) + unit * backend.cast(values[..., 1::2])


class RealParts(View):
    """A complex matrix for real x: each row becomes its real and its imaginary part."""

    def __init__(self, backend: Backend, inner: Matrix) -> None:
        super().__init__(backend, (2 * inner.shape[0], inner.shape[1]), [inner])
        self.entries, self._complex = 2 * inner.entries, inner.backend

    def matvec(self, x: Array) -> Array:
        return interleave_parts(self.backend, self.inner.matvec(self._complex.cast(x)))

    def _real(self, values: Array) -> Array:
        return self.backend.xp.real(values) * 1  # Contiguous, as kernels need it.

    def rmatvec(self, y: Array) -> Array:
        return self._real(self.inner.rmatvec(join_parts(self._complex, y)))

    def normal_product(self, x: Array, unit_rows: bool) -> Array:
        if unit_rows:
            return super().normal_product(x, unit_rows)
        return self._real(self.inner.normal_product(self._complex.cast(x), False))

    def rows(self, indices: Array) -> Array:
        xp = self.backend.xp
        whole = indices // 2
        rows = self.inner.rows(whole)
        return xp.where((indices == 2 * whole)[..., None], xp.real(rows), xp.imag(rows))

    def adjoint_rows(self, indices: Array) -> Array:
        columns = self._complex.conj(self.inner.adjoint_rows(indices))
        return interleave_parts(self.backend, columns, 2)

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        for panel, rows in self.inner.blocks(least):
            yield slice(2 * panel.start, 2 * panel.stop), interleave_parts(self.backend, rows)

    def to_dense(self) -> Array:
        return interleave_parts(self.backend, self.inner.to_dense())

    def measure_rows(self) -> Array:
        return interleave(self.backend, *self.inner.measure_parts())

    def measure_scaled_rows(self, scales: Array) -> Array:
        """An estimate, in which both parts of a row shrink alike."""
        shrink = self.inner.measure_scaled_rows(scales) * self.inner.inverse_norms
        return self.row_norms * interleave(self.backend, shrink, shrink)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        """With weights an estimate, in which both parts of a row have one weight."""
        weights = self.inverse_norms if unit_rows and weights is None else weights
        if weights is None:
            return self.inner.column_norms
        sizes = weights * self.row_norms
        shared = self.backend.xp.hypot(sizes[:, 0::2], sizes[:, 1::2]) * self.inner.inverse_norms
        return self.inner.measure_columns(weights=shared)

    def gram(self, scales: Array) -> Array:
        return self._real(self.inner.gram(scales))

    def select(self, systems: Host) -> Matrix:
        return self if self.stack == 1 else RealParts(self.backend, self.inner.select(systems))


class Adjoint(View):
    """Aᴴ, for an A that cannot simply be transposed."""

    def __init__(self, inner: Matrix) -> None:
        super().__init__(inner.backend, (inner.shape[1], inner.shape[0]), [inner])

    def matvec(self, x: Array) -> Array:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.inner.matvec(y)

    def rows(self, indices: Array) -> Array:
        return self.inner.adjoint_rows(indices)

    def to_dense(self) -> Array:
        return self.backend.adjoint(self.inner.to_dense())

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        if self.has_rows:
            return super().blocks(least)
        return iter([(slice(0, self.shape[0]), self.to_dense())])

    def measure_rows(self) -> Array:
        return self.inner.column_norms

    def measure_scaled_rows(self, scales: Array) -> Array:
        return self.inner.measure_columns(weights=scales)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        weights = self.inverse_norms if unit_rows and weights is None else weights
        return self.inner.row_norms if weights is None else self.inner.measure_scaled_rows(weights)

    def adjoint(self) -> Matrix:
        return self.inner

    def select(self, systems: Host) -> Matrix:
        return self if self.stack == 1 else Adjoint(self.inner.select(systems))
