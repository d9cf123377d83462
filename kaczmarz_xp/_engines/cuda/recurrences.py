"""Craig's method and conjugate gradients with their vector work fused. Products stay with CuPy."""

from typing import Any

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.limits import DRIFT, StopCheck
from ..._algebra.normal_equations import Hessian
from ..._arrays import Host, Shared
from ..._backend import Backend
from ..._matrices.streamed import Streamed
from ..._methods.krylov.averaged import RUNAWAY, Averaged, AveragedState
from . import model
from .launcher import Launch, whole_warps

_ENTRIES_PER_THREAD = 8
_THREADS = 256
# Columns of a recurrence's numbers, as craig.cu and descent.cu have them.
_ACTIVE, _STEPS, _LIMIT, _ENOUGH, _BROKEN = range(5)


def _broadcast(backend: Backend, name: str, factors: Shared) -> dict[str, Any]:
    """Factors for all systems or for each, and for all entries or for each."""
    if isinstance(factors, float):
        factors = backend.column(np.array([factors]))
    systems, length = factors.shape
    return {name: factors, f"{name}_stride": length * (systems > 1), f"{name}_step": length > 1}


class _Recurrence:
    """The grid of a fused loop, its numbers on the device, and the sums between its kernels."""

    def __init__(
        self, backend: Backend, shape: tuple[int, int], limit: Host, enough: Host, *rest: Shared
    ) -> None:
        """`rest` has the columns of the numbers that follow the limits."""
        self._backend, systems, longest = backend, len(limit), max(shape)
        self._threads = whole_warps(min(_THREADS, longest / _ENTRIES_PER_THREAD))
        wanted = -(-longest // (self._threads * _ENTRIES_PER_THREAD))
        parts = min(wanted, -(-4 * model.processors(backend) // systems))
        self._blocks = systems * parts
        start = backend.from_host(np.c_[limit > 0, 0 * limit, limit, enough], backend.real)
        self.numbers = backend.xp.concat([start, *rest], axis=1)
        self.arguments = {"numbers": self.numbers, "parts": parts, "m": shape[0], "n": shape[1]}

    def add_sums(self, dtype: Any, *names: str) -> None:
        self.arguments |= {
            name: self._backend.xp.empty(self._blocks, dtype=dtype) for name in names
        }

    def bind(self, file: str, *names: str) -> list[Launch]:
        grid = self._blocks, self._threads, self._threads * self._backend.itemsize
        return [Launch(self._backend, (file, name), *grid, self.arguments) for name in names]

    def read_if_over(self, stop_check: StopCheck, done: int) -> Host | None:
        """The look that finds the loop over also brings its outcome."""
        is_over = stop_check.should_stop(done)
        if not (is_over or stop_check.is_due(done)):
            return None
        numbers = self._backend.to_host(self.numbers)
        return numbers if is_over or not numbers[:, _ACTIVE].any() else None


class CudaAveraged(Averaged):
    def iterate(self, state: AveragedState, limit: Host, enough: Host) -> tuple[Host, Host]:
        backend, matrix, xp = self.backend, self.matrix, self.backend.xp
        # A streamed matrix serves both products in one visit, which saves far more.
        if self.size is not None or matrix.kind == Streamed.kind:
            return super().iterate(state, limit, enough)
        zero, weights = xp.zeros_like(state.square), matrix.weights(self.unit_rows)
        numbers = zero, zero, state.square, state.smoothed_square, state.estimate, zero
        loop = _Recurrence(backend, matrix.shape, limit, enough, *numbers)
        loop.add_sums(backend.real, "previous_squares", "lengths", "squares", "plain_squares")
        loop.add_sums(backend.dtype, "alignments")
        state.u = xp.ascontiguousarray(state.u)
        weighted = xp.ascontiguousarray(weights * state.u)
        plain = matrix.relative_norms if self.unit_rows and not self.by_weights else 1.0
        loop.arguments |= {
            **vars(state),
            **_broadcast(backend, "weights", weights),
            **_broadcast(backend, "plain", plain),
            "weighted": weighted,
            "least_length": (DRIFT * backend.eps) ** 2,
            "runaway": backend.eps**RUNAWAY,
            "smooth": self.smooth,
        }
        begin, turn, move, smooth = loop.bind(
            "craig.cu", "craig_begin", "craig_turn", "craig_move", "craig_smooth"
        )
        stop_check, done = StopCheck(backend, int(limit.max()), self.taken), 0
        begin()
        while (outcome := loop.read_if_over(stop_check, done) if done else None) is None:
            turn(direction=state.direction)
            move(image=matrix.matvec(state.previous))
            state.direction = xp.ascontiguousarray(matrix.rmatvec(weighted))
            smooth(direction=state.direction)
            done += 1
        state.square, state.smoothed_square, state.estimate = (
            loop.numbers[:, column : column + 1] for column in (6, 7, 8)
        )
        return outcome[:, _STEPS].astype(np.int64), outcome[:, _BROKEN] > 0


def descent_steps(
    descent: ConjugateGradients, limit: Host, enough: Host, stop_check: StopCheck
) -> Host:
    """`ConjugateGradients.iterate`."""
    backend, xp, hessian = descent.backend, descent.backend.xp, descent.product
    assert isinstance(hessian, Hessian)
    matrix, weights = hessian.matrix, hessian.weights
    descent.gradient, descent.search_direction, descent.unit_change, scaled = map(
        xp.ascontiguousarray,
        (
            descent.gradient,
            descent.search_direction,
            descent.unit_change,
            hessian.scales * descent.search_direction,
        ),
    )
    square = backend.square(descent.gradient)
    loop = _Recurrence(backend, matrix.shape, limit, enough, square, square, square)
    loop.add_sums(backend.real, "curvatures", "squares")
    weights = matrix.weights(hessian.unit_rows) if weights is None else weights
    loop.arguments |= {
        **_broadcast(backend, "weights", weights),
        **_broadcast(backend, "scales", hessian.scales),
        **_broadcast(backend, "shrink", 0.0 if hessian.shrink is None else hessian.shrink),
        "gradient": descent.gradient,
        "search_direction": descent.search_direction,
        "change": descent.unit_change,
        "scaled": scaled,
    }
    weigh, finish, move, turn = loop.bind(
        "descent.cu", "descent_weigh", "descent_hessian", "descent_move", "descent_turn"
    )
    for done in range(1, stop_check.most + 1):
        weigh(image=(image := xp.ascontiguousarray(matrix.matvec(scaled))))
        finish(hessian_image=(hessian_image := xp.ascontiguousarray(matrix.rmatvec(image))))
        move(hessian_image=hessian_image)
        turn()
        if (outcome := loop.read_if_over(stop_check, done)) is not None:
            return outcome[:, _STEPS].astype(np.int64)
    return 0 * limit
