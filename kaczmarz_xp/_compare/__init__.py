"""The paper's experiment: several methods on one system, over several trials."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from .._call.gate import arrays
from .._settings import Method, RowRule, check_count, check_number, resolve
from .comparison import Comparison, Timing
from .contenders import Contender, Lsqr, Ours, Outcome, Setting, Trial
from .trials import error_against_solution, random_side

_SHORT = 10.0
"""Seconds beyond which the loading of kernels does not matter to a run."""


def compare(
    A: Any,
    b: Any,
    methods: Sequence[str | Method] | Mapping[str, str | Method],
    trials: int = 1,
    error: float | None = None,
    *,
    rng: int = 0,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    timeout: float | None = None,
    engine: str = "auto",
    gram_budget: int | None = None,
    device: str | None = None,
) -> Comparison:
    """Count the steps and time the runs of several methods on Ax = b, from x₀ = 0.

    Args:
        A: One matrix, (m, n), of any kind that `solve` takes.
        b: (m,), or None for a new b = Ax in each trial, with a standard normal x.
        methods: Names and settings objects, or a mapping from labels to them. "lsqr" is SciPy's.
            With a function in Python among them, `engine="auto"` takes the portable engine for all.
        trials: Runs of each method, with the seeds rng, rng + 1, …
        error: Stop at the first step where ‖x − A⁺b‖ ≤ error·‖A⁺b‖, and not on the residual.
            The paper has 1e-6.
        rtol, atol, maxiter, timeout, engine, gram_budget, device: As in `solve`, for each run.

    Returns:
        A `Comparison`, with mean `iterations` and `seconds` for each method, and a `plot`.

    Raises:
        TypeError, ValueError: For bad arguments, as `solve` does.

    Example:
        >>> A = kx.gallery.coherent(200, 20, 0.5)
        >>> table = kx.compare(A, None, ["grk", "gmirk"], trials=3, error=1e-6)
        >>> table["gmirk"].iterations < table["grk"].iterations
        True
    """
    trials, first_seed = check_count("trials", trials, 1), check_count("rng", rng, 0)
    if error is not None:
        check_number("error", error, "a number between 0 and 1", lambda v: 0 < v < 1)
        if rtol is not None or atol:
            raise ValueError("a run stops on the error or on the residual: leave out rtol and atol")
    labelled = _labelled(methods)
    if engine == "auto" and any(_is_in_python(method) for _, method in labelled):
        engine = "portable"
    limits: dict[str, Any] = {"rtol": rtol, "atol": atol, "maxiter": maxiter, "timeout": timeout}
    setting = Setting(A=A, engine=engine, gram_budget=gram_budget, device=device, **limits)
    all_trials, dtype = _trials(setting, b, range(first_seed, first_seed + trials), error)
    contenders = [
        Lsqr(setting, dtype) if method == "lsqr" else Ours(label, setting, resolve(method))
        for label, method in labelled
    ]
    runs = [_run_all(contender, all_trials, error) for contender in contenders]
    pairs = list(zip(contenders, runs, strict=True))
    return Comparison(
        [_timing(contender.name, outcomes) for contender, outcomes in pairs],
        lambda: [contender.curve(all_trials[0], outcomes[0]) for contender, outcomes in pairs],
        "residual norm" if error is None else "relative error",
    )


def _labelled(methods: Any) -> list[tuple[str, str | Method]]:
    if isinstance(methods, Mapping):
        labelled = [(str(label), method) for label, method in methods.items()]
    elif isinstance(methods, str | Method):
        labelled = [(_label(methods), methods)]
    else:
        labelled = [(_label(method), method) for method in methods]
    if not labelled:
        raise ValueError("methods must name at least one method")
    for _, method in labelled:
        if method != "lsqr":
            resolve(method)
    return labelled


def _label(method: Any) -> str:
    if isinstance(method, RowRule):
        name = getattr(method.choose, "__name__", "")
        return name if name.isidentifier() else method.name
    return method.name if isinstance(method, Method) else method


def _is_in_python(method: str | Method) -> bool:
    return isinstance(method, RowRule) or callable(getattr(method, "sampling", None))


def _trials(setting: Setting, b: Any, seeds: range, error: float | None) -> tuple[list[Trial], str]:
    """And the dtype in which they are solved."""
    A = setting.matrix()
    shape, dtype = A.operand.shape, A.operand.dtype
    side = None if b is None else arrays.inspect_side(b, A.operand)
    if len(shape) != 2 or (side and side.shape != shape[:1]):
        got = f"{shape} and {side.shape}" if side else shape
        raise ValueError(f"compare takes A (m, n) and one b (m,), got {got}")

    def trial(own: Any, seed: int) -> Trial:
        return Trial(own, seed, error_against_solution(A, own, error) if error else None)

    if side is None:
        trials = [trial(random_side(A, seed), seed) for seed in seeds]
    else:
        first, dtype = trial(side.value, 0), arrays.common_dtype(dtype, side.dtype)
        trials = [first._replace(seed=seed) for seed in seeds]
    A.release()
    return trials, dtype


def _run_all(contender: Contender, trials: list[Trial], error: float | None) -> list[Outcome]:
    contender.run(trials[0], 1)  # It loads the kernels.
    outcomes: list[Outcome] = []
    for trial in trials:
        if error is not None:
            outcome, is_within = contender.run_to(trial, error)
            failure = "precision" if outcome.status == "converged" else outcome.status
            outcomes.append(outcome._replace(status="converged" if is_within else failure))
            continue
        outcome = contender.run(trial, contender.setting.maxiter)
        if not outcomes and outcome.seconds < _SHORT:  # Later stages have kernels of their own.
            outcome = contender.run(trial, contender.setting.maxiter)
        outcomes.append(outcome)
    return outcomes


def _timing(name: str, outcomes: list[Outcome]) -> Timing:
    status = next((own.status for own in outcomes if own.status != "converged"), "converged")
    return Timing(
        name=name,
        converged=status == "converged",
        status=status,
        iterations=statistics.mean(own.steps for own in outcomes),
        seconds=statistics.mean(own.seconds for own in outcomes),
        residual_norm=max(own.residual_norm for own in outcomes),
        engine=outcomes[0].engine,
        result=outcomes[0].result,
    )
