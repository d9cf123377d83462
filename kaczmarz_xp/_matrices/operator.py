"""A matrix known only through its products."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._backend import Backend
from .base import Matrix
from .panels import PANEL_BYTES
from .views import Adjoint

_PROBES = 8
_SCATTER = 8
"""Estimates from so few probes stray by up to this factor, so only larger ones tell rows apart."""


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
        xp, count = self.backend.xp, vectors.shape[0]

        def image_of(system: int) -> Array:
            image = product(xp.asarray(vectors[system, :], copy=True))
            if not self.backend.is_complex and xp.isdtype(image.dtype, "complex floating"):
                raise TypeError("A declares a real dtype, but its products are complex")
            return xp.reshape(image, (1, length))

        return self.backend.join_rows(map(image_of, range(count)), (count, length))

    def matvec(self, x: Array) -> Array:
        return self._apply(self._operator.matvec, x, self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        try:
            return self._apply(self._operator.rmatvec, y, self.shape[1])
        except NotImplementedError as error:
            raise TypeError(
                "an operator must define rmatvec, the product with its adjoint"
            ) from error

    @cached_property
    def _entries(self) -> Array:
        """All of A, from a product with each unit vector of the shorter side."""
        backend, (m, n) = self.backend, self.shape
        if n <= m:
            entries = backend.transpose(self.matvec(backend.identity(n)))
        else:
            entries = backend.conj(self.rmatvec(backend.identity(m)))
        return backend.xp.where(self.column_norms > 0, entries, 0.0)[None, ...]

    def to_dense(self) -> Array:
        return self._entries

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        return ((panel, self._entries[:, panel, :]) for panel in self.row_panels(least))

    def rows(self, indices: Array) -> Array:
        raise TypeError("a linear operator has no rows to read")

    def absolute_sums(self) -> tuple[Array, Array]:
        """A·1 and Aᴴ·1, where probes find no negative entry; otherwise from the entries."""
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        sums = self.matvec(backend.zeros(1, n) + 1), self.rmatvec(backend.zeros(1, m) + 1)
        signs = backend.cast(
            backend.from_host(np.random.default_rng(0).choice([-1, 1], (_PROBES, n)))
        )
        excess = xp.abs(self.matvec(signs)) - (xp.real(sums[0]) if backend.is_complex else sums[0])
        if backend.to_host(
            xp.all(excess <= backend.eps**0.5 * xp.max(xp.abs(sums[0])), axis=1)
        ).all():
            return xp.abs(sums[0]), xp.abs(sums[1])
        if m * n * backend.itemsize > PANEL_BYTES:
            raise ValueError(
                "method 'sirt' needs the sums of |A|, which a large linear operator gives only if "
                "it has no negative entries: use method='auto'"
            )
        return super().absolute_sums()

    def _probe(self, product: Any, length: int, scales: Array | float) -> Array:
        """For random v, the root mean square of an entry of Av is about the norm of its row."""
        backend, xp = self.backend, self.backend.xp
        samples = np.random.default_rng(0).standard_normal((_PROBES, length))
        samples *= np.sqrt(length) / np.linalg.norm(samples, axis=1, keepdims=True)
        images = product(backend.from_host(samples, backend.dtype) * scales)
        return backend.scaled_norms(xp.matrix_transpose(images))[None, :] / _PROBES**0.5

    def measure_scaled_rows(self, scales: Array | float) -> Array:
        """Heavy rows get their own estimate, and all others the root mean square of theirs."""
        backend, xp = self.backend, self.backend.xp
        norms = self._probe(self.matvec, self.shape[1], scales)
        heavy = norms > _SCATTER * backend.median(norms)
        count = backend.cast_real(xp.count_nonzero(~heavy, axis=1))
        typical = backend.scaled_norms(xp.where(heavy, 0.0, norms)) / xp.sqrt(count)
        return xp.where(heavy, norms, typical[:, None])

    def measure_rows(self) -> Array:
        return self.measure_scaled_rows(1.0)

    def measure_parts(self) -> tuple[Array, Array]:
        return self.row_norms * 0.5**0.5, self.row_norms * 0.5**0.5

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        backend, xp = self.backend, self.backend.xp
        weights = self.inverse_norms if unit_rows and weights is None else weights
        norms = self._probe(self.rmatvec, self.shape[0], 1.0 if weights is None else weights)
        if weights is not None:
            return xp.where(self.column_norms > 0, norms, 0.0)
        faint = (norms > 0) & (norms < 1000 * backend.eps * xp.max(norms))
        if backend.to_host(xp.any(faint, axis=1))[0] and not self._acts_on(faint, norms):
            return xp.where(faint, 0.0, norms)
        return norms

    def _acts_on(self, columns: Array, norms: Array) -> bool:
        """Whether faint columns are real, and not the rounding that an FFT leaves of zero ones.

        Only for real ones do the two products agree, as in ⟨Av, Av⟩ = ⟨v, AᴴAv⟩.
        """
        backend, xp = self.backend, self.backend.xp
        mixture = np.random.default_rng(1).standard_normal((1, self.shape[1]))
        v = xp.where(columns, backend.divide(backend.from_host(mixture, backend.dtype), norms), 0.0)
        image = self.matvec(v)
        square = backend.square(image)
        mismatch = xp.abs(backend.real_inner(v, self.rmatvec(image)) - square)
        return bool(backend.to_host(mismatch < 0.01 * square)[0, 0])
