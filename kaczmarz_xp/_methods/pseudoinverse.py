"""The pseudoinverse of a dense block, safe at any rank and condition."""

import math

from .._backend import Array, Backend

TRUSTED_ERROR = 1e-4
"""The Gram matrix is used while its condition number times one rounding stays below this."""


class Pseudoinverse:
    """Gives the shortest d that minimises ‖Bd − c‖² + damp²‖d‖², for a stack of blocks B.

    The smaller Gram matrix serves, with refinement against B itself, where it is well
    conditioned. Elsewhere a truncated SVD does: it keeps d in the row space of B, and so keeps
    the iteration on course for the solution nearest x₀. B must be scaled to about unit size.
    """

    def __init__(self, backend: Backend, block: Array, damp: Array = None) -> None:
        self.backend, self.block, self.damp = backend, block, damp
        self.tall = block.shape[1] > block.shape[2]
        self.error = self.factor_gram()
        """The relative error expected of one solve with the Gram matrix."""
        self._svd = None if self.error < TRUSTED_ERROR ** self._leniency() else self._factor_svd()

    def _leniency(self) -> float:
        # Single precision has too few digits for that margin, and needs fewer.
        return 0.5 if self.backend.eps > 1e-10 else 1.0

    def factor_gram(self) -> float:
        """Prepare `solve_gram`, and estimate its error."""
        backend, xp, block = self.backend, self.backend.xp, self.block
        adjoint = backend.adjoint(block)
        gram = adjoint @ block if self.tall else block @ adjoint
        size = xp.max(xp.sum(xp.abs(gram), axis=2), axis=1)[:, None, None]
        if self.damp is not None:
            size = size + self.damp[..., None] ** 2
        # The shift keeps `inv` from raising on a singular block; refinement removes its effect.
        shift = 2 * backend.eps * size + math.sqrt(backend.tiny)
        if self.damp is not None:
            shift = shift + self.damp[..., None] ** 2
        identity = xp.eye(gram.shape[1], dtype=backend.dtype, device=backend.device)
        gram = gram + shift * identity
        try:
            # CuPy sends any 3-D array to a routine made for many small matrices.
            single = gram.shape[0] == 1
            self._inverse = (
                xp.linalg.inv(gram[0, ...])[None, ...] if single else xp.linalg.inv(gram)
            )
        except (ValueError, RuntimeError):
            return math.inf
        inverse_size = xp.max(xp.sum(xp.abs(self._inverse), axis=2), axis=1)
        condition = backend.to_host(inverse_size * size[:, 0, 0]).max()
        return 4 * backend.eps * float(condition)

    def solve_gram(self, vectors: Array) -> Array:
        return self.times(self._inverse, vectors)

    def _factor_svd(self) -> tuple[Array, Array, Array]:
        backend, xp = self.backend, self.backend.xp
        left, values, right = xp.linalg.svd(self.block, full_matrices=False)
        noise = 4 * backend.eps * math.sqrt(max(self.block.shape[1:])) * values[:, :1]
        squares = values**2 if self.damp is None else values**2 + self.damp**2
        return left, xp.where(values > noise, backend.divide(values, squares), 0.0), right

    def times(self, matrices: Array, vectors: Array) -> Array:
        if matrices.shape[0] == 1:
            return vectors @ self.backend.xp.matrix_transpose(matrices[0, ...])
        return (matrices @ vectors[..., None])[..., 0]

    def adjoint_times(self, matrices: Array, vectors: Array) -> Array:
        conj = self.backend.conj
        return conj(self.times(self.backend.xp.matrix_transpose(matrices), conj(vectors)))

    def solve(self, c: Array, accuracy: float) -> Array:
        """Solve for a batch of vectors c, refining to the given relative accuracy."""
        if self._svd is not None:
            left, factors, right = self._svd
            return self.adjoint_times(right, factors * self.adjoint_times(left, c))
        accuracy = max(accuracy, self.backend.eps)
        rounds = max(1, math.ceil(math.log(accuracy) / math.log(self.error)))
        block = self.block
        unknown = self.solve_gram(self.adjoint_times(block, c) if self.tall else c)
        for _ in range(rounds - 1):
            if self.tall:
                defect = self.adjoint_times(block, c - self.times(block, unknown))
            else:
                defect = c - self.times(block, self.adjoint_times(block, unknown))
            if self.damp is not None:
                defect = defect - self.damp**2 * unknown
            unknown = unknown + self.solve_gram(defect)
        return unknown if self.tall else self.adjoint_times(block, unknown)
