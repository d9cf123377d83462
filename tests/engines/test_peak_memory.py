"""Peak memory on the stand-in's card and on NumPy, and what happens when a card falls short."""

import gc
import tracemalloc
import warnings

import memory_cases
import numpy as np
import pytest
import scipy.sparse
from cuda_host import HostKernel
from numpy.testing import assert_allclose
from support import (
    assert_solves,
    nearest_solution,
    normal,
    on_device,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx

CARD, SPARE = 16 << 20, 1 << 20
BY_FACTORS = "solve", "lstsq", "damp", "weights", "Tikhonov", "block", "block lstsq", "bounded"


def allowed_beyond(A, b, name, budget):
    """As docs/methods.md states it."""
    return budget + SPARE + (40 if name == "TV" else 24) * memory_cases.vector_bytes(A, b)


def some_calls(A, put, names):
    for name, function, keywords in memory_cases.calls(A, put):
        if names is None or name in names:
            steps = 3 if names is None else 8 if name == "bounded" else 100
            yield (
                name,
                function,
                memory_cases.right_side(A, function),
                {**keywords, "maxiter": steps},
            )


def attempt(function, *arguments, **keywords):
    """Some methods are refused on a matrix that streams."""
    try:
        quietly(function, *arguments, **keywords)
    except ValueError as error:
        assert "streamed matrix" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "dtype", "names"),
    [(0.01, "float64", BY_FACTORS), (0.06, "float32", BY_FACTORS), (0.38, "float32", None)],
)
@pytest.mark.parametrize("form", memory_cases.FORMS)
def test_calls_on_a_matrix_that_is_on_the_card(stand_in, form, share, dtype, names):
    A = memory_cases.matrix(form, dtype, int(share * CARD), is_hard=True)
    there, pool, size = on_device(stand_in, A.copy()), stand_in.meter.pool, memory_cases.size_of(A)
    pool.card = CARD
    for name, function, b, keywords in some_calls(A, lambda v: on_device(stand_in, v), names):
        gc.collect()
        pool.peak = 0
        attempt(function, there, stand_in.asarray(b), **keywords)
        assert pool.peak <= size + allowed_beyond(A, b, name, 0.4 * (CARD - size)), name
        assert pool.refusals == 0, name


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tall", "wide", "long rows"])
def test_calls_on_a_matrix_that_is_larger_than_the_card(stand_in, form):
    A, pool = memory_cases.matrix(form, "float64", CARD * 3 // 2, is_hard=True), stand_in.meter.pool
    pool.card = CARD
    for name, function, b, keywords in some_calls(A, lambda values: values, None):
        if name != "noise":
            gc.collect()
            pool.peak = 0
            attempt(function, A, b, device="cuda", **keywords)
            assert pool.peak <= allowed_beyond(A, b, name, 0.4 * CARD), name
            assert pool.refusals == 0, name


def test_a_stack_that_is_larger_than_the_card(stand_in, rng):
    A, x = rng.standard_normal((100, 300, 100)), rng.standard_normal((100, 100))
    stand_in.meter.pool.card = CARD
    result = kx.lstsq(A, (A @ x[..., None])[..., 0], device="cuda")
    assert_allclose(result.x, x, atol=1e-6)
    assert stand_in.meter.pool.refusals == 0


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "names"), [(0.3, None), (12, BY_FACTORS), (40, BY_FACTORS)])
@pytest.mark.parametrize("form", memory_cases.FORMS)
def test_calls_on_the_portable_engine(form, copies, names):
    A = memory_cases.matrix(form, "float32", 1 << (19 if names else 22), is_hard=True)
    budget = int(copies * memory_cases.size_of(A))
    for name, function, b, keywords in some_calls(A, lambda values: values, names):
        for _ in range(2):  # The first call may import a library.
            tracemalloc.start()
            attempt(function, A, b, engine="portable", gram_budget=budget, **keywords)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            if peak <= (allowed := allowed_beyond(A, b, name, budget)):
                break
        assert peak <= allowed, name


def test_the_stand_in_rounds_counts_copies_and_refuses(stand_in):
    pool, first = stand_in.meter.pool, stand_in.zeros(65)
    assert pool.used_bytes() == 1024
    stack = stand_in.ones((2, 64, 64))
    del first
    stand_in.matrix_transpose(stack) @ stack
    assert (pool.used_bytes(), pool.peak) == (stack.nbytes, 3 * stack.nbytes)
    pool.card = 3 * stack.nbytes
    with pytest.raises(stand_in.cuda.memory.OutOfMemoryError):
        stand_in.linalg.qr(stack)


@pytest.mark.parametrize("shortage", ["limit", "hidden"])
@pytest.mark.parametrize("path", ["lstsq", "gmirk", "moved", "sparse"])
def test_a_card_with_less_room_than_it_shows(stand_in, shortage, path):
    A, b = sparse_system(30_000, 100, per_row=20) if path == "sparse" else system(2000, 300)
    pool, size, keywords = stand_in.meter.pool, memory_cases.size_of(A), {}
    pool.card, room = 1 << 30, size // 2 + (2 << 20) if path == "moved" else size + (5 << 20)
    room -= (3 << 20) * (path == "lstsq")
    pool.limit, pool.hidden = (room, 0) if shortage == "limit" else (0, pool.card - room)
    given = (A, b) if path == "moved" else (on_device(stand_in, A), stand_in.asarray(b))
    if path == "gmirk":
        keywords = {"method": "gmirk", "rtol": 0.01, "rng": 0}
    result = (kx.solve if keywords else kx.lstsq)(*given, device="cuda", **keywords)
    x = result.x if path == "moved" else result.x.get()
    assert result.converged
    assert np.linalg.norm(A @ x - b) <= keywords.get("rtol", 1e-7) * np.linalg.norm(b)
    assert (pool.refusals > 0) == (shortage == "hidden")


