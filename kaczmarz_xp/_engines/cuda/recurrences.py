"""Craig's method, MINRES and conjugate gradients, with their vector work fused."""

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.limits import DRIFT, StopCheck
from ..._algebra.normal_equations import Hessian
from ..._arrays import Host, Shared, add_up
from ..._arrays.backend import Backend
from ..._matrices.identity import Identity
from ..._methods.krylov.averaged import RUNAWAY, Averaged, AveragedState
from ..._methods.krylov.minres import Lanczos, Minres
from .vectors import NormalProduct, VectorGrid

# Columns of a recurrence's numbers, as craig.cu, minres.cu and descent.cu have them.
_ACTIVE, _STEPS, _LIMIT, _ENOUGH, _BROKEN = range(5)


class _Recurrence(VectorGrid):
    """A fused loop, with its numbers on the device."""

    def __init__(
        self, backend: Backend, shape: tuple[int, int], limit: Host, known: Host, *rest: Shared
    ) -> None:
        """The columns of the numbers after the limit are those `known` here, and the `rest`."""
        super().__init__(backend, shape, len(limit))
        start = backend.from_host(np.c_[limit > 0, 0 * limit, limit, known], backend.real)
        self.numbers = backend.xp.concat([start, *rest], axis=1) if rest else start
        self.arguments["numbers"] = self.numbers

    def read_if_over(self, stop_check: StopCheck, done: int) -> Host | None:
        """The look that finds the loop over also brings its outcome."""
        is_over = stop_check.should_stop(done)
        if not (is_over or stop_check.is_due(done)):
            return None
        numbers = self.backend.to_host(self.numbers)
        return numbers if is_over or not numbers[:, _ACTIVE].any() else None


class CudaAveraged(Averaged):
    def iterate(self, state: AveragedState, limit: Host, enough: Host) -> tuple[Host, Host]:
        backend, matrix, xp = self.backend, self.matrix, self.backend.xp
        # A streamed matrix serves both products in one visit, which saves far more.
        if self.size is not None or matrix.is_streamed:
            return super().iterate(state, limit, enough)
        zero, weights = xp.zeros_like(state.square), matrix.weights(self.unit_rows)
        numbers = zero, zero, state.square, state.smoothed_square, state.estimate, zero
        loop = _Recurrence(backend, matrix.shape, limit, enough, *numbers)
        loop.add_sums(backend.real, "previous_squares", "lengths", "squares", "plain_squares")
        loop.add_sums(backend.dtype, "alignments")
        state.u = xp.ascontiguousarray(state.u)
        weighted = xp.ascontiguousarray(weights * state.u)
        plain = matrix.relative_norms if self.unit_rows and not self.by_weights else 1.0
        loop.add_factors(weights=weights, plain=plain)
        loop.arguments |= {
            **vars(state),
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


class CudaMinres(Minres):
    def iterate(self, state: Lanczos, limit: Host, enough: Host) -> tuple[Host, Host]:
        backend, xp = self.backend, self.backend.xp
        vars(state).update({name: xp.ascontiguousarray(own) for name, own in vars(state).items()})
        loop = _Recurrence(
            backend, self.matrix.shape, limit, np.c_[enough, 0 * limit], state.numbers
        )
        loop.add_sums(backend.real, "alignments", "squares")
        loop.add_factors(scales=self.scales)
        operand, spare = self.scales * state.basis, xp.empty_like(loop.numbers)
        loop.arguments |= {**vars(state), "operand": operand, "flat": self.flat}
        align, orthogonalise, move = loop.bind(
            "minres.cu", "minres_align", "minres_orthogonalise", "minres_move"
        )
        stop_check, done = StopCheck(backend, int(limit.max()), self.taken), 0
        while (outcome := loop.read_if_over(stop_check, done) if done else None) is None:
            align(image=(image := xp.ascontiguousarray(self.matrix.matvec(operand))))
            orthogonalise(numbers=loop.numbers, image=image)
            move(numbers=loop.numbers, next_numbers=spare)
            loop.numbers, spare, done = spare, loop.numbers, done + 1
        state.numbers = loop.numbers[:, _BROKEN + 1 :]
        self.settle(state, steps := outcome[:, _STEPS].astype(np.int64))
        return steps, outcome[:, _BROKEN] > 0


def descent_steps(
    descent: ConjugateGradients, limit: Host, enough: Host, stop_check: StopCheck
) -> Host:
    """`ConjugateGradients.iterate`."""
    backend, xp, hessian = descent.backend, descent.backend.xp, descent.product
    assert isinstance(hessian, Hessian)
    matrix, shrink, preconditioner = hessian.matrix, hessian.shrink, hessian.preconditioner
    weights = matrix.weights(hessian.unit_rows) if hessian.weights is None else hessian.weights
    parts, n = matrix.weighted_parts(weights), descent.gradient.shape[1]
    if preconditioner and shrink is not None:  # It damps x, and not the unknowns of the descent.
        parts, shrink = [*parts, (Identity(backend, matrix.shape[1]), shrink)], None
    descent.gradient, descent.search_direction, descent.unit_change, scaled = map(
        xp.ascontiguousarray,
        (
            descent.gradient,
            descent.search_direction,
            descent.unit_change,
            hessian.scales * descent.search_direction,
        ),
    )
    square = descent.remaining**2
    known, polynomials = np.c_[enough, square, square, square], descent.polynomials or ()
    if not polynomials:
        known = np.c_[known, 0 * square, 0 * square]
    loop = _Recurrence(backend, (matrix.shape[0], n), limit, known, *polynomials)
    if polynomials:
        descent.polynomials = loop.numbers[:, -2:-1], loop.numbers[:, -1:]
    loop.add_sums(backend.real, "squares")
    loop.add_factors(scales=hessian.scales, shrink=0.0 if shrink is None else shrink)
    loop.arguments |= {
        "gradient": descent.gradient,
        "search_direction": descent.search_direction,
        "change": descent.unit_change,
        "scaled": scaled,
        "damped_n": n * (shrink is not None),
    }
    normal_product = NormalProduct(loop, parts)
    move, turn = loop.bind("descent.cu", "descent_move", "descent_turn")
    for done in range(1, stop_check.most + 1):
        if preconditioner:
            terms = normal_product(preconditioner.matvec(scaled))
            move(product=preconditioner.rmatvec(add_up(terms.values())), has_further=False)
        else:
            move(**normal_product(scaled))
        turn()
        if (outcome := loop.read_if_over(stop_check, done)) is not None:
            return outcome[:, _STEPS].astype(np.int64)
    return 0 * limit
