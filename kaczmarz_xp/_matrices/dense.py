"""A dense matrix, or a stack of them, in any array library."""

from collections.abc import Iterator

from .._arrays import Array, Host, Shared, add_up
from .._arrays.backend import Backend
from .._runtime.deadline import while_time_lasts
from .base import Matrix
from .gathered import GatheredStack, gather_rows
from .panels import panels
from .summaries import cosines_at_once
from .views import Adjoint


def _suits_blas(array: Shared) -> bool:
    is_single = array.ndim == 2 or array.shape[0] == 1
    return array.flags.c_contiguous or (is_single and array.flags.f_contiguous)


class Dense(Matrix):
    kind = "dense matrix"
    plain_grams: Array | None = None
    """AᴴA, where the pass for the norms has given that too."""

    def __init__(self, backend: Backend, array: Array) -> None:
        if backend.is_cupy and not _suits_blas(array):
            array = backend.xp.ascontiguousarray(array)  # Else CuPy would, at every product.
        self.array = array if array.ndim == 3 else array[None, ...]
        stack, m, n = self.array.shape
        super().__init__(backend, (m, n), stack)

    def like(self, array: Array) -> Matrix:
        """A matrix for the same engine."""
        return type(self)(self.backend, array)

    def matvec(self, x: Array) -> Array:
        return self.backend.times(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return self.backend.adjoint_times(self.array, y)

    def rows(self, indices: Array) -> Array:
        return gather_rows(self.backend, self.array, self.backend.arange(self.stack), indices)

    def adjoint_rows(self, indices: Array) -> Array:
        backend, columns = self.backend, self.backend.transpose(self.array)
        return backend.conj(gather_rows(backend, columns, backend.arange(self.stack), indices))

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        return ((panel, self.array[:, panel, :]) for panel in self._row_panels(least))

    def measure_rows(self) -> Array:
        return self._norms_of_panels()

    def gram(self, scales: Array) -> Array:
        """Where no square can leave the range, the product needs no scaled copy of A."""
        own, xp = self.backend.precision_of(scales), self.backend.xp
        limit, scales = own.huge**0.3, own.cast_real(scales)
        safe = (scales == 0) | ((scales > 1 / limit) & (scales < limit))
        if not own.to_host(xp.all(safe, axis=1)).all():
            return super().gram(scales)
        if self.plain_grams is not None and own.dtype == self.backend.dtype:
            return self.plain_grams * scales[:, :, None] * scales[:, None, :]
        needs_copy = own is not self.backend or self._adjoint_is_a_copy
        blocks = (own.cast(rows) for _, rows in self.blocks()) if needs_copy else [self.array]
        gram = add_up(map(own.column_gram, while_time_lasts(blocks)))
        gram *= scales[:, :, None]
        gram *= scales[:, None, :]
        return gram

    def to_dense(self) -> Array:
        return self.array

    def cosines(self) -> Array:
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        if self.stored_bytes <= backend.panel_bytes:
            return cosines_at_once(self)
        if self.stack == 1:
            return super().cosines()

        def of_piece(piece: slice) -> Array:
            unit = self.array[piece, ...] * self.inverse_norms[piece, :][..., None]
            return xp.reshape(backend.column_gram(backend.transpose(unit)), (-1, m))

        pieces = panels(self.stack, backend.panel_bytes // (m * max(m, n) * backend.itemsize))
        tables = backend.join_rows(map(of_piece, while_time_lasts(pieces)), (self.stack * m, m))
        return xp.reshape(tables, (-1, m, m))

    @property
    def _adjoint_is_a_copy(self) -> bool:
        return self.backend.is_complex or (self.backend.is_cupy and self.stack > 1)

    def adjoint(self) -> Matrix:
        if self._adjoint_is_a_copy and not self.backend.may_copy(self.stored_bytes):
            return Adjoint(self)
        return self.like(self.backend.adjoint(self.array))

    def select(self, systems: Host) -> Matrix:
        if self.stack == 1:
            return self
        backend, size = self.backend, self.stored_bytes / self.stack * len(systems)
        part: Matrix
        if len(systems) == 1:
            part = self.like(self.array[int(systems[0]), ...])
        elif backend.may_copy(size):
            part = self.like(backend.select(self.array, systems))
        else:
            part = GatheredStack(backend, self.array, systems)
        part.row_norms = backend.select(self.row_norms, systems)
        part.descent_kernel = self.descent_kernel
        return part
