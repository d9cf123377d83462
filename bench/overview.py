"""One plot of the ratios that the other benchmarks have left in bench/out."""

import json

from matplotlib.figure import Figure

from .common import OUT, show_ratio

if __name__ == "__main__":
    ratios = dict(sorted(json.loads((OUT / "ratios.json").read_text()).items(), key=lambda r: r[1]))
    figure = Figure(figsize=(9, 0.28 * len(ratios) + 1), layout="constrained")
    axes = figure.subplots()
    colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios.values()]
    bars = axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    for bar, ratio in zip(bars, ratios.values(), strict=True):
        axes.text(max(ratio, 1) * 1.08, bar.get_center()[1], show_ratio(ratio), va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="the peer's time over ours (left of 1, the peer wins)")
    axes.set_xlim(min(ratios.values()) / 1.5, max(ratios.values()) * 3)
    axes.margins(y=0.01)
    figure.savefig(OUT / "overview.png", dpi=90)
