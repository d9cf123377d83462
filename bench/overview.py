"""One table and one plot of the ratios that the other benchmarks have left in bench/out."""

import json
import statistics

from .common import OUT, RATIOS, run_parts, show_ratio, table


def _sets() -> dict[str, list[float]]:
    """By their median, the lowest first."""
    noted = json.loads(RATIOS.read_text()) if RATIOS.exists() else {}
    sets = {label: sorted(cases.values()) for label, cases in noted.items()}
    return dict(sorted(sets.items(), key=lambda item: statistics.median(item[1])))


def summary() -> None:
    def row(label: str, ratios: list[float]) -> list[object]:
        figures = map(show_ratio, (statistics.median(ratios), ratios[0], ratios[-1]))
        return [*label.split(" / "), *figures, f"{sum(r < 1 for r in ratios)} of {len(ratios)}"]

    rows = (row(*item) for item in reversed(_sets().items()))
    table("overview", ["problem", "peer", "median", "worst", "best", "losses"], rows)


def figure() -> None:
    from matplotlib.figure import Figure

    sets = _sets()
    drawing = Figure(figsize=(11, 0.26 * len(sets) + 1), layout="constrained")
    axes = drawing.subplots()
    for place, ratios in enumerate(sets.values()):
        colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios]
        axes.plot([ratios[0], ratios[-1]], [place, place], color="0.8", zorder=1)
        axes.scatter(ratios, [place] * len(ratios), 14, colours, zorder=2)
        axes.scatter(statistics.median(ratios), place, 130, "black", marker="|", zorder=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(sets)), [label.replace("`", "") for label in sets], fontsize="small")
    axes.set(xscale="log", xlabel="the peer's time over ours\neach case, and the median of its set")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(axis="x", color="0.93")
    axes.set_axisbelow(True)
    axes.margins(y=0.015)
    drawing.savefig(OUT / "overview.png", dpi=90)


if __name__ == "__main__":
    run_parts(summary, figure)
