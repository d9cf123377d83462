"""One call, on its one way down: gate, problem, plan, loop, report."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

from .._matrices.views import View
from .._result import Result, Status, Step
from .._runtime.deadline import CutShortError, ending_at, seconds_left, watching
from .._settings import Quantile
from .gate import Arguments, System, admit, read_system
from .gate.matrix import GivenMatrix
from .gate.options import Options
from .loop import follow_the_plan
from .problem import pose
from .report import ProgressBar, make_result, make_step, reading_bar
from .run import Run
from .search import search
from .second_attempt import (
    as_equations,
    despite_noise,
    from_zero,
    in_double_precision,
    on_plain_rows,
    with_double,
)


def start(system: System) -> Run:
    return Run(system, *pose(system)).extend(follow_the_plan)


def _start_or_search(system: System) -> Run:
    for term in system.terms:
        if term.weight is None:
            return search(system, start)
    return start(system)


def begin(A: GivenMatrix, b: Any, options: Options) -> Run:
    """All input is checked here, before any step."""
    if not A.may_be_streamed:
        return _begin(A, b, options)
    try:
        with reading_bar(options.progress) as show, watching(show):
            return _begin(A, b, options)
    except CutShortError:
        return _unbegun(A, b, options)


def _unbegun(A: GivenMatrix, b: Any, options: Options) -> Run:
    """The time ran out before A had been read once. Only the residual of x = 0 is known."""
    plain = copy.copy(options)
    plain.method = plain.preconditioner = None
    plain.penalty, plain.damp, plain.noise = (), 0.0, None
    system = admit(A.blank(), b, plain)
    with (backend := system.matrix.backend).scope():
        run = Run(system, *pose(system))
        run.norm[backend.norms(run.x) > 0] = math.nan
    run.stop(Status.TIMEOUT)
    return run


def _begin(A: GivenMatrix, b: Any, options: Options) -> Run:
    with nullcontext() if options.timeout is None else ending_at(options.deadline):
        given = Arguments(A, b, options)
        with given.backend.scope():
            return _set_out(given, b)


def _set_out(given: Arguments, b: Any) -> Run:
    """The run, with the second attempts that may follow it."""
    options, system = given.options, read_system(given)
    if options.penalty or options.damp == "auto":
        system = with_double(system, given.A, b)
    run = _start_or_search(system) if system.terms else start(system)
    if system.in_double:
        run.extend(partial(in_double_precision, start=_start_or_search))
    if system.x0 is not None and system.damp and run.weights is None and not options.is_own_start:
        run.extend(partial(from_zero, start=start))
    if options.noise and isinstance(system.method, Quantile):
        run.extend(on_plain_rows)
    if run.problem.balance is not None and run.problem.may_be_consistent and options.sweeps is None:
        run.extend(as_equations if options.task == "lstsq" else despite_noise)
    return run


def call(A: GivenMatrix, b: Any, options: Options) -> tuple[Result, System]:
    """A call that nothing watches or times goes the whole way in one scope."""
    A.follow_changes()
    is_timed = options.timeout is not None or seconds_left() < math.inf
    if is_timed or options.callback or options.progress or A.may_be_streamed:
        run = begin(A, b, options)
        result = finish(run)
    else:
        given = Arguments(A, b, options)
        with given.backend.scope():
            run = _set_out(given, b)
            run.go_on(to_the_end=True)
            result = make_result(run)
    if isinstance(run.problem.matrix, View):
        run.problem.matrix.release()
    return result, run.system


def each_step(run: Run) -> Iterator[Step]:
    while run.take_chunk():
        if step := make_step(run):
            yield step


def finish(run: Run, should_stop: Callable[[], bool] | None = None) -> Result:
    """Run to the end. `should_stop` is asked after each chunk and does not shorten them.

    It is also called between the parts of a streamed matrix, so that it can save a checkpoint.
    """
    callback = run.options.callback
    bar = ProgressBar(run) if run.options.progress else None

    def within_a_pass(share: float | None) -> None:
        if bar:
            bar.show_pass(share)
        if should_stop:
            should_stop()

    try:
        with watching(within_a_pass) if run.problem.matrix.is_streamed else nullcontext():
            while run.take_chunk(to_the_end=not (bar or callback or should_stop)):
                if bar:
                    bar.update()
                step = make_step(run) if callback else None
                if (callback and step and callback(step)) or (should_stop and should_stop()):
                    run.stop(Status.CALLBACK)
    finally:
        if bar:
            bar.close()
    with run.backend.scope():
        return make_result(run)