@pytest.mark.parametrize("rank", [60, 40])
def test_workspaces_far_larger_than_expected_cost_only_time(stand_in, monkeypatch, rank):
    """cuSOLVER tells their sizes only on a card."""
    usual = stand_in._memory.workspace

    def swollen(name, operands):
        return usual(name, operands) * (1000 if name in ("cholesky", "qr", "svd") else 1)

    monkeypatch.setattr(stand_in._memory, "workspace", swollen)
    (A, b), pool = system(2000, 60, rank=rank), stand_in.meter.pool
    pool.card = 10 * A.nbytes
    result = kx.lstsq(stand_in.asarray(A), stand_in.asarray(b))
    assert pool.refusals
    assert_solves(result, result.x.get(), nearest_solution(A, b))


@pytest.mark.parametrize("routine", ["inv", "qr", "svd"])
def test_a_fault_of_the_device_is_not_read_as_singular(stand_in, monkeypatch, routine):
    def fail(*_, **__):
        raise RuntimeError("CUSOLVER_STATUS_EXECUTION_FAILED")

    A, b = system(60, 20, rank=15)
    monkeypatch.setattr(f"array_api_compat.cupy.linalg.{routine}", fail)
    with pytest.raises(RuntimeError, match="EXECUTION_FAILED"):
        kx.lstsq(stand_in.asarray(A), stand_in.asarray(b))


@pytest.mark.parametrize(
    "sign", ["CUBLAS_STATUS_NOT_INITIALIZED", "CUSOLVER_STATUS_INTERNAL_ERROR"]
)
def test_a_library_that_cannot_start_is_short_of_memory_only_on_a_full_card(
    stand_in, monkeypatch, sign
):
    def fail(*_):
        raise RuntimeError(sign)

    A, b = map(stand_in.asarray, system(60, 20))
    monkeypatch.setattr(stand_in.ndarray, "__matmul__", fail)
    with pytest.raises(RuntimeError, match=sign):
        kx.lstsq(A, b)
    stand_in.meter.free_memory = 1 << 20
    with pytest.raises(MemoryError, match=sign):
        kx.lstsq(A, b)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("shape", [(400, 60), (60, 400), (8, 90, 20)], ids=str)
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_single_precision_stays_single_unless_the_answer_needs_more(
    stand_in, call, shape, dtype, rng
):
    A = normal(rng, shape, dtype)
    b = A.sum(axis=-1) + (call is kx.lstsq) * normal(rng, shape[:-1], dtype)
    assert np.all(call(stand_in.asarray(A), stand_in.asarray(b)).converged)
    assert stand_in.meter.double_flops <= 4 * A.size


def test_an_ill_conditioned_matrix_is_still_factored_in_double(stand_in, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((400, 30)), full_matrices=False)
    A, b = ((left * np.geomspace(1, 1e-4, 30)) @ right).astype("f"), normal(rng, 400, "float32")
    result = kx.lstsq(stand_in.asarray(A), stand_in.asarray(b))
    expected = np.linalg.lstsq(A.astype(float), b)[0]
    assert_allclose(result.x.get(), expected, atol=1e-3 * abs(expected).max())
    assert stand_in.meter.double_flops > 30 * A.size


def test_a_sparse_b_is_made_dense_on_its_own_device(stand_in):
    A, b = system(10, 3)
    with stand_in.cuda.Device(1):
        there = stand_in.asarray(A), on_device(stand_in, scipy.sparse.csr_array(b[:, None]))
    assert kx.solve(*there).x.device.id == 1


@pytest.mark.parametrize("failure", ["compile", "launch"])
@pytest.mark.parametrize("path", ["gmirk", "rk", "lstsq", "L1", "feasible"])
def test_a_kernel_that_fails_gives_way_to_the_portable_engine(stand_in, monkeypatch, failure, path):
    def refuse(*_, **__):
        raise RuntimeError("no kernel image is available")

    monkeypatch.setattr(
        *((stand_in, "RawModule") if failure == "compile" else (HostKernel, "__call__")), refuse
    )
    A, b = system(40, 6)
    call, keywords = {
        "lstsq": (kx.lstsq, {"gram_budget": 0}),
        "L1": (kx.lstsq, {"gram_budget": 0, "penalty": kx.L1(1e-9)}),
        "feasible": (kx.feasible, {"gram_budget": 0}),
    }.get(path, (kx.solve, {"method": path}))
    A, b = (np.r_[A, -A], np.r_[b, -b]) if path == "feasible" else (A, b)
    there = stand_in.asarray(A), stand_in.asarray(b)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [call(*there, **keywords) for _ in range(2)]
    assert [f"did not {failure}" in str(warning.message) for warning in caught] == [True]
    for result in results:
        assert result.engine == "portable"
        assert_solves(result, result.x.get(), nearest_solution(A, b))
    with pytest.raises(RuntimeError, match="no kernel image"):
        call(*there, engine="cuda", **keywords)
