"""A matrix, or a view of one, in the form that the kernels for steps on x take."""

from typing import Any

import numpy as np

from ...._arrays import Shared
from ...._arrays.backend import Backend
from ...._matrices.base import Matrix
from ...._matrices.identity import Damped
from ...._matrices.views import View, interleave_parts
from ...._problems.box import Box
from ...stored_rows import StoredRows
from ..matrices.dense import KernelDense, KernelMatrix
from ..matrices.sparse import KernelSparse
from ..primitives import Parts


def has_kernel_rows(view: Matrix) -> bool:
    rows = StoredRows.of(view)
    return isinstance(rows.stored, KernelMatrix) and not (rows.in_parts and rows.stored.stack > 1)


def sides_of(box: Box | None, systems: int, dtype: Any) -> tuple[Shared, ...]:
    """Without bounds they are empty."""
    return tuple(map(np.ascontiguousarray, box or np.empty((2, systems, 0), dtype)))


def _copy_pays(view: Matrix, stored: Matrix, budget: int) -> bool:
    """Steps on separate real rows take half the time, but copying takes as long as ten sweeps."""
    parts = view.inner if isinstance(view, Damped) else view
    is_used_again = isinstance(parts, View) and parts.is_kept
    return is_used_again and isinstance(stored, KernelDense) and 4 * stored.stored_bytes <= budget


def _real_rows(backend: Backend, stored: Matrix) -> Matrix:
    def build() -> Matrix:
        rows: Shared = interleave_parts(backend, stored.to_dense())
        return KernelDense(backend, np.ascontiguousarray(rows[0]))

    return stored.keep("real rows", build)


class KernelRows:
    """For a view that `has_kernel_rows`.

    Attributes:
        scales: Its inverse norms, and the factors and slack shares of `StoredRows`, each
            (stack, m). Without damping the last is empty.
    """

    def __init__(self, view: Matrix, budget: int = 0) -> None:
        stored, self._in_parts, factors, slack_shares = StoredRows.of(view)
        if self._in_parts and _copy_pays(view, stored, budget):
            stored, self._in_parts = _real_rows(view.backend, stored), False
        assert isinstance(stored, KernelMatrix)
        self._view, self._stored = view, stored
        self.is_sparse = isinstance(stored, KernelSparse)
        slack_shares = factors[:, :0] if slack_shares is None else slack_shares
        self.scales = tuple(map(np.ascontiguousarray, (view.inverse_norms, factors, slack_shares)))

    def of(self, system: int) -> Any:
        rows = self._stored.rows_of(system % self._stored.stack)
        return Parts(rows) if self._in_parts else rows

    def all(self) -> Any:
        """For kernels to index."""
        return (self.of(0),) if self._in_parts else self._stored.all_rows()

    @property
    def columns_bytes(self) -> int:
        """That `unit_columns` takes, with a dense one's copy on the way."""
        view, stored = self._view, self._stored
        if isinstance(stored, KernelSparse):
            return view.stack * stored.columns_bytes * (1 + self._in_parts)
        return 2 * view.stack * view.entries * view.backend.itemsize

    def unit_columns(self) -> Any:
        """For each matrix of the stack, the adjoint of the unit rows without their slacks."""
        view, stored, factors = self._view, self._stored, self.scales[1]
        if view is stored and isinstance(stored, KernelSparse):
            return [stored.unit_columns]
        if isinstance(stored, KernelSparse):
            return view.keep("columns", lambda: [stored.adjoint_of(self.of(0), f) for f in factors])
        rows: Shared = view.inner if isinstance(view, Damped) else view
        return view.keep(
            "columns",
            lambda: np.ascontiguousarray((rows.to_dense() * self.scales[0][..., None]).mT),
        )
