"""Greedy steps, sweeps and whole reconstructions on a measured scan, against ASTRA and lsqr."""

import bisect
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import astra
import numpy as np
from scipy.sparse.linalg import lsqr

import kaczmarz_xp as kx

from . import scan
from .common import note_ratio, run_parts, show_ratio, show_time, table, times_of

SLICES = 32
THREADS = os.cpu_count() or 1
POSITIVE = {"bounds": (0, None)}
Solve = Callable[[Any, int], Any]
"""Takes b and a count of steps, and gives x."""


def steps() -> None:
    A, b = scan.matrix()[0], scan.slices(1)[:, 0]
    x, count = np.ones(A.shape[1], A.dtype), 5000
    run = partial(kx.Solver(A, method="gmirk").solve, b, maxiter=count, rng=0)
    transposing = partial(kx.solve, A, b, method="gmirk", maxiter=1)
    product, set_up, *own = times_of(lambda: A @ x, transposing, run, partial(run, **POSITIVE))
    table(
        "tomography steps",
        ("gmirk", "time per step", f"steps in one A @ x ({show_time(product)})", "set-up, once"),
        [
            (
                name,
                show_time(seconds / count),
                f"{product / seconds * count:.0f}",
                show_time(set_up),
            )
            for name, seconds in zip(("free", "non-negative"), own, strict=True)
        ],
    )


def slices() -> None:
    A, B = scan.matrix()[0], scan.slices(SLICES)

    def rows() -> Iterator[tuple[str, ...]]:
        for name, run in {
            "2 cyclic sweeps": partial(kx.solve, method="cyclic", sweeps=2),
            "2 non-negative SART sweeps": partial(
                kx.solve, method=kx.SART(181), sweeps=2, **POSITIVE
            ),
            "24 averaged passes": partial(kx.solve, method=kx.Block(averaged=True), sweeps=24),
            "24 passes of lstsq": partial(kx.lstsq, sweeps=24),
        }.items():
            one, many = times_of(partial(run, A, B[:, 0].copy()), partial(run, A, B))
            yield name, show_time(one), show_time(many), show_ratio(many / one)

    table("tomography slices", ("work", "one slice", f"{SLICES} slices", "ratio"), rows())


def orders() -> None:
    A, b = scan.matrix()[0], scan.slices(1)[:, 0]

    def residuals(method: Any) -> list[str]:
        results = (kx.solve(A, b, method=method, sweeps=k, rng=0, **POSITIVE) for k in (1, 2, 5))
        return [f"{result.residual_norm / np.linalg.norm(b):.1%}" for result in results]

    methods = {
        "SART, shuffled": kx.SART(181),
        "SART, in order": kx.SART(181, order=None),
        "cyclic, shuffled": kx.Cyclic(order="shuffle"),
        "cyclic, in order": kx.Cyclic(),
        "cyclic, in order, relaxation 0.25": kx.Cyclic(relaxation=0.25),
        "rk": "rk",
        "sirt": "sirt",
    }
    heading = "non-negative", "1 sweep", "2 sweeps", "5 sweeps"
    table("tomography orders", heading, ((name, *residuals(m)) for name, m in methods.items()))


def by_astra(algorithm: str, options: dict[str, Any], b: Any, count: int) -> Any:
    projector = scan.projector()
    volume = astra.data2d.create("-vol", astra.projector.volume_geometry(projector), 0)
    geometry = astra.projector.projection_geometry(projector)
    sinogram = astra.data2d.create("-sino", geometry, b.reshape(-1, scan.SIZE))
    ids = {"ProjectorId": projector, "ProjectionDataId": sinogram, "ReconstructionDataId": volume}
    run = astra.algorithm.create(astra.astra_dict(algorithm) | ids | {"option": options})
    astra.algorithm.run(run, count)
    x = astra.data2d.get(volume).ravel()
    astra.algorithm.delete(run)
    astra.data2d.delete([volume, sinogram])
    return x


