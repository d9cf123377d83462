"""Least squares within bounds, finished exactly on the free columns by an active set method.

It is that of Lawson and Hanson (Solving Least Squares Problems, 1974), with many changes at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._algebra.gram_inverse import GramInverse
from .._algebra.normal_equations import NormalEquations
from .._algebra.orthogonal import Orthogonal
from .._algebra.pseudoinverse import factor_blocks
from .._algebra.row_space import MARGIN, rounding_noise
from .._arrays import Array, Host, some
from .._arrays.backend import Backend
from .._matrices.panels import panels
from .._problems.base import Measurement, Problem
from .._problems.box import Box
from .contract import Estimate, Factor
from .dense import GramFactor, factor_triangle
from .updated_basis import search_by_updates

TRIALS = (1.0, 0.5, 0.25, 0.125)
"""Shares of a step that are tried, clipped, in the hope of meeting many bounds at once."""
NOISE = 4
"""In roundings of a unit residual: a gradient that frees no entry, and a move that is none."""
_MOSTLY_HELD = 0.25


def most_changes(n: int) -> int:
    """The limit on changes of the active set."""
    return 30 + 10 * n


class Quadratic(ABC):
    """½‖T·d + c‖² for a batch, with ‖c‖ ≤ 1. `matrix` may be one for all systems."""

    def __init__(self, backend: Backend, matrix: Array, vectors: Array) -> None:
        self.backend, self.matrix, self.vectors = backend, matrix, vectors

    def start(self, box: Box) -> tuple[Array, Array]:
        """The first d, and the entries that are free at it."""
        d = self.backend.zeros(*box.lower.shape)
        return d, box.inside(d) | box.pulls(d, self.gradient(d), NOISE * self.backend.eps)

    @abstractmethod
    def gradient(self, d: Array) -> Array: ...

    @abstractmethod
    def square(self, move: Array) -> Array:
        """‖T·move‖²."""

    @abstractmethod
    def newton(self, free: Array, d: Array) -> tuple[Array, Array]:
        """The step to the minimiser over the free entries, and the gradient there."""


class ByGram(Quadratic):
    """Given by TᴴT and Tᴴc."""

    invert: type[GramInverse] = GramInverse

    def gradient(self, d: Array) -> Array:
        return self.vectors + self.backend.times(self.matrix, d)

    def square(self, move: Array) -> Array:
        return self.backend.inner(move, self.backend.times(self.matrix, move))

    def newton(self, free: Array, d: Array) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        both = free[:, :, None] & free[:, None, :]
        inverse = self.invert(backend, xp.where(both, self.matrix, backend.identity(d.shape[1])))
        step = -inverse.solve(xp.where(free, self.gradient(d), 0.0))
        return step, self.gradient(d + step)


class ByRoot(Quadratic):
    """Given by T and c themselves, for any rank and condition."""

    scales: Array
    """d = scales·(a change in the user's units), in which steps are to be shortest."""
    noise: float

    @property
    def least_pivot(self) -> float:
        return MARGIN * self.noise * self.matrix.shape[2] ** 0.5

    def start(self, box: Box) -> tuple[Array, Array]:
        """Each Newton step is a new factorization, so where many lie ahead updates go first."""
        backend, d = self.backend, self.backend.zeros(*box.lower.shape)
        count = backend.to_host(backend.xp.count_nonzero(box.inside(d), axis=1)).max()
        if count > _MOSTLY_HELD * d.shape[1]:
            return super().start(box)
        settings = NOISE * backend.eps, self.least_pivot, most_changes(d.shape[1])
        d = search_by_updates(backend, self.matrix, self.vectors, box, settings)
        return d, box.inside(d)

    def _residual(self, d: Array) -> Array:
        return self.vectors + self.backend.times(self.matrix, d)

    def gradient(self, d: Array) -> Array:
        return self.backend.adjoint_times(self.matrix, self._residual(d))

    def square(self, move: Array) -> Array:
        return self.backend.square(self.backend.times(self.matrix, move))

    def factor(self, free: Array) -> Orthogonal:
        scales = self.backend.xp.where(free, self.scales, 0.0)
        return Orthogonal(self.backend, self.matrix * scales[:, None, :], None, self.noise)

    def newton(self, free: Array, d: Array) -> tuple[Array, Array]:
        backend, scales, factors = self.backend, self.scales, self.factor(free)
        step = -scales * factors.solve(self._residual(d))
        # A second projection rids the residual of rounding that would pass for a gradient.
        residual = self._residual(d + step)
        residual = residual - backend.times(self.matrix, scales * factors.solve(residual))
        return step, backend.adjoint_times(self.matrix, residual)


def minimise_in_box(
    backend: Backend, quadratic_for: Callable[[Host], Quadratic], box: Box, count: int
) -> tuple[Array, Host]:
    """The minimiser d for each system, and whether it was reached.

    Entries that meet a bound are held there until the others are optimal. Then all are freed
    that the gradient pulls inward. The objective never rises, so the changes are finite.
    """
    xp, noise = backend.xp, NOISE * backend.eps
    systems, finished = np.arange(count), np.zeros(count, bool)
    quadratic = quadratic_for(systems)
    d, free = quadratic.start(box)
    answers, anchor, has_anchor = d, d, np.zeros(count, bool)
    for _ in range(most_changes(d.shape[1])):
        step, gradient = quadratic.newton(free, d)
        step = xp.where(free, step, 0.0)
        arrived = box.reach(backend, d, step) >= 1
        d = backend.where(arrived, box.clip(backend, d + step), _search(quadratic, box, d, step))
        blocked = ((d <= box.lower) & (step < 0)) | ((d >= box.upper) & (step > 0))
        freed = ~free & box.pulls(d, gradient, noise)
        free = backend.where(arrived, free | freed, free & ~blocked)

        stuck = has_anchor & (backend.to_host(quadratic.square(d - anchor))[:, 0] <= noise**2)
        done = arrived & (stuck | ~backend.to_host(xp.any(freed, axis=1)))
        anchor, has_anchor = backend.where(arrived, d, anchor), has_anchor | arrived
        answers = d if len(systems) == count else backend.merge(answers, systems, d)
        finished[systems] = done
        if done.all():
            break
        if done.any():
            going = np.flatnonzero(~done)
            systems, has_anchor = systems[going], has_anchor[going]
            d, free, anchor, *sides = (backend.select(v, going) for v in (d, free, anchor, *box))
            box, quadratic = Box(*sides), quadratic_for(systems)
    return answers, finished


def _search(quadratic: Quadratic, box: Box, d: Array, step: Array) -> Array:
    """The best of the clipped trials, and of the point where the step first meets a bound."""
    backend, xp = quadratic.backend, quadratic.backend.xp
    ahead = xp.where(step > 0, box.upper, box.lower)
    shares = xp.where(step != 0, (ahead - d) / step, xp.inf)
    reach, gradient = xp.min(shares, axis=1, keepdims=True), quadratic.gradient(d)

    def rise(trial: Array) -> Array:
        return backend.inner(gradient, trial - d) + quadratic.square(trial - d) / 2

    best = xp.where(shares <= reach, ahead, box.clip(backend, d + reach * step))
    least = rise(best)
    for share in TRIALS:
        trial = box.clip(backend, d + share * step)
        trial_rise = rise(trial)
        better = (share > reach) & (trial_rise < least)
        best, least = xp.where(better, trial, best), xp.where(better, trial_rise, least)
    return best


class ActiveSet(Factor):
    """A reduced to at most n rows, once for all right-hand sides; bounds act on that.

    Args:
        gram: A trusted one. Without it A is factored: whole if `whole`, else by panels.
    """

    name = "active set method"

    def __init__(
        self,
        normal: NormalEquations,
        gram: GramFactor | None,
        invert: type[GramInverse],
        whole: bool,
    ) -> None:
        super().__init__(normal)
        self._invert, self.gram, self._whole = invert, None, whole
        if gram is not None:
            self.gram, self.ranks = gram.gram, gram.ranks
            self.contraction, self.sensitivity = gram.contraction, gram.sensitivity
        else:
            self._factor()

    def _factor(self) -> None:
        normal, matrix, wide = self.normal, self.normal.matrix, self.backend.wide
        xp, shrink = wide.xp, wide.cast_real(matrix.inverse_frobenius)[..., None]
        if self._whole:
            block = wide.cast(matrix.to_dense()) * shrink
        else:
            block = factor_triangle(matrix, None).root()
        if normal.damp:
            block = xp.concat([block, normal.damp * shrink * wide.identity(block.shape[2])], axis=1)
        self._factors = factors = factor_blocks(wide, block, self.backend.eps)
        self._scales = wide.cast_real(normal.scales)
        self._root = factors.root() * self._scales[:, None, :]
        self.eps = eps = wide.eps if self._whole else self.backend.eps
        self.ranks = np.full_like(factors.ranks, -1) if normal.damp else factors.ranks
        self.contraction = 4 * eps * factors.conditions + self.backend.eps
        self.sensitivity = eps * factors.conditions + factors.doubtful

    def _right_sides(self, at: Measurement) -> Array:
        """Tᴴc where the Gram matrix serves, and otherwise c."""
        wide, damp = self.backend.wide, self.normal.damp
        if self.gram is not None:
            return self.gradient(at)
        if not self._whole:
            plain = wide.divide(self.gradient(at), self._scales)
            return wide.adjoint_times(self._factors.preconditioner, plain)
        residual = wide.xp.concat([at.residual, damp * at.x], axis=1) if damp else at.residual
        return self._factors.coordinates(wide.cast(residual))

    def _quadratic(self, vectors: Array, systems: Host) -> Quadratic:
        wide = self.backend.wide
        if self.gram is not None:
            by_gram = ByGram(wide, wide.select(self.gram, systems), wide.select(vectors, systems))
            by_gram.invert = self._invert
            return by_gram
        by_root = ByRoot(wide, wide.select(self._root, systems), wide.select(vectors, systems))
        by_root.scales = wide.divide(1.0, wide.select(self._scales, systems))
        # Beside heavy rows, singular values far below the precision of the entries are real.
        eps = wide.eps if self.normal.matrix.has_uneven_rows else self.backend.eps
        by_root.noise = rounding_noise(wide, eps, max(self.normal.matrix.shape))
        return by_root

    def minimise(self, vectors: Array, box: Box) -> tuple[Array, Host]:
        """This is the part that kernels replace."""
        return self.minimise_some(vectors, box, np.arange(box.lower.shape[0]))

    def minimise_some(self, vectors: Array, box: Box, wanted: Host) -> tuple[Array, Host]:
        """`minimise_in_box`, a few of these systems at a time."""
        wide, n, parts = self.backend.wide, box.lower.shape[1], []
        for panel in panels(len(wanted), wide.panel_bytes // (wide.itemsize * n * n)):
            own = wanted[panel]
            parts.append(
                minimise_in_box(
                    wide,
                    lambda systems, own=own: self._quadratic(vectors, own[systems]),  # type: ignore[misc]
                    Box(*(wide.select(side, own) for side in box)),
                    len(own),
                )
            )
        changes, finished = zip(*parts, strict=True)
        return wide.xp.concat(changes, axis=0), np.concatenate(finished)

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        backend, wide, xp, box = self.backend, self.backend.wide, self.backend.xp, problem.box
        assert box is not None
        size = np.maximum(problem.damped_misfit(at), backend.tiny)
        vectors = self._right_sides(at) / wide.column(size)
        x, unit = wide.cast(at.x), wide.cast_real(self.normal.to_x) * wide.column(size)
        room = Box(*(wide.divide(wide.cast(side) - x, unit) for side in box))
        d, finished = self.minimise(vectors, room)
        improved = box.clip(backend, backend.cast(x + unit * d))
        improved = xp.where((d < 0) & (d <= room.lower), box.lower, improved)
        improved = xp.where((d > 0) & (d >= room.upper), box.upper, improved)
        quadratic = self._quadratic(vectors, np.arange(len(size)))
        # The gradient bounds the error from below, whatever became of the search.
        slope = vectors if self.gram is not None else quadratic.gradient(0 * d)
        slope = wide.square(xp.where(box.free(at.x, slope), slope, 0.0)) / d.shape[1]
        square = xp.maximum(quadratic.square(d), slope)
        error, sensitivity = np.sqrt(wide.to_host(square)[:, 0]), self.sensitivity
        if isinstance(quadratic, ByRoot) and self._depends_on_free_columns():
            sensitivity = self.sensitivity_on(quadratic, box.inside(improved))
        return Estimate(improved, size * np.where(finished, error, 1.0), sensitivity)

    def _depends_on_free_columns(self) -> bool:
        """They alone carry rounding into x. At lower rank they may be worse conditioned than A."""
        is_deficient = self._factors.ranks < self.normal.used_columns
        return some(is_deficient | (self.sensitivity > self.backend.eps**0.5))

    def sensitivity_on(self, quadratic: ByRoot, free: Array) -> Host:
        own, count = quadratic.factor(free), self.backend.xp.count_nonzero(free, axis=1)
        doubtful = (own.doubtful | self._factors.doubtful) & (
            own.ranks < self.backend.to_host(count)
        )
        return self.eps * own.conditions + doubtful
