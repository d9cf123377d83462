"""Finding the place of a NaN or an infinity, once a norm has shown that there is one."""

import numpy as np

from ..._arrays import Array
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix
from ..._matrices.joined import Joined


def first_nan(backend: Backend, vectors: Array) -> tuple[int, int] | None:
    """The system and the entry."""
    places = np.argwhere(~backend.to_host(backend.xp.isfinite(vectors)))
    return (int(places[0, 0]), int(places[0, 1])) if len(places) else None


def nan_among(backend: Backend, vectors: Array) -> str | None:
    if (place := first_nan(backend, vectors)) is None:
        return None
    return f"at index {place[1]}" + f" in system {place[0]}" * (vectors.shape[0] > 1)


def nan_in(matrix: Matrix) -> str | None:
    backend = matrix.backend
    if not matrix.is_local or (place := first_nan(backend, matrix.row_norms)) is None:
        return None
    system, row = place
    if not matrix.has_rows:
        return "in its product with a random vector"
    entries = matrix.rows(backend.from_host(np.array([[row]]), backend.index))[system, ...]
    entry = first_nan(backend, entries)
    where = f" in system {system}" * (matrix.stack > 1)
    if isinstance(matrix, Joined):
        where = f", in {matrix.parts[matrix.number_of(row)].label}"
    return entry and f"at row {row}, column {entry[1]}{where}"
