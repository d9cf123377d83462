"""Sweeps of coordinate descent within a working set, for real numbers."""

from typing import Any

import numpy as np

from ..._arrays import Shared
from ..._methods.penalised.restricted import SetMinimiser
from ..._runtime.jit import inlined, kernel
from .matrices.sparse import kernel_triple
from .primitives import row_add, row_dot


@inlined
def _best(y: float, slope: float, curvature: float, sparsity: float, box: Any, entry: int) -> float:
    point = y * curvature - slope
    point = (point - min(max(point, -sparsity), sparsity)) / curvature
    return min(max(point, box[0, entry]), box[1, entry])


@kernel
def _sweep_by_gram(gram: Any, vectors: Any, box: Any, numbers: Any, sweeps: int) -> None:
    (y, gradient, diagonal), (sparsity, enough) = vectors, numbers
    for _ in range(sweeps):
        largest = 0.0
        for entry in range(y.size):
            value = _best(y[entry], gradient[entry], diagonal[entry], sparsity, box, entry)
            change, line = value - y[entry], gram[entry]
            if change != 0:
                y[entry], largest = value, max(largest, abs(change) * diagonal[entry])
                for other in range(y.size):
                    gradient[other] += change * line[other]
        if largest <= enough:
            break


@kernel
def _sweep_by_columns(
    columns: Any, scratch: Any, vectors: Any, box: Any, numbers: Any, sweeps: int
) -> None:
    """The same with `image`, the columns times the change of y. The gradient follows at the end."""
    (y, gradient, diagonal), (first, image), (sparsity, enough, damping) = vectors, scratch, numbers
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
    for entry in range(y.size):
        gradient[entry] += row_dot(columns, entry, image) + damping * (y[entry] - first[entry])


class KernelCoordinateDescent(SetMinimiser):
    """A step is a sweep over the entries, one at a time."""

    y: Shared
    gradient: Shared

    def descend(self, steps: int, enough: float) -> None:
        composite: Shared = self.composite
        first, self.y, self.gradient = self.y[0], self.y.copy(), self.gradient.copy()
        vectors = self.y[0], self.gradient[0], composite.diagonal[0]
        box = np.concatenate(composite.box or (self.y - np.inf, self.y + np.inf))
        numbers = composite.sparsity.item(), enough
        if composite.held_gram is not None:
            _sweep_by_gram(composite.held_gram[0], vectors, box, numbers, steps)
            return
        columns = kernel_triple(composite.matrix.inner.csr)
        scratch = first, np.zeros(composite.matrix.shape[0])
        damping = composite.shrink.item() ** 2
        _sweep_by_columns(columns, scratch, vectors, box, (*numbers, damping), steps)
