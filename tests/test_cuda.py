"""The GPU path as far as it can be checked without a GPU. None of this runs on one."""

import importlib.metadata
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.sparse
from cuda_host import HostKernel
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    DTYPES,
    GREEDY,
    METHODS,
    SCHEDULED,
    assert_solves,
    command,
    has_gpu,
    is_single,
    nearest_solution,
    normal,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._command import main, selftest
from kaczmarz_xp._engines.cuda import launcher


def assert_matches_portable(cupy, A, b, method="gmirk", steps=12):
    keywords = {"method": method, "rng": 3, "maxiter": steps, "history": True}
    on_device = quietly(kx.solve, cupy.asarray(A), cupy.asarray(b), **keywords)
    portable = quietly(kx.solve, A, b, engine="portable", **keywords)
    assert on_device.engine == "cuda"
    assert_array_equal(on_device.iterations, portable.iterations)
    tolerance = 1e-4 if is_single(A.dtype) else 1e-11
    assert_allclose(on_device.history, portable.history, atol=tolerance * portable.history.max())
    assert_allclose(on_device.x.get(), portable.x, atol=10 * tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [1, 31, 33, 1000])
def test_the_kernel_matches_the_portable_engine(stand_in, m, dtype):
    assert_matches_portable(stand_in, *system(m, 20, dtype))


@pytest.mark.parametrize(
    "method",
    [*GREEDY, *SCHEDULED, kx.GMIRK(theta=0, sampling="uniform"), kx.GRK(relaxation=1.4)],
    ids=str,
)
def test_every_method(stand_in, method):
    assert_matches_portable(stand_in, *system(150, 20, "complex128"), method)


def test_the_kernel_follows_algorithm_1(stand_in):
    A, b = system(140, 20)
    steps = kx.iterates(
        stand_in.asarray(A), stand_in.asarray(b), method=kx.GMIRK(sampling="max"), maxiter=8
    )
    for step, (row, x) in zip(steps, reference.greediest(A, b, np.zeros(20), 8), strict=True):
        assert step.rows == (row,)
        assert_allclose(step.x.get(), x, atol=1e-12)


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
@pytest.mark.parametrize("shared_limit", [96 << 10, 1024], ids=["in shared", "beyond shared"])
def test_clean_under_the_sanitizers(stand_in, sanitizer, shared_limit, rng):
    stand_in.meter.sanitizer, stand_in.meter.shared_limit = sanitizer, shared_limit
    A = normal(rng, (2, 161, 9), "complex128")
    for method in ("gmirk", "motzkin", "mirk"):
        assert_matches_portable(stand_in, A, A.sum(axis=2), method, steps=5)
    assert stand_in.meter.raw_launches[0] == (2, 64, 512 + 161 * 16 * (shared_limit > 1024))


@pytest.mark.parametrize("barrier", range(4))
def test_each_barrier_is_needed(stand_in, monkeypatch, barrier):
    pieces = launcher.source().split("__syncthreads();")
    assert len(pieces) == 5
    pieces[barrier : barrier + 2] = [pieces[barrier] + pieces[barrier + 1]]
    monkeypatch.setattr(launcher, "source", lambda: "__syncthreads();".join(pieces))
    stand_in.meter.sanitizer = "thread"
    with pytest.raises(RuntimeError, match="ThreadSanitizer"):
        assert_matches_portable(stand_in, *system(300, 20))


def test_shared_memory_above_48_kib_is_asked_for(stand_in):
    assert_matches_portable(stand_in, *system(3100, 4, "complex128"), steps=2)
    assert stand_in.meter.raw_launches == [(1, 512, 512 + 3100 * 16)]


def test_ties_zero_rows_and_parallel_rows(stand_in):
    for method in ("gmirk", "motzkin"):
        assert_matches_portable(stand_in, np.eye(140), np.ones(140), method)
    A, b = system(40, 20)
    A[:20], b[:20] = np.outer(np.arange(20), A[30]), np.arange(20) * b[30]
    for method in (kx.GMIRK(theta=0), "mirk"):
        assert_matches_portable(stand_in, A, b, method)


def test_finished_systems_stop_by_themselves(stand_in, rng):
    A = system(12, 3)[0]
    b = A @ np.c_[rng.standard_normal(3), np.zeros(3), A[0]]
    assert_matches_portable(stand_in, A, b, steps=500)
    assert [blocks for blocks, *_ in stand_in.meter.raw_launches] == [2]


def test_the_signature_check_can_fail(stand_in):
    code = "kernel(const Real* a, int m)"
    kernel = HostKernel(code, launcher.compile_options("float32"), "kernel", stand_in.meter)
    right = stand_in.zeros(4, dtype="f4"), np.int32(4)
    kernel.check(right)
    for wrong in (
        (right[0], 4),
        (stand_in.zeros(4), right[1]),
        (right[0][::2], right[1]),
        right[:1],
    ):
        with pytest.raises(AssertionError):
            kernel.check(wrong)


