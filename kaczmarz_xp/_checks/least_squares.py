"""Whether x minimises: each check bounds ‖A(x − x*)‖, which a small gradient alone does not."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._algebra.conjugate_gradients import ConjugateGradients
from .._algebra.least_singular_value import least_singular_values
from .._algebra.normal_equations import NormalEquations, PreconditionedNormal
from .._arrays import Array, Host, every, some
from .._factors.contract import Factor
from .._problems.base import Measurement, Problem
from .._runtime.deadline import expired

_ROUNDINGS = 4
_CHEAP_PASS = 1e5
_COEFFICIENTS = 1000
_PESSIMISM = 4
"""The probe's bound is about this many times too low. The manual's factor of 10 covers that."""
_SLIGHT_DAMP = 1e-6
"""For unit columns. Below this a probe costs less than the steps that the damp's bound needs."""
_OUT_OF_REACH = 1e-4
"""A gradient this far below the residual shows that the residual will not vanish."""


def _allowance(problem: Problem, uncertainty: Host) -> tuple[Host, Host]:
    """The error that counts as converged, and where rounding leaves enough digits to tell."""
    most = math.sqrt(problem.rtol) * problem.scale
    return problem.rtol * problem.scale + np.fmin(
        _ROUNDINGS * uncertainty, most
    ), uncertainty <= most


def _with_light_rows(normal: NormalEquations, problem: Problem, error: Host, change: Array) -> Host:
    if problem.balance is None:
        return error
    return np.maximum(error, problem.balance * normal.matrix.image_norms(change, True))


class FactorCheck:
    """The gap is the error that a factor of A finds from the fresh residual.

    With `polish`, an x within the tolerance is only acceptable until refinement has brought it
    to rounding level. That gives coefficients all the digits that a direct solver would.
    """

    def __init__(self, factor: Factor, problem: Problem, polish: bool) -> None:
        self._factor, self._problem, self._polish = factor, problem, polish
        self._previous = np.full(len(problem.scale), np.inf)
        self._magnified = np.ones(1)
        """The most that any error so far has been larger on unit rows."""
        self._previous_move = np.full(len(problem.scale), np.inf)

    def _may_hide_on_light_rows(self, error: Host) -> bool:
        problem = self._problem
        is_far_off = (self._previous == np.inf) & (error > problem.rtol**0.5 * problem.scale)
        is_harmless = error * problem.unevenness <= problem.rtol * problem.scale
        return not every(is_far_off | is_harmless)

    def _has_settled(self, x: Array, improved: Array, acceptable: Host) -> Host:
        """The rows damp·I are light rows too, and they alone see the null space of A."""
        norms = self._factor.normal.backend.norms
        move, before = norms(x - improved), self._previous_move
        self._previous_move = np.where(acceptable, move, np.inf)
        return (move <= self._problem.rtol * norms(x)) | (move > before / 4)

    def __call__(self, at: Measurement) -> Measurement:
        factor, problem, normal = self._factor, self._problem, self._factor.normal
        rounding = problem.eps * (normal.size(at.x) + problem.scale)
        if (at.solved & (at.gap <= _ROUNDINGS * rounding)).all():
            return replace(at, ranks=factor.ranks)
        improved, error, sensitivity = factor.estimate(at, problem)
        if problem.balance is not None and self._may_hide_on_light_rows(error):
            plain, error = error, _with_light_rows(normal, problem, error, at.x - improved)
            self._magnified = np.fmax(self._magnified, error / plain)
        misfit = problem.damped_misfit(at)
        uncertainty = rounding + sensitivity * misfit
        if problem.balance is not None:
            if problem.damp:
                # A damped x may be solved for afresh, and then no correction shows its rounding.
                on_unit_rows = problem.balanced(at.residual, at.misfit)
                self._magnified = np.fmax(self._magnified, on_unit_rows / misfit)
            # Rounding lands on the light rows as far as they alone determine x.
            magnified = np.minimum(_ROUNDINGS * self._magnified, problem.unevenness)
            on_light_rows = rounding + sensitivity * misfit * magnified
            goal, _ = _allowance(problem, np.fmin(on_light_rows, uncertainty + problem.tolerance))
            uncertainty = on_light_rows
            _, can_tell = _allowance(problem, uncertainty)
        else:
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
            if problem.damp and problem.balance is not None:
                solved = solved & self._has_settled(at.x, improved, acceptable)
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


