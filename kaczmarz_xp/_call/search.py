"""Choosing a weight: one run for each trial, begun from the x of the last, a system at a time."""

import copy
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, Host
from .._factors import costs
from .._matrices.base import RightSide
from .._methods.spectrum import Spectrum
from .._problems.box import Box
from .._problems.least_squares import LeastSquares
from .._problems.terms import Damping, Roughness, SumOfNorms, Term, Variation, lengths
from .._result import Status
from .._runtime.deadline import NoTimeError, expired
from .gate import System
from .gate.layout import Layout
from .problem import pose
from .run import CODES, CONVERGED, Run

_CLOSE = 1e-3
"""The residual meets the noise when it is below it by no more than this share, or √rtol/2."""
_ROUGH_RTOL, _ROUGH = 3e-3, 0.03
"""With sums of norms, trials have this tolerance until one comes this near."""
_DECADE = math.log(10)
_MOST_TRIALS = 60
_LARGEST_SPECTRUM = 4096
_CHEAP_SPECTRUM = 1e9


def with_weight(system: System, weight: float) -> System:
    terms = (replace(t, weight=weight) if t.weight is None else t for t in system.terms)
    return replace(system, terms=tuple(terms))


def _alone(system: System, number: int) -> System:
    """One system of the batch, for runs that go on to the minimiser whatever the noise is."""
    backend, own, side = system.matrix.backend, np.array([number]), system.side
    options = copy.copy(system.options)
    options.noise = None
    return replace(
        system,
        matrix=system.matrix.select(own),
        b=system.matrix.select_vectors(system.b, own),
        side=RightSide(
            system.matrix.select_vectors(side[0], own), *(norms[own] for norms in side[1:])
        ),
        x0=None if system.x0 is None else backend.select(system.x0, own),
        box=system.box and Box(*(backend.select(bound, own) for bound in system.box)),
        layout=Layout(system.matrix.shape[1:], 1, False, False, False),
        options=options,
    )


def _typical_weight(system: System, term: Term) -> float:
    """One at which the term begins to rule x."""
    matrix, backend, size = system.matrix, system.matrix.backend, float(system.matrix.frobenius[0])
    if isinstance(term, Roughness):
        return size / (float(term.matrix.frobenius[0]) or 1) or 1
    if not isinstance(term, SumOfNorms):
        return size / min(matrix.shape) ** 0.5 or 1
    pull = matrix.gradient(system.side.reachable, system.side.reachable_norm)
    field = term.apply(backend, pull) if isinstance(term, Variation) else [pull]
    return (
        size * float(backend.to_host(backend.xp.max(lengths(backend, field), axis=1))[0]) / 4 or 1
    )


def _has_spectrum(system: System) -> bool:
    is_plain = len(system.terms) == 1 and isinstance(system.terms[0], Damping) and not system.box
    fits = system.matrix.is_local and costs.factor_fits(system.matrix, system.engine.budget)
    return is_plain and fits and min(system.matrix.shape) <= _LARGEST_SPECTRUM


def _spectrum(system: System) -> Spectrum:
    whole = costs.whole_fits(system.matrix, system.engine.budget)
    return Spectrum(system.matrix, system.side.reachable, whole)


class _Bracket:
    """The root of an increasing function of the logarithm of the weight, by regula falsi."""

    def __init__(self) -> None:
        self.ends: dict[bool, tuple[float, float]] = {}
        self._last: tuple[float, float] | None = None

    @property
    def is_shut(self) -> bool:
        return abs(self.ends[True][0] - self.ends[False][0]) < _CLOSE

    def next_place(self, place: float, value: float) -> float:
        side, last, self._last = value > 0, self._last, (place, value)
        self.ends[side] = place, value
        if len(self.ends) == 1:
            slope = (value - last[1]) / (place - last[0]) if last else 0.5
            reach = _DECADE * (1 + (last is not None and slope < 0.01))
            return place - math.copysign(min(1.2 * abs(value) / max(slope, 1e-9), reach), value)
        other, other_value = self.ends[not side]
        if last and (last[1] > 0) == side:  # Anderson and Björck's rule moves the far end too.
            other_value *= max(1 - value / last[1], 0.1)
            self.ends[not side] = other, other_value
        return place - value * (place - other) / (value - other_value)


def objective_at(run: Run, x: Array, norm: Host) -> Host:
    """For any x and its residual norm, with the weights that the run may have chosen."""
    if run.weights is None:
        assert isinstance(run.problem, LeastSquares)
        return run.problem.value(x, norm)
    values = []
    for number, weight in enumerate(np.nan_to_num(run.weights).tolist()):
        alone, own = with_weight(_alone(run.system, number), weight), np.array([number])
        values.append(objective_at(Run(alone, *pose(alone)), run.backend.select(x, own), norm[own]))
    return np.concatenate(values)


