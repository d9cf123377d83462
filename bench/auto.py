"""`auto` against lsqr, lsmr and the direct solvers, on consistent systems."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import kaczmarz_xp as kx

from . import common
from .common import PAPER, krylov, note_ratio, show_ratio, show_time, table, times_to


def auto(A: Any, b: Any, rtol: float = 1e-8) -> Callable[[], Any]:
    return lambda: kx.solve(A, b, rtol=rtol).x


def versus_krylov(A: Any, b: Any, rtol: float = 1e-8) -> tuple[list[str], float]:
    ours, *peers = times_to(A, b, rtol, auto(A, b, rtol), *krylov(A, b, rtol))
    return [*map(show_time, (ours, *peers))], min(peers) / ours


def sparse() -> None:
    def row(name: str, label: str, A: Any, b: Any = None, rtol: float = 1e-8) -> list[object]:
        cells, ratio = versus_krylov(A, common.consistent_side(A) if b is None else b, rtol)
        return [name, *cells, note_ratio(f"{label} / lsqr, lsmr", ratio, name)]

    def rows() -> Iterator[list[object]]:
        with common.unless_missing("auto on real matrices"):
            for name in PAPER:
                yield row(name, "The paper's matrices", common.load(f"paper/{name}.mat"))
            for name in ("well1033", "young1c", "ash219"):
                yield row(name, "Three classic matrices", common.load(f"field/{name}.mtx"))
        A = common.random_sparse(10**6, 50_000, 10)
        yield row("10⁶×50000, 10 a row", "Sparse 10⁶×50000", A)
        A, b, _ = kx.gallery.tomography(128, 180)
        yield row("tomography(128, 180) to 1e-4", "A CT matrix, to 1e-4", A, b, 1e-4)

    table("auto-sparse", ["system", "auto", "lsqr", "lsmr", "speed-up"], rows())


def tall() -> None:
    makers = {
        "uniform on [0.5, 1]": lambda: kx.gallery.coherent(200_000, 500, 0.5),
        "Gaussian": lambda: np.random.default_rng(0).standard_normal((200_000, 500)),
        "condition 1e3": lambda: common.conditioned(200_000, 500, 1e3),
    }

    def rows() -> Iterator[list[object]]:
        for name, make in makers.items():
            A = make()
            b = common.consistent_side(A)
            # By 30 iterations the normal equations have long since won.
            solvers = *krylov(A, b, 1e-8, limit=30), partial(common.normal_equations, A, b)
            ours, *peers = times_to(A, b, 1e-8, auto(A, b), *solvers)
            products = np.divide(*common.times_of(auto(A, b), partial(np.dot, A, np.ones(500))))
            ratio = note_ratio("Dense 200000×500 / lsqr, lsmr, Cholesky", min(peers) / ours, name)
            extra = common.peak_bytes(partial(kx.solve, A, b)) / A.nbytes
            yield [
                name,
                *map(show_time, (ours, *peers)),
                ratio,
                f"{products:.1f}",
                f"{extra:.1%}",
            ]

    heading = [
        "auto",
        "lsqr",
        "lsmr",
        "normal equations",
        "speed-up",
        "in products",
        "extra memory",
    ]
    table("auto-tall", ["200000×500", *heading], rows())


def synthetic() -> None:
    shapes = [(m, 500) for m in (1000, 3000, 10_000)] + [(100, n) for n in (1000, 3000, 10_000)]

    def rows() -> Iterator[list[object]]:
        for m, n in shapes:
            for t in (0.1, 0.5, 0.9):
                A = kx.gallery.coherent(m, n, t)
                b = common.consistent_side(A)
                direct = (
                    lambda A=A, b=b: np.linalg.lstsq(A, b)[0],
                    partial(common.normal_equations, A, b),
                )
                ours, *peers = times_to(A, b, 1e-8, auto(A, b), *krylov(A, b, 1e-8), *direct)
                label = "Dense, 100 to 10000 rows / lsqr, lsmr, Cholesky"
                yield [
                    f"{m}×{n}",
                    t,
                    *map(show_time, (ours, *peers)),
                    note_ratio(label, min(peers) / ours, (m, n, t)),
                ]

    heading = ["shape", "t", "auto", "lsqr", "lsmr", "lstsq", "normal equations", "speed-up"]
    table("auto-synthetic", heading, rows())


def scaling() -> None:
    families = {
        "dense, n = 500": (20_000, lambda m: kx.gallery.coherent(m, 500, 0.5)),
        "sparse, n = 20000, 10 a row": (200_000, lambda m: common.random_sparse(m, 20_000, 10)),
    }

    def rows() -> Iterator[list[object]]:
        for name, (m, make) in families.items():
            small, large = (auto(A, common.consistent_side(A)) for A in map(make, (m, 10 * m)))
            time = np.divide(*common.times_of(large, small))
            memory = common.peak_bytes(large) / common.peak_bytes(small)
            yield [name, f"{m} → {10 * m}", show_ratio(time), show_ratio(memory)]

    table("auto-scaling", ["family", "rows", "time", "extra memory"], rows())


if __name__ == "__main__":
    common.run_parts(sparse, tall, synthetic, scaling)
