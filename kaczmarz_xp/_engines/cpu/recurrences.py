"""Averaged and CGLS steps as whole loops: for small matrices, and for a few right-hand sides."""

from typing import Any

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.limits import DRIFT
from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Host, Shared
from ..._matrices.base import Matrix
from ..._methods.krylov.averaged import RUNAWAY, Averaged, AveragedState
from ..._methods.krylov.cgls import Cgls
from ..._methods.stepper import CHUNK_WORK
from ..._runtime.jit import helper, kernel
from ..._runtime.threads import run_all
from .matrices import lanes
from .matrices.dense import KernelMatrix
from .matrices.passes import fused_pass
from .matrices.sparse import KernelSparse
from .primitives import scaled
from .rows.shared_sweeps import group_passes


@helper
def _inner(left: Any, right: Any) -> Any:
    total = left.dtype.type(0)
    for place in range(left.size):
        total += np.conj(left[place]) * right[place]
    return total


@helper
def plan_move(vectors: Any, numbers: Any, system: int, eps: float) -> bool:
    """The part of an averaged step before its pass. False if the recurrence has broken down."""
    direction = vectors[1][system]
    previous = vectors[2][system]
    change = vectors[3][system]
    move = vectors[5][system]
    square, real = numbers[0][system, 0], numbers[0].dtype.type
    length = _inner(previous, previous).real
    inertia = scaled(_inner(previous, direction), real(1 / length if length else 0))
    for place in range(move.size):
        move[place] = direction[place] - inertia * previous[place]
    # Summed apart: beside a store, the order of a sum depends on how close the arrays lie.
    length = _inner(move, move).real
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


@helper
def _descend(vectors: Any, system: int, square: Any, eps: float) -> Any:
    """The part of a step after its product. Gives the new ‖gradient‖², or −1 at a breakdown."""
    gradient, search_direction = vectors[0][system], vectors[1][system]
    change, negated = vectors[2][system], vectors[3][system]
    curvature = -_inner(search_direction, negated).real
    if not curvature > eps * eps * square:
        return type(square)(-1)
    length = square / curvature
    for place in range(search_direction.size):
        change[place] -= scaled(search_direction[place], length)
        gradient[place] += scaled(negated[place], length)
    before, square = square, _inner(gradient, gradient).real
    for place in range(search_direction.size):
        search_direction[place] = gradient[place] + scaled(search_direction[place], square / before)
    return square


@kernel
def descent_steps(
    matrix: Any, weights: Any, penalty: Any, vectors: Any, system: int, progress: Any, eps: float
) -> None:
    """`ConjugateGradients.iterate` for one system, with H = (WA)ᴴ(WA) + penalty."""
    limit, enough, steps = progress
    search_direction = vectors[1][system]
    negated = vectors[3][system]
    square = _inner(vectors[0][system], vectors[0][system]).real
    for _ in range(limit[system]):
        for place in range(search_direction.size):
            negated[place] = scaled(search_direction[place], -penalty)
        fused_pass(
            matrix,
            weights,
            weights,
            search_direction[:0],
            search_direction,
            negated,
            0,
            weights.size,
        )
        square = _descend(vectors, system, square, eps)
        steps[system] += not square < 0
        if not square > enough[system]:
            return


def _multiplies_by_groups(matrix: Matrix, systems: int) -> bool:
    return isinstance(matrix, KernelSparse) and systems >= lanes.FEWEST


def _loops_whole(matrix: Matrix, systems: int) -> bool:
    """Python's loop serves a large system, or a group of them, with all threads on each pass."""
    if not isinstance(matrix, KernelMatrix) or _multiplies_by_groups(matrix, systems):
        return False
    return matrix.fuses(systems) and (systems > 1 or len(matrix.parts) == 1)


def _whole_chunk(stepper: Averaged | Cgls, taken: int) -> int:
    matrix, passes = stepper.matrix, float(stepper.systems)
    passes = group_passes(matrix, stepper.systems) if isinstance(matrix, KernelSparse) else passes
    work = 3 * (matrix.entries * passes + sum(matrix.shape) * stepper.systems)
    least = 12 if passes < stepper.systems else 4  # Interleaving makes a measurement dearer.
    return max(least, min(int(CHUNK_WORK / work), max(4 * stepper.patience, taken)))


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
            matrix.backend, matrix.backend.xp.ascontiguousarray(gradient), normal.hessian()
        )
        self._matrix, self._penalty = matrix, matrix.backend.to_host(normal.shrink).item() ** 2

    def iterate(self, limit: Host, enough: Host) -> Host:
        weights, steps = self._matrix.pass_weights(False)[0][0], np.zeros(len(limit), np.int64)
        vectors = (
            self.gradient,
            self.search_direction,
            self.unit_change,
            np.empty_like(self.gradient),
        )

        matrix, eps = self._matrix, self.backend.eps
        common = matrix.rows_of(0), weights, self.backend.real(self._penalty), vectors
        progress = limit.copy(), enough, steps

        run_all(lambda system: descent_steps(*common, system, progress, eps), range(len(limit)))
        return steps


class KernelCgls(Cgls):
    def chunk(self, taken: int) -> int:
        return 1 if self.one_by_one else _whole_chunk(self, taken)

    def begin_descent(self, gradient: Shared) -> ConjugateGradients:
        if self.normal.equilibrated or not _loops_whole(self.matrix, len(gradient)):
            return super().begin_descent(gradient)
        assert isinstance(self.matrix, KernelMatrix)
        return _KernelConjugateGradients(self.normal, self.matrix, gradient)
