"""What `compare` hands back."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .._plot import Curve, check_plot, draw
from .._result import Result


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How one method has fared.

    Attributes:
        name: That of the method, of a `RowRule`'s function, or the key that it was given by.
        converged: Whether every trial has met the tolerance or the error.
        status: "converged", or why the first trial that did not has ended.
        iterations: The mean of the steps.
        seconds: The mean time, with set-up and without compiling.
        residual_norm: The largest at the end of a trial.
        engine: The one that ran.
        result: The `Result` of the first trial; None for lsqr.
    """

    name: str
    converged: bool
    status: str
    iterations: float
    seconds: float
    residual_norm: float
    engine: str
    result: Result | None = field(repr=False)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.2f} s"


class Comparison:
    """A `Timing` for each method, by position or by name. It prints as a table."""

    def __init__(
        self, timings: list[Timing], curves: Callable[[], list[Curve]], measure: str
    ) -> None:
        self._timings, self._curves, self._measure = timings, curves, measure

    def __len__(self) -> int:
        return len(self._timings)

    def __iter__(self) -> Iterator[Timing]:
        return iter(self._timings)

    def __getitem__(self, key: int | str) -> Timing:
        if isinstance(key, str):
            return {timing.name: timing for timing in reversed(self._timings)}[key]
        return self._timings[key]

    def __repr__(self) -> str:
        rows = [("method", "status", "steps", "time", "residual", "engine")]
        for own in self:
            steps = f"{own.iterations:.1f}".removesuffix(".0")
            measured = steps, duration(own.seconds), f"{own.residual_norm:.3g}"
            rows.append((own.name, own.status, *measured, own.engine))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def plot(self, path: str | os.PathLike[str], title: str = "") -> None:
        """Run the first trial again, and draw it against steps and time: .png, .svg or .pdf."""
        check_plot(Path(path), ())
        draw(Path(path), title, self._curves(), self._measure)
