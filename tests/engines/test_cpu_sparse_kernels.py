"""Steps through columns, and right-hand sides that travel together."""

import platform
import re

import hypothesis
import numba
import numpy as np
import pytest
import reference
import scipy.sparse
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import DTYPES, distance, is_single, normal, quietly, sparse_system

import kaczmarz_xp as kx
from kaczmarz_xp._engines.cpu.matrices import lane_passes, lanes
from kaczmarz_xp._engines.cpu.matrices import sparse as sparse_matrix
from kaczmarz_xp._engines.cpu.rows import gram, shared_sweeps, sweeps
from kaczmarz_xp._runtime import jit as _jit


@pytest.fixture
def through_columns(monkeypatch):
    """Long rows, and a budget that holds the transposed copy and no table. Passes are barred."""
    monkeypatch.delattr(gram._CachedRows, "launch")

    def make(dtype):
        A, b = sparse_system(300, 200, dtype, per_row=12)
        return A, b, {"gram_budget": A.nnz * (A.dtype.itemsize + 4), "rng": 0, "rtol": 0}

    return make


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_steps_through_columns_follow_algorithm_1(through_columns, dtype):
    A, b, settings = through_columns(dtype)
    *_, (_, expected) = reference.greediest(A.toarray(), b, np.zeros(200, dtype), 150)
    result = quietly(kx.solve, A, b, method=kx.GMIRK(sampling="max"), maxiter=150, **settings)
    assert_allclose(result.x, expected, atol=1e-10)


@pytest.mark.parametrize(
    "method", ["gmirk", "grko", "motzkin", kx.GRK(theta=0.1, sampling="uniform", relaxation=1.2)]
)
@pytest.mark.parametrize("task", ["free", "bounds", "inequalities", "both"])
def test_they_take_the_portable_engine_s_steps(through_columns, method, task, rng):
    A, b, settings = through_columns("float64")
    if task in ("bounds", "both"):
        settings["bounds"] = -rng.uniform(0, 1, 200), 0.8
    call = kx.solve if task in ("free", "bounds") else kx.feasible
    sides = np.stack([b, -b / 2], axis=1)
    ours, portable = (
        quietly(call, A, sides, method=method, maxiter=120, engine=engine, **settings)
        for engine in ("numba", "portable")
    )
    assert_array_equal(ours.iterations, 120)
    assert_allclose(ours.x, portable.x, atol=1e-9)


def test_a_solver_transposes_once(through_columns, monkeypatch):
    A, b, settings = through_columns("float32")
    calls, transpose = [], sparse_matrix.transpose_rows
    monkeypatch.setattr(sparse_matrix, "transpose_rows", lambda *a: calls.append(transpose(*a)))
    solver = kx.Solver(A, method="gmirk", gram_budget=settings["gram_budget"])
    assert solver.solve(b).converged
    assert solver.solve(2 * b, bounds=(-20, 20)).converged
    assert len(calls) == 1


WAYS = {
    "cyclic": (kx.solve, kx.Cyclic(relaxation=0.9)),
    "sart": (kx.solve, kx.SART(10, order=None)),
    "sirt": (kx.solve, "sirt"),
    "averaged": (kx.solve, kx.Block(averaged=True)),
    "smoothed": (kx.solve, "auto"),
    "cgls": (kx.lstsq, "auto"),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", WAYS)
@hypothesis.settings(max_examples=10)
@hypothesis.given(count=st.integers(3, 37), bounded=st.booleans())
def test_a_group_gets_what_each_gets_alone(dtype, way, count, bounded):
    (call, method), rng = WAYS[way], np.random.default_rng(count)
    A = sparse_system(200, 140, dtype, per_row=6)[0]
    units = (10.0 ** rng.integers(-9, 9, count)).astype(A.real.dtype)
    B, own = normal(rng, (200, count), dtype) * units, rng.integers(count)
    bounds = (0, None) if bounded and np.dtype(dtype).kind == "f" else None
    together = call(A, B, method=method, sweeps=3, bounds=bounds)
    alone = call(A, B[:, own], method=method, sweeps=3, bounds=bounds, engine="portable")
    assert distance(together.x[:, own], alone.x) < (1e-4 if is_single(dtype) else 1e-12)
    assert_allclose(together.residual_norm[own], alone.residual_norm, rtol=1e-4)


@pytest.mark.parametrize("way", WAYS)
def test_each_in_a_group_stops_by_itself(way, rng):
    A = sparse_system(400, 60, per_row=6)[0]
    X = normal(rng, (60, 9))
    x0 = X * (1 - np.array([0, 1e-7, 1e-5, 1e-3, 1, 1, 1e4, 1e6, 1e6]))
    call, method = WAYS[way]
    result = call(A, A @ X, method=method, x0=x0, sweeps=10_000, check_every=400)
    assert result.converged.all()
    assert distance(result.x, X) < 1e-6
    assert result.iterations[0] <= result.iterations[1] <= result.iterations[4]
    assert result.iterations[1] < result.iterations[8]


@pytest.mark.parametrize("method", ["cyclic", kx.SART(100), "auto"])
def test_groups_round_alike_on_any_number_of_threads(method, monkeypatch, rng):
    A = scipy.sparse.random_array((6000, 4000), density=0.025, format="csr", rng=0)
    B, results = normal(rng, (6000, 19)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(kx.solve(A, B, method=method, sweeps=2, rng=0).x)
    assert_array_equal(*results)


@pytest.mark.parametrize(
    ("module", "name"),
    [(sweeps, "cyclic_steps"), (shared_sweeps, "sart_steps"), (lane_passes, "group_pass")],
)
def test_the_generated_code_has_vector_instructions(module, name, monkeypatch):
    fresh = numba.njit(getattr(module, name).py_func, **_jit.OPTIONS)
    monkeypatch.setattr(module, name, fresh)
    A = sparse_system(40, 20, "float32")[0]
    method = "cyclic" if name == "cyclic_steps" else kx.SART(4)
    kx.solve(A, np.ones((40, 16), "float32"), method=method, sweeps=1)
    signature = fresh.signatures[0]
    assert re.search(rf"fmul[\w ]* <{lanes.BYTES // 4} x float>", fresh.inspect_llvm(signature))
    packed = r"(fmadd\d+|mul)ps\b" if platform.machine() in ("x86_64", "AMD64") else r"\.4s\b"
    assert re.search(packed, fresh.inspect_asm(signature))


def test_long_rows_taken_out_of_order_give_the_same_passes(rng):
    A = scipy.sparse.random_array((5000, 400), density=0.3, format="lil", rng=0)
    A[[0, 77, 4999]] = 0
    A, B = A.tocsr(), normal(rng, (5000, 5))
    assert (np.diff(lane_passes.neighbouring_order(A.indptr, A.indices)) < 0).any()
    for call in (kx.solve, kx.lstsq):
        ours, portable = (call(A, B, sweeps=3, engine=name) for name in ("numba", "portable"))
        assert_allclose(ours.x, portable.x, atol=1e-10)
