"""Residual or error against steps and against time."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ._files.writing import atomic, check_target
from ._result import Step
from ._runtime.optional import require

_SUFFIXES = (".png", ".svg", ".pdf")


@dataclass
class Curve:
    """A callback that collects (steps, seconds, residual); of a batch, the worst residual."""

    label: str
    points: list[tuple[int, float, float]] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)

    def __call__(self, step: Step) -> None:
        self.add(int(np.max(step.iteration)), float(np.max(step.residual_norm)))

    def add(self, steps: int, residual: float) -> None:
        self.points.append((steps, time.perf_counter() - self.started, residual))

    def lasting(self, seconds: float) -> "Curve":
        """With its times scaled to end with a run that did not stop to be measured."""
        scale = seconds / self.points[-1][1]
        return Curve(self.label, [(steps, scale * at, norm) for steps, at, norm in self.points])


def check_plot(path: Path, inputs: Iterable[Path]) -> None:
    check_target(path, _SUFFIXES, inputs)
    require("matplotlib", "plot", "a plot")


def draw(path: Path, title: str, curves: list[Curve], measure: str = "residual norm") -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    by_steps, by_time = figure.subplots(1, 2, sharey=True)
    values = [point[2] for curve in curves for point in curve.points]
    # An exact answer has no place on a logarithmic axis, so it is drawn at rounding level.
    floor = 1e-17 * (max(values, default=0) or 1)
    for curve in curves:
        steps, seconds, residuals = np.array(curve.points).reshape(-1, 3).T
        style = {"label": curve.label, "marker": ".", "markersize": 4}
        by_steps.semilogy(steps, np.maximum(residuals, floor), **style)
        by_time.semilogy(seconds * 1e3, np.maximum(residuals, floor), **style)
    if len(curves) > 1:
        by_steps.set_xscale("symlog", linthresh=1, linscale=0.3)
        by_steps.set_xlim(left=0)
        by_time.set_xscale("log")
    by_steps.set(xlabel="steps", ylabel=measure)
    by_time.set(xlabel="time in ms")
    for axes in (by_steps, by_time):
        axes.grid(alpha=0.3)
    figure.legend(*by_steps.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title, parse_math=False)
    with atomic(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)
