"""Coordinate descent within a working set, and for dense columns Newton steps on those in use.

See Friedman, Hastie and Tibshirani, J. Stat. Softw. 33 (2010).
"""

from typing import Any

import numpy as np

from ..._arrays import Shared
from ..._deadline import expired
from ..._jit import inlined, kernel
from ..._matrices.sparse import Sparse
from ..._methods.penalised.working_set import PASSES, WorkingSet
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._threads import single_threaded_blas
from .cholesky import CholeskyInverse
from .matrices.sparse import kernel_triple
from .primitives import row_add, row_dot

_GAIN = 0.003
"""A set is left once its forces have fallen to this share of the largest at first."""
_SWEEPS, _ROUNDS = 24, 12


@inlined
def _best(y: float, slope: float, curvature: float, sparsity: float, box: Any, entry: int) -> float:
    point = y * curvature - slope
    point = (point - min(max(point, -sparsity), sparsity)) / curvature if curvature > 0 else 0.0
    return min(max(point, box[0, entry]), box[1, entry])


@kernel
def _sweep_by_gram(
    gram: Any, y: Any, gradient: Any, box: Any, sparsity: float, sweeps: int, enough: float
) -> float:
    """Gives the largest unbalanced force that the last sweep has met."""
    largest = 0.0
    for _ in range(sweeps):
        largest = 0.0
        for entry in range(y.size):
            line = gram[entry]
            value = _best(y[entry], gradient[entry], line[entry], sparsity, box, entry)
            change = value - y[entry]
            if change != 0:
                y[entry], largest = value, max(largest, abs(change) * line[entry])
                for other in range(y.size):
                    gradient[other] += change * line[other]
        if largest <= enough:
            break
    return largest


@kernel
def _sweep_by_columns(
    columns: Any, vectors: Any, box: Any, numbers: Any, sweeps: int, enough: float
) -> float:
    """The same with `image`, the columns times the change of y."""
    (y, first, gradient, diagonal, image), (sparsity, damping), largest = vectors, numbers, 0.0
    for _ in range(sweeps):
        largest = 0.0
        for entry in range(y.size):
            slope = gradient[entry] + row_dot(columns, entry, image)
            slope += damping * (y[entry] - first[entry])
            value = _best(y[entry], slope, diagonal[entry], sparsity, box, entry)
            change = value - y[entry]
            if change != 0:
                y[entry], largest = value, max(largest, abs(change) * diagonal[entry])
                row_add(columns, entry, change, image)
        if largest <= enough:
            break
    return largest


class KernelWorkingSet(WorkingSet):
    backend: Shared

    def minimise(self, at: Measurement, chosen: Shared, box: Box | None) -> Shared:
        if self.backend.is_complex:
            return super().minimise(at, chosen, box)
        composite: Shared = self.composite
        y, gradient = (
            v[0, chosen[0]].astype(float) for v in (composite.to_y(at.x), composite.gradient(at))
        )
        sides = [composite.to_y(side)[0] for side in box] if box else [y - np.inf, y + np.inf]
        self._box, self._sparsity = np.array(sides, float), composite.sparsity.item()
        columns, size = self.matrix.some_columns(chosen), self.matrix.frobenius[0]
        if isinstance(columns, Sparse):
            values = columns.csr.data.astype(float) / size
            self._on_columns(columns.with_values(values), y, gradient)
        else:
            with single_threaded_blas():  # Its threads would spin through the pass that follows.
                unit: Shared = columns.to_dense()[0] * self.backend.real(1 / size)
                gram = (unit @ unit.T).astype(float, copy=False)
                gram.flat[:: len(gram) + 1] += composite.shrink.item() ** 2
                self._on_gram(gram, y, gradient)
        return composite.to_x(y[None])

    def _enough(self, first: float) -> float:
        return max(_GAIN * first, self._sparsity * self.composite.problem.rtol / 8)

    def _on_columns(self, csr: Any, y: Shared, gradient: Shared) -> None:
        damping = self.composite.shrink.item() ** 2  # type: ignore[attr-defined]
        diagonal = csr.power(2).sum(axis=1) + damping
        vectors = y, y.copy(), gradient, diagonal, np.zeros(csr.shape[1])
        given = kernel_triple(csr), vectors, self._box, (self._sparsity, damping)
        first = _sweep_by_columns(*given, 1, 0.0)
        _sweep_by_columns(
            *given, PASSES * self.matrix.entries // (csr.nnz + len(y)), self._enough(first)
        )

    def _on_gram(self, gram: Shared, y: Shared, gradient: Shared) -> None:
        given = gram, y, gradient, self._box, self._sparsity
        enough = self._enough(_sweep_by_gram(*given, 1, 0.0))
        for _ in range(_ROUNDS):
            _sweep_by_gram(*given, _SWEEPS, enough)
            for _ in range(_ROUNDS):
                if not self._newton(gram, y, gradient):
                    break
            if _sweep_by_gram(*given, 1, 0.0) <= enough or expired():
                return

    def _newton(self, gram: Shared, y: Shared, gradient: Shared) -> bool:
        """Toward the minimiser at the present signs. True if it got only part of the way."""
        (lower, upper), sparsity = self._box, self._sparsity
        if not len(used := np.flatnonzero((y != 0) & (y > lower) & (y < upper))):
            return False
        lines, own, signs = gram[used], y[used], np.sign(y[used])
        block = lines[:, used]
        shifted = block + np.diag(block.diagonal() * len(used) * 8 * self.backend.eps)
        inverse = CholeskyInverse(self.backend.wide, shifted[None])
        step = -inverse.solve((gradient[used] + sparsity * signs)[None])[0]
        low = np.where(signs > 0, np.maximum(lower[used], 0), lower[used])
        high = np.where(signs < 0, np.minimum(upper[used], 0), upper[used])
        reach = np.nanmin((np.where(step > 0, high, low) - own) / step, where=step != 0, initial=1)
        for share in sorted({1, 0.5, 0.25, 0.125, reach}, reverse=True):
            move = (trial := np.clip(own + share * step, low, high)) - own
            if move @ (gradient[used] + sparsity * signs + block @ move / 2) < 0:
                y[used] = trial
                gradient += move @ lines
                return bool(reach < 1)
        return False
