"""Systems given by blocks: beyond memory, as an operator for each view, and on Dask."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import kaczmarz_xp as kx
from kaczmarz_xp._runtime.machine import read_number

from . import common
from .common import show_ratio, show_time, table

COLUMNS, PER_ROW, BLOCK_ROWS = 100_000, 40, 50_000


def block(number: int, rows: int = BLOCK_ROWS, n: int = COLUMNS, per_row: int = PER_ROW) -> Any:
    """Each row has one random entry in each of so many equal runs of columns."""
    rng, stride = np.random.default_rng(number), n // per_row
    columns = rng.integers(stride, size=(rows, per_row), dtype=np.int32)
    columns += np.arange(0, per_row * stride, stride, dtype=np.int32)
    starts = np.arange(0, rows * per_row + 1, per_row, dtype=np.int32)
    values = rng.random(rows * per_row) - 0.5
    return scipy.sparse.csr_array((values, columns.ravel(), starts), shape=(rows, n))


def save(folder: Path, count: int) -> None:
    A = scipy.sparse.vstack([block(number) for number in range(count)], "csr")
    scipy.sparse.save_npz(folder / "A.npz", A, compressed=False)
    np.save(folder / "solve.npy", b := common.consistent_side(A))
    np.save(folder / "lstsq.npy", b + np.random.default_rng(1).standard_normal(len(b)))


def measure(folder: Path, count: int, source: str, task: str) -> tuple[float, int, float]:
    """The seconds of one call, the peak resident bytes of its process, and its residual."""
    call, b = getattr(kx, task), np.load(folder / f"{task}.npy")
    warm = block(0, 9000, 1000)
    for A in (warm, kx.vstack([warm.copy])):  # Loads the kernels.
        call(A, common.consistent_side(warm) + (task == "lstsq"), gram_budget=0)
    if source == "functions":
        A = kx.vstack(partial(block, number) for number in range(count))
    else:
        A = kx.load(folder / "A.npz", lazy=source == "disk")
    started = time.perf_counter()
    result = call(A, b)
    seconds = time.perf_counter() - started
    assert result.converged
    return seconds, 1024 * read_number("/proc/self/status", "VmHWM:"), result.residual_norm


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def beyond_memory() -> None:
    def rows() -> Iterator[list[object]]:
        for count in (17, 170):
            with tempfile.TemporaryDirectory() as name:
                in_own_process(save, folder := Path(name), count)
                size = f"{(folder / 'A.npz').stat().st_size / 1e9:.2f} GB"
                for task in ("solve", "lstsq"):
                    memory, disk, built = (
                        in_own_process(measure, folder, count, source, task)
                        for source in ("memory", "disk", "functions")
                    )
                    yield [
                        f"{count * BLOCK_ROWS}, {size}",
                        task,
                        show_time(memory[0]),
                        f"{show_time(disk[0])} ({show_ratio(disk[0] / memory[0])})",
                        show_time(built[0]),
                        *(f"{own[1] / 1e6:.0f} MB" for own in (disk, built)),
                    ]

    heading = ["in memory", "from disk", "from functions", "peak, disk", "peak, functions"]
    table("blocks-beyond-memory", ["rows", "call", *heading], rows())


def views() -> None:
    import astra

    from . import scan

    b, angles, inside = scan.slices(1)[:, 0], scan.sinograms()[1], [0.0]
    volume, method = astra.create_vol_geom(scan.SIZE, scan.SIZE), kx.SART(order=None)

    def timed(product: Callable[[Any], Any], vector: Any) -> Any:
        started = time.perf_counter()
        image = product(vector)
        inside[0] += time.perf_counter() - started
        return image

    def view(angle: float) -> Any:
        geometry = astra.create_proj_geom("parallel", 1.0, scan.SIZE, [angle])
        own = astra.OpTomo(astra.create_projector("line", geometry, volume))
        products = partial(timed, own.FP), partial(timed, own.BP)
        return LinearOperator(own.shape, *products, dtype=own.dtype)

    def by_astra(sweeps: int) -> Any:
        own = astra.OpTomo(scan.projector())
        settings = {"ProjectionOrder": "sequential"}
        return own.reconstruct("SART", b, sweeps * len(angles), extraOptions=settings).ravel()

    def rows() -> Iterator[list[object]]:
        A = kx.vstack(map(view, angles))
        solver, whole = kx.Solver(A, method=method), kx.SART(len(angles), order=None)
        for sweeps in (2, 10):
            run = partial(kx.solve, A, b, method=method, sweeps=sweeps)
            again, theirs = partial(solver.solve, b, sweeps=sweeps), partial(by_astra, sweeps)
            (ours, result), (reused, _), (peer, their_x) = common.race(run, again, theirs)
            inside[0], started = 0.0, time.perf_counter()
            run()
            outside = 1 - inside[0] / (time.perf_counter() - started)
            plain = kx.solve(scan.matrix()[0], b, method=whole, sweeps=sweeps).x
            errors = (np.linalg.norm(result.x - x) / np.linalg.norm(x) for x in (plain, their_x))
            times = (f"{show_time(own)} ({show_ratio(peer / own)})" for own in (ours, reused))
            common.note_ratio(
                "SART on an operator for each view / ASTRA's CPU SART", peer / ours, sweeps
            )
            yield [sweeps, show_time(peer), *times, f"{outside:.0%}", f"{max(errors):.0e}"]

    heading = ["sweeps", "ASTRA's SART", "ours", "a Solver's next call", "outside the operators"]
    table("blocks-views", [*heading, "difference in x"], rows())


def loopback_bytes() -> int:
    import psutil

    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def dask_calls(per_worker: int) -> dict[str, Callable[[], Any]]:
    import dask.array
    from distributed import wait

    source, m = dask.array.random.default_rng(0), 2 * per_worker
    A = source.uniform(0.5, 1, (m, 100), chunks=(per_worker, 100)).persist()
    weights = source.uniform(1, 2, m, chunks=per_worker).persist()
    b = (A @ np.arange(100.0)).persist()
    noisy, stack = (b + weights - 1.5).persist(), A.reshape(-1, 200, 100).persist()
    blocks = (dask.delayed(block)(number, per_worker, 1000, 10) for number in range(2))
    meta = scipy.sparse.csr_array((0, 0))
    thin = [dask.array.from_delayed(own, (per_worker, 1000), float, meta) for own in blocks]
    sparse = dask.array.concatenate(thin).persist()
    side = sparse.map_blocks(common.consistent_side, drop_axis=1, meta=np.empty(0)).persist()
    sides = b.reshape(-1, 200).persist()
    wait([A, weights, b, noisy, stack, sparse, side, sides])
    return {
        "auto": partial(kx.solve, A, b),
        "averaged": partial(kx.solve, A, b, method=kx.Block(averaged=True)),
        "gmirk among 400": partial(kx.solve, A, b, method=kx.GMIRK(candidates=400), rng=0),
        "weights": partial(kx.lstsq, A, noisy, weights=weights),
        "bounds": partial(kx.lstsq, A, noisy, bounds=(5, 90)),
        "L1": partial(kx.lstsq, A, noisy, penalty=kx.L1(per_worker)),
        "Tikhonov": partial(kx.lstsq, A, noisy, penalty=kx.Tikhonov(9, np.diff(np.eye(100)).T)),
        "sparse, n = 1000": partial(kx.solve, sparse, side),
        "a stack of 200×100": partial(kx.solve, stack, sides),
    }


def on_dask() -> None:
    from distributed import Client

    from kaczmarz_xp._matrices.distributed import Distributed

    def cell(call: Callable[[], Any]) -> str:
        counting = {"autospec": True, "side_effect": Distributed._round}
        before, started = loopback_bytes(), time.perf_counter()
        with mock.patch.object(Distributed, "_round", **counting) as rounds:
            assert np.all(call().converged)
        seconds, count = time.perf_counter() - started, max(1, rounds.call_count)
        return f"{count} × {(loopback_bytes() - before) / count / 1e3:.0f} kB, {show_time(seconds)}"

    sizes, columns = (100_000, 1_000_000), []
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        for per_worker in (2000, *sizes):  # The first loads the kernels.
            columns.append({name: cell(call) for name, call in dask_calls(per_worker).items()})
    rows = ([name, *(own[name] for own in columns[1:])] for name in columns[0])
    table("blocks-dask", ["n = 100", *(f"{size} rows per worker" for size in sizes)], rows)


if __name__ == "__main__":
    common.run_parts(beyond_memory, views, on_dask)
