"""Equilibration: A with its rows and columns brought to like sizes, never formed."""

from typing import NamedTuple

from .._arrays import Array, Host, add_up
from .base import Matrix
from .norms import spread
from .operator import Operator

UNEVEN = 32
"""Columns count as uneven when their norms differ by more than this factor."""
_MOST_ROUNDS = 4


class Scaling(NamedTuple):
    """Factors for the rows, (stack, m) or (stack, 1), and for the columns, (stack, n) or None."""

    rows: Array
    columns: Array | None


def has_uneven_columns(matrix: Matrix) -> bool:
    return bool(spread(matrix.backend, matrix.column_norms).max() > UNEVEN)


def damped_norms(matrix: Matrix, damp: float) -> Array:
    """The column norms of [A; damp·I]."""
    xp, norms = matrix.backend.xp, matrix.column_norms
    return xp.hypot(norms, xp.full_like(norms, damp)) if damp else norms


def column_scales(matrix: Matrix, damp: float = 0.0) -> Array:
    """The factors that give [A; damp·I]/‖A‖_F unit columns, and 0 for a zero column."""

    def build() -> Array:
        return matrix.backend.divide(matrix.frobenius_column, damped_norms(matrix, damp))

    return matrix.keep(("column scales", damp), build)


def unit_row_scales(matrix: Matrix) -> Array:
    """The same for A with its rows at unit length."""
    return matrix.backend.divide(1.0, matrix.unit_row_column_norms)


def equilibrate(matrix: Matrix) -> Scaling:
    """Unit rows, and where that leaves the columns uneven, unit columns too."""

    def build() -> Scaling:
        backend, xp, rows = matrix.backend, matrix.backend.xp, matrix.inverse_norms
        norms = matrix.unit_row_column_norms
        if spread(backend, norms).max() <= UNEVEN:
            return Scaling(rows, None)
        # On sparse matrices the start matters: rows first suits heavy rows, and columns first
        # suits huge columns. The better scaling has the larger factors.
        one, other = (_alternate(matrix, start) for start in (norms, matrix.column_norms))

        def merit(factors: tuple[Array, Array]) -> Host:
            logs = (xp.log(xp.where(part > 0, part, 1.0)) for part in factors)
            return backend.to_host(add_up(xp.mean(part, axis=1) for part in logs))

        better = merit(one) > merit(other)
        return Scaling(*(backend.where(better, *pair) for pair in zip(one, other, strict=True)))

    return matrix.keep("equilibration", build)


def _alternate(matrix: Matrix, norms: Array) -> tuple[Array, Array]:
    """Sinkhorn's scaling, from the given column norms."""
    backend = matrix.backend
    for _ in range(_MOST_ROUNDS):
        columns = backend.divide(1.0, norms)
        rows = backend.divide(1.0, matrix.measure_scaled_rows(columns))
        norms = matrix.measure_columns(weights=rows)
        if spread(backend, norms * columns).max() <= 4:
            break
    return rows, columns


class Scaled(Operator):
    """diag(rows)·A·N, known by its products. N is a diagonal, or a user's preconditioner."""

    def __init__(self, inner: Matrix, rows: Array | float, columns: Array | Matrix) -> None:
        Matrix.__init__(self, inner.backend, (inner.shape[0], columns.shape[1]), inner.stack)
        self.inner, self.row_scales, self.columns = inner, rows, columns
        self.entries = inner.entries + (columns.entries if isinstance(columns, Matrix) else 0)
        self.is_streamed = inner.is_streamed

    def to_x(self, y: Array) -> Array:
        return self.columns.matvec(y) if isinstance(self.columns, Matrix) else self.columns * y

    def from_x(self, v: Array) -> Array:
        """Nᴴv."""
        return self.columns.rmatvec(v) if isinstance(self.columns, Matrix) else self.columns * v

    def matvec(self, x: Array) -> Array:
        return self.row_scales * self.inner.matvec(self.to_x(x))

    def rmatvec(self, y: Array) -> Array:
        return self.from_x(self.inner.rmatvec(self.row_scales * y))

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        if not self.is_streamed:
            return super().visit(u, move, weights)
        move = None if move is None else self.to_x(move)
        u, direction = self.inner.visit(u, move, self.row_scales * weights)
        return u, self.from_x(direction)

    def measure_rows(self) -> Array:
        if isinstance(self.columns, Matrix):
            return super().measure_rows()
        return self.row_scales * self.inner.measure_scaled_rows(self.columns)
