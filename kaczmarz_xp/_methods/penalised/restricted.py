"""Minimising over a working set: first-order steps find the signs, and Newton steps the values.

For coordinate descent see Friedman, Hastie and Tibshirani, J. Stat. Softw. 33 (2010).
"""

from abc import ABC, abstractmethod

import numpy as np
from array_api_compat import is_jax_array

from ..._algebra.gram_inverse import GramInverse
from ..._arrays import Array, Shared
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.sparse import Sparse
from ..._matrices.views import Adjoint
from ..._problems.box import Box
from ..._runtime.deadline import expired
from .composite import Composite
from .proximal import ProximalGradient

_GAIN = 0.003
"""A set is left once its forces have fallen to this share of the largest at first."""
_STEPS_A_ROUND, _ROUNDS = 24, 12
_SHARES = 1.0, 0.5, 0.25, 0.125
"""Of a Newton step. They are tried, clipped, in the hope of dropping many entries at once."""


def _some_columns(matrix: Matrix, indices: Shared) -> Matrix:
    """A copy of them, (1, q), as the rows of Aᴴ."""
    if isinstance(matrix, Sparse):
        return matrix.some_columns(indices)
    return Dense(matrix.backend, matrix.adjoint_rows(indices))


class Restricted(Composite):
    """The same problem in the same units, on a copy of the chosen columns, in double precision."""

    def __init__(self, whole: Composite, chosen: Array) -> None:
        super().__init__(whole.problem, backend := whole.backend.wide)
        self.chosen, self.eps = chosen, whole.backend.eps
        self.diagonal = backend.cast_real(backend.pick(whole.diagonal, chosen))
        self.box = self.box and Box(*(self.pick(side) for side in self.box))
        columns, self.held_gram = _some_columns(whole.matrix, chosen), None
        if isinstance(columns, Sparse):
            values = backend.cast(columns.csr.data) / whole.matrix.frobenius[0]
            columns = Sparse(backend, columns.with_values(values))
        else:
            unit = columns.to_dense() * whole.matrix.inverse_frobenius[..., None]
            gram = backend.cast(backend.product(unit, backend.adjoint(unit)))
            if self.problem.damp:
                gram += self.shrink[..., None] ** 2 * backend.identity(gram.shape[1])
            self.held_gram = gram
        self.matrix = Adjoint(columns)

    def pick(self, vector: Array) -> Array:
        """Its chosen entries. One entry may stand for all."""
        places = self.chosen if vector.shape[1] > 1 else 0 * self.chosen
        return self.backend.cast(self.backend.pick(vector, places))

    def hessian(self, move: Array) -> Array:
        if self.held_gram is not None:
            return self.backend.times(self.held_gram, move)
        return self.matrix.rmatvec(self.matrix.matvec(move)) + self.shrink**2 * move


class SetMinimiser(ABC):
    def __init__(self, composite: Restricted, y: Array, gradient: Array) -> None:
        self.composite, self.backend = composite, composite.backend
        self.y, self.gradient = y, gradient

    @abstractmethod
    def descend(self, steps: int, enough: float) -> None:
        """First-order steps, until the forces are down to `enough`."""

    def best_moves(self) -> Array:
        """For each entry, if the others stay where they are."""
        steps = 1 / self.composite.diagonal
        return self.composite.separable_prox(self.y - steps * self.gradient, steps) - self.y

    def force(self, moves: Array) -> float:
        """The largest that these moves balance."""
        xp = self.backend.xp
        forces = xp.abs(moves) * self.composite.diagonal
        return float(self.backend.to_host(xp.max(forces, axis=1))[0])

    def minimise(self, steps: int, invert: type[GramInverse]) -> Array:
        """`steps` limits a set that takes no Newton steps: a sparse or complex one."""
        composite = self.composite
        assert composite.sparsity is not None
        least = composite.numbers(composite.sparsity)[0] * composite.problem.rtol / 8
        enough = max(_GAIN * self.force(self.best_moves()), least)
        if composite.held_gram is None or self.backend.is_complex:
            least_steps = 0 if composite.held_gram is None else _ROUNDS * _STEPS_A_ROUND
            self.descend(max(steps, least_steps), enough)
            return self.y
        for _ in range(_ROUNDS):
            self.descend(_STEPS_A_ROUND, enough)
            for _ in range(_ROUNDS):
                if expired() or not self._newton(composite.held_gram, invert):
                    break
            if expired() or self.force(self.best_moves()) <= enough:
                break
        return self.y

    def _newton(self, gram: Array, invert: type[GramInverse]) -> bool:
        """Toward the minimiser at the present signs. True if it got only part of the way."""
        backend, xp, y, box = self.backend, self.backend.xp, self.y, self.composite.box
        orthant = Box(xp.where(y < 0, -xp.inf, 0 * y), xp.where(y > 0, xp.inf, 0 * y))
        orthant = Box(*(box.clip(backend, side) for side in orthant)) if box else orthant
        slope = self.gradient + self.composite.sparsity * xp.sign(y)
        step = -self._solve_for(orthant.inside(y), gram, slope, invert)
        reach = min(1.0, float(orthant.reach(backend, y, step)[0]))
        shares = backend.column(np.array(sorted([*_SHARES, reach], reverse=True)))
        trials = orthant.clip(backend, y + shares * step)
        images = backend.times(gram, trials - y)
        gains = backend.to_host(backend.inner(y - trials, slope + images / 2))[:, 0]
        if not (gains > 0).any():
            return False
        first = int(np.argmax(gains > 0))
        self.y = trials[first : first + 1, :]
        self.gradient = self.gradient + images[first : first + 1, :]
        return reach < 1

    def _solve_for(
        self, is_used: Array, gram: Array, slope: Array, invert: type[GramInverse]
    ) -> Array:
        backend, xp, n = self.backend, self.backend.xp, slope.shape[1]
        used, m = np.flatnonzero(backend.to_host(is_used)), self.composite.matrix.shape[0]
        # More columns than rows have no minimiser at fixed signs, unless they are damped.
        if not len(used) or (len(used) > m and not self.composite.problem.damp):
            return 0 * slope
        shift = 8 * len(used) * self.composite.eps
        if is_jax_array(slope):  # It would compile anew for each number of entries in use.
            both = is_used[:, :, None] & is_used[:, None, :]
            block = xp.where(both, gram * (1 + shift * backend.identity(n)), backend.identity(n))
            return invert(backend, block).solve(xp.where(is_used, slope, 0.0))
        own = backend.from_host(used, backend.index)
        block = xp.take(xp.take(gram, own, axis=1), own, axis=2)
        inverse = invert(backend, block * (1 + shift * backend.identity(len(used))))
        return backend.scatter(inverse.solve(xp.take(slope, own, axis=1)), used, n)


class ProximalSteps(SetMinimiser):
    """All entries move at once, as array code and devices need it."""

    def __init__(self, composite: Restricted, y: Array, gradient: Array) -> None:
        super().__init__(composite, y, gradient)
        self._stepper = ProximalGradient(composite.problem, composite)

    def descend(self, steps: int, enough: float) -> None:
        while steps > 0 and not expired():
            limit = np.array([min(steps, _STEPS_A_ROUND // 2)])
            self.y, self.gradient, done, _ = self._stepper.descend(self.y, self.gradient, limit)
            steps -= done
            if self.force(self.best_moves()) <= enough:
                return
