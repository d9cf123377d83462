"""Whether x minimises: each check bounds ‖A(x − x*)‖, which a small gradient alone does not."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._algebra.conjugate_gradients import ConjugateGradients
from .._algebra.limits import DRIFT
from .._algebra.normal_equations import NormalEquations
from .._arrays import Array, Host
from .._factors.contract import Factor
from .._problems.base import Measurement, Problem
from .._problems.least_squares import LeastSquares
from .._runtime.deadline import expired

_ROUNDINGS = 4
_CHEAP_PASS = 1e5
_COEFFICIENTS = 1000
_ASSUMED_SINGULAR_VALUE = 100
"""In units of rtol. A gradient passes if it proves the tolerance down to this singular value."""
_WARNING = 0.01
"""A run that has met a singular value below this must expect far smaller ones."""


def _allowance(problem: Problem, uncertainty: Host) -> tuple[Host, Host]:
    """The error that counts as converged, and where rounding leaves enough digits to tell."""
    most = math.sqrt(problem.rtol) * problem.scale
    return problem.rtol * problem.scale + np.fmin(
        _ROUNDINGS * uncertainty, most
    ), uncertainty <= most


def _balance(problem: Problem) -> Host | float:
    return 1.0 if problem.balance is None else problem.balance


def _unevenness(problem: Problem) -> Host | float:
    """By how much heavy rows, of A or of a Tikhonov term, outweigh the others."""
    if isinstance(problem, LeastSquares) and problem.roughness:
        return np.maximum(_balance(problem), problem.stiffness)
    return _balance(problem)


def _with_light_rows(normal: NormalEquations, problem: Problem, error: Host, change: Array) -> Host:
    if problem.balance is None:
        return error
    return np.maximum(error, problem.balance * normal.effect(change, True)[1])


class FactorCheck:
    """The gap is the error that a factor of A finds from the fresh residual.

    With `polish`, an x within the tolerance is only acceptable until refinement has brought it
    to rounding level. That gives coefficients all the digits that a direct solver would.
    """

    def __init__(self, factor: Factor, problem: Problem, polish: bool) -> None:
        self._factor, self._problem, self._polish = factor, problem, polish
        self._previous = np.full(len(problem.scale), np.inf)

    def __call__(self, at: Measurement) -> Measurement:
        factor, problem, normal = self._factor, self._problem, self._factor.normal
        rounding = problem.eps * (normal.size(at.x) + problem.scale)
        if (at.solved & (at.gap <= _ROUNDINGS * rounding)).all():
            return replace(at, ranks=factor.ranks)
        improved, error, sensitivity = factor.estimate(at, problem)
        if problem.balance is not None:
            error = _with_light_rows(normal, problem, error, at.x - improved)
        misfit = problem.damped_misfit(at)
        # Rounding lands on the light rows as far as they alone determine x.
        on_light_rows = np.clip(sensitivity / factor.eps, 1, _balance(problem))
        uncertainty = rounding + sensitivity * misfit * on_light_rows
        goal, can_tell = _allowance(problem, uncertainty)
        can_tell &= sensitivity < 1  # Or all of the misfit may be error: the rank is in doubt.
        solved = acceptable = at.solved | (can_tell & (error <= goal))
        if self._polish:
            predicted = np.fmin(error, self._previous * factor.contraction)
            level = rounding + factor.attains * sensitivity * misfit
            if normal.matrix.entries * len(error) > _CHEAP_PASS:
                # Where passes cost time, x itself need only be right to so many roundings.
                level = level * np.clip(_COEFFICIENTS * normal.backend.eps / sensitivity, 1, 100)
            solved = acceptable & ((predicted <= level) | (error > self._previous / 4))
        self._previous = error
        return replace(
            at,
            gap=error,
            goal=goal,
            solved=solved,
            acceptable=acceptable,
            floor=_ROUNDINGS * uncertainty,
            improved=improved,
            ranks=factor.ranks,
        )


class Curvature:
    """The least singular value, for unit columns, that the moves of a run have met."""

    def __init__(self) -> None:
        self.least = 1.0
        self._last: tuple[Array, Array] | None = None

    def note(self, normal: NormalEquations, x: Array, gradient: Array) -> None:
        backend, last, self._last = normal.backend, self._last, (x, gradient)
        if last is None or last[0].shape != x.shape:
            return
        move = backend.divide(x - last[0], normal.to_x)
        length = backend.column(np.maximum(backend.norms(move), backend.tiny))
        rise = backend.to_host(backend.real_inner(move / length, (gradient - last[1]) / length))
        self.least = min(self.least, float(np.abs(rise).min(where=rise != 0, initial=1)) ** 0.5)


class GradientCheck:
    """The gap is the gradient for unit columns, over the entries that no bound holds.

    The error is at most that gradient over the least singular value, which damping bounds and
    which is otherwise assumed. Where rounding keeps the gradient above that level, conjugate
    gradients on the side find the error itself.

    Args:
        eager: Look for the error itself as soon as it may be small, because steps are slow.
        factor: Gives a factor with which to do so, if one is cheap.
    """

    def __init__(
        self,
        problem: Problem,
        history: Curvature,
        eager: bool,
        factor: Callable[[], Factor] | None,
    ) -> None:
        self._normal = normal = NormalEquations(problem.matrix, problem.damp)
        self._problem, self._factor = problem, factor
        self._history = history
        self._eager, (m, n) = eager, normal.matrix.shape
        self._breadth = math.sqrt(max(1, min(n, normal.matrix.entries / m)))
        """Bounds ‖A‖₂ for unit columns, and with it the rounding in a gradient."""
        self._next_look = np.full(len(problem.scale), np.inf)

    def __call__(self, at: Measurement) -> Measurement:
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        if at.solved.all():
            return at
        gradient, free = normal.gradient(at), None
        self._history.note(normal, at.x, gradient)
        if problem.box:
            free = problem.box.free(at.x, gradient)
            gradient = backend.xp.where(free, gradient, 0.0)
        gap, size, misfit = backend.norms(gradient), normal.size(at.x), problem.damped_misfit(at)
        goal, loosest = self._goals(misfit, gradient, gap, size)
        # No iteration gets below the rounding in Aᴴr, but beside heavy rows that hides too much.
        noise = 2 * problem.eps * self._breadth * misfit * bool(problem.rtol)
        hides = _WARNING * math.sqrt(problem.rtol) * problem.scale / _unevenness(problem) ** 2
        passed, goal = (gap <= goal) | (gap <= noise * (noise <= hides)), np.maximum(goal, noise)
        rounding = problem.eps * (size + problem.scale)
        floor = 2 * self._breadth * rounding
        look = np.maximum(floor, np.minimum(loosest, problem.rtol * problem.scale) * self._eager)
        look = np.minimum(look, self._next_look) * bool(problem.rtol)

        solved, asked = at.solved | passed, ~at.solved & (gap <= np.maximum(look, goal))
        ranks, resolves = None, np.maximum(noise, DRIFT * backend.eps * gap) <= hides
        if asked.any() and self._factor is not None:
            verdict = FactorCheck(self._factor(), problem, polish=False)(replace(at))
            solved, ranks = at.solved | (asked & verdict.solved), verdict.ranks
            excess, goal = verdict.gap / verdict.goal, 0 * goal
        elif (asked := asked & ~solved & resolves).any():
            excess = self._look_aside(gradient, free, asked, goal / gap, rounding)
            solved = solved | (asked & (excess <= 1))
        if asked.any():
            lowered = gap / np.fmin(np.fmax(2 * excess, 2), 1e3)
            look = self._next_look = np.where(asked, lowered, self._next_look)
        if self._eager:
            goal = np.maximum(goal, np.where(look < np.inf, look, loosest))
        return replace(
            at, gap=gap, goal=goal, solved=solved, gradient=gradient, floor=floor, ranks=ranks
        )

    def _goals(self, misfit: Host, gradient: Array, gap: Host, size: Host) -> tuple[Host, Host]:
        """The gradient that needs no further look, and the largest that may pass after one."""
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        rtol, eps = problem.rtol, backend.eps
        if not rtol:
            return 0 * gap, 0 * gap
        allowed = rtol * problem.scale / _balance(problem)
        # Heavy rows bring small singular values. So do those that a long x or the steps have shown.
        assumed = np.minimum(min(1, _ASSUMED_SINGULAR_VALUE * rtol), 1 / _unevenness(problem))
        warned = np.fmin(problem.scale / size, min(1, (self._history.least / _WARNING) ** 2))
        goal = allowed * assumed * warned
        if normal.matrix.entries <= _CHEAP_PASS and rtol <= normal.backend.default_rtol:
            goal = 0 * goal  # Looking as deep as rounding allows costs little here.
        if normal.damp:
            bound = backend.norms(backend.divide(gradient, normal.shrink))
            goal = np.fmax(goal, gap * _ROUNDINGS * allowed / bound)
        loosest = math.sqrt(normal.matrix.shape[1]) * (rtol * misfit + eps * problem.scale)
        return np.minimum(goal, loosest), loosest

    def _look_aside(
        self, gradient: Array, free: Array | None, asked: Host, reduction: Host, rounding: Host
    ) -> Host:
        """The error over its allowance; infinite where the iteration did not get to tell."""
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        hessian = normal.hessian(None if free is None else backend.cast_real(free))
        allowed, can_tell = _allowance(problem, rounding)
        descent, going = ConjugateGradients(backend, gradient, hessian), asked & can_tell
        error, length, left = np.zeros(len(asked)), 8, 100 + 4 * min(normal.matrix.shape)
        reached = np.zeros_like(asked)
        while going.any() and left > 0 and not expired():
            steps = descent.run(going * length, reduction)
            error = descent.gain
            reached |= going & descent.has_reached(reduction)
            going = going & ~reached & (steps > 0) & (error <= allowed)
            left, length = left - length, min(2 * length, 128)
        error = _with_light_rows(normal, problem, error, normal.to_x * descent.change)
        return np.where(reached | (error > allowed), error / allowed, np.inf)
