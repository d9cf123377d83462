"""Matrices of a stack that are gathered a few rows at a time, since a copy would not fit."""

import numpy as np

from .._arrays import Array, Host, Shared, add_up
from .._arrays.backend import Backend, numpy_backend
from .base import Matrix
from .views import Adjoint


def gather_rows(backend: Backend, stack: Shared, systems: Array, indices: Array) -> Array:
    """stack[systems[s], indices[s], :], in place, where `take` would first copy a strided stack."""
    if backend.is_numpy or backend.is_cupy:
        return stack[systems[:, None], indices]
    return stack[systems[:, None, None], indices[..., None], backend.arange(stack.shape[2])]


class GatheredStack(Matrix):
    """array[systems], where the array may lie on the host while the work is on a device."""

    kind = "dense matrix"

    def __init__(self, backend: Backend, array: Shared, systems: Host) -> None:
        super().__init__(backend, array.shape[1:], len(systems))
        self._array, self._systems = array, systems
        self._home = numpy_backend(backend.dtype_name) if isinstance(array, np.ndarray) else backend
        self._places = self._home.from_host(systems, self._home.index)

    def _gather(self, array: Shared, indices: Array) -> Array:
        if self._home is self.backend:
            return gather_rows(self.backend, array, self._places, indices)
        on_host: Shared = self.backend.to_host(indices)
        rows: Shared = gather_rows(self._home, array, self._places, on_host)
        return self.backend.from_host(rows, self.backend.dtype)

    def rows(self, indices: Array) -> Array:
        return self._gather(self._array, indices)

    def adjoint_rows(self, indices: Array) -> Array:
        return self.backend.conj(self._gather(self._home.transpose(self._array), indices))

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def matvec(self, x: Array) -> Array:
        pieces = [self.backend.times(rows, x) for _, rows in self.blocks()]
        return self.backend.xp.concat(pieces, axis=1)

    def rmatvec(self, y: Array) -> Array:
        times = self.backend.adjoint_times
        return add_up(times(rows, y[:, panel]) for panel, rows in self.blocks())

    def measure_rows(self) -> Array:
        return self._norms_of_panels()

    def select(self, systems: Host) -> Matrix:
        if self.stack == 1:
            return self
        part = GatheredStack(self.backend, self._array, self._systems[systems])
        part.row_norms = self.backend.select(self.row_norms, systems)
        return part
