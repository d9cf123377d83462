"""The pseudoinverse of a dense block, safe at any rank and condition."""

import math

import numpy as np

from .._arrays import Array, Host, greatest
from .._arrays.backend import Backend
from .gram_inverse import GramInverse
from .limits import require_time
from .orthogonal import Orthogonal
from .row_space import rounding_noise, with_even_rows

_NONE: Host = np.empty(0, np.int64)


def factor_blocks(
    backend: Backend, blocks: Array, eps: float, damp: Array | None = None
) -> Orthogonal:
    """Orthogonal factors in double precision, for entries known to the precision `eps`."""
    wide = backend.wide
    blocks, damp = wide.cast(blocks), None if damp is None else wide.cast_real(damp)
    noise = rounding_noise(wide, eps, max(blocks.shape[1:]))
    return Orthogonal(wide, blocks, damp, noise, lambda: with_even_rows(wide, blocks, eps))


class Pseudoinverse:
    """Gives the shortest d that minimises ‖Bd − c‖² + damp²‖d‖², for a stack of blocks B.

    The smaller Gram matrix serves, with refinement against B itself, where it is well
    conditioned. Elsewhere orthogonal factors do: they keep d in the row space of B, and so keep
    the iteration on course for the solution nearest x₀. Squares of B must not overflow.
    `eps` is the precision of its entries, which decides the rank.
    `ranks` has the rank of each block, or −1 where damping hides it.
    """

    def __init__(
        self,
        backend: Backend,
        block: Array,
        invert: type[GramInverse] | GramInverse,
        damp: Array | None = None,
        eps: float | None = None,
    ) -> None:
        eps = eps or backend.eps
        self.backend, self.block, self.damp = backend, block, damp
        self.tall = block.shape[1] > block.shape[2]
        require_time(backend, 2 * math.prod(block.shape) * min(block.shape[1:]))
        gram = invert if isinstance(invert, GramInverse) else invert.of_blocks(backend, block, damp)
        self._gram = gram
        self.ranks = np.array([min(block.shape[1:]) if damp is None else -1] * block.shape[0])
        # For a wide block d = Bᴴy carries the squared condition number, which damping leaves in.
        limit = math.inf if damp is None or self.tall else eps**0.6 / backend.eps
        worst = greatest(gram.conditions)
        self._hard, self._error = _NONE, gram.contraction(backend.eps, worst)
        if not (gram.trusted(eps, worst) and worst < limit):
            self._hard = hard = np.flatnonzero(~(gram.trusted(eps) & (gram.conditions < limit)))
            own_damp = None if damp is None else backend.select(damp, hard)
            self._careful = factor_blocks(backend, backend.select(block, hard), eps, own_damp)
            self.ranks[hard], self._error = self._careful.ranks, self.accuracy()[0].max()

    def accuracy(self) -> tuple[Host, Host]:
        """Per block, what `Factor` calls the contraction and the sensitivity."""
        eps, wide_eps, conditions = self.backend.eps, self.backend.wide.eps, self._gram.conditions
        contraction, sensitivity = self._gram.contraction(eps, conditions), eps * conditions**0.5
        if self._hard.size:
            contraction[self._hard] = 4 * wide_eps * self._careful.conditions + eps
            sensitivity[self._hard] = wide_eps * self._careful.conditions + self._careful.doubtful
        return contraction, sensitivity

    def solve(self, c: Array, accuracy: float) -> Array:
        """Solve for a batch of vectors c, refining to the given relative accuracy."""
        backend, hard = self.backend, self._hard
        error = min(max(self._error, backend.eps), 0.01)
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
