"""The rows of a view as kernels read them: from the user's own entries, which are never copied."""

from typing import NamedTuple

from .._arrays import Array
from .._matrices.base import Matrix
from .._matrices.identity import Damped
from .._matrices.views import RealParts, Weighted, interleave


class StoredRows(NamedTuple):
    """Unit row i of the view is factors[i] times a row of `stored`, and then slack_shares[i]."""

    stored: Matrix
    in_parts: bool
    """Whether rows 2k and 2k + 1 are the real and the imaginary part of the stored row k."""
    factors: Array
    slack_shares: Array | None
    """With damping, each unit row's entry for its own slack."""

    @classmethod
    def of(cls, view: Matrix) -> "StoredRows":
        matrix, factors, slack_shares = view, view.inverse_norms, None
        if isinstance(matrix, Damped):
            slack_shares, matrix = matrix.damp * factors, matrix.inner
        in_parts = False
        if isinstance(matrix, RealParts):
            matrix, in_parts = matrix.inner, True
        if isinstance(matrix, Weighted):
            weights, matrix = matrix.row_weights, matrix.inner
            factors = factors * (
                interleave(view.backend, weights, weights) if in_parts else weights
            )
        return cls(matrix, in_parts, factors, slack_shares)
