"""The picture of the method, bench/out/method.png, and the steps of the README's first example."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import kaczmarz_xp as kx

from .common import OUT, consistent_side, table

METHODS = {"rk": ("random rows", "0.55"), "grk": ("greedy rows", "C1"), "gmirk": ("GMIRK", "C0")}


def paths(axes: Axes) -> None:
    """Two lines through the origin that meet at a small angle."""
    slopes, start, ends = np.array([0.0, 0.22]), np.array([4.6, 2.0]), np.array([-0.5, 5.2])
    for slope in slopes:
        axes.plot(ends, slope * ends, color="black", linewidth=0.8)
    A = np.column_stack([-slopes, np.ones(2)])
    for method, count in (("grk", 40), ("gmirk", 2)):
        steps = kx.iterates(A, np.zeros(2), method=method, x0=start, maxiter=count, rng=0)
        label, colour = METHODS[method]
        points = np.array([start, *(step.x for step in steps)])
        axes.plot(*points.T, ".-", color=colour, label=f"{label}, {len(points) - 1} steps")
    axes.annotate("start", start, (-30, 0), textcoords="offset points")
    axes.annotate("solution", (0, 0), (-18, -14), textcoords="offset points")
    axes.set(title="Two equations that are nearly alike", aspect="equal", xticks=[], yticks=[])
    axes.set_ylim(-0.9, 2.7)
    axes.legend(loc="upper left")


def residuals(axes: Axes) -> None:
    A = kx.gallery.coherent(1000, 100, 0.9)
    b = A @ np.random.default_rng(0).standard_normal(100)
    for method, (label, colour) in METHODS.items():
        history = kx.solve(A, b, method=method, rng=0, maxiter=2000, history=True).history
        axes.semilogy(history / history[0], color=colour, label=label)
    axes.set(title="1000 such equations in 100 unknowns", xlabel="steps", ylabel="residual")
    axes.legend(loc="lower right")


def median_steps(method: str) -> int:
    A = kx.gallery.coherent(1000, 100, 0.9)
    runs = [kx.solve(A, consistent_side(A, seed), method=method, rng=seed) for seed in range(9)]
    assert all(run.converged for run in runs)
    return int(np.median([run.iterations for run in runs]))


if __name__ == "__main__":
    counts = ([method, median_steps(method)] for method in ("gmirk", "grk"))
    table("first-example", ["method", "median steps over 9 right-hand sides"], counts)
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    paths(left)
    residuals(right)
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "method.png", dpi=100)
