"""MINRES, for a Hermitian A (Paige and Saunders, SIAM J. Numer. Anal. 12, 1975).

A step takes one product, and their number grows with the root of the condition number if A is
definite. Its moves lie in the range of A but for what `NullDrift` bounds, so x stays nearest x₀.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._algebra.limits import DRIFT, StopCheck
from ..._algebra.rank import is_recovered
from ..._arrays import Array, Host, greatest, some
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..stepper import Advance, reduction
from .averaged import MOST_DRIFT, PassStepper
from .null_drift import NullDrift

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
    """(systems, 9): the last off-diagonal entry, the cosine and sine of the last rotation, the two
    entries that it has left in the next column, and the norm of the residual. Then the values
    at zero of the polynomials in A that give `move`, `move_before` and `change`."""


REST = 5


class Minres(PassStepper):
    """
    Args:
        on_even_rows: Step on SAS, with S² the inverse row norms. That leaves the range of A, so A
            must be regular, or `without_null` must take its null space out of a change of x.
        drift: What keeps x out of the null space on plain rows.
    """

    def __init__(
        self,
        matrix: Matrix,
        on_even_rows: bool = False,
        without_null: Callable[[Array], Array] | None = None,
        drift: NullDrift | None = None,
    ) -> None:
        super().__init__(matrix)
        self._drift = drift
        self.name, self._without_null = "MINRES" + " on even rows" * on_even_rows, without_null
        typical = matrix.inverse_frobenius * matrix.shape[0] ** 0.5
        self.scales = self.backend.xp.sqrt(matrix.inverse_norms if on_even_rows else typical)
        self.flat = DRIFT * self.backend.eps
        """‖Ar‖/‖r‖ at which r counts as out of reach. Further steps would only inflate x."""
        self.state: Lanczos | None = None
        self.taken = 0

    def chunk(self, taken: int) -> int:
        length = max(2 * super().chunk(taken), min(16 + taken, _LONGEST_CHUNK))
        return int(min(length, self._drift.longest_chunk(taken))) if self._drift else length

    def safe_x(self) -> Array | None:
        return self._drift.without_drift() if self._drift else None

    def _begin(self, scaled: Array, size: Host) -> Lanczos:
        backend, self.systems, self._size = self.backend, len(size), size
        self._remaining = np.ones(len(size))
        first = np.tile([0.0, -1, 0, 0, 0, 1, 0, 0, 0], (len(size), 1))
        numbers = backend.from_host(first, backend.real)
        basis = backend.divide(scaled, backend.column(size))
        before, move, move_before, change = (backend.zeros(*basis.shape) for _ in range(4))
        return Lanczos(basis, before, move, move_before, change, numbers)

    def _take_move(self, state: Lanczos) -> Array:
        """That of x since the last call. Summed apart, a late and short one keeps its digits."""
        backend = self.backend
        move = self.scales * state.change * backend.column(-self._size)
        state.change, kept = backend.zeros(*move.shape), state.numbers[:, :-1]
        state.numbers = backend.xp.concat([kept, 0 * kept[:, :1]], axis=1)
        return self._without_null(move) if self._without_null else move

    def _run(self, state: Lanczos, limit: Host, remaining: Host) -> tuple[Host, Host]:
        steps, is_flat = self.iterate(state, limit, remaining)
        self.taken += greatest(steps)
        numbers = self.backend.to_host(state.numbers).astype(float)
        self._remaining, self._at_zero = numbers[:, REST], numbers[:, -1]
        return steps, is_flat

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        backend, drift, is_stale = self.backend, self._drift, np.zeros(len(limit), bool)
        size = backend.norms(scaled := self.scales * at.residual)
        brief, fall = drift.plan(at, limit, self.taken) if drift else (limit, 0)
        holds = drift.holds if drift else is_stale
        if self.state is not None:
            has_drifted = size > MOST_DRIFT * self._size * self._remaining
            is_stale = (has_drifted | (self._remaining <= self.flat)) & (limit > 0) & ~holds
            if some(is_stale) and (size < self._size / 2)[is_stale].all():
                self.state, is_stale = None, 0 * is_stale > 0
        if self.state is None:
            self.state = self._begin(scaled, size)
        wanted = np.maximum(self._remaining * reduction(at, backend), self.flat)
        wanted = np.where(holds, self._remaining * fall, wanted)
        remaining_before = self._remaining
        steps, is_flat = self._run(self.state, np.where(holds, brief, limit * ~is_stale), wanted)
        x = backend.where(steps > 0, at.x + (move := self._take_move(self.state)), at.x)
        if drift:
            unit = self._size * backend.norms(self.scales)
            rest = self._remaining * unit
            drift.add_to_blend(move, self._at_zero, remaining_before * unit, rest)
            x = drift.cancel(x, move, self._at_zero, rest, steps > 0)
        off_row_space = drift.off_row_space if drift else None
        return Advance(x, steps, exhausted=is_flat | is_stale, off_row_space=off_row_space)

    def proves_regular(self) -> bool:
        """Whether it recovers a random vector from its image."""
        backend = self.backend
        z = backend.random(1, self.matrix.shape[1]) * backend.cast_real(self.scales > 0)
        return bool(is_recovered(backend, z, self._rests_in_recovering)[0])

    def _rests_in_recovering(self, z: Array) -> Iterator[Array]:
        """What is left of z after ever longer runs of steps."""
        backend, matrix = self.backend, self.matrix
        image = self.scales * matrix.matvec(self.scales * z)
        state, steps, length = self._begin(image, backend.norms(image)), 0, 0
        while steps == length:
            length = min(max(32, self.taken), 4096)
            steps = int(self._run(state, np.array([length]), np.array([self.flat]))[0][0])
            yield z - state.change * backend.column(self._size)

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
            beta, cosine, sine, near, far, rest, *at_zero = (
                state.numbers[:, k : k + 1] for k in range(9)
            )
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
            basis_at_zero, length = backend.divide(-cosine, rest), rest * turned[0]
            move_at_zero = (basis_at_zero - above * at_zero[0] - far * at_zero[1]) * inverse
            at_zero = [move_at_zero, at_zero[0], at_zero[2] + length * move_at_zero]
            new = {
                "basis": image * backend.divide(1.0, beta),
                "basis_before": state.basis,
                "move": move,
                "move_before": state.move,
                "change": state.change + length * move,
                "numbers": xp.concat([beta, *turned, rest * turned[1], *at_zero], axis=1),
            }
            moves_all = backend.on_host and backend.to_host(active).all()
            for name, value in new.items():
                setattr(
                    state, name, value if moves_all else xp.where(active, value, vars(state)[name])
                )
            steps = steps + xp.astype(active, backend.index)
            active = active & (steps < allowed) & (state.numbers[:, REST : REST + 1] > target)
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
