"""Devices, budgets and the commands, on the stand-in for CuPy. None of this runs on a GPU."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import (
    METHODS,
    assert_solves,
    command,
    has_gpu,
    nearest_solution,
    on_device,
    optional,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate.budget import budget_for
from kaczmarz_xp._call.gate.matrix import GivenMatrix
from kaczmarz_xp._command import main, selftest
from kaczmarz_xp._engines.cuda import launcher
from kaczmarz_xp._matrices import sparse as sparse_matrix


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
    result = quietly(kx.solve, A, b, method=method, rtol=0, maxiter=2500, **keywords)
    assert result.iterations == 2500
    assert len(stand_in.meter.reads) <= 2500 / 40
    # Scheduled methods read the row norms once, to draw their rows on the host.
    assert [size for size in stand_in.meter.reads if size > 2] == [20] * (method != "gmirk")


def test_the_gram_budget_follows_free_memory(stand_in):
    A, b = map(stand_in.asarray, system(100, 3))
    stand_in.meter.free_memory = 100_000
    assert kx.solve(A, b, method="gmirk").converged
    assert [name for name, *_ in stand_in.meter.raw_launches].count("row_steps") > 1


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


def test_the_order_of_columns_is_judged_as_scipy_judges_it(card, monkeypatch, rng):
    monkeypatch.setattr(sparse_matrix, "_SHORT_PANEL", 2)
    verdicts = []
    for _ in range(60):
        starts = np.r_[0, np.cumsum(rng.integers(3, size=5))]
        columns = rng.integers(6, size=starts[-1])
        host = scipy.sparse.csr_matrix((np.ones(len(columns)), columns, starts), (5, 6))
        verdicts.append(sparse_matrix._columns_ascend(on_device(card.cupy, host)))
        assert verdicts[-1] == host.has_canonical_format
    assert len(set(verdicts)) == 2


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


@pytest.fixture
def short_selftest(stand_in, monkeypatch):
    def one_dtype(engine, every=selftest.cases):
        cases = [case for case in every(engine) if case.A.dtype == "float32"]
        return cases[:: 1 if engine == "cuda" else 4]

    stand_in.meter.pool.card = 24 << 20
    monkeypatch.setattr(selftest, "cases", one_dtype)
    return lambda: main(["selftest", "--device", "cuda"])


def test_selftest_goes_on_after_a_failure_and_reports_briefly(
    stand_in, short_selftest, monkeypatch, capsys
):
    def refuse(**_):
        raise RuntimeError("nvrtc: " + "a long log " * 999)

    monkeypatch.setattr(stand_in, "RawModule", refuse)
    assert short_selftest() == 1
    system, *faults, total = capsys.readouterr().out.splitlines()
    assert "stand-in, sm_80" in system and kx.__version__ in system
    assert 2 <= len(faults) <= 9 and max(map(len, faults)) < 400
    assert "did not compile" in faults[0]
    assert int(total.split()[0]) >= 4


def test_selftest_covers_every_kernel_and_a_full_card(stand_in, short_selftest, capsys):
    assert short_selftest() == 0, capsys.readouterr().out
    assert stand_in.meter.pool.peak > 0.8 * stand_in.meter.pool.card
    shipped = {
        name for file in launcher.FILES for name in launcher.kernel_names(launcher.source(file))
    }
    assert {name for name, *_ in stand_in.meter.raw_launches} == shipped


def test_info_names_a_missing_library(stand_in, monkeypatch, capsys):
    def missing(*_):
        raise ImportError("libcublas.so.13: cannot open shared object file")

    main(["info", "--json"])
    assert "cuda" in json.loads(capsys.readouterr().out)["engines"]
    monkeypatch.setattr(stand_in.ndarray, "__matmul__", missing)
    main(["info", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert [*report["missing_libraries"]] == ["cuBLAS"]
    assert "cuda" not in report["engines"]
    main(["info"])
    assert re.search(r"cuBLAS cannot be used \(.*libcublas.*\[cuda13\]", capsys.readouterr().out)


def test_a_pytorch_gpu_gets_the_budget_of_its_device(monkeypatch):
    torch = optional("torch")
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (9000, 10**6))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 1500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 500)
    matrix, on_host = GivenMatrix(torch.eye(3), "portable", None, None).open()
    monkeypatch.setattr(matrix.backend, "device", torch.device("cuda", 1))
    assert budget_for(matrix, None) == 4000 < on_host.budget


@pytest.mark.skipif(has_gpu(), reason="there is a GPU")
@pytest.mark.parametrize("words", [["selftest"], ["solve", "gallery:bibd:5,3", "--random-rhs"]])
def test_asking_for_a_missing_gpu_gives_one_line(words):
    run = command(*words, "--device", "cuda")
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.count("\n") == 1
    assert "device cuda needs" in run.stderr


def run_pytest(*words, **variables):
    command = [sys.executable, "-m", "pytest", "-q", "--collect-only", __file__, *words]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_a_gpu_can_be_required():
    run = run_pytest("--require-gpu", CUDA_VISIBLE_DEVICES="")
    assert run.returncode == pytest.ExitCode.USAGE_ERROR
    assert "finds no GPU" in run.stderr


def test_the_stand_in_does_not_pass_for_a_card_that_is_out_of_order(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("raise MemoryError('the card is full')")
    monkeypatch.delenv("KACZMARZ_XP_EMULATE", raising=False)
    run = run_pytest(PYTHONPATH=os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    assert run.returncode == pytest.ExitCode.USAGE_ERROR
    assert "the card is full" in run.stderr
