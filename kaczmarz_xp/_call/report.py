"""From the state of a run to what the user sees: results, steps, messages and the progress bar."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array, Host, greatest
from .._problems.inequalities import Inequalities
from .._problems.least_squares import LeastSquares
from .._problems.outliers import Outliers
from .._problems.penalised import Penalised
from .._result import Result, StageReport, Status, Step
from .._runtime.deadline import Listener
from .._settings import GREEDY, Rule, starts_from_zero
from .run import CODES, CONVERGED, RUNNING, Run

_TALL = 4
"""Candidates pay where the rows are this many times more."""
_STATUSES = np.array([None, *Status], dtype=object)

_ADVICE = {
    Status.MAXITER: "the limit on steps was reached. Raise maxiter, or try another method",
    Status.TIMEOUT: "the time ran out. Pass x as x0 to go on",
    Status.CALLBACK: "the run was asked to stop. Pass x as x0 to go on",
    Status.INCONSISTENT: (
        "the system is inconsistent, or singular to working precision. "
        "Use kx.lstsq (--lstsq) for the least-squares solution"
    ),
    Status.INFEASIBLE: "the system is infeasible, since no x can lessen the violations further",
    Status.STALLED: (
        "progress has stalled. The system may be inconsistent (use kx.lstsq), or too "
        "ill-conditioned for this method (try method='auto', or set maxiter to go on)"
    ),
    Status.PRECISION: (
        "the residual is at rounding level and cannot fall further. "
        "Loosen the tolerance, or use double precision"
    ),
}


def advice_for(run: Run, status: Status) -> str:
    problem = run.problem
    if isinstance(problem, Outliers) and status in (Status.INCONSISTENT, Status.STALLED):
        return (
            "no x fits the trusted rows and is determined by them. If they carry noise, give its "
            "norm as noise; if many rows are wrong, lower the quantile"
        )
    if status in (Status.STALLED, Status.PRECISION) and problem.lacks_adjoint:
        return "without the adjoint this run can go no further, nor tell that x is a minimiser"
    if status is Status.INCONSISTENT and run.weights is not None:
        return (
            "no weight brings the residual down to noise. Check noise: it is a norm over all of b"
        )
    if status in (Status.STALLED, Status.PRECISION) and isinstance(problem, Penalised):
        return (
            "the duality gap cannot show that x is a minimiser to this tolerance. Loosen rtol, "
            "add damp, centre columns that are nearly constant, or use double precision"
        )
    if status is Status.INCONSISTENT and problem.box:
        return (
            "the system is inconsistent within the bounds. "
            "Use kx.lstsq (--lstsq) for the best x within them"
        )
    if status is Status.STALLED and isinstance(problem, LeastSquares):
        return (
            "A is too ill-conditioned for this run to reach a minimiser, or to tell that it has. "
            "Add damp, or use method='auto' with a gram_budget that holds a factorization"
        )
    if status is Status.PRECISION and isinstance(problem, LeastSquares):
        return (
            "rounding hides whether x is a minimiser to this tolerance. Loosen it, add damp, "
            "centre columns that are nearly constant, or use double precision"
        )
    if status is Status.STALLED and isinstance(problem, Inequalities):
        return "progress has stalled, and the system may be infeasible"
    is_stopped = status in (Status.TIMEOUT, Status.CALLBACK)
    if is_stopped and starts_from_zero(run.system.method, run.options.damp):
        return _ADVICE[status].partition(".")[0]
    if status in (Status.MAXITER, Status.TIMEOUT) and (setting := _setting_that_helps(run)):
        return f"{_ADVICE[status]}. {setting}"
    return _ADVICE[status]


def _setting_that_helps(run: Run) -> str | None:
    """For a greedy method as the paper has it."""
    method, (m, n) = run.system.method, run.problem.matrix.shape
    if not isinstance(method, GREEDY) or Rule.of(method).goes_beyond_the_paper:
        return None
    if m > _TALL * (size := max(4 * n, 256)):
        name = type(method).__name__
        return f"With so many rows, kx.{name}(candidates={size}) (--candidates) makes steps cheaper"
    if run.problem.box or isinstance(run.problem, Inequalities):
        return None
    return 'kx.GMIRK(depth="all") (--depth all) needs no more steps than the rank of A'


def _message(run: Run, status: Any, steps: Any, norm: Any) -> str:
    if isinstance(status, Status):
        steps += run.options.steps_before
        state = f"after {steps} step{'s' * (steps != 1)} with residual {norm:.3g}"
        if status is Status.CONVERGED:
            return f"Converged {state}."
        if status is Status.SWEEPS:
            sweeps = run.options.sweeps
            return f"Finished {sweeps} sweep{'s' * (sweeps != 1)}, as asked, {state}."
        return f"Not converged {state}: {advice_for(run, status)}."
    return batch_message(run.codes, functools.partial(advice_for, run))


def batch_message(codes: Host, advice: Callable[[Status], str] = _ADVICE.__getitem__) -> str:
    counts = {code: count for code, count in enumerate(np.bincount(codes).tolist()) if count}
    converged, swept = counts.pop(CONVERGED, 0), counts.pop(CODES[Status.SWEEPS], 0)
    sentences = []
    if swept:
        sentences.append(f"{swept} of {len(codes)} systems finished their sweeps, as asked.")
    if converged or not swept:
        sentences.append(f"{converged} of {len(codes)} systems converged.")
    for code, count in counts.items():
        first = np.argmax(codes == code)
        sentences.append(f"For {count} (first: system {first}) {advice(_STATUSES[code])}.")
    return " ".join(sentences)


def _history(run: Run, batched: bool) -> Host | None:
    if not run.history:
        return None
    if not batched:
        return np.array(run.history[0])
    longest = max(map(len, run.history))
    return np.array(
        [entries + entries[-1:] * (longest - len(entries)) for entries in run.history]
    ).T


def _distrusted(run: Run, x: Array, batched: bool) -> Any:
    if not isinstance(run.problem, Outliers):
        return None
    indices = [np.flatnonzero(flags) for flags in run.problem.distrusted(run.problem.measure(x))]
    return indices if batched else indices[0]


def _rank(run: Run) -> Any:
    if not run.ranks or (isinstance(run.problem, LeastSquares) and run.problem.roughness):
        return None  # With L, a factor has found that of A and L together.
    largest, layout = -1, run.system.layout
    for _, ranks in run.ranks:
        largest = max(largest, greatest(ranks))
    if largest < 0 or len(layout.x_shape) == 1 + layout.in_columns:
        return None if largest < 0 else largest
    each = np.full(len(run.codes), -1)
    for systems, ranks in run.ranks:
        own = slice(None) if len(systems) == len(each) else systems
        each[own] = np.maximum(each[own], ranks)
    return layout.per_system(each)


def current_x(run: Run) -> Any:
    """A copy of x in the user's shape and place."""
    with run.backend.scope():
        x = run.safe_x()
        return run.system.layout.restore(run.backend, run.x if x is None else x)