def test_the_cuda_engine_launches_and_reads_seldom(stand_in, monkeypatch, rng):
    def count_only(kernel, grid, block, arguments, shared_mem):
        """Host threads would take minutes over these steps, and the counts do not need them."""
        named = dict(zip((name for name, *_ in kernel.parameters), arguments, strict=True))
        named["steps"][...] = named["limits"]

    monkeypatch.setattr(HostKernel, "__call__", count_only)
    A, b = stand_in.asarray(system(20, 4)[0]), stand_in.asarray(rng.standard_normal(20))
    result = quietly(kx.solve, A, b, method="gmirk", rtol=0, maxiter=17_000)
    assert (result.engine, result.iterations) == ("cuda", 17_000)
    assert max(stand_in.meter.launches, len(stand_in.meter.reads)) <= 17_000 / 100


@pytest.mark.parametrize(
    ("method", "form"),
    [("gmirk", "dense"), ("gmirk", "no Gram matrix"), ("rk", "dense"), ("mirk", "sparse")],
)
def test_the_portable_engine_reads_seldom_and_never_moves_A_or_x(stand_in, method, form, rng):
    import cupyx.scipy.sparse

    A = sparse_system(20, 7)[0]
    A = stand_in.asarray(A.toarray()) if form == "dense" else cupyx.scipy.sparse.csr_matrix(A)
    keywords = {"engine": "portable", "gram_budget": 0 if form == "no Gram matrix" else None}
    b = stand_in.asarray(rng.standard_normal(20))
    result = quietly(kx.solve, A, b, method=method, rtol=0, maxiter=5000, **keywords)
    assert result.iterations == 5000
    assert len(stand_in.meter.reads) <= 5000 / 50
    # Scheduled methods read the row norms once, to draw their rows on the host.
    assert [size for size in stand_in.meter.reads if size > 2] == [20] * (method != "gmirk")


def test_the_gram_budget_follows_free_memory(stand_in):
    A, b = map(stand_in.asarray, system(100, 3))
    stand_in.meter.free_memory = 100_000
    assert kx.solve(A, b, method="gmirk").engine == "portable"
    with pytest.raises(ValueError, match="gram_budget"):
        kx.solve(A, b, method="gmirk", engine="cuda")


def test_running_out_of_memory_names_the_setting(stand_in, monkeypatch):
    def refuse(*_):
        raise MemoryError("Out of memory allocating 80,000 bytes")

    monkeypatch.setattr(stand_in.ndarray, "__matmul__", refuse)
    with pytest.raises(MemoryError, match=r"CUDA Device 0.*80,000.*gram_budget"):
        kx.solve(*map(stand_in.asarray, system(100, 3)), method="gmirk")


def test_work_stays_on_the_arrays_device(stand_in):
    A, b = system(10, 3)
    with stand_in.cuda.Device(1):
        there = stand_in.asarray(A), stand_in.asarray(b)
    assert kx.solve(*there, method="gmirk").x.device.id == 1
    assert stand_in.cuda.Device().id == 0
    with pytest.raises(ValueError, match="one device"):
        kx.solve(there[0], stand_in.asarray(b))


def test_a_cupyx_matrix_with_duplicates_is_left_alone(stand_in):
    import cupyx.scipy.sparse

    host = scipy.sparse.csr_matrix(([1.0, 1, 4], [0, 0, 1], [0, 2, 3]))
    result = kx.solve(
        cupyx.scipy.sparse.csr_matrix(host), stand_in.asarray([2.0, 4]), method="gmirk"
    )
    assert_allclose(result.x.get(), [1, 1])
    assert host.nnz == 3


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", [METHODS[0], "auto", kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("free_memory", [1 << 30, 12_000], ids=["moved", "streamed"])
def test_host_input_is_solved_on_the_device(stand_in, monkeypatch, sparse, method, free_memory):
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 2000)
    stand_in.meter.free_memory = free_memory
    A, b = sparse_system(200, 5)
    result = kx.solve(A if sparse else A.toarray(), b, method=method, device="cuda:1", rng=0)
    assert type(result.x) is np.ndarray
    assert stand_in.meter.launches
    assert_solves(result, result.x, nearest_solution(A, b))


def test_selftest_on_the_stand_in(stand_in, monkeypatch, capsys):
    every = selftest._cases
    monkeypatch.setattr(selftest, "_cases", lambda engine: list(every(engine))[::-4])
    assert main(["selftest", "--device", "cuda"]) == 0, capsys.readouterr().out
    assert stand_in.meter.raw_launches


@pytest.mark.skipif(has_gpu(), reason="there is a GPU")
@pytest.mark.parametrize("words", [["selftest"], ["solve", "gallery:bibd:5,3", "--random-rhs"]])
def test_asking_for_a_missing_gpu_gives_one_line(words):
    run = command(*words, "--device", "cuda")
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.count("\n") == 1
    assert "device cuda needs" in run.stderr


def test_nvrtc_compiles_without_spills():
    if not any(d.name.startswith("cupy") for d in importlib.metadata.distributions()):
        pytest.skip("NVRTC comes with CuPy, which is not installed")
    script = Path(__file__).parent / "cuda_host/nvrtc_report.py"
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    builds = json.loads(run.stdout)
    print(*builds, sep="\n")
    assert len(builds) == 4 * 3 * 2
    assert all(build["spills"] == 0 and build["registers"] <= 128 for build in builds)
