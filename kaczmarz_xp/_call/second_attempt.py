"""A second run, where the first has found no x or cannot vouch for it."""

import copy
import functools
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Host, every, greatest, some
from .._problems.base import Measurement, Problem
from .._problems.equations import Equations
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .._problems.penalised import Penalised
from .._result import Status
from .._runtime.memory import is_out_of_memory
from .gate import System, admit
from .gate.matrix import GivenMatrix
from .loop import follow_the_plan
from .problem import tolerance_of
from .run import CODES, CONVERGED, RUNNING, Run
from .search import objective_at

_PRECISION, _STALLED = CODES[Status.PRECISION], CODES[Status.STALLED]
_INCONSISTENT = CODES[Status.INCONSISTENT]
_FAR = 30
_NOISE_LEVEL = 1e-3
"""From this rtol up, a user is taken to give the noise in b, which a fit would only chase."""
_HIDDEN = 0.01
"""Rounding in the heaviest row, over the lightest."""
_NEARLY_ALL = 0.9
_UNSEEN = 4
"""In tolerances: the error that the test for damped least squares lets pass."""


def with_double(system: System, A: GivenMatrix, b: Any) -> System:
    """Penalties, offsets and heavy weights can ask for more than single precision has."""
    backend = system.matrix.backend
    counts_steps = system.options.sweeps is not None or not tolerance_of(system)
    if backend.wide is backend or system.method or counts_steps:
        return system

    @functools.cache
    def in_double() -> System | None:
        options = copy.copy(system.options)
        options.in_double = True
        options.rtol = tolerance_of(system) / 2  # The other half is for rounding x.
        if (given := A.for_double(system.engine.budget, backend.panel_bytes)) is None:
            return None
        try:
            wide = admit(given, b, options)
        except Exception as error:
            # An operator may refuse double precision in any way it likes.
            if is_out_of_memory(error) or system.has_operator:
                return None
            raise
        return None if wide.flaws.eps > backend.eps / 100 else wide

    return replace(system, in_double=in_double)


def _may_go_on(run: Run) -> bool:
    return every(_has_ended_by_itself(run))


def _has_ended_by_itself(run: Run) -> Host:
    """Not by the user's limits."""
    return (run.codes == CONVERGED) | (run.codes == _INCONSISTENT) | _is_stuck(run)


def _is_stuck(run: Run) -> Host:
    has_used_default_steps = (run.codes == CODES[Status.MAXITER]) & (run.options.maxiter is None)
    return (run.codes == _PRECISION) | (run.codes == _STALLED) | has_used_default_steps


def _with_steps_left(run: Run, system: System, x0: Array | None) -> System:
    options = copy.copy(system.options)
    if options.maxiter is not None:
        options.maxiter = max(0, options.maxiter - int(run.taken.max()))
    return replace(system, options=options, x0=x0)


def _take_over(run: Run, other: Run, suffix: str = "") -> Iterator[bool]:
    run.codes[:], run.weights = RUNNING, other.weights
    yield from run.follow(other, run.problem.systems, suffix)
    run.codes, run.ranks = other.codes, other.ranks


def in_double_precision(run: Run, start: Callable[[System], Run]) -> Iterator[bool]:
    if every(run.codes == CONVERGED) or not _may_go_on(run) or not run.system.in_double:
        return
    is_penalised, is_search = isinstance(run.problem, Penalised), run.weights is not None
    if not (is_penalised or is_search or run.problem.may_be_in_doubt):
        return
    if (system := run.system.in_double()) is None:
        return
    if run.backend.workspace:
        run.problem.matrix.release(parts_too=True)
    wide = system.matrix.backend
    # A sum of squares begins again, since the first run may have strayed along null vectors.
    x0 = wide.cast(run.x) if is_penalised and not is_search else system.x0
    other = start(_with_steps_left(run, system, x0))
    yield from _take_over(run, other, " in double precision")
    before, rounded = other.objective(other.x), wide.cast(run.x)
    at = other.problem.measure(rounded)
    run.norm, run.values = at.norm, objective_at(other, rounded, at.norm)
    if is_penalised:
        assert before is not None and run.values is not None
        # A minimum of zero, to single precision, has no share that rounding could keep to.
        terms = wide.norms(rounded * system.matrix.column_norms) + other.problem.scale
        is_kept = run.values <= before * (1 + other.problem.rtol)
        is_kept |= (at.solved & (not is_search)) | (before <= (run.backend.eps * terms / 4) ** 2)
        run.codes[(run.codes == CONVERGED) & ~is_kept] = _PRECISION
    other.problem.matrix.release()
    system.matrix.release()


def from_zero(run: Run, start: Callable[[System], Run]) -> Iterator[bool]:
    """Damping takes from x₀ its part in the null space of A, but a slight one does so unseen."""
    problem = run.problem
    if problem.box or isinstance(problem, Penalised) or problem.atol or not _may_go_on(run):
        return
    unseen = _UNSEEN * problem.rtol * problem.scale / problem.damp
    if some((run.codes != CONVERGED) | (unseen > problem.rtol**0.5 * run.backend.norms(run.x))):
        yield from _take_over(run, start(_with_steps_left(run, run.system, None)))


