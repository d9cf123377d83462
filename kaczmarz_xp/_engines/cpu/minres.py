"""The vector work of a MINRES step, in two trips through memory and on all threads.

The next product needs only the new Lanczos vector, and not its length. So scaling that vector and
moving x wait for the next trip, or run beside the product of an operator.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from numba.core import types

from ..._arrays import Host
from ..._matrices.operator import Operator
from ..._methods.krylov.minres import REST, Lanczos, Minres
from ..._runtime.deadline import expired
from ..._runtime.jit import frozen, kernel
from ..._runtime.machine import thread_count
from ..._runtime.threads import meanwhile, run_all
from .matrices.dense import split_rows
from .matrices.sparse import KernelSparse
from .primitives import abs2, by_type, scaled

_VECTORS = 6
"""That a trip reads or writes, on average."""
_WORTH_A_THREAD = 1 << 16

_scale_at = by_type(
    lambda scales: isinstance(scales, types.Array),
    lambda scales, place: scales[place],
    lambda scales, place: scales,
)


@kernel
def _align(basis: Any, image: Any, scales: Any) -> float:
    total = 0.0
    for place in range(basis.size):
        total += (np.conj(basis[place]) * scaled(image[place], _scale_at(scales, place))).real
    return total


@kernel
def _orthogonalise(vectors: Any, image: Any, scales: Any, numbers: Any) -> float:
    (before, basis, operand), (unit, alpha, beta), total = vectors, numbers, 0.0
    for place in range(basis.size):
        scale = _scale_at(scales, place)
        value = scaled(scaled(image[place], scale), unit) - scaled(basis[place], alpha)
        before[place] = value = value - scaled(before[place], beta)
        operand[place], total = scaled(value, scale), total + abs2(value)
    return total


@kernel
def _move(vectors: Any, numbers: Any) -> None:
    (basis, new, move, before, change), (above, far, inverse, length, unit) = vectors, numbers
    for place in range(basis.size):
        value = basis[place] - scaled(move[place], above) - scaled(before[place], far)
        before[place] = value = scaled(value, inverse)
        change[place] += scaled(value, length)
    for place in range(basis.size):
        new[place] = scaled(new[place], unit)


class KernelMinres(Minres):
    engine = "numba"

    def iterate(self, state: Lanczos, limit: Host, enough: Host) -> tuple[Host, Host]:
        own: Any = vars(state)
        own |= {name: np.ascontiguousarray(value) for name, value in own.items()}
        matrix, n, steps, is_flat = self.matrix, self.matrix.shape[1], 0 * limit, limit < 0
        self._scales: Any = np.ascontiguousarray(self.scales)[0]
        # Vectors stay in the caches of the threads that make the product.
        is_shared = isinstance(matrix, KernelSparse) and len(matrix.parts) > 1
        overlaps = isinstance(matrix, Operator) and n >= _WORTH_A_THREAD and thread_count() > 1
        self._parts = split_rows(n, _VECTORS * n * is_shared, 0)
        self._moves, self._units = dict[int, Callable[[slice], None]](), [1.0] * len(limit)
        operands, going = self._scales * own["basis"], np.flatnonzero(limit).tolist()
        multiply = matrix.fleeting_matvec if isinstance(matrix, Operator) else matrix.matvec
        with matrix.making_passes(1) if is_shared else nullcontext():
            while going and not (steps[going[0]] and expired()):
                with meanwhile(self._make_moves) if overlaps else nullcontext():
                    given = operands if len(going) == len(limit) else operands[going]
                    images = frozen(multiply(given), operands.dtype)
                for system, image in zip(going, images, strict=True):
                    moved = self._step(own, system, steps[system] % 2, operands[system], image)
                    steps[system], is_flat[system] = steps[system] + moved, not moved
                going = [
                    system
                    for system in going
                    if system in self._moves
                    and steps[system] < limit[system]
                    and own["numbers"][system, REST] > enough[system]
                ]
            self._make_moves()
        self.settle(state, steps)
        return steps, is_flat

    def _make_moves(self) -> None:
        while self._moves:
            self._sum(self._moves.popitem()[1])

    def _sum(self, work: Any) -> Any:
        if len(self._parts) == 1:
            return work(self._parts[0])
        sums = np.zeros(len(self._parts))
        run_all(lambda k: sums.__setitem__(k, work(self._parts[k]) or 0), range(len(sums)))
        return sums.sum()

    def _step(self, state: Any, system: int, parity: int, operand: Any, image: Any) -> bool:
        order, real, unit = -1 if parity else 1, self.backend.real, self._units[system]
        basis, new = (state[name][system] for name in ("basis", "basis_before")[::order])
        moves = [state[name][system] for name in ("move", "move_before")[::order]]
        beta, cosine, sine, near, far, rest, *at_zero = state["numbers"][system].tolist()
        last_move = self._moves.pop(system, None)

        def scales(own: slice) -> Any:
            return self._scales[own if len(self._scales) > 1 else 0]

        def align(own: slice) -> float:
            if last_move:
                last_move(own)
            return _align(basis[own], image[own], scales(own))

        def orthogonalise(own: slice) -> float:
            return _orthogonalise(
                (new[own], basis[own], operand[own]), image[own], scales(own), known
            )

        alpha = unit * self._sum(align)
        known = real(unit), real(alpha), real(beta)
        beta = math.sqrt(self._sum(orthogonalise))
        above, corner = cosine * near + sine * alpha, sine * near - cosine * alpha
        if not math.hypot(corner, cosine * beta) > self.flat:
            return False
        inverse, unit = 1 / math.hypot(corner, beta), 1 / beta if beta >= self.backend.tiny else 0
        turned = corner * inverse, beta * inverse, -cosine * beta, sine * beta
        vectors, self._units[system] = (basis, new, *moves, state["change"][system]), unit
        numbers = tuple(map(real, (above, far, inverse, rest * turned[0], unit)))
        self._moves[system] = lambda own: _move(tuple(part[own] for part in vectors), numbers)
        move_at_zero = (-cosine / rest - above * at_zero[0] - far * at_zero[1]) * inverse
        at_zero = move_at_zero, at_zero[0], at_zero[2] + rest * turned[0] * move_at_zero
        state["numbers"][system] = beta, *turned, rest * turned[1], *at_zero
        return True
