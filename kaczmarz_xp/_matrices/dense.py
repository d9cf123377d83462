"""A dense matrix, or a stack of them, in any array library."""

from collections.abc import Iterator

from .._arrays import Array, Host, Shared, add_up
from .._backend import Backend
from .._deadline import while_time_lasts
from .base import Matrix
from .panels import PANEL_BYTES


def _suits_blas(array: Shared) -> bool:
    is_single = array.ndim == 2 or array.shape[0] == 1
    return array.flags.c_contiguous or (is_single and array.flags.f_contiguous)


class Dense(Matrix):
    kind = "dense matrix"

    def __init__(self, backend: Backend, array: Array) -> None:
        if backend.is_cupy and not _suits_blas(array):
            array = backend.xp.ascontiguousarray(array)  # Else CuPy would, at every product.
        self.array = array if array.ndim == 3 else array[None, ...]
        stack, m, n = self.array.shape
        super().__init__(backend, (m, n), stack)

    def matvec(self, x: Array) -> Array:
        return self.backend.times(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return self.backend.adjoint_times(self.array, y)

    def rows(self, indices: Array) -> Array:
        # Indexing gathers from a strided array in place, where `take` would copy all of it first.
        backend = self.backend
        systems = backend.arange(self.stack)[:, None]
        if backend.is_numpy:
            return self.array[systems, indices]
        return self.array[systems[..., None], indices[..., None], backend.arange(self.shape[1])]

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        return ((panel, self.array[:, panel, :]) for panel in self.row_panels(least))

    def measure_rows(self) -> Array:
        pieces = [self.backend.scaled_norms(rows) for _, rows in self.blocks()]
        return self.backend.xp.concat(pieces, axis=1)

    def gram(self, scales: Array) -> Array:
        """Where no square can leave the range, the product needs no scaled copy of A."""
        wide, xp = self.backend.wide, self.backend.xp
        scales, limit = wide.cast_real(scales), wide.huge**0.3
        safe = (scales == 0) | ((scales > 1 / limit) & (scales < limit))
        if not wide.to_host(xp.all(safe, axis=1)).all():
            return super().gram(scales)
        needs_copy = wide is not self.backend or wide.is_complex
        blocks = (wide.cast(rows) for _, rows in self.blocks()) if needs_copy else [self.array]
        gram = add_up(map(wide.column_gram, while_time_lasts(blocks)))
        gram *= scales[:, :, None]
        gram *= scales[:, None, :]
        return gram

    def to_dense(self) -> Array:
        return self.array

    def cosines(self) -> Array:
        backend = self.backend
        if self.stack == 1 and self.entries * backend.itemsize > PANEL_BYTES:
            return super().cosines()
        unit = self.array * self.inverse_norms[..., None]
        return backend.column_gram(backend.transpose(unit))

    def adjoint(self) -> Matrix:
        return type(self)(self.backend, self.backend.adjoint(self.array))

    def select(self, systems: Host) -> Matrix:
        if self.stack == 1:
            return self
        part = type(self)(self.backend, self.backend.select(self.array, systems))
        part.row_norms = self.backend.select(self.row_norms, systems)
        return part
