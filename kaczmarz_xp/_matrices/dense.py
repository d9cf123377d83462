"""A dense matrix, or a stack of them, in any array library."""

from .._backend import Array, Backend, Host
from .base import PANEL_BYTES, Matrix, panels


class Dense(Matrix):
    kind = "dense matrix"

    def __init__(self, backend: Backend, array: Array) -> None:
        self.array = array if array.ndim == 3 else array[None, ...]
        stack, m, n = self.array.shape
        super().__init__(backend, (m, n), stack)

    def matvec(self, x: Array) -> Array:
        if self.stack == 1:
            return x @ self.backend.xp.matrix_transpose(self.array[0, ...])
        return (self.array @ x[..., None])[..., 0]

    def rmatvec(self, y: Array) -> Array:
        conj = self.backend.conj
        if self.stack == 1:
            return conj(conj(y) @ self.array[0, ...])
        return conj((conj(y)[:, None, :] @ self.array)[:, 0, :])

    def rows(self, indices: Array) -> Array:
        # Indexing gathers from a strided array in place, where `take` would copy all of it first.
        backend = self.backend
        systems = backend.arange(self.stack)[:, None]
        if backend.is_numpy:
            return self.array[systems, indices]
        return self.array[systems[..., None], indices[..., None], backend.arange(self.shape[1])]

    def measure_rows(self) -> Array:
        backend, (m, n) = self.backend, self.shape
        length = PANEL_BYTES // (backend.itemsize * n * self.stack)
        pieces = [backend.scaled_norms(self.array[:, panel, :]) for panel in panels(m, length)]
        return backend.xp.concat(pieces, axis=1)

    def to_dense(self) -> Array:
        return self.array

    def cosines(self) -> Array:
        backend = self.backend
        if self.stack == 1 and self.entries * backend.itemsize > PANEL_BYTES:
            return super().cosines()
        unit = self.array * self.inverse_norms[..., None]
        return backend.conj(unit) @ backend.xp.matrix_transpose(unit)

    def adjoint(self) -> Matrix:
        return type(self)(self.backend, self.backend.adjoint(self.array))

    def select(self, systems: Host) -> Matrix:
        if self.stack == 1:
            return self
        part = type(self)(self.backend, self.backend.select(self.array, systems))
        part.row_norms = self.backend.select(self.row_norms, systems)
        return part
