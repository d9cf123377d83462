"""Whether A has changed since it was set up: by its product with a fixed vector, in one pass.

The product is taken with the user's own entries, and never with a copy that we have made.
"""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, Host
from ..._arrays.backend import Backend, numpy_backend
from ..._arrays.shared_sparse import SparseParts
from ..._engines.portable import Engine
from ..._files.mapped import StoredDense
from ..._files.stored import StoredCsr
from ..._matrices.base import Matrix
from .arrays import Operand
from .loading import Loader

_SCATTER = 8
"""A change must exceed this many times the difference between two products with the same A."""


class Witness:
    """Made right after `matrix`, which `is_moved` if the user's entries are on the host."""

    def __init__(self, operand: Operand, matrix: Matrix, is_moved: bool) -> None:
        self._matrix, self._description = matrix, _description(operand)
        backend = matrix.backend
        self._backend = numpy_backend(backend.dtype_name) if is_moved else backend
        self._leaves_nothing_to_check = operand.kind == "dask" or _notices_changes(operand)
        if self._leaves_nothing_to_check:
            return
        # With the columns at like size, none hides in the rounding of the others.
        sizes = backend.to_host(backend.xp.max(matrix.column_norms, axis=0))
        sizes = np.where(sizes > backend.tiny, sizes, np.min(sizes, where=sizes > 0, initial=1))
        self._probe = np.random.default_rng(0).uniform(0.5, 1, (1, len(sizes))) / sizes
        self._images = self._images_of(operand)

    def still_holds(self, operand: Operand) -> bool:
        if _description(operand) != self._description:
            return False
        if self._leaves_nothing_to_check:
            return True
        images = self._images_of(operand)
        if not (change := _distance(images, self._images)):
            return True
        # Some libraries sum in another order each time.
        return change <= _SCATTER * _distance(images, self._images_of(operand)) < math.inf

    def _images_of(self, operand: Operand) -> list[tuple[Backend, Array]]:
        images = [(self._backend, image) for image in self._images_of_entries(operand)]
        if not self._matrix.has_rows:
            backend = self._matrix.backend
            probe = backend.from_host(self._probe, backend.dtype)
            images.append((backend, self._matrix.matvec(probe) * 1))
        return images

    def _images_of_entries(self, operand: Operand) -> list[Array]:
        backend, value = self._backend, operand.value
        if operand.kind == "parts":
            parts = (part.operand() for part in value._parts if part.kind != "operator")
            return [image for part in parts for image in self._images_of_entries(part)]
        if operand.kind == "operator" or _notices_changes(operand):
            return []
        probe = backend.from_host(self._probe, backend.dtype)
        if operand.kind == "sparse" and not isinstance(value, SparseParts):
            return [(value @ probe[0, :])[None, :]]  # In its own format.
        matrix = Loader(backend, Engine(0, False), moves=False).matrix(operand, may_stay=True)
        return [matrix.matvec(probe)]


def _description(operand: Operand) -> tuple[Any, ...]:
    """A Dask array gets a new name when it is assigned to."""
    name = operand.value.name if operand.kind == "dask" else None
    return operand.kind, operand.shape, operand.dtype, operand.home, name


def _notices_changes(operand: Operand) -> bool:
    value = operand.value
    return isinstance(value, StoredDense) or (
        isinstance(value, StoredCsr) and value.notices_changes
    )


def _distance(images: list[tuple[Backend, Array]], others: list[tuple[Backend, Array]]) -> float:
    """The largest relative one in any entry, so that light rows count too."""
    largest: list[Host] = []
    for (backend, image), (_, other) in zip(images, others, strict=True):
        xp = backend.xp
        relative = xp.abs(image - other) / (xp.abs(image) + xp.abs(other))
        largest.append(backend.to_host(xp.max(xp.where(image == other, 0.0, relative), axis=1)))
    return float(np.max([np.max(part) for part in largest], initial=0))
