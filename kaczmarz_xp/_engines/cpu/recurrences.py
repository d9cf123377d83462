"""Averaged and CGLS steps as whole loops: for small matrices, and for many right-hand sides."""

from typing import Any

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.limits import DRIFT
from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Host, Shared
from ..._jit import helper, kernel
from ..._matrices.base import Matrix
from ..._methods.krylov.averaged import RUNAWAY, Averaged, AveragedState
from ..._methods.krylov.cgls import Cgls
from ..._methods.stepper import CHUNK_WORK
from ..._threads import run_all
from .matrices import lanes
from .matrices.dense import KernelMatrix
from .matrices.lane_passes import group_pass
from .matrices.lanes import slot, unweave, weave
from .matrices.passes import fused_pass
from .matrices.sparse import KernelSparse
from .primitives import abs2, scaled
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
def _pass_in_group(matrix: Any, weights: Any, group: Any, moves: Any, directions: Any) -> None:
    """`group_pass` with the members' own moves and directions. The group keeps their u."""
    members, ones, (u, move, direction), (_, own_move, own_direction), rows = group
    weave(moves, members, ones, own_move, 0, moves.shape[1])
    weave(directions, members, ones, own_direction, 0, moves.shape[1])
    group_pass(matrix, weights, u, move, direction, rows)
    unweave(own_direction, members, ones, directions, 0, moves.shape[1])


@helper
def _clear(vector: Any) -> None:
    for place in range(vector.size):
        vector[place] = 0


@helper
def _lane_squares(u: Any, plain: Any, sums: Any) -> None:
    _clear(sums[0])
    _clear(sums[1])
    for row in range(plain.size):
        for lane in range(u.shape[1]):
            square = abs2(u[slot(row), lane])
            sums[0, lane] += square
            sums[1, lane] += square * plain[row] * plain[row]


@kernel
def averaged_group_steps(
    matrix: Any,
    weights: Any,
    plain: Any,
    vectors: Any,
    numbers: Any,
    group: Any,
    sums: Any,
    progress: Any,
    smooth: bool,
    eps: float,
) -> None:
    """`averaged_steps` for a group. A member that has stopped rides along without a move."""
    (limit, enough, steps, broken), members = progress, group[0]
    while True:
        running = False
        for system in members:
            if steps[system] < limit[system] and not plan_move(vectors, numbers, system, eps):
                broken[system], limit[system] = True, 0
            running |= steps[system] < limit[system]
        if not running:
            return
        for system in members:
            if steps[system] >= limit[system]:
                _clear(vectors[1][system])
                _clear(vectors[5][system])
        _pass_in_group(matrix, weights[0], group, vectors[5], vectors[1])
        _lane_squares(group[3][0], plain[0], sums)
        for lane, system in enumerate(members):
            if steps[system] < limit[system]:
                steps[system] += 1
                own = sums[0, lane], sums[1, lane]
                if not smooth_iterate(vectors, numbers, system, own, smooth) > enough[system]:
                    limit[system] = 0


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


@kernel
def descent_group_steps(
    matrix: Any, weights: Any, penalty: Any, vectors: Any, group: Any, progress: Any, eps: float
) -> None:
    (limit, enough, steps), members = progress, group[0]
    gradient, search_direction, _, negated = vectors
    running = True
    while running:
        running = False
        for system in members:
            for place in range(search_direction.shape[1]):
                negated[system, place] = scaled(search_direction[system, place], -penalty)
        _pass_in_group(matrix, weights, group, search_direction, negated)
        for system in members:
            if steps[system] < limit[system]:
                square = _inner(gradient[system], gradient[system]).real
                square = _descend(vectors, system, square, eps)
                steps[system] += not square < 0
                limit[system] *= square > enough[system]
            running |= steps[system] < limit[system]


def _groups(matrix: Matrix, limit: Host) -> list[Host]:
    """The running systems in groups, or none if they go one by one."""
    if not isinstance(matrix, KernelSparse) or np.count_nonzero(limit) < lanes.FEWEST:
        return []
    return lanes.groups(np.flatnonzero(limit), matrix.backend.itemsize)


def _group(matrix: Any, members: Host, u: Shared) -> tuple[Any, ...]:
    """What `_pass_in_group` takes."""
    own = (
        lanes.interleave(u, members).view(u.dtype),
        *(lanes.empty_group(matrix.shape[1], u.dtype) for _ in range(2)),
    )
    ones = np.ones(len(members), u.real.dtype)
    return members, ones, tuple(map(lanes.as_real, own)), own, matrix.group_order


def _loops_whole(matrix: Matrix, systems: int) -> bool:
    """A large single system is better served by Python's loop, with all threads on each pass."""
    fused = isinstance(matrix, KernelMatrix) and matrix.fuses(systems)
    return fused and isinstance(matrix, KernelMatrix) and (systems > 1 or len(matrix.parts) == 1)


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

        def serve_group(members: Host) -> None:
            group = _group(matrix, members, state.u)
            own = group, np.empty((2, lanes.BYTES)), (limit.copy(), enough, steps, broken)
            averaged_group_steps(
                matrix.rows_of(0), weights, plain, vectors, numbers, *own, *settings
            )
            lanes.deinterleave(group[2][0], members, state.u)

        if groups := _groups(matrix, limit):
            run_all(serve_group, groups)
        else:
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

        def serve_group(members: Host) -> None:
            group = _group(matrix, members, self.backend.zeros(1, 0))
            descent_group_steps(*common, group, progress, eps)

        if groups := _groups(matrix, limit):
            run_all(serve_group, groups)
        else:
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
