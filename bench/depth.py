"""gmirk with `depth` and `candidates`, and `auto` on systems of low numerical rank."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.sparse.linalg import lsqr

import kaczmarz_xp as kx

from . import common
from .common import PAPER, krylov, show_ratio, show_time, table, times_to

DEPTHS = 1, 8, 32, "all"
_PATIENCE = 10
"""Seconds after which a slow contender is stopped."""


def consistent_side(A: Any) -> Any:
    """With the seed of a Gaussian A, x would be its first row, which one step finds."""
    return common.consistent_side(A, seed=1)


def gmirk(A: Any, b: Any, **settings: Any) -> Callable[[], Any]:
    return lambda: kx.solve(A, b, method=kx.GMIRK(**settings), rng=0).x


def once(run: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = run()
    return time.perf_counter() - started, result


def paper() -> None:
    def rows() -> Iterator[list[object]]:
        for name in PAPER:
            b = consistent_side(A := common.load(f"paper/{name}.mat"))
            ours = (gmirk(A, b, depth=depth) for depth in DEPTHS)
            *times, one, other = times_to(A, b, 1e-8, *ours, *krylov(A, b, 1e-8))
            steps = (kx.solve(A, b, method=kx.GMIRK(depth=d), rng=0).iterations for d in DEPTHS)
            ratios = [min(one, other) / seconds for seconds in times]
            cells = (f"{r:.2g}× ({count})" for r, count in zip(ratios, steps, strict=True))
            label = "The paper's matrices, by `gmirk` at its best depth / lsqr, lsmr"
            common.note_ratio(label, max(ratios), name)
            yield [name, "{}×{}".format(*A.shape), show_time(min(one, other)), *cells]

    table("depth-paper", ["matrix", "shape", "lsqr, lsmr", *(f"depth {d}" for d in DEPTHS)], rows())


def few_large_values(count: int) -> Any:
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((side, 300)))[0] for side in (1500, 300))
    return (left * np.where(np.arange(300) < count, 100, 1)) @ right.T


def hard() -> None:
    def rows() -> Iterator[list[object]]:
        matrices = {}
        with common.unless_missing("depth on well1033 and illc1033"):
            matrices["well1033"] = common.load("field/well1033.mtx")
            matrices["illc1033"] = common.load("field/illc1033.rra")
        matrices |= {
            f"1500×300, {k} values 100 times the rest": few_large_values(k) for k in (5, 20)
        }
        for name, A in matrices.items():
            b = consistent_side(A)
            ours, *peers = times_to(A, b, 1e-8, gmirk(A, b, depth="all"), *krylov(A, b, 1e-8))
            kx.solve(A, b, method="gmirk", maxiter=9)
            limits = {"maxiter": 10**9, "timeout": _PATIENCE}
            seconds, plain = once(
                lambda A=A, b=b, limits=limits: kx.solve(A, b, method="gmirk", rng=0, **limits)
            )
            over = "over " * (not plain.converged)
            label = 'Ill-conditioned, by `gmirk` with `depth="all"` / lsqr, lsmr'
            gains = (
                over + show_ratio(seconds / ours),
                common.note_ratio(label, min(peers) / ours, name),
            )
            yield [name, f"{over}{show_time(seconds)}", show_time(ours), *gains]

    table("depth-hard", ["matrix", "depth 1", 'depth "all"', "speed-up", "over lsqr, lsmr"], rows())


def tall() -> None:
    def rows() -> Iterator[list[object]]:
        for name in ("uniform on [0.5, 1]", "Gaussian"):
            for m in (20_000, 200_000):
                rng = np.random.default_rng(0)
                A = (
                    rng.standard_normal((m, 500))
                    if name == "Gaussian"
                    else kx.gallery.coherent(m, 500, 0.5)
                )
                b = consistent_side(A)
                ours, *peers = times_to(
                    A, b, 1e-8, gmirk(A, b, candidates=1000), *krylov(A, b, 1e-8)
                )
                label = "Tall and dense, by `gmirk` with `candidates` / lsqr, lsmr"
                gain = common.note_ratio(label, min(peers) / ours, (name, m))
                yield [f"{m}×500, {name}", show_time(ours), *map(show_time, peers), gain]

    table("depth-tall", ["system", "candidates=1000", "lsqr", "lsmr", "speed-up"], rows())


def smooth_kernel(m: int, n: int) -> Any:
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / 0.03) ** 2))


def rank_50(m: int, n: int) -> Any:
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((side, 50)))[0] for side in (m, n))
    return (left * np.geomspace(1, 1e-4, 50)) @ right.T


def low_rank() -> None:
    def row(name: str, A: Any) -> list[object]:
        b, x = consistent_side(A), np.ones(A.shape[1])
        (ours, result), (product, _) = common.race(lambda: kx.solve(A, b, rng=0), lambda: A @ x)
        assert common.relative_residual(A, result.x, b) <= 1e-8
        settings = {"atol": 0, "btol": 1e-8, "conlim": 0, "iter_lim": int(_PATIENCE / product)}
        peers, fastest = [], np.inf
        for solve in (lambda: lsqr(A, b, **settings)[0], lambda: np.linalg.lstsq(A, b)[0]):
            seconds, found = once(solve)
            left = common.relative_residual(A, found, b)
            peers.append(show_time(seconds) + f", unsolved at {left:.0e}" * (left > 1.001e-8))
            fastest = min(fastest, seconds)
        common.note_ratio("20000×4000 of low rank / lsqr, numpy.linalg.lstsq", fastest / ours, name)
        return [name, show_time(ours), result.iterations, f"{ours / product:.1f}", *peers]

    matrices = {"rank 50, condition 1e4": rank_50, "Gaussian kernel of width 0.03": smooth_kernel}
    rows = (row(name, make(20_000, 4000)) for name, make in matrices.items())
    heading = ["20000×4000", "auto", "steps", "in products", "lsqr", "numpy.linalg.lstsq"]
    table("depth-low-rank", heading, rows)


def full_rank() -> None:
    """What the look at a sample costs where it leads to nothing."""
    plans = sys.modules["kaczmarz_xp._call.plan.low_rank"]

    def row(m: int, n: int) -> list[object]:
        b = consistent_side(A := np.random.default_rng(0).standard_normal((m, n)))

        def without() -> Any:
            with mock.patch.object(plans, "_may_pay", lambda _: False):
                return kx.solve(A, b)

        # Call by call in turn, since the machine drifts by more than the difference.
        pairs = np.array([[once(lambda: kx.solve(A, b))[0], once(without)[0]] for _ in range(25)])
        (usual, blind), change = np.median(pairs, axis=0), np.median(np.divide(*pairs.T)) - 1
        return [f"{m}×{n}", show_time(blind), show_time(usual), f"{change:+.1%}"]

    rows = (row(*shape) for shape in ((20_000, 4000), (3000, 3000), (1500, 6000), (4000, 1000)))
    table("depth-full-rank", ["Gaussian", "auto without the route", "auto", "change"], rows)


def figure() -> None:
    """Each point is a run of its own, so that the times include set-up and no looks at x."""
    drawing = Figure(figsize=(10, 6.4), layout="constrained")
    cases = [
        (
            "1500×300, twenty large singular values",
            few_large_values(20),
            [{"depth": d} for d in DEPTHS],
        ),
        (
            "50000×200, uniform on [0.5, 1]",
            kx.gallery.coherent(50_000, 200, 0.5),
            [{}, {"candidates": 100}, {"candidates": 600}, {"candidates": 600, "depth": "all"}],
        ),
    ]
    for (by_steps, by_time), (title, A, settings) in zip(
        drawing.subplots(2, 2), cases, strict=True
    ):
        b = A @ (x := np.random.default_rng(0).standard_normal(A.shape[1]))
        for own in settings:
            points, method = [], kx.GMIRK(**own)
            kx.solve(A, b, method=method, maxiter=2)
            for steps in sorted(
                {*np.geomspace(10, 10**5, 21).astype(int), A.shape[1] - 1, A.shape[1]}
            ):
                keywords = {"method": method, "rng": 0, "maxiter": steps}
                runs = [once(lambda A=A, b=b, k=keywords: kx.solve(A, b, **k)) for _ in range(3)]
                seconds, result = min(seconds for seconds, _ in runs), runs[0][1]
                error = np.linalg.norm(result.x - x) / np.linalg.norm(x)
                points.append((result.iterations, 1e3 * seconds, max(error, 1e-10)))
                if result.converged or seconds > 1:
                    break
            counts, times, errors = np.transpose(points)
            label = ", ".join(f"{key}={value!r}" for key, value in own.items()) or "the paper's"
            by_steps.loglog(counts, errors, ".-", label=label)
            by_time.loglog(np.maximum.accumulate(times), errors, ".-")
        by_steps.set(title=title, xlabel="steps", ylabel="relative error in x")
        by_time.set(xlabel="time in ms, with set-up")
        by_time.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        by_time.xaxis.set_major_formatter("{x:g}")
        by_time.xaxis.set_minor_formatter(NullFormatter())
        by_steps.legend(loc="lower left", fontsize="small")
    drawing.savefig(common.OUT / "depth.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    common.run_parts(paper, hard, tall, low_rank, full_rank, figure)