class GradientCheck:
    """The gap is the gradient for unit columns, over the entries that no bound holds.

    The error is at most that gradient over the least singular value, which damping or a probe
    bounds. Where rounding in x keeps the gradient above that level, conjugate gradients on the side
    find the error itself.

    Args:
        eager: Look for the error itself as soon as it may be small, because steps are slow.
        factor: Gives a factor with which to do so, if one is cheap.
        probe_steps: Gives the most that the probe may take.
    """

    def __init__(
        self,
        problem: Problem,
        eager: bool,
        factor: Callable[[], Factor] | None,
        probe_steps: Callable[[], int],
        preconditioned: PreconditionedNormal | None,
    ) -> None:
        self._preconditioned = preconditioned
        self._normal = normal = NormalEquations(problem.matrix, problem.damp)
        self._problem, self._eager = problem, eager
        self._factor, self._probe_steps = factor, probe_steps
        m, n = normal.matrix.shape
        self._breadth = math.sqrt(max(1, min(n, normal.matrix.entries / m)))
        """Bounds ‖A‖₂ for unit columns, and with it the rounding in a gradient."""
        self._next_look = np.full(len(problem.scale), np.inf)
        self._by_damp = np.zeros(1)
        if problem.damp:
            self._by_damp = normal.backend.to_host(normal.backend.xp.min(normal.shrink, axis=1))
        self._least = self._by_damp
        """The least singular value, as far as it is established."""
        self._probed: tuple[Array | None, int] | None = None
        """The free entries of the last probe, and its limit on steps."""

    def __call__(self, at: Measurement) -> Measurement:
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        if at.solved.all():
            return at
        gradient, free, may_be_free = normal.gradient(at), None, None
        rounding = problem.eps * (normal.size(at.x) + problem.scale)
        if problem.box:
            is_free = problem.box.free(at.x, gradient)
            # A bound does not hold an entry whose gradient may owe its sign to rounding.
            is_faint = backend.xp.abs(gradient) <= backend.column(_ROUNDINGS * rounding)
            is_loose = is_faint & (problem.box.lower < problem.box.upper)
            free, may_be_free = backend.cast_real(is_free), backend.cast_real(is_free | is_loose)
            gradient = gradient * free
        gap = backend.norms(gradient)
        floor = 2 * self._breadth * rounding
        at = replace(at, gap=gap, goal=0 * gap, gradient=gradient, floor=floor)
        if not problem.rtol:
            return replace(at, solved=at.solved | (gap == 0))

        misfit = problem.damped_misfit(at)
        # No iteration gets below the rounding in Aᴴr.
        noise = 2 * problem.eps * self._breadth * misfit
        loosest = normal.matrix.shape[1] ** 0.5 * (
            problem.rtol * misfit + backend.eps * problem.scale
        )
        first_look = np.minimum(loosest, problem.rtol * problem.scale)
        if self._factor is not None:
            return self._by_factor(at, self._factor, np.maximum(floor, first_look))
        if not self._eager:
            first_look = np.minimum(first_look / _PESSIMISM, _OUT_OF_REACH * misfit)
        first_look = np.maximum(floor, first_look)
        needs_probe = ~at.solved & self._has_too_little_damp(noise)
        if some(needs_probe & (gap <= first_look)):
            self._probe(may_be_free)

        proved, can_tell = self._provable(gradient, gap, noise)
        proved = np.maximum(proved, noise)
        wanted = 0.0 if self._wants_all_digits else loosest
        goal = np.minimum(proved, np.maximum(wanted, floor))
        is_current = ~needs_probe | (gap <= first_look)
        solved = at.solved | (gap == 0) | (can_tell & is_current & (gap <= goal))
        look = np.minimum(first_look if self._eager else floor, self._next_look)
        asked = ~solved & can_tell & (gap <= look)
        if some(asked):
            excess = self._measure_error(gradient, free, asked, proved / gap, rounding)
            solved = solved | (asked & (excess <= 1))
            look = self._look_later(asked, gap, excess)
        if self._eager:
            goal = np.maximum(goal, look)
        if not self._wants_all_digits:
            goal = np.where(is_current, goal, first_look)
        # Rows within bounds can be too slow for all digits, long after the tolerance is proved.
        is_proved = can_tell & is_current & (gap <= proved)
        acceptable = solved | is_proved if problem.box and problem.damp else None
        return replace(at, goal=goal, solved=solved, acceptable=acceptable)

    @property
    def _wants_all_digits(self) -> bool:
        """Going as deep as rounding allows costs little on a small A."""
        is_small = self._normal.matrix.entries <= _CHEAP_PASS and not self._eager
        return is_small and self._problem.rtol <= self._normal.backend.default_rtol

    def _by_factor(self, at: Measurement, factor: Callable[[], Factor], look: Host) -> Measurement:
        look = np.minimum(look, self._next_look)
        asked = ~at.solved & (at.gap <= look)
        if not some(asked):
            return replace(at, goal=look)
        verdict = FactorCheck(factor(), self._problem, polish=False)(replace(at))
        look = np.minimum(look, self._look_later(asked, at.gap, verdict.gap / verdict.goal))
        solved = at.solved | (asked & verdict.solved)
        return replace(at, goal=look, solved=solved, ranks=verdict.ranks)

    def _look_later(self, asked: Host, gap: Host, excess: Host) -> Host:
        lowered = gap / np.fmin(np.fmax(2 * excess, 2), 1e3)
        self._next_look = np.where(asked, lowered, self._next_look)
        return self._next_look

    def _has_too_little_damp(self, noise: Host) -> Host:
        return (self._by_damp < _SLIGHT_DAMP) | ~self._can_tell(self._by_damp, noise)

    def _probe(self, free: Array | None) -> None:
        """Again for other free entries, or if it has failed and may now take far more steps."""
        normal, backend, steps = self._normal, self._normal.backend, self._probe_steps()
        if self._probed is not None:
            free_before, steps_before = self._probed
            if every(self._least > self._by_damp):
                if (
                    free is None
                    or free_before is None
                    or not some(backend.norms(free - free_before))
                ):
                    return
            elif steps < 4 * steps_before:
                self._least = self._least if free is None else self._by_damp
                return
        # A later call finds what an earlier one has established.
        known: dict[float, Host] = {}
        if free is None:
            known = normal.matrix.keep("least singular values", dict)
        bounds = known.get(normal.damp)
        if bounds is None:
            bounds = least_singular_values(normal, free, self._breadth, steps, self._preconditioned)
        if every(bounds):
            known[normal.damp] = bounds
        self._least = np.maximum(_PESSIMISM * bounds, self._by_damp)
        self._probed = free, steps

    def _on_light_rows(self, least: Host) -> Host:
        """By how much an error can be larger on unit rows."""
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        if problem.balance is None:
            return np.ones(1)
        columns = backend.xp.max(normal.matrix.unit_row_column_norms * normal.to_x, axis=1)
        longest = problem.balance * backend.to_host(columns)
        if normal.damp:
            by_damp = backend.to_host(backend.xp.max(normal.shrink, axis=1))
            longest = np.maximum(longest, problem.unevenness * by_damp)
        return np.clip(longest / least, 1, problem.unevenness)

    def _can_tell(self, least: Host, noise: Host) -> Host:
        """Whether the rounding in a gradient hides less than half the digits."""
        hidden = noise * self._on_light_rows(least) / least
        return hidden <= math.sqrt(self._problem.rtol) * self._problem.scale / _ROUNDINGS

    def _provable(self, gradient: Array, gap: Host, noise: Host) -> tuple[Host, Host]:
        """The gradient that proves the tolerance, and where rounding allows any proof."""
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        allowed = problem.rtol * problem.scale / self._on_light_rows(self._least)
        proved = allowed * self._least
        if normal.damp:
            bound = backend.norms(backend.divide(gradient, normal.shrink))
            proved = np.fmax(proved, gap * _ROUNDINGS * allowed / bound)
        return proved, self._can_tell(self._least, noise) | (proved >= np.maximum(gap, noise))

    def _measure_error(
        self, gradient: Array, free: Array | None, asked: Host, reduction: Host, rounding: Host
    ) -> Host:
        """The error over its allowance; infinite where the iteration did not get to tell."""
        normal, problem, backend = self._normal, self._problem, self._normal.backend
        hessian = normal.hessian(free)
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
        change = normal.to_x * descent.change
        error = _with_light_rows(normal, problem, error, change)
        if normal.damp:  # Its rows count among the lightest: they alone see the null space of A.
            error = np.maximum(error, problem.unevenness * normal.damp * backend.norms(change))
        return np.where(reached | (error > allowed), error / allowed, np.inf)
