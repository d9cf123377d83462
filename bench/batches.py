"""Many right-hand sides, many systems, and a dense matrix on disk."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import lsqr

import kaczmarz_xp as kx

from . import common
from .common import note_ratio, show_ratio, show_time, table, times_of


def ours(A: Any, b: Any, method: str = "auto", threads: str = "") -> Callable[[], None]:
    def run() -> None:
        with mock.patch.dict(os.environ, {"NUMBA_NUM_THREADS": threads} if threads else {}):
            assert kx.solve(A, b, method=method, rng=0).converged.all()

    return run


def by_cholesky(A: Any, b: Any) -> Any:
    """On the normal equations, all in SciPy's BLAS and without checks."""
    factor, _ = lapack.dpotrf(blas.dsyrk(1.0, A.T), clean=0, overwrite_a=1)
    return lapack.dpotrs(factor, blas.dgemm(1.0, A.T, b.T, trans_b=1), overwrite_b=1)[0]


def right_sides() -> None:
    rng = np.random.default_rng(0)
    systems = {
        "Gaussian": rng.standard_normal((4000, 500)),
        "uniform": kx.gallery.coherent(4000, 500, 0.5),
    }

    def rows() -> Iterator[list[object]]:
        for name, A in systems.items():
            b = A @ rng.standard_normal((500, 256))
            auto, *peers = times_of(
                ours(A, b),
                partial(by_cholesky, A, b),
                partial(np.linalg.lstsq, A, b),
                lambda A=A, b=b: [lsqr(A, side, atol=0, btol=1e-8) for side in b.T],
            )
            assert common.relative_residual(A, by_cholesky(A, b), b) <= 1e-8
            label = "4000×500 with 256 right-hand sides / Cholesky"
            yield [
                name,
                *map(show_time, (auto, *peers)),
                note_ratio(label, min(peers) / auto, name),
            ]

    heading = ["auto", "Cholesky", "numpy.linalg.lstsq", "loop of lsqr", "speed-up"]
    table("batches-sides", ["4000×500, 256 sides", *heading], rows())


def stacks() -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 128, 32))
    b = (A @ rng.standard_normal((2000, 32, 1)))[..., 0]
    loop, normal, alone, gmirk, auto = times_of(
        lambda: [np.linalg.lstsq(*system) for system in zip(A, b, strict=True)],
        lambda: np.linalg.solve(A.mT @ A, A.mT @ b[..., None]),
        ours(A, b, "gmirk", threads="1"),
        ours(A, b, "gmirk"),
        ours(A, b),
        seconds=4,
    )
    note_ratio("Stacks of small systems / NumPy, batched", normal / auto, "128×32")
    times = {
        "loop of lstsq": loop,
        "batched normal equations": normal,
        "gmirk, one thread": alone,
        "gmirk": gmirk,
        "auto": auto,
    }
    rows = [[name, show_time(t), show_ratio(loop / t)] for name, t in times.items()]
    table("batches-stack", ["2000 systems of 128×32", "time", "over the loop"], rows)


def on_disk() -> None:
    import h5py

    m, n, piece = 10**6, 500, 50_000
    rng = np.random.default_rng(0)
    x, b, rows_read = rng.standard_normal(n), np.empty(m), []

    class Counting(h5py.Dataset):
        def __getitem__(self, key: Any) -> Any:
            rows_read.append(len(block := super().__getitem__(key)))
            return block

    def row(name: str, A: Any) -> list[object]:
        results, started = [], time.perf_counter()
        peak = common.peak_bytes(lambda: results.append(kx.solve(A, b)))
        seconds = time.perf_counter() - started
        assert np.allclose(results[0].x, x)
        passes = f"{sum(rows_read) / m:.3f}" if rows_read else "not counted"
        return [name, passes, f"{peak / 1e6:.0f} MB", show_time(seconds)]

    kx.solve(np.eye(2), np.ones(2))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.h5"
        with h5py.File(path, "w") as file:
            stored = file.create_dataset("A", (m, n), "f8")
            for start in range(0, m, piece):
                stored[start : start + piece] = block = rng.uniform(0.5, 1, (piece, n))
                b[start : start + piece] = block @ x
            offset = stored.id.get_offset()
        rows = [row("memory map", np.memmap(path, "f8", "r", offset, (m, n)))]
        with h5py.File(path) as file:
            rows.append(row("HDF5", Counting(file["A"].id)))
    table("batches-disk", ["10⁶×500, 4 GB", "passes", "allocated", "time"], rows)


def random_stacks() -> None:
    def row(count: int) -> tuple[object, ...]:
        A = np.random.default_rng(0).standard_normal((count, 64, 16))
        greedy, random = times_of(
            *(partial(kx.solve, A, A.sum(2), method=m, rng=0) for m in ("gmirk", "rk"))
        )
        return count, show_time(greedy), show_time(random), show_ratio(random / greedy)

    table("random stacks", ("systems of 64×16", "gmirk", "rk", "ratio"), map(row, (2000, 20_000)))


if __name__ == "__main__":
    common.run_parts(right_sides, stacks, random_stacks, on_disk)
