"""A matrix known only through its products."""

from typing import Any

import numpy as np

from .._backend import Array, Backend
from .base import Matrix

_NORM_SAMPLES = 4


class Operator(Matrix):
    kind = "linear operator"
    has_rows = False

    def __init__(self, backend: Backend, operator: Any) -> None:
        m, n = operator.shape
        super().__init__(backend, (int(m), int(n)))
        self._operator = operator
        # The cost of a product is unknown; this guess only sets the length of a chunk.
        self.entries = 100 * (m + n)

    def _apply(self, product: Any, vectors: Array, length: int) -> Array:
        # Copies on both sides: an operator may write to its input or reuse its output.
        xp = self.backend.xp
        images = self.backend.zeros(vectors.shape[0], length)
        for system in range(vectors.shape[0]):
            image = product(xp.asarray(vectors[system, :], copy=True))
            if not self.backend.is_complex and xp.isdtype(image.dtype, "complex floating"):
                raise TypeError("A declares a real dtype, but its products are complex")
            images[system, :] = xp.reshape(image, (length,))
        return images

    def matvec(self, x: Array) -> Array:
        return self._apply(self._operator.matvec, x, self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        try:
            return self._apply(self._operator.rmatvec, y, self.shape[1])
        except NotImplementedError as error:
            raise TypeError("A must define rmatvec, the product with its adjoint") from error

    def rows(self, indices: Array) -> Array:
        raise TypeError("a linear operator has no rows to read")

    def measure_rows(self) -> Array:
        """The root mean square row norm for every row, from ‖Av‖² ≈ ‖A‖_F² for random v."""
        backend, (m, n) = self.backend, self.shape
        samples = np.random.default_rng(0).standard_normal((_NORM_SAMPLES, n))
        samples *= np.sqrt(n) / np.linalg.norm(samples, axis=1, keepdims=True)
        norms = backend.norms(self.matvec(backend.from_host(samples, backend.dtype)))
        typical = np.hypot.reduce(norms) / np.sqrt(_NORM_SAMPLES * m)
        return backend.from_host(np.full((1, m), typical), backend.real)
