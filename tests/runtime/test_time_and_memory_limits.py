"""Limits on time and memory hold during set-up too."""

import functools
import gc
import subprocess
import sys
import threading
import time
import tracemalloc
import types
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from support import distance, peak_bytes, quietly, sparse_system, system

import kaczmarz_xp as kx
from kaczmarz_xp._arrays import backend as _backend
from kaczmarz_xp._factors.host import fill
from kaczmarz_xp._matrices import base
from kaczmarz_xp._runtime import deadline as _deadline
from kaczmarz_xp._runtime.deadline import NoTimeError, ending_at


@pytest.mark.parametrize(
    ("form", "method"),
    [(np.asarray, "auto"), (scipy.sparse.csr_array, "auto"), (scipy.sparse.csr_array, "gmirk")],
)
def test_a_solver_keeps_a_path_of_damps_within_its_budget(form, method, rng):
    A = sparse_system(600, 200, per_row=20)[0].toarray() * np.geomspace(0.01, 100, 200)
    solver, b = kx.Solver(form(A), method=method, gram_budget=2**22), rng.standard_normal(600)
    quietly(solver.lstsq, b, damp=20, maxiter=1000)
    gc.disable()
    tracemalloc.start()
    try:
        for damp in np.geomspace(0.1, 10, 40):
            quietly(solver.lstsq, b, damp=damp, maxiter=1000)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < 2**22


def test_a_solver_keeps_the_factors_of_several_damps_that_fit(rng, monkeypatch):
    solver, b = kx.Solver(rng.standard_normal((300, 100))), rng.standard_normal(300)
    expected = [solver.lstsq(b, damp=damp).x for damp in (1, 2, 3)]
    monkeypatch.setattr("kaczmarz_xp._factors.choice.GramFactor", None)
    assert all((solver.lstsq(b, damp=k + 1).x == x).all() for k, x in enumerate(expected))


@pytest.mark.parametrize("engine", ["numba", "portable"])
def test_gmirk_begins_no_gram_matrix_that_would_outlast_its_timeout(engine, rng, monkeypatch):
    monkeypatch.setattr(base.Matrix, "cosines", None)
    monkeypatch.setattr("kaczmarz_xp._algebra.limits._FLOPS_A_SECOND", 1e6)
    A = rng.standard_normal((2000, 1100))
    result = quietly(kx.solve, A, A[:, 0], method="gmirk", timeout=99, maxiter=5, engine=engine)
    assert result.iterations == 5


@pytest.fixture
def interruption():
    yield _deadline.interruption
    _deadline.interruption.clear()


def test_a_gram_matrix_is_given_up_between_its_panels(interruption, rng, monkeypatch):
    calls, rows = [], base.Matrix.cosine_rows

    def interrupted(*arguments):
        calls.append(interruption.set())
        return rows(*arguments)

    monkeypatch.setattr(base.Matrix, "cosine_rows", interrupted)
    A = rng.standard_normal((2000, 1100))
    result = quietly(kx.solve, A, A[:, 0], method="gmirk")
    assert (result.status, len(calls)) == ("timeout", 1)


@pytest.mark.parametrize("routine", ["qr", "inv"])
def test_a_factorization_that_overruns_is_not_waited_for(interruption, routine, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(_backend, "_LONG_CUBIC_WORK", 0)
    monkeypatch.setattr(np.linalg, "svd", None)
    A, b = system(30, 10, rank=5)
    monkeypatch.setattr(np.linalg, routine, lambda *_: (interruption.set(), released.wait(60)))
    assert quietly(kx.lstsq, A, b, engine="portable").status == "timeout"
    assert _deadline.has_abandoned_work()
    released.set()
    while _deadline.has_abandoned_work():
        time.sleep(0.01)


def grid(side):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


@pytest.mark.parametrize(
    ("place", "error"),
    [
        ("superlu.splu", MemoryError()),
        ("superlu.splu", SystemError("gstrf was called with invalid arguments")),
        ("fill.spilu", RuntimeError("SUPERLU_MALLOC fails for buf")),
    ],
)
def test_a_sparse_factor_that_cannot_be_had_means_iterating(place, error, rng, monkeypatch):
    refusal = mock.Mock(side_effect=error)
    monkeypatch.setattr(f"kaczmarz_xp._factors.host.{place}", refusal)
    A, x = grid(50) + 0.01 * scipy.sparse.eye_array(2500, k=1), rng.standard_normal(2500)
    result = kx.solve(A, A @ x)
    assert refusal.called and result.converged and distance(result.x, x) < 1e-5


@pytest.mark.parametrize("method", ["auto", "gmirk"])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_so_does_a_dense_one(call, method, monkeypatch):
    monkeypatch.setattr(_backend.Backend, "cubic", refusal := mock.Mock(side_effect=MemoryError))
    A, b = system(60, 20)
    result = call(A, np.column_stack([b, 0 * b, -b]), method=method)
    assert refusal.called and result.converged.all()
    assert distance(result.x[:, 0], np.linalg.pinv(A) @ b) < 1e-6


def test_no_factor_is_offered_beyond_the_32_bits_of_superlu():
    from kaczmarz_xp._factors.host.fill import Fill
    from kaczmarz_xp._factors.host.superlu import superlu_estimate

    def size(entries):
        matrix = types.SimpleNamespace(nnz=entries, dtype=np.dtype(float))
        return superlu_estimate("LU", Fill(np.arange(9), entries, entries), matrix, 0).size

    assert size(71_000_000) < np.inf == size(72_000_000)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read on Linux only")
@pytest.mark.parametrize("room", [60, 200, 330, 420])
def test_a_limit_on_the_address_space_neither_kills_nor_hangs_a_run(room):
    code = f"""if True:
        import resource, warnings, numpy as np, scipy.sparse, kaczmarz_xp as kx
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
        A, b = scipy.sparse.kronsum(line, line, format="csr"), np.ones(300**2)
        warnings.simplefilter("ignore")
        kx.solve(A, b, gram_budget=0, maxiter=20)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, [used + ({room} << 20)] * 2)
        result = kx.solve(A, b, maxiter=600)
        assert result.residual_norm < 300, result.message
    """
    kx.solve(grid(300), np.ones(300**2))  # Compiling takes memory, so it is done here.
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("copies", [3.3, 6, 12])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(900, 450), (450, 450), (300, 900)])
def test_orthogonal_factors_keep_to_a_given_budget(shape, dtype, copies, rng):
    rank = min(shape) - 5
    left, right = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in shape)
    A = ((left * np.geomspace(1, 1e-5, rank)) @ right.T).astype(dtype)
    b, budget = rng.standard_normal(shape[0]).astype(dtype), int(copies * A.nbytes)
    fit = functools.partial(quietly, kx.lstsq, A, b, gram_budget=budget, maxiter=300)
    fit()
    assert peak_bytes(fit) <= budget + (1 << 20)


def test_no_ordering_begins_after_the_deadline(monkeypatch):
    monkeypatch.setattr(fill, "spilu", lambda *_, **__: pytest.fail("it began"))
    with ending_at(0), pytest.raises(NoTimeError):
        fill.order_symmetric(scipy.sparse.csr_array(np.ones((9, 9))), np.inf)
