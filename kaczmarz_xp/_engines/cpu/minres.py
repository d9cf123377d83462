"""The vector work of a MINRES step, in three trips through memory and on all threads."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._arrays import Host
from ..._deadline import expired
from ..._jit import kernel
from ..._methods.krylov.minres import Lanczos, Minres
from ..._threads import run_all
from .matrices.dense import split_rows
from .matrices.sparse import KernelSparse
from .primitives import abs2, scaled

_VECTORS = 6
"""That a trip reads or writes, on average."""


@kernel
def _align(operand: Any, image: Any) -> float:
    total = 0.0
    for place in range(operand.size):
        total += (np.conj(operand[place]) * image[place]).real
    return total


@kernel
def _orthogonalise(
    before: Any, basis: Any, image: Any, scales: Any, alpha: Any, beta: Any
) -> float:
    total = 0.0
    for place in range(basis.size):
        value = scaled(image[place], scales[place]) - scaled(basis[place], alpha)
        before[place] = value = value - scaled(before[place], beta)
        total += abs2(value)
    return total


@kernel
def _move(vectors: Any, scales: Any, numbers: Any) -> None:
    (basis, new, move, before, change, operand), (above, far, inverse, length, unit) = (
        vectors,
        numbers,
    )
    for place in range(basis.size):
        value = basis[place] - scaled(move[place], above) - scaled(before[place], far)
        before[place] = value = scaled(value, inverse)
        change[place] += scaled(value, length)
    for place in range(basis.size):
        new[place] = value = scaled(new[place], unit)
        operand[place] = scaled(value, scales[place])


class KernelMinres(Minres):
    engine = "numba"

    def iterate(self, state: Lanczos, limit: Host, enough: Host) -> tuple[Host, Host]:
        own: Any = vars(state)
        own |= {name: np.ascontiguousarray(value) for name, value in own.items()}
        n, steps, is_flat = self.matrix.shape[1], 0 * limit, limit < 0
        self._scales: Any = np.broadcast_to(self.scales, (1, n))[0].copy()
        # Vectors stay in the caches of the threads that make the product.
        is_shared = isinstance(self.matrix, KernelSparse) and len(self.matrix.parts) > 1
        self._parts = split_rows(n, _VECTORS * n * is_shared, 0)
        operands = self._scales * own["basis"]
        going = np.flatnonzero(limit).tolist()
        with self.matrix.making_passes(1) if is_shared else nullcontext():
            while going and not (steps.any() and expired()):
                images = self.matrix.matvec(
                    operands if len(going) == len(limit) else operands[going]
                )
                for system, image in zip(going, np.ascontiguousarray(images), strict=True):
                    moved = self._step(own, system, steps[system] % 2, operands[system], image)
                    steps[system], is_flat[system] = steps[system] + moved, not moved
                is_going = (steps < limit) & ~is_flat & (own["numbers"][:, -1] > enough)
                going = np.flatnonzero(is_going).tolist()
        self.settle(state, steps)
        return steps, is_flat

    def _sum(self, work: Any) -> Any:
        if len(self._parts) == 1:
            return work(self._parts[0])
        sums = np.zeros(len(self._parts))
        run_all(lambda k: sums.__setitem__(k, work(self._parts[k]) or 0), range(len(sums)))
        return sums.sum()

    def _step(self, state: Any, system: int, parity: int, operand: Any, image: Any) -> bool:
        order, real, scales = -1 if parity else 1, self.backend.real, self._scales
        basis, new = (state[name][system] for name in ("basis", "basis_before")[::order])
        moves = [state[name][system] for name in ("move", "move_before")[::order]]
        beta, cosine, sine, near, far, rest = state["numbers"][system].tolist()
        alpha = self._sum(lambda own: _align(operand[own], image[own]))
        known = real(alpha), real(beta)
        beta = math.sqrt(
            self._sum(lambda s: _orthogonalise(new[s], basis[s], image[s], scales[s], *known))
        )
        above, corner = cosine * near + sine * alpha, sine * near - cosine * alpha
        if not math.hypot(corner, cosine * beta) > self.flat:
            return False
        inverse, unit = 1 / math.hypot(corner, beta), 1 / beta if beta >= self.backend.tiny else 0
        turned = corner * inverse, beta * inverse, -cosine * beta, sine * beta
        vectors = basis, new, *moves, state["change"][system], operand
        numbers = tuple(map(real, (above, far, inverse, rest * turned[0], unit)))
        self._sum(lambda s: _move(tuple(vector[s] for vector in vectors), scales[s], numbers))
        state["numbers"][system] = beta, *turned, rest * turned[1]
        return True
