"""The Hessians of the least-squares problems that the methods pose."""

from dataclasses import dataclass

from .._arrays import Array
from .._matrices.base import Matrix


@dataclass(slots=True)
class Hessian:
    """(WAS)ᴴ(WAS) + diag(shrink²), for row weights W and column scales S."""

    matrix: Matrix
    scales: Array | float = 1.0
    shrink: Array | None = None
    weights: Array | None = None
    """None stands for `matrix.weights(unit_rows)`, with which one pass may serve both products."""
    unit_rows: bool = False

    def __call__(self, y: Array) -> Array:
        matrix, scales, shrink, weights = self.matrix, self.scales, self.shrink, self.weights
        if weights is None:
            product = scales * matrix.normal_product(scales * y, self.unit_rows)
        else:
            product = scales * matrix.weighted_normal_product(scales * y, weights)
        return product if shrink is None else product + shrink * (shrink * y)
