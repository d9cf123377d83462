"""The pseudoinverse of a dense block, safe at any rank and condition."""

import math

import numpy as np

from .._arrays import Array
from .._backend import Backend
from .gram_inverse import GramInverse
from .orthogonal import Orthogonal
from .row_space import rounding_noise, without_heavy_rows


def factor_blocks(
    backend: Backend, blocks: Array, eps: float, damp: Array | None = None
) -> Orthogonal:
    """Orthogonal factors in double precision, for entries known to the precision `eps`."""
    wide = backend.wide
    blocks, damp = wide.cast(blocks), None if damp is None else wide.cast_real(damp)
    noise = rounding_noise(wide, eps, max(blocks.shape[1:]))
    return Orthogonal(wide, blocks, damp, noise, lambda: without_heavy_rows(wide, blocks, eps))


class Pseudoinverse:
    """Gives the shortest d that minimises ‖Bd − c‖² + damp²‖d‖², for a stack of blocks B.

    The smaller Gram matrix serves, with refinement against B itself, where it is well
    conditioned. Elsewhere orthogonal factors do: they keep d in the row space of B, and so keep
    the iteration on course for the solution nearest x₀. Squares of B must not overflow.
    `eps` is the precision of its entries, which decides the rank.

    Attributes:
        ranks: Per block, or −1 where damping hides the rank.
        contraction: The factor by which a further solve shrinks the error.
        sensitivity: How far rounding can move Bd, relative to the residual.
    """

    def __init__(
        self,
        backend: Backend,
        block: Array,
        invert: type[GramInverse],
        damp: Array | None = None,
        eps: float | None = None,
    ) -> None:
        eps = eps or backend.eps
        self.backend, self.block, self.damp = backend, block, damp
        self.tall = block.shape[1] > block.shape[2]
        self._gram = invert.of_blocks(backend, block, damp)
        trusted = self._gram.trusted(eps)
        if damp is not None and not self.tall:
            # Here d = Bᴴy carries the squared condition number, and no refinement removes it.
            trusted &= backend.eps * self._gram.conditions < eps**0.6
        self.contraction = self._gram.contraction(backend.eps)
        self.sensitivity = backend.eps * np.sqrt(self._gram.conditions)
        self.ranks = np.full(len(trusted), min(block.shape[1:]) if damp is None else -1)
        self._hard = hard = np.flatnonzero(~trusted)
        if hard.size:
            own_damp = None if damp is None else backend.select(damp, hard)
            careful = factor_blocks(backend, backend.select(block, hard), eps, own_damp)
            self._careful = careful
            self.contraction[hard] = 4 * backend.wide.eps * careful.conditions + backend.eps
            self.sensitivity[hard] = backend.wide.eps * careful.conditions + careful.doubtful
            self.ranks[hard] = careful.ranks

    def solve(self, c: Array, accuracy: float) -> Array:
        """Solve for a batch of vectors c, refining to the given relative accuracy."""
        backend, hard = self.backend, self._hard
        error = min(max(float(self.contraction.max()), backend.eps), 0.01)
        rounds = math.ceil(math.log(max(accuracy, backend.eps)) / math.log(error))
        if not hard.size:
            return self._solve_by_gram(c, rounds)
        if hard.size == self.block.shape[0]:
            return self._solve_carefully(self.block, self.damp, c, rounds)
        block, own = backend.select(self.block, hard), backend.select(c, hard)
        damp = None if self.damp is None else backend.select(self.damp, hard)
        careful = self._solve_carefully(block, damp, own, rounds)
        return backend.merge(self._solve_by_gram(c, rounds), hard, careful)

    def _solve_carefully(self, block: Array, damp: Array | None, c: Array, rounds: int) -> Array:
        backend, wide = self.backend, self.backend.wide
        unknown = backend.cast(self._careful.solve(wide.cast(c)))
        for _ in range(min(rounds, 3) - 1):
            defect = wide.cast(c - backend.times(block, unknown))
            below = None if damp is None else wide.cast(-damp * unknown)
            unknown = unknown + backend.cast(self._careful.solve(defect, below))
        return unknown

    def _solve_by_gram(self, c: Array, rounds: int) -> Array:
        block, times, adjoint_times = self.block, self.backend.times, self.backend.adjoint_times
        unknown = self._gram.solve(adjoint_times(block, c) if self.tall else c)
        for _ in range(rounds - 1):
            if self.tall:
                defect = adjoint_times(block, c - times(block, unknown))
            else:
                defect = c - times(block, adjoint_times(block, unknown))
            if self.damp is not None:
                defect = defect - self.damp**2 * unknown
            unknown = unknown + self._gram.solve(defect)
        return unknown if self.tall else adjoint_times(block, unknown)
