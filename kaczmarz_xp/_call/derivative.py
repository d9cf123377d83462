"""How a least-squares solution changes with its data, by two further solves.

With all rows stacked in B and c, x = x₀ + B⁺(c − Bx₀). For a loss whose gradient in x is g, put
u = (Bᴴ)⁺g, v = B⁺u and r = Bx − c. The gradient in c is u, and that in B is −u·xᴴ − r·vᴴ. At lower
rank g keeps a part h = g − Bᴴu outside the row space. That is the gradient in x₀, and it adds
z·hᴴ to the one in B, for z = (Bᴴ)⁺(x − x₀). See Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973).
"""

import functools

import numpy as np

from .._arrays import Array
from .._matrices.base import Matrix
from .._matrices.identity import Identity
from .._matrices.views import Adjoint, RealParts, Stacked, Weighted, join_parts
from .._problems.terms import Roughness
from . import start
from .gate import System
from .gate.options import Options
from .run import CONVERGED


class Derivative:
    """Vectors are those of the loop, with a leading axis over systems."""

    def __init__(self, system: System, x: Array, gradient: Array, is_regular: bool) -> None:
        """`is_regular` says that A is known to have full column rank."""
        self._system, self._backend, self.x = system, system.matrix.backend, x
        self._gradient, self._is_regular = gradient, is_regular or bool(system.damp)
        self.converged, parts = True, [system.matrix]
        for term in system.terms:
            rows = (
                term.matrix if isinstance(term, Roughness) else Identity(self._backend, x.shape[1])
            )
            parts.append(Weighted(rows, self._backend.column(np.array([term.weight]))))
        self._rows = Stacked(parts) if system.terms else system.matrix
        self._columns = Adjoint(self._rows)
        self._u = self._solve(self._columns, gradient)

    def _solve(self, matrix: Matrix, b: Array) -> Array:
        options = Options(task="lstsq", rtol=self._system.options.rtol)
        fresh = {"x0": None, "terms": (), "method": None, "options": options, "in_double": None}
        run = start(self._system._replace(matrix=matrix, b=b, side=matrix.split(b), **fresh))  # type: ignore[arg-type]
        run.take_chunk(to_the_end=True)
        self.converged &= bool((run.codes == CONVERGED).all())
        return run.x

    def _of_data(self, values: Array) -> Array:
        """The entries for the rows of A."""
        matrix = self._system.matrix
        values = values[:, : matrix.shape[0]]
        return join_parts(matrix.inner.backend, values) if isinstance(matrix, RealParts) else values

    @functools.cached_property
    def for_b(self) -> Array:
        """In the weighted b."""
        return self._of_data(self._u)

    @functools.cached_property
    def for_x0(self) -> Array:
        return 0 * self.x if self._is_regular else self._gradient - self._columns.matvec(self._u)

    @functools.cached_property
    def residual(self) -> Array:
        return self._of_data(self._system.matrix.matvec(self.x) - self._system.b)

    def for_matrix(self) -> list[tuple[Array, Array]]:
        """In the weighted A, as the pairs (p, q) of a sum of products p·qᴴ."""
        pairs = [(-self.for_b, self.x), (-self.residual, self._solve(self._rows, self._u))]
        if not self._is_regular:
            moved = self.x if self._system.x0 is None else self.x - self._system.x0
            pairs.append((self._of_data(self._solve(self._columns, moved)), self.for_x0))
        return pairs