def peers() -> dict[str, tuple[list[Solve], Sequence[int]]]:
    """The settings to try for each, and the counts of steps. ASTRA needs no matrix."""
    A = scan.matrix()[0]
    m, rng = A.shape[0], np.random.default_rng(0)
    rays = {
        "RayOrder": "custom",
        "RayOrderList": np.stack(np.divmod(rng.permutation(m), scan.SIZE), 1),
    }
    views = {"ProjectionOrder": "custom", "ProjectionOrderList": rng.permutation(181)}
    limits = {}, {"MinConstraint": 0}
    return {
        "ASTRA ART": (
            [
                partial(by_astra, "ART", rays | own | {"Relaxation": r})
                for own in limits
                for r in (1.0, 0.5)
            ],
            range(m // 8, 3 * m, m // 8),
        ),
        "ASTRA SART": (
            [
                partial(by_astra, "SART", views | own | {"Relaxation": r})
                for own in limits
                for r in (1.0, 0.7)
            ],
            range(1, 256),
        ),
        "ASTRA CGLS": ([partial(by_astra, "CGLS", {})], range(1, 16)),
        "lsqr": ([lambda b, count: lsqr(A, b, atol=0, btol=0, iter_lim=count)[0]], range(1, 16)),
    }


def ours() -> dict[str, tuple[list[Solve], Sequence[int]]]:
    A = scan.matrix()[0]

    def settings(*methods: Any, call: Any = kx.solve, limits: Any = ({}, POSITIVE)) -> list[Solve]:
        def solve(method: Any, own: dict[str, Any], b: Any, count: int) -> Any:
            return call(A, b, method=method, maxiter=count, sweeps=count, rng=0, **own).x

        return [partial(solve, method, own) for method in methods for own in limits]

    rays = range(A.shape[0] // 16, 4 * A.shape[0], A.shape[0] // 16)
    return {
        "SART": (settings(kx.SART(181), kx.SART(181, 0.7)), range(1, 256)),
        "cyclic, shuffled": (
            settings(*(kx.Cyclic(order="shuffle", relaxation=r) for r in (1.0, 0.7))),
            rays,
        ),
        "rk": (settings("rk"), rays),
        "lstsq": (settings("auto", call=kx.lstsq, limits=[{}]), range(1, 16)),
        "sirt": (settings("sirt", limits=[POSITIVE]), range(88, 104)),
        "gmirk": (settings("gmirk", limits=[{}]), range(1000, 16_001, 1000)),
    }


def reconstruction() -> None:
    """Each gets its fastest setting, and just the steps that it needs, with no stopping test."""
    (A, building), B = scan.matrix(), scan.slices(SLICES)
    b, started = B[:, 0].copy(), time.perf_counter()
    goal = np.linalg.norm(A @ by_astra("SIRT", {"MinConstraint": 0}, b, 100) - b) / np.linalg.norm(
        b
    )
    sirt = time.perf_counter() - started

    def reaches(solve: Solve, sides: Any, count: int) -> bool:
        misfits = np.linalg.norm(A @ solve(sides, count) - sides, axis=0)
        return bool(np.all(misfits <= goal * 1.001 * np.linalg.norm(sides, axis=0)))

    def by_speed(settings: list[Solve], counts: Sequence[int]) -> list[tuple[Solve, int]]:
        """Those that reach the goal on one slice, with their steps, the fastest first."""
        places = [bisect.bisect(counts, False, key=partial(reaches, own, b)) for own in settings]
        able = [
            (own, counts[p]) for own, p in zip(settings, places, strict=True) if p < len(counts)
        ]
        times = times_of(*(partial(own, b, count) for own, count in able)) if able[1:] else [0]
        return [able[place] for place in np.argsort(times)]

    def in_threads(solve: Solve, sides: Any, count: int) -> Any:
        with ThreadPoolExecutor(THREADS) as pool:
            return np.transpose(list(pool.map(lambda own: solve(own, count), sides.T.copy())))

    rows, per_slice = [], {}
    for name, (settings, counts) in (peers() | ours()).items():
        able = by_speed(settings, counts)
        solve, count = able[0]
        (one,) = times_of(partial(solve, b, count))
        # Where slices share nothing, a few for each thread show the time per slice.
        alone = name in peers() or name == "gmirk"
        sides = B[:, :: max(1, SLICES // (2 * THREADS))] if alone else B
        runs = []
        # Slices that travel together may have another best setting than one alone.
        for own, least in able[:1] if alone else able:
            many = partial(in_threads, own) if name in peers() else own
            more = range(least, 4 * least, counts[1] - counts[0])
            if enough := next((k for k in more if reaches(many, sides, k)), None):
                runs.append(partial(many, sides, enough))
        per_slice[name] = min(times_of(*runs)) / sides.shape[1]
        rows.append((name, count, one))
    peer_one = min(one for name, _, one in rows if name in peers())
    peer_many = min(per_slice[name] for name in peers())
    ours_one = next(one for name, _, one in rows if name == "SART")
    for count, own, peer in ((1, ours_one, peer_one), (SLICES, per_slice["SART"], peer_many)):
        label = "SART on 1 and 32 CT slices, {} / ASTRA's CPU SART"
        note_ratio(label.format("given the matrix"), peer / own, count)
        note_ratio(label.format("with building the matrix"), peer / (own + building / count), count)
    print(
        f"Goal {goal:.2%}, after {show_time(sirt)} of ASTRA's SIRT. Matrix: {show_time(building)}."
    )
    table(
        "tomography reconstruction",
        ("method", "steps", "one slice", "speed-up", f"per slice of {SLICES}", "speed-up"),
        [
            (
                name,
                count,
                show_time(one),
                show_ratio(peer_one / one),
                show_time(per_slice[name]),
                show_ratio(peer_many / per_slice[name]),
            )
            for name, count, one in rows
        ],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    run_parts(steps, slices, orders, reconstruction)
