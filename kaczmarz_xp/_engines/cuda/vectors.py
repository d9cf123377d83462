"""What the kernels on long vectors share: their grid, and the product with AᴴW²A."""

from typing import Any

import numpy as np

from ..._arrays import Array, Shared
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.views import Stacked, Weighted
from . import model
from .launcher import Launch, whole_warps

_ENTRIES_PER_THREAD = 8
_THREADS = 256


def factors(backend: Backend, name: str, values: Shared) -> dict[str, Any]:
    """The arguments for `Factors` of vectors.cuh."""
    if isinstance(values, float):
        values = backend.column(np.array([values]))
    systems, length = values.shape
    return {name: values, f"{name}_stride": length * (systems > 1), f"{name}_step": length > 1}


class VectorGrid:
    """Several blocks to each system, and the arguments that their kernels have in common."""

    def __init__(self, backend: Backend, shape: tuple[int, int], systems: int) -> None:
        self.backend, longest = backend, max(shape)
        self._threads = whole_warps(min(_THREADS, longest / _ENTRIES_PER_THREAD))
        wanted = -(-longest // (self._threads * _ENTRIES_PER_THREAD))
        self.parts = min(wanted, -(-4 * model.processors(backend) // systems))
        self.blocks = systems * self.parts
        self.arguments: dict[str, Any] = {"parts": self.parts, "m": shape[0], "n": shape[1]}

    def add_sums(self, dtype: Any, *names: str) -> None:
        self.arguments |= {name: self.backend.xp.empty(self.blocks, dtype=dtype) for name in names}

    def add_factors(self, **named: Shared) -> None:
        for name, values in named.items():
            self.arguments |= factors(self.backend, name, values)

    def bind(self, file: str, *names: str) -> list[Launch]:
        grid = self.blocks, self._threads, self._threads * self.backend.itemsize
        return [Launch(self.backend, (file, name), *grid, self.arguments) for name in names]


class NormalProduct:
    """In one launch beside the products. It leaves ‖WAx‖² in the grid's "curvatures".

    Args:
        parts: From `Matrix.weighted_parts`. All but the first count as its further rows.
    """

    def __init__(self, grid: VectorGrid, parts: list[tuple[Matrix, Array]]) -> None:
        backend, (first, *further) = grid.backend, parts
        if len(further) > 1:
            further = [(Stacked([Weighted(*part) for part in further]), backend.column(np.ones(1)))]
        self._xp, self._matrices = backend.xp, [matrix for matrix, _ in (first, *further)]
        grid.add_sums(backend.real, "curvatures")
        grid.add_factors(weights=first[1], further_weights=(further or [first])[0][1])
        grid.add_factors(shrink=grid.arguments.get("shrink", 0.0))
        optional = "search_direction", "further_image", "further_product"
        absent = {name: backend.xp.empty(1, dtype=backend.dtype) for name in optional}
        grid.arguments = absent | {"damped_n": 0, "has_further": len(further)} | grid.arguments
        grid.arguments["m"] = first[0].shape[0]
        grid.arguments["further_m"] = sum(matrix.shape[0] for matrix, _ in further)
        (self._weigh,) = grid.bind("descent.cu", "descent_weigh")

    def __call__(self, x: Array) -> dict[str, Array]:
        """The terms of the product, as arguments for the next kernel."""
        images = [self._xp.ascontiguousarray(matrix.matvec(x)) for matrix in self._matrices]
        self._weigh(**dict(zip(("image", "further_image"), images, strict=False)))
        terms = (matrix.rmatvec(y) for matrix, y in zip(self._matrices, images, strict=True))
        return dict(zip(("product", "further_product"), terms, strict=False))
