"""A call on traced arrays, and a `Result` whose numbers are traced too."""

from typing import Any

from .._result import Result
from .nodes import FIGURES, HAS_CONVERGED, ITERATIONS, RANK, Solution
from .rules import Library, Rows
from .traced import TracedCall

NUMBERS = "x", "converged", "iterations", "rank", *FIGURES
_MESSAGE = "This result has passed through a trace: read converged."


def of_numbers(numbers: dict[str, Any]) -> Result:
    """Text cannot be traced."""
    return Result(status=None, message=_MESSAGE, method="traced", engine="traced", **numbers)


def flatten(result: Result) -> tuple[list[Any], tuple[str, ...]]:
    names = tuple(name for name in NUMBERS if getattr(result, name) is not None)
    return [getattr(result, name) for name in names], names


def unflatten(names: tuple[str, ...], values: Any) -> Result:
    return of_numbers(dict.fromkeys(NUMBERS) | dict(zip(names, values, strict=True)))


def solve_in_graph(
    call: TracedCall, library: Library, known: Result | None = None
) -> tuple[list[Any], Rows]:
    """The outputs of the call's node, which has a derivative if the call is smooth."""
    operands, call.operands = call.operands, {}
    rows = Rows(call, library, operands)
    if not call.obstacle:
        operands = operands | {"side": rows.side()}
    return library.bind(Solution(call, tuple(operands), [known] if known else []), operands), rows


def figures_from_x(call: TracedCall, rows: Rows, x: Any, norm: Any) -> tuple[Any, Any]:
    """The residual norm and the objective, with derivatives. `norm` serves beyond their range."""
    xp = call.xp
    square, objective = rows.squares(x)
    has_root = (square > xp.finfo(square.dtype).tiny) & (square < xp.inf)
    return xp.where(has_root, xp.sqrt(xp.where(has_root, square, 1)), norm), objective


def traced_result(call: TracedCall, library: Library) -> Result:
    options, xp = call.options, call.xp
    if options.history:
        raise ValueError("history has no fixed length, so it cannot be traced: leave it out")
    (x, facts, figures), rows = solve_in_graph(call, library)
    norm, objective, weight = (figures[:, row, :] for row in range(len(FIGURES)))
    if not call.obstacle:
        norm, objective = figures_from_x(call, rows, x, norm)
    numbers = {
        "converged": facts[:, HAS_CONVERGED, :] > 0,
        "iterations": facts[:, ITERATIONS, :],
        "rank": facts[:, RANK, :],
        "residual_norm": norm,
    }
    if options.task == "lstsq":
        numbers["objective"] = objective
    if "auto" in (options.damp, *(penalty.weight for penalty in options.penalty)):
        numbers["weight"] = weight
    numbers = {name: xp.reshape(own, call.layout.batch_shape) for name, own in numbers.items()}
    return of_numbers({"x": xp.reshape(x, call.layout.x_shape), **numbers})
