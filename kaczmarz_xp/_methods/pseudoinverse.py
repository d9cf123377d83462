"""The pseudoinverse of a dense block, safe at any rank and condition."""

import math

import numpy as np

from .._backend import Array, Backend, Host


class Pseudoinverse:
    """Gives the shortest d that minimises ‖Bd − c‖² + damp²‖d‖², for a stack of blocks B.

    The smaller Gram matrix serves, with refinement against B itself, where it is well
    conditioned. Elsewhere a truncated SVD does: it keeps d in the row space of B, and so keeps
    the iteration on course for the solution nearest x₀. Squares of B must not overflow.
    """

    def __init__(self, backend: Backend, block: Array, damp: Array = None) -> None:
        self.backend, self.block, self.damp = backend, block, damp
        self.tall = block.shape[1] > block.shape[2]
        errors = self.factor_gram()
        # Single precision has too few digits for the wider margin, and needs fewer.
        trusted = errors < (1e-4 if backend.eps < 1e-10 else 1e-2)
        self._error = float(errors.max(where=trusted, initial=0))
        self._hard = np.flatnonzero(~trusted)
        if self._hard.size:
            self._svd = self._factor_svd()

    def gram(self, block: Array, damp: Array) -> Array:
        backend = self.backend
        adjoint = backend.adjoint(block)
        gram = adjoint @ block if self.tall else block @ adjoint
        if damp is None:
            return gram
        identity = backend.xp.eye(gram.shape[1], dtype=backend.dtype, device=backend.device)
        return gram + damp[..., None] ** 2 * identity

    def factor_gram(self) -> Host:
        """Prepare `solve_gram`, and estimate the relative error of its answers, per block."""
        backend, xp, gram = self.backend, self.backend.xp, self.gram(self.block, self.damp)
        size = xp.max(xp.sum(xp.abs(gram), axis=2), axis=1)
        # The shift keeps `inv` from raising on a singular block; refinement removes its effect.
        shift = 2 * backend.eps * size[:, None, None] + math.sqrt(backend.tiny)
        gram = gram + shift * xp.eye(gram.shape[1], dtype=backend.dtype, device=backend.device)
        try:
            # CuPy sends any 3-D array to a routine made for many small matrices.
            single = gram.shape[0] == 1
            inverse = xp.linalg.inv(gram[0, ...])[None, ...] if single else xp.linalg.inv(gram)
        except (ValueError, RuntimeError):
            return np.full(gram.shape[0], np.inf)
        self._inverse = inverse
        inverse_size = xp.max(xp.sum(xp.abs(inverse), axis=2), axis=1)
        return 4 * backend.eps * backend.to_host(inverse_size * size)

    def solve_gram(self, vectors: Array) -> Array:
        return self.times(self._inverse, vectors)

    def _factor_svd(self) -> tuple[Array, Array, Array]:
        backend, xp = self.backend, self.backend.xp
        blocks = backend.select(self.block, self._hard)
        left, values, right = xp.linalg.svd(blocks, full_matrices=False)
        noise = 4 * backend.eps * math.sqrt(max(blocks.shape[1:])) * values[:, :1]
        squares = values * values
        if self.damp is not None:
            squares = squares + backend.select(self.damp, self._hard) ** 2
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
        backend, hard = self.backend, self._hard
        if not hard.size:
            return self._solve_by_gram(c, accuracy)
        left, factors, right = self._svd
        all_hard = hard.size == self.block.shape[0]
        own = c if all_hard else backend.select(c, hard)
        careful = self.adjoint_times(right, factors * self.adjoint_times(left, own))
        return (
            careful if all_hard else backend.merge(self._solve_by_gram(c, accuracy), hard, careful)
        )

    def _solve_by_gram(self, c: Array, accuracy: float) -> Array:
        eps, block = self.backend.eps, self.block
        rounds = math.ceil(math.log(max(accuracy, eps)) / math.log(max(self._error, eps)))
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
