"""The paper's two tables and three synthetic figures, under its own stopping rule."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import kaczmarz_xp as kx

from .common import OUT, PAPER, PUBLISHED_STEPS, load, run_parts, show_time, table

METHODS = "grk", "mirk", "gmirk"
ERROR = 1e-6
TRIALS = 20
FIGURE_TRIALS = 3
LEVELS = 0.1, 0.5, 0.9


def matrices() -> None:
    def rows() -> Iterator[list[object]]:
        for name in PAPER:
            A = load(f"paper/{name}.mat")
            values = np.linalg.svd(A.toarray(), compute_uv=False)
            values = values[values > 1e-10 * values[0]]
            deltas = ", ".join(f"{delta:.4f}" for delta in kx.coherence(A))
            yield [
                name,
                "{}×{}".format(*A.shape),
                len(values),
                f"{values[0] / values[-1]:.2f}",
                deltas,
            ]

    table("paper-matrices", ["matrix", "shape", "rank", "condition", "δ min, mean, max"], rows())


def counts() -> None:
    def rows() -> Iterator[list[object]]:
        for name in PAPER:
            timings, row = (
                kx.compare(load(f"paper/{name}.mat"), None, METHODS, TRIALS, ERROR),
                [name],
            )
            for own, published in zip(timings, PUBLISHED_STEPS[name], strict=True):
                steps = own.iterations
                row += [f"{steps:.0f} ({steps / published - 1:+.0%})", show_time(own.seconds)]
            yield row

    heading = [text for method in METHODS for text in (f"{method} steps", "time")]
    table("paper-counts", ["matrix", *heading], rows())


def draw_coherence(by_rows: Any, by_columns: Any) -> None:
    sizes = range(1000, 5001, 1000)
    for t in LEVELS:
        for axes, shapes in (
            (by_rows, [(s, 500) for s in sizes]),
            (by_columns, [(500, s) for s in sizes]),
        ):
            least = [kx.coherence(kx.gallery.coherent(*shape, t)).min for shape in shapes]
            axes.plot(sizes, least, marker="o", label=f"t = {t}")
    by_rows.set(xlabel="rows (n = 500)", ylabel="δ min")
    by_columns.set(xlabel="columns (m = 500)", ylabel="δ min")


def draw_costs(by_time: Any, by_steps: Any, shapes: list[tuple[int, int]], label: str) -> None:
    sizes = [max(shape) for shape in shapes]
    for t, dashes in zip(LEVELS, ("-", "--", ":"), strict=True):
        systems = [kx.gallery.coherent(*shape, t) for shape in shapes]
        for method, colour in zip(METHODS, ("C0", "C1", "C2"), strict=True):
            if (method, t) == ("grk", 0.9):  # As in the paper: it needs over a million steps.
                continue
            timings = (kx.compare(A, None, [method], FIGURE_TRIALS, ERROR)[0] for A in systems)
            costs = [(timing.iterations, timing.seconds) for timing in timings]
            for axes, values in zip((by_steps, by_time), np.transpose(costs), strict=True):
                axes.semilogy(sizes, values, f"{colour}o{dashes}", label=f"{method}, t = {t}")
    by_time.set(xlabel=label, ylabel="seconds")
    by_steps.set(xlabel=label, ylabel="steps")


def figures() -> None:
    sizes = range(1000, 5001, 1000)
    drawings = {
        "coherence": draw_coherence,
        "tall": lambda *axes: draw_costs(*axes, [(m, 500) for m in sizes], "rows (n = 500)"),
        "wide": lambda *axes: draw_costs(*axes, [(100, n) for n in sizes], "columns (m = 100)"),
    }
    OUT.mkdir(exist_ok=True)
    for name, draw in drawings.items():
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        draw(*figure.subplots(1, 2))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(OUT / f"paper-{name}.png", dpi=90)
        print(f"drew bench/out/paper-{name}.png")


if __name__ == "__main__":
    run_parts(matrices, counts, figures)