def make_result(run: Run) -> Result:
    """Within the scope of its backend."""
    layout, each = run.system.layout, run.system.layout.per_system
    x, codes, steps, norm = run.x, each(run.codes), each(run.taken), each(run.norm)
    status = _STATUSES[codes]
    return Result(
        x=layout.restore(run.backend, x),
        converged=codes == CONVERGED,
        status=status,
        message=_message(run, status, steps, norm) + run.system.flaws.notice,
        iterations=steps,
        residual_norm=norm,
        method=run.method,
        engine=run.engine,
        rank=_rank(run),
        objective=None if (value := run.objective(x)) is None else each(value),
        weight=None if run.weights is None else each(run.weights),
        stages=tuple(run.stages),
        history=_history(run, layout.batched),
        distrusted=_distrusted(run, x, layout.batched),
    )


def merge(*results: Result, advice: Callable[[Status], str] = _ADVICE.__getitem__) -> Result:
    """Of the parts of a stack, in order."""

    def joined(name: str, missing: Any = None) -> Any:
        parts = [vars(own)[name] for own in results]
        if all(part is None for part in parts):
            return None
        shapes = (np.shape(own.converged) for own in results)
        filled = (
            np.full(s, missing) if p is None else p for p, s in zip(parts, shapes, strict=True)
        )
        arrays = list(filled)
        xp = np if isinstance(arrays[0], np.ndarray) else array_namespace(*arrays)
        return xp.concat(arrays)

    stages: dict[str, StageReport] = {}
    for name, steps, seconds in (stage for own in results for stage in own.stages):
        _, most, spent = stages.get(name, (name, 0, 0.0))
        stages[name] = StageReport(name, max(most, steps), spent + seconds)
    names = "x", "converged", "status", "iterations", "residual_norm", "objective", "weight"
    fields = {name: joined(name) for name in names}
    is_converged = fields["converged"].ravel()
    if results[0].status is None:  # They have passed through a trace.
        return dataclasses.replace(results[-1], rank=joined("rank"), **fields)
    codes = np.full(is_converged.size, CONVERGED)
    codes[~is_converged] = [CODES[own] for own in fields["status"].ravel()[~is_converged]]
    fields["message"] = batch_message(codes, advice)
    if results[0].history is not None:
        longest = max(len(own.history) for own in results)
        pads = (np.pad(r.history, ((0, longest - len(r.history)), (0, 0)), "edge") for r in results)
        fields["history"] = np.concatenate(list(pads), axis=1)
    if results[0].distrusted is not None:
        fields["distrusted"] = [rows for own in results for rows in own.distrusted]
    return dataclasses.replace(
        results[-1], rank=joined("rank", -1), stages=tuple(stages.values()), **fields
    )


