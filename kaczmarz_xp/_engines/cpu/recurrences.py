"""The averaged steps as whole loops, for matrices so small that Python's overhead would tell."""

from typing import Any

import numpy as np

from ..._arrays import Host, Shared
from ..._jit import helper, kernel
from ..._matrices.base import Matrix
from ..._methods.averaged import RUNAWAY, Averaged, AveragedState
from ..._methods.cgls import Cgls
from ..._methods.conjugate_gradients import ConjugateGradients
from ..._methods.normal_equations import NormalEquations
from ..._methods.stepper import CHUNK_WORK, DRIFT
from ..._threads import run_all
from .matrices import KernelMatrix
from .passes import fused_pass
from .primitives import abs2, scaled


@helper
def _inner(left: Any, right: Any) -> Any:
    total = left.dtype.type(0)
    for place in range(left.size):
        total += np.conj(left[place]) * right[place]
    return total


@helper
def plan_move(vectors: Any, numbers: Any, system: int, eps: float) -> bool:
    """The part of an averaged step before its pass. False if the recurrence has broken down."""
    direction, previous, change, move = (
        vectors[1][system],
        vectors[2][system],
        vectors[3][system],
        vectors[5][system],
    )
    square, real = numbers[0][system, 0], numbers[0].dtype.type
    length = _inner(previous, previous).real
    inertia = scaled(_inner(previous, direction), real(1 / length if length else 0))
    length = real(0)
    for place in range(move.size):
        move[place] = direction[place] - inertia * previous[place]
        length += abs2(move[place])
    if not (length > square * (DRIFT * eps) ** 2 and square * eps**RUNAWAY < numbers[1][system, 0]):
        return False
    stride = real(square / length)
    for place in range(move.size):
        previous[place] = move[place]
        move[place] = scaled(move[place], stride)
        change[place] -= move[place]
        direction[place] = 0
    return True


@helper
def smooth_iterate(vectors: Any, numbers: Any, system: int, sums: Any, smooth: bool) -> float:
    """The part after it. Gives the new estimate."""
    change, smoothed, (square, plain_square) = vectors[3][system], vectors[4][system], sums
    weight = numbers[1][system, 0] / (numbers[1][system, 0] + square)
    share = numbers[0].dtype.type(weight)
    for place in range(change.size):
        smoothed[place] += scaled(change[place] - smoothed[place], share)
    numbers[0][system, 0], numbers[1][system, 0] = square, weight * square
    numbers[2][system, 0] = weight * plain_square if smooth else plain_square
    return numbers[2][system, 0]


@kernel
def averaged_steps(
    matrix: Any,
    weights: Any,
    plain: Any,
    vectors: Any,
    numbers: Any,
    system: int,
    limit: Any,
    enough: Any,
    smooth: bool,
    eps: float,
) -> tuple[int, bool]:
    """`Averaged.iterate` for one system. The vectors are those of its state, and the move."""
    u, direction, move = vectors[0][system], vectors[1][system], vectors[5][system]
    for step in range(limit[system]):
        if not plan_move(vectors, numbers, system, eps):
            return step, True
        sums = fused_pass(matrix, weights[0], plain[0], u, move, direction, 0, u.size)
        if not smooth_iterate(vectors, numbers, system, sums, smooth) > enough[system]:
            return step + 1, False
    return limit[system], False


@kernel
def descent_steps(
    matrix: Any, weights: Any, penalty: float, vectors: Any, limit: int, enough: float, eps: float
) -> int:
    """`ConjugateGradients.iterate` for one system, with H = (WA)ᴴ(WA) + penalty."""
    gradient, heading, change, negated = vectors
    real = weights.dtype.type
    square = _inner(gradient, gradient).real
    for step in range(limit):
        for place in range(heading.size):
            negated[place] = scaled(heading[place], real(-penalty))
        fused_pass(matrix, weights, weights, heading[:0], heading, negated, 0, weights.size)
        curvature = -_inner(heading, negated).real
        if not curvature > eps * eps * square:
            return step
        length = square / curvature
        for place in range(heading.size):
            change[place] -= scaled(heading[place], length)
            gradient[place] += scaled(negated[place], length)
        before, square = square, _inner(gradient, gradient).real
        for place in range(heading.size):
            heading[place] = gradient[place] + scaled(heading[place], square / before)
        if not square > enough:
            return step + 1
    return limit


def _loops_whole(matrix: Matrix, systems: int) -> bool:
    """A large single system is better served by Python's loop, with all threads on each pass."""
    fused = isinstance(matrix, KernelMatrix) and matrix.fuses(systems)
    return fused and isinstance(matrix, KernelMatrix) and (systems > 1 or len(matrix.parts) == 1)


def _whole_chunk(stepper: Averaged | Cgls, taken: int) -> int:
    work = 3 * (stepper.matrix.entries + sum(stepper.matrix.shape)) * stepper.systems
    return max(4, min(int(CHUNK_WORK / work), max(4 * stepper.patience, taken)))


class KernelAveraged(Averaged):
    def chunk(self, taken: int) -> int:
        return _whole_chunk(self, taken)

    def iterate(self, state: AveragedState, limit: Host, enough: Host) -> tuple[Host, Host]:
        matrix = self.matrix
        if self.size is not None or not _loops_whole(matrix, len(limit)):
            return super().iterate(state, limit, enough)
        assert isinstance(matrix, KernelMatrix)
        weights, plain = matrix.pass_weights(self.unit_rows)
        plain = matrix.pass_weights(False)[1] if self.by_weights else plain
        steps, broken = np.zeros(len(limit), np.int64), np.zeros(len(limit), bool)
        move = np.empty_like(state.change)
        vectors = state.u, state.direction, state.previous, state.change, state.smoothed, move
        numbers = state.square, state.smoothed_square, state.estimate
        settings = self.smooth, self.backend.eps

        def serve(system: int) -> None:
            steps[system], broken[system] = averaged_steps(
                matrix.rows_of(0),
                weights,
                plain,
                vectors,
                numbers,
                system,
                limit,
                enough,
                *settings,
            )

        run_all(serve, range(len(limit)))
        return steps, broken


class _KernelConjugateGradients(ConjugateGradients):
    def __init__(self, normal: NormalEquations, matrix: KernelMatrix, gradient: Shared) -> None:
        super().__init__(
            matrix.backend, matrix.backend.xp.ascontiguousarray(gradient), normal.product
        )
        self._matrix, self._penalty = matrix, matrix.backend.to_host(normal.shrink).item() ** 2

    def iterate(self, limit: Host, enough: Host) -> Host:
        weights, steps = self._matrix.pass_weights(False)[0][0], np.zeros(len(limit), np.int64)
        vectors = self.gradient, self.heading, self.unit_change, np.empty_like(self.gradient)

        def serve(system: int) -> None:
            steps[system] = descent_steps(
                self._matrix.rows_of(0),
                weights,
                self._penalty,
                tuple(vector[system] for vector in vectors),
                limit[system],
                enough[system],
                self.backend.eps,
            )

        run_all(serve, range(len(limit)))
        return steps


class KernelCgls(Cgls):
    def chunk(self, taken: int) -> int:
        return 1 if self.one_by_one else _whole_chunk(self, taken)

    def begin_descent(self, gradient: Shared) -> ConjugateGradients:
        if self.normal.equilibrated or not _loops_whole(self.matrix, len(gradient)):
            return super().begin_descent(gradient)
        assert isinstance(self.matrix, KernelMatrix)
        return _KernelConjugateGradients(self.normal, self.matrix, gradient)
