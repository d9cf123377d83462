"""What runs where. Every refusal of a method on a kind of matrix comes from this table."""

from .._settings import SART, Block, Method, Quantile, RowRule, Rule

KINDS = "dense matrix", "sparse matrix", "streamed matrix", "linear operator", "Dask array"

_ALL, _HOST, _PORTABLE = ("portable", "numba", "cuda"), ("portable", "numba"), ("portable",)
_FUSED = "portable", "cuda"
_ROWS = "needs the rows of A, which a {kind} does not give: use 'auto' or kx.Block(averaged=True)"
_COLUMNS = (
    "needs the columns of A, which a {kind} gives only in a whole pass: "
    "use method='auto', or a greedy method with candidates"
)
_REMOTE = (
    "is not available on a {kind}, where each step is a round trip: "
    "use solve or lstsq with method='auto', or solve with kx.GMIRK(candidates=1000)"
)
_CLIPPED = (
    "reaches the minimiser within bounds only with damp, and without candidates: "
    "add damp, or use method='auto' or 'block'"
)

RUNS: dict[str, tuple[tuple[str, ...] | str, ...]] = {
    "auto, or block on all rows": (_ALL, _ALL, _HOST, _FUSED, _PORTABLE),
    "block in its exact form": (_HOST, _HOST, _HOST, _ROWS, _PORTABLE),
    "block, averaged over some rows": (_HOST, _HOST, _HOST, _PORTABLE, _REMOTE),
    "auto or block with constraints, or quantile": (_ALL, _ALL, _HOST, _FUSED, _PORTABLE),
    "inequalities or outliers": (_ALL, _ALL, _ALL, _ALL, _REMOTE),
    "a row method": (_ALL, _ALL, _ALL, _ROWS, _REMOTE),
    "a greedy method with candidates": (_ALL, _ALL, _ALL, _ROWS, _HOST),
    "a greedy method with constraints": (_ALL, _ALL, _PORTABLE, _ROWS, _PORTABLE),
    "another row method with constraints": (_ALL, _ALL, _PORTABLE, _ROWS, _REMOTE),
    "a sampling function or RowRule": (_PORTABLE, _PORTABLE, _PORTABLE, _ROWS, _REMOTE),
    "sirt": (_ALL, _ALL, _PORTABLE, _PORTABLE, _REMOTE),
    "sart": (_ALL, _ALL, _PORTABLE, _PORTABLE, _REMOTE),
    "lstsq by rows or blocks of them": (_ALL, _ALL, _COLUMNS, _ROWS, _REMOTE),
    "damped lstsq by rows or blocks of them": (_ALL, _ALL, _ALL, _ROWS, _REMOTE),
    "lstsq among candidates": (_ALL, _ALL, _ALL, _ROWS, _REMOTE),
    "damped lstsq within bounds by a greedy method": (_HOST, _HOST, _PORTABLE, _ROWS, _REMOTE),
    "bounded lstsq by a row method": (_CLIPPED,) * 5,
}
"""For each of `KINDS`, the engines that do this work, or why none does."""


def serves(work: str, kind: str) -> bool:
    return not isinstance(RUNS[work][KINDS.index(kind)], str)


def is_averaged(method: Block, kind: str) -> bool:
    exact_serves = serves("block in its exact form", kind)
    return bool(method.averaged) or (method.averaged is None and not exact_serves)


def _works_of_a_row_method(rule: Rule, task: str, bounded: bool, damped: bool) -> list[str]:
    """The rows of the table that a call needs."""
    works = ["a row method" if rule.candidates is None else "a greedy method with candidates"]
    if isinstance(rule.method, RowRule) and task == "lstsq":
        raise ValueError("a RowRule serves solve and feasible, not lstsq, which needs other steps")
    if callable(rule.sampling) or isinstance(rule.method, RowRule):
        works.append("a sampling function or RowRule")
    if bounded or task == "feasible":
        if rule.depth > 1:
            raise ValueError(
                "depth keeps x on earlier rows, which bounds would move it off and inequalities "
                "need not: use depth=1, with or without candidates"
            )
        greedy = "a greedy method" if rule.greedy else "another row method"
        works.append(f"{greedy} with constraints")
    if task != "lstsq":
        return works
    if bounded and (not damped or rule.candidates is not None):
        works.append("bounded lstsq by a row method")
    elif bounded and rule.greedy:
        works.append("damped lstsq within bounds by a greedy method")
    if rule.candidates is not None:
        return [*works, "lstsq among candidates"]
    return [*works, "damped " * damped + "lstsq by rows or blocks of them"]


def _works(method: Method | None, task: str, bounded: bool, damped: bool, kind: str) -> list[str]:
    """The same for any other method."""
    if isinstance(method, Quantile) and task != "solve":
        raise ValueError(f"method 'quantile' serves solve, not {task}")
    if isinstance(method, SART):
        if task != "solve":
            raise ValueError(
                f"method {method.name!r} serves solve, not {task}, since it weighs the rows: "
                "use kx.solve with sweeps or noise"
            )
        return ["sirt" if method.blocks == 1 else "sart"]
    is_fixed = isinstance(method, Block) and (method.size is not None or method.averaged is False)
    if bounded or task == "feasible" or isinstance(method, Quantile):
        if is_fixed:
            raise ValueError(
                "with bounds or inequalities the block method chooses its own blocks and form: "
                "use method='block'"
            )
        return ["auto or block with constraints, or quantile"]
    if not (isinstance(method, Block) and is_fixed):
        return ["auto, or block on all rows"]
    if is_averaged(method, kind):
        if task == "lstsq":
            raise ValueError("lstsq averages over all columns: leave out the block size")
        return ["block, averaged over some rows"]
    if task == "lstsq" and method.size is not None:
        return ["block in its exact form", "damped " * damped + "lstsq by rows or blocks of them"]
    return ["block in its exact form"]


def choose_engine(
    engine: str,
    required: bool,
    choice: Rule | Method | None,
    task: str,
    *,
    bounded: bool,
    damped: bool,
    kind: str,
) -> str:
    """`engine` if it has the kernels, and otherwise "portable", or an error with the reason."""
    if isinstance(choice, Rule):
        name = choice.method.name
        works = _works_of_a_row_method(choice, task, bounded, damped)
    else:
        name = choice.name if choice else "auto"
        works = _works(choice, task, bounded, damped, kind)
    if task == "feasible" or isinstance(choice, Quantile):
        works.append("inequalities or outliers")
    chosen = engine
    for work in works:
        cell = RUNS[work][KINDS.index(kind)]
        if isinstance(cell, str):
            raise ValueError(f"method {name!r} ({work}) {cell.format(kind=kind)}")
        if engine not in cell:
            chosen, lacking = "portable", work
    if required and chosen != engine:
        raise ValueError(
            f"engine={engine!r} has no kernel for method {name!r} ({lacking}) on a {kind}: "
            "use engine='auto' or 'portable'"
        )
    return chosen
