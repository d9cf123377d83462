"""Matrices on disk and on Dask."""

import os
import signal
import time
import tracemalloc

import dask.array
import h5py
import numpy as np
import pytest
from distributed import Client, futures_of, wait
from distributed.sizeof import sizeof
from support import assert_solves, nearest_solution, quietly, system

import kaczmarz_xp as kx
from kaczmarz_xp._matrices import distributed

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


class Counting(h5py.Dataset):
    rows_read = 0

    def __getitem__(self, key):
        block = super().__getitem__(key)
        self.rows_read += len(block)
        return block


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 100_000)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("method", ["auto", "gmirk", "rk", kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("suffix", [".npy", ".h5"])
def test_stored_matrices(tmp_path, method, suffix, rng):
    A, path = rng.integers(-9, 9, (5000, 6), dtype=np.int16), tmp_path / f"A{suffix}"
    if suffix == ".npy":
        np.save(path, A)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=A, chunks=(700, 6), compression="gzip")
    stored, x = kx.load(path, lazy=True), rng.standard_normal((6, 2))
    assert isinstance(stored, np.memmap | h5py.Dataset)
    assert_solves(result := kx.solve(stored, A @ x, method=method, rng=0), result.x, x)
    b = rng.standard_normal(5000) + A[:, 0]
    assert_solves(
        result := kx.lstsq(stored, b, gram_budget=1000), result.x, np.linalg.lstsq(A, b)[0]
    )


@pytest.mark.usefixtures("small_blocks")
def test_a_tall_system_takes_two_passes_and_little_memory(tmp_path):
    A = kx.gallery.coherent(20_000, 100, 0.5)
    b = A @ np.arange(100.0)
    kx.solve(A, b)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        stored = Counting(file.create_dataset("A", data=A).id)
        tracemalloc.start()
        result = kx.solve(stored, b)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_solves(result, result.x, np.arange(100.0))
    assert stored.rows_read == 2 * 20_000 + 200
    assert peak < A.nbytes / 5


@pytest.mark.parametrize("method", ["auto", kx.Block(size=5), kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize(("dtype", "rank"), [("float32", 8), ("complex128", 5)])
def test_dask_arrays(method, dtype, rank, rng):
    A, b = system(100, 8, dtype, rank)
    A[3], b[3] = 0, 0
    chunked = dask.array.from_array(A, chunks=((40, 0, 3, 57), 5))
    for side in (b, dask.array.from_array(np.c_[b, 0 * b, A[:, 0]], chunks=30)):
        result = kx.solve(chunked, side, method=method)
        assert_solves(result, result.x, nearest_solution(A, np.asarray(side)))


def test_dask_least_squares_inconsistency_and_refusals(rng):
    A, b = system(60, 4)[0], rng.standard_normal(60)
    chunked = dask.array.from_array(A, chunks=(6, 4))
    assert_solves(result := kx.lstsq(chunked, b), result.x, nearest_solution(A, b))
    assert list(quietly(kx.solve, chunked, np.c_[b, A[:, 0]]).status) == [
        "inconsistent",
        "converged",
    ]
    for keywords in ({"method": "gmirk"}, {"bounds": (0, 1)}, {"method": "quantile"}):
        with pytest.raises(ValueError, match="not available on a Dask array"):
            kx.solve(chunked, b, **keywords)
    with pytest.raises(ValueError, match="A must be finite"):
        kx.solve(chunked / np.r_[1, 1, 1, np.nan], b)


def test_chunks_on_a_device(stand_in):
    A, b = system(60, 4)
    parts = [dask.delayed(stand_in.asarray)(part) for part in np.split(A, 2)]
    chunked = dask.array.concatenate([dask.array.from_delayed(p, (30, 4), float) for p in parts])
    for method in ("auto", kx.Block(averaged=True)):
        assert_solves(
            result := kx.solve(chunked, b, method=method), result.x, nearest_solution(A, b)
        )
    assert 0 < max(stand_in.meter.reads) <= 8 * 4


def test_what_a_worker_sends_does_not_grow_with_its_rows(monkeypatch):
    original, sent = distributed._beside_chunk, {}
    for m in (1000, 50_000):

        def spy(*arguments, m=m):
            answer = original(*arguments)
            sent.setdefault(m, []).append(sizeof(vars(arguments[-1])) + sizeof(answer))
            return answer

        monkeypatch.setattr(distributed, "_beside_chunk", spy)
        A = dask.array.from_array(kx.gallery.coherent(m, 10, 0.5), chunks=(m // 2, 10))
        assert kx.solve(A, A.sum(axis=1)).converged
    assert sum(sent[1000]) == sum(sent[50_000])


def test_a_worker_killed_in_mid_solve(tmp_path):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, local_directory=tmp_path, **settings) as client:
        source = dask.array.random.default_rng(0)
        A = source.standard_normal((4000, 20), chunks=(1000, 20)).persist()
        wait(A)
        holder = next(address for address, keys in client.has_what().items() if keys)
        victims = [client.run(os.getpid)[holder]]

        def kill(step):
            if step.iteration == 2:
                os.kill(victims.pop(), signal.SIGKILL)

        x = np.arange(20.0)
        assert_solves(result := kx.solve(A, (A @ x).compute()), result.x, x)
        assert sum(map(len, client.who_has(futures_of(A)).values())) == 4
        result = kx.solve(A, A @ x, method=kx.Block(averaged=True), callback=kill)
    assert not victims
    assert result.iterations > 2
    assert_solves(result, result.x, x)


def test_a_cluster_without_workers_keeps_the_timeout():
    A, b = system(40, 4)
    settings = {"processes": False, "dashboard_address": None, "protocol": "inproc"}
    with Client(n_workers=1, threads_per_worker=1, **settings) as client:

        def lose_workers(_):
            client.cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)

        chunked, method = dask.array.from_array(A, (20, 4)), kx.Block(averaged=True)
        result = quietly(kx.solve, chunked, b, method=method, timeout=4, callback=lose_workers)
        assert result.status == "timeout" and result.residual_norm < np.linalg.norm(b)
        with pytest.raises(TimeoutError, match="no workers"):
            kx.solve(chunked, b, timeout=0.1)