def on_plain_rows(run: Run) -> Iterator[bool]:
    """Giving short rows unit length magnifies their noise, if that is of one size in all of b."""
    if isinstance(run.problem, Outliers) and _may_go_on(run) and not every(run.codes == CONVERGED):
        system = _with_steps_left(run, run.system, None)
        problem = replace(run.problem, on_unit_rows=False)
        other = Run(system, problem, problem.measure(run.x)).extend(follow_the_plan)
        yield from _take_over(run, other)
        run.problem = problem


def despite_noise(run: Run) -> Iterator[bool]:
    """Unit rows magnify noise on a light row, and may have no solution where A has a near one.

    Then the least-squares x counts, if it meets the tolerance and enough rows to fix it.
    """
    systems = np.flatnonzero(
        (run.codes == _INCONSISTENT) | (_is_stuck(run) & (run.codes != _PRECISION))
    )
    if not len(systems) or not _may_go_on(run):
        return
    problem = run.problem.select(systems)
    at = problem.measure(run.backend.select(run.x, systems))
    # No x has a residual far below this.
    least = problem.matrix.distance_norms(at.residual) * problem.matrix.least_positive_row_norms
    if not some(np.hypot(least / _FAR, problem.unreachable) <= problem.tolerance):
        return
    if problem.rtol >= _NOISE_LEVEL:
        second: Problem = replace(problem, balance=None)
    else:
        second = problem.posed_as(LeastSquares, rtol=problem.rtol / 4)
    other = yield from _try_on(run, second, systems)
    is_fitted = other.codes == CONVERGED
    at = problem.measure(other.x)
    rank = max((greatest(ranks) for _, ranks in other.ranks), default=-1)
    counts = (at.norm <= problem.tolerance) & _meets_enough_rows(problem, at, rank)
    run.codes[systems[is_fitted]] = np.where(counts, CONVERGED, _INCONSISTENT)[is_fitted]


def _meets_enough_rows(problem: Problem, at: Measurement, rank: int) -> Host:
    """As many as the rank, or else as there are unknowns, or nearly all, to half the digits."""
    matrix, backend = problem.matrix, problem.matrix.backend
    if not matrix.is_local:
        return at.gap <= (1 - _NEARLY_ALL) * problem.scale
    xp, rows = backend.xp, matrix.count_nonzero_rows()
    terms = backend.norms(at.x * matrix.unit_row_column_norms) / np.sqrt(rows)
    is_off = xp.abs(at.residual) * matrix.inverse_norms > backend.column(problem.rtol**0.5 * terms)
    met = rows - backend.to_host(xp.count_nonzero(is_off, axis=1))
    return met >= np.minimum(rank if rank >= 0 else matrix.shape[1], _NEARLY_ALL * rows)


def as_equations(run: Run) -> Iterator[bool]:
    """Rounding in heavy rows can hide the light ones from a fit, but not from unit rows."""
    problem = run.problem
    is_near = run.norm <= problem.rtol**0.5 * problem.scale
    is_doubtful = _is_stuck(run) & is_near
    if some(hides_rows := problem.eps * problem.unevenness > _HIDDEN):
        is_solved = problem.measure(run.x).solved
        is_doubtful |= hides_rows & ~is_solved & (is_near | _is_stuck(run))
    systems = np.flatnonzero(is_doubtful)
    if len(systems) and _may_go_on(run):
        equations = problem.select(systems).posed_as(Equations, unreachable=np.zeros(len(systems)))
        other = yield from _try_on(run, equations, systems)
        run.codes[systems[other.codes == CONVERGED]] = CONVERGED


def _try_on(run: Run, problem: Problem, systems: Host) -> Generator[bool, None, Run]:
    """Another problem for these systems, from x₀.

    Where it fails they keep their x, and their status unless the user's limits have cut it short.
    """
    backend, x_before, codes_before = run.backend, run.x, run.codes.copy()
    x0 = backend.zeros(len(systems), problem.matrix.shape[1])
    x0 = x0 if run.system.x0 is None else x0 + backend.select(run.system.x0, systems)
    x0 = problem.box.clip(backend, x0) if problem.box else x0
    problem = replace(problem, systems=np.arange(len(systems)))
    other = Run(_with_steps_left(run, run.system, None), problem, problem.measure(x0))
    run.codes[systems] = RUNNING
    yield from run.follow(other.extend(follow_the_plan), systems)
    is_solved = np.zeros(len(run.codes), bool)
    is_solved[systems] = other.codes == CONVERGED
    run.turn_to(run.problem.systems, run.problem.measure(backend.where(is_solved, run.x, x_before)))
    run.norm, run.codes = run.at.norm.copy(), codes_before
    is_open = ~_has_ended_by_itself(other) & (codes_before[systems] != CONVERGED)
    run.codes[systems[is_open]] = other.codes[is_open]
    if every(is_solved):
        run.ranks = [(systems[places], ranks) for places, ranks in other.ranks]
    return other