def make_step(run: Run) -> Step | None:
    """The state after the last chunk, unless that chunk took no step."""
    advance, layout = run.advance, run.system.layout
    if advance is None or not advance.steps.any():
        return None
    chosen = advance.rows
    if chosen is not None and not isinstance(chosen, np.ndarray):
        with run.backend.scope():
            chosen = run.backend.to_host(chosen)
    rows: list[Any] = [()] * len(run.codes)
    for place in np.flatnonzero(advance.steps):
        rows[run.systems[place]] = (
            range(run.problem.matrix.shape[0])
            if chosen is None
            else tuple(chosen[place % len(chosen)].tolist())
        )
    with run.backend.scope():
        x = run.safe_x()
        norm = run.norm if x is None else run.problem.measure(x).norm
        x = layout.restore(run.backend, run.x if x is None else x)
    return Step(
        x=x,
        rows=tuple(rows) if layout.batched else rows[0],
        iteration=layout.per_system(run.taken),
        residual_norm=layout.per_system(norm),
    )


def _bar() -> Any:
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(total=1.0, delay=1.0, leave=False, miniters=0, bar_format=layout)


@contextlib.contextmanager
def reading_bar(is_wanted: bool, text: str = "reading A") -> Iterator[Listener]:
    """For work without steps, such as the passes over a streamed matrix before the first."""
    if not is_wanted:
        yield lambda share: None
        return
    with _bar() as bar:
        bar.set_postfix_str(text, refresh=False)
        yield lambda share: bar.update(0 if share is None else share - bar.n)


class ProgressBar:
    """Shows the share of the required digits gained so far, once a run has lasted a second."""

    def __init__(self, run: Run) -> None:
        self._run, self._first_gap, self._bar = run, run.at.gap, _bar()

    def _describe(self, more: str = "") -> None:
        text = f"step {self._run.taken.max()}, residual {self._run.norm.max():.2e}{more}"
        self._bar.set_postfix_str(text, refresh=False)

    def show_pass(self, share: float | None) -> None:
        self._describe("" if share is None else f", {share:.0%} of a pass")
        self._bar.update(0)

    def update(self) -> None:
        run, at = self._run, self._run.at
        first = self._first_gap[run.systems]
        shares = np.ones(len(run.codes))
        with np.errstate(all="ignore"):
            goal = np.maximum(at.goal, run.backend.eps * first)
            gained = np.nan_to_num(np.log(first / at.gap) / np.log(first / goal))
        shares[run.systems] = np.where(run.codes[run.systems] == RUNNING, gained, 1)
        share = float(shares.clip(0, 1).mean())
        if run.options.maxiter:
            share = max(share, int(run.taken.max()) / run.options.maxiter)
        self._describe()
        self._bar.update(max(0.0, math.floor(share * 1024) / 1024 - self._bar.n))

    def close(self) -> None:
        self._bar.close()
