"""MINRES, for a Hermitian A (Paige and Saunders, SIAM J. Numer. Anal. 12, 1975).

A step takes one product, and their number grows with the root of the condition number if A is
definite. For b in the range of A every move lies there too, so x stays the solution nearest x₀.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._algebra.limits import DRIFT, StopCheck
from ..._arrays import Array, Host, greatest, some
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..stepper import Advance, reduction
from .averaged import MOST_DRIFT, PassStepper

_LONGEST_CHUNK = 128


@dataclass
class Lanczos:
    """The recurrence for SAS and a right side of unit length."""

    basis: Array
    basis_before: Array
    move: Array
    move_before: Array
    change: Array
    numbers: Array
    """(systems, 6): the last off-diagonal entry, the cosine and sine of the last rotation, the two
    entries that it has left in the next column, and the norm of the residual."""


class Minres(PassStepper):
    """
    Args:
        on_even_rows: Step on SAS, with S² the inverse row norms. That leaves the range of A, so A
            must be regular, or `without_null` must take its null space out of a change of x.
    """

    def __init__(
        self,
        matrix: Matrix,
        on_even_rows: bool = False,
        without_null: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(matrix)
        self.name, self._without_null = "MINRES" + " on even rows" * on_even_rows, without_null
        typical = matrix.inverse_frobenius * matrix.shape[0] ** 0.5
        self.scales = self.backend.xp.sqrt(matrix.inverse_norms if on_even_rows else typical)
        self.flat = DRIFT * self.backend.eps
        """‖Ar‖/‖r‖ at which r counts as out of reach. Further steps would only inflate x."""
        self.state: Lanczos | None = None
        self.taken = 0

    def chunk(self, taken: int) -> int:
        return max(2 * super().chunk(taken), min(16 + taken, _LONGEST_CHUNK))

    def _begin(self, scaled: Array, size: Host) -> Lanczos:
        backend, self.systems, self._size = self.backend, len(size), size
        self._remaining = np.ones(len(size))
        numbers = backend.from_host(np.tile([0.0, -1, 0, 0, 0, 1], (len(size), 1)), backend.real)
        basis = backend.divide(scaled, backend.column(size))
        before, move, move_before, change = (backend.zeros(*basis.shape) for _ in range(4))
        return Lanczos(basis, before, move, move_before, change, numbers)

    def _change(self, state: Lanczos) -> Array:
        change = self.scales * state.change * self.backend.column(self._size)
        return self._without_null(change) if self._without_null else change

    def _run(self, state: Lanczos, limit: Host, remaining: Host) -> tuple[Host, Host]:
        steps, is_flat = self.iterate(state, limit, np.maximum(remaining, self.flat))
        self.taken += greatest(steps)
        self._remaining = self.backend.to_host(state.numbers)[:, -1].astype(float)
        return steps, is_flat

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, is_stale = self.backend, np.zeros(len(limit), bool)
        size = backend.norms(scaled := self.scales * at.residual)
        if self.state is not None:
            has_drifted = size > MOST_DRIFT * self._size * self._remaining
            is_stale = (has_drifted | (self._remaining <= self.flat)) & (limit > 0)
            if some(is_stale) and (size < self._size / 2)[is_stale].all():
                self.state, is_stale = None, 0 * is_stale > 0
        if self.state is None:
            self.state, self._origin = self._begin(scaled, size), at.x
        wanted = self._remaining * reduction(at, backend)
        steps, is_flat = self._run(self.state, limit * ~is_stale, wanted)
        x = backend.where(steps > 0, self._origin - self._change(self.state), at.x)
        return Advance(x, steps, exhausted=is_flat | is_stale)

    def errors_in_recovering(self) -> Iterator[Host]:
        """A random vector from its image, after ever longer runs of steps."""
        backend, matrix = self.backend, self.matrix
        z = backend.random(1, matrix.shape[1]) * backend.cast_real(self.scales > 0)
        image = self.scales * matrix.matvec(self.scales * z)
        state, steps, length = self._begin(image, backend.norms(image)), 0, 0
        while steps == length:
            length = min(max(32, self.taken), 4096)
            steps = int(self._run(state, np.array([length]), np.zeros(1))[0][0])
            yield backend.norms(z - state.change * backend.column(self._size))

    def iterate(self, state: Lanczos, limit: Host, enough: Host) -> tuple[Host, Host]:
        """The steps taken, and where r is out of reach. This is the part that kernels replace."""
        backend, xp, scales = self.backend, self.backend.xp, self.scales
        allowed, target = backend.from_host(limit[:, None], backend.index), backend.column(enough)
        steps, active = xp.zeros_like(allowed), allowed > 0
        is_flat, stop_check = (
            xp.zeros_like(active),
            StopCheck(backend, int(limit.max()), self.taken),
        )
        for done in range(1, stop_check.most + 1):
            beta, cosine, sine, near, far, rest = (state.numbers[:, k : k + 1] for k in range(6))
            image = scales * self.matrix.matvec(scales * state.basis)
            alpha = backend.real_inner(state.basis, image)
            image = image - alpha * state.basis - beta * state.basis_before
            beta = xp.sqrt(backend.square(image))
            above, corner = cosine * near + sine * alpha, sine * near - cosine * alpha
            is_sound = xp.hypot(corner, cosine * beta) > self.flat
            is_flat, active = is_flat | (active & ~is_sound), active & is_sound
            inverse = backend.divide(1.0, xp.hypot(corner, beta))
            move = (state.basis - above * state.move - far * state.move_before) * inverse
            turned = corner * inverse, beta * inverse, -cosine * beta, sine * beta
            new = {
                "basis": image * backend.divide(1.0, beta),
                "basis_before": state.basis,
                "move": move,
                "move_before": state.move,
                "change": state.change + (rest * turned[0]) * move,
                "numbers": xp.concat([beta, *turned, rest * turned[1]], axis=1),
            }
            moves_all = backend.on_host and backend.to_host(active).all()
            for name, value in new.items():
                setattr(
                    state, name, value if moves_all else xp.where(active, value, vars(state)[name])
                )
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < allowed) & (state.numbers[:, 5:] > target)
            if stop_check.should_stop(done, active):
                break
        outcome = backend.to_host(xp.concat([steps, xp.astype(is_flat, backend.index)], axis=1))
        return outcome[:, 0], outcome[:, 1] > 0

    def settle(self, state: Lanczos, steps: Host) -> None:
        """For kernels, which write each new vector over the one before the last."""
        where, is_odd = self.backend.where, steps % 2 == 1
        for name in ("basis", "move"):
            pair = vars(state)[name], vars(state)[f"{name}_before"]
            vars(state).update(
                {name: where(is_odd, *pair[::-1]), f"{name}_before": where(is_odd, *pair)}
            )