def search(system: System, start: Callable[[System], Run]) -> Run:
    """To callbacks and checkpoints it is one run, whose steps are those of all its trials."""
    if not system.options.noise and not _has_spectrum(system):
        raise ValueError(
            "damp='auto' needs noise for this A: cross-validation takes its singular values, "
            f"for which the shorter side must be at most {_LARGEST_SPECTRUM} and a factor "
            "must fit in gram_budget, in this process"
        )
    run = Run(system, *pose(with_weight(system, 1.0)))
    return run.extend(_Search(run, start).each_system)


class _Search:
    def __init__(self, run: Run, start: Callable[[System], Run]) -> None:
        self._run, self._start = run, start
        self._weights = run.weights = np.full(len(run.codes), np.nan)
        self._values = run.values = run.norm**2

    def each_system(self, run: Run) -> Iterator[bool]:
        for number in range(len(run.codes)):
            try:
                code = yield from self._search(number, _alone(run.system, number))
            except NoTimeError:
                code = CODES[Status.TIMEOUT]
            run.codes[number] = run.codes[number] or code
            if expired():
                run.stop(Status.TIMEOUT)
            if run.codes.all():
                return

    def _search(self, number: int, system: System) -> Generator[bool, None, int]:
        run, (m, n), noise = self._run, system.matrix.shape, self._run.options.noise
        (term,) = (term for term in system.terms if term.weight is None)
        if not noise:
            weight = _spectrum(system).cross_validated_damp()
            return (yield from self._try(number, system, weight, run.problem.rtol))
        weight = _typical_weight(system, term)
        span = -math.log(run.backend.eps) * (1 if isinstance(term, SumOfNorms) else 0.75)
        lowest, highest = math.log(weight) - span, math.log(weight) + span / 2
        has_norms = any(isinstance(each, SumOfNorms) for each in system.terms)
        close = max(_CLOSE, min(run.problem.rtol**0.5 / 2, _ROUGH)) if has_norms else _CLOSE
        aim = noise * (1 - close / 2)
        if _has_spectrum(system) and m * n * min(m, n) <= _CHEAP_SPECTRUM:
            lost = float(system.side.unreachable_norm[0]) / aim
            weight = _spectrum(system).damp_for(aim * math.sqrt(max(0, 1 - lost**2))) or weight
        bracket, place = _Bracket(), math.log(weight)
        rtol = max(run.problem.rtol, _ROUGH_RTOL) if has_norms else run.problem.rtol
        for _ in range(_MOST_TRIALS):
            before = int(run.taken[number])
            code = yield from self._try(number, system, math.exp(place), rtol)
            # A trial that rounding has ended still shows on which side of the noise it lies.
            if run.codes[number] or code not in (CONVERGED, CODES[Status.PRECISION]):
                return code
            if code != CONVERGED and system.in_double and system.in_double():
                return code
            system, norm = replace(system, x0=run.at.x), float(run.norm[number])
            value = math.log(max(norm / aim, 1e-9))
            # No larger weight changes x any more, so this one meets the noise as well as any.
            is_ruled = value < 0 and (place >= highest or not run.backend.norms(run.at.x)[0])
            is_too_low = value > 0 and place <= lowest
            if rtol > run.problem.rtol and (abs(value) < _ROUGH or is_ruled or is_too_low):
                rtol, bracket = run.problem.rtol, _Bracket()
                place -= value * (abs(value) < _ROUGH)
            elif noise * (1 - close) <= norm <= noise or is_ruled:
                return code
            elif is_too_low:
                return CODES[Status.INCONSISTENT]
            elif len(bracket.ends) == 2 and (run.taken[number] == before or bracket.is_shut):
                # The tolerance cannot tell these weights apart, so the ends may be wrong too.
                rtol, bracket = rtol / 30, _Bracket()
            else:
                place = min(max(bracket.next_place(place, value), lowest), highest)
        return CODES[Status.STALLED]

    def _try(
        self, number: int, system: System, weight: float, rtol: float
    ) -> Generator[bool, None, int]:
        run, options = self._run, copy.copy(system.options)
        options.rtol, self._weights[number] = rtol, weight
        if options.maxiter is not None:
            options.maxiter -= int(run.taken[number])
        trial = self._start(with_weight(replace(system, options=options), weight))
        yield from run.follow(trial, np.array([number]))
        system.matrix.kept.trim(system.engine.budget, system.matrix)
        self._values[number] = objective_at(trial, trial.x, trial.norm)[0]
        return int(trial.codes[0])
