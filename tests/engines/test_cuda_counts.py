"""Launches, products, reads and host memory of the GPU path, as the stand-in counts them."""

import time
import tracemalloc
import types

import numpy as np
import pytest
import scipy.sparse
from cuda_host import HostKernel
from numpy.testing import assert_allclose, assert_array_equal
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
from kaczmarz_xp._arrays.backend import make_backend, open_device
from kaczmarz_xp._engines.cuda import model
from kaczmarz_xp._engines.cuda.greedy import CudaGramStepper
from kaczmarz_xp._engines.cuda.launcher import Launch


def chain(n, dtype="float64"):
    """Sparse, and slow enough for a few hundred steps."""
    bands = [[-1.0] * (n - 1), [2.1] * n, [-1.0] * (n - 1)]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr").astype(dtype)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_a_step_of_auto_takes_at_most_ten_launches(stand_in, call, dtype, rng):
    A, meter = chain(3000, dtype), stand_in.meter
    A = scipy.sparse.vstack([A, A[::7]], "csr")
    b = A @ normal(rng, 3000, dtype) + (call is kx.lstsq) * normal(rng, A.shape[0], dtype)
    result = call(on_device(stand_in, A), stand_in.asarray(b), gram_budget=1 << 20)
    assert (result.converged, result.engine) == (True, "cuda")
    probed = sum(name == "descent_turn" for name, *_ in meter.raw_launches)
    steps = max(result.iterations, probed)
    assert meter.launches <= 10 * steps
    assert len(meter.reads) <= steps / 8
    # Column norms are summed once, by the transposed product.
    assert set(meter.slow) <= {"transposed sparse product"}
    assert meter.slow.total() <= 4


def blurred_image(side, rng):
    blur = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side))
    A, image = scipy.sparse.kron(blur, blur, "csr"), np.zeros((side, side))
    image[side // 4 : side // 2, side // 3 :], image[side // 2 :, : side // 2] = 1, 2
    return A, A @ image.ravel() + 0.05 * rng.standard_normal(side * side)


@pytest.mark.parametrize(
    ("path", "most"),
    [("TV", 16), ("L1", 12), ("Tikhonov", 12), ("preconditioner", 12), ("weights", 12)],
)
@pytest.mark.parametrize("form", ["sparse", "dense", "operator"])
def test_launches_a_step_with_products_set_up_and_checks(stand_in, path, most, form, rng):
    A, b = blurred_image(48 if form == "sparse" else 24, rng)
    n, there = len(b), on_device(stand_in, A.toarray() if form == "dense" else A)
    keywords = {
        "TV": {"penalty": kx.TV(0.05, (round(n**0.5),) * 2)},
        "L1": {"penalty": kx.L1(0.01)},
        "Tikhonov": {"penalty": kx.Tikhonov(0.001, on_device(stand_in, chain(n)))},
        "preconditioner": {"preconditioner": on_device(stand_in, chain(n))},
        "weights": {"weights": stand_in.asarray(rng.uniform(1, 2, n))},
    }[path]
    there = counting_operator(there, []) if form == "operator" else there
    result = quietly(
        kx.lstsq,
        there,
        stand_in.asarray(b),
        gram_budget=1 << 18,
        maxiter=200,
        rtol=1e-14,
        **keywords,
    )
    assert (result.engine, result.iterations) == ("cuda", 200)
    copies = 4 * (form == "operator")  # Of its inputs and outputs.
    assert stand_in.meter.launches <= (most + copies) * 200
    assert len(stand_in.meter.reads) <= 200


@pytest.mark.parametrize("shape", [(600, 40), (600, 200)])
def test_a_pass_of_feasible_takes_at_most_twelve_launches(stand_in, shape, rng):
    A, b = system(*shape)
    assert kx.feasible(stand_in.asarray(A), stand_in.asarray(b + rng.random(600))).converged
    passes = sum(name == "descent_turn" for name, *_ in stand_in.meter.raw_launches)
    assert stand_in.meter.launches <= 12 * passes


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("gmirk", {"bounds": (-9, 9)}),
        (kx.GMIRK(depth=8), {}),
        (kx.GMIRK(candidates=100), {}),
        (kx.GMIRK(candidates=100, depth=8), {}),
    ],
    ids=str,
)
def test_greedy_steps_on_a_dense_matrix_come_many_to_a_launch(stand_in, method, keywords):
    A = stand_in.asarray(kx.gallery.coherent(300, 150, 0.8))
    result = quietly(
        kx.solve, A, A @ stand_in.arange(150.0) / 99, method=method, rng=0, maxiter=1000, **keywords
    )
    assert result.engine == "cuda"
    assert len(stand_in.meter.raw_launches) <= result.iterations / 20
    assert stand_in.meter.launches <= result.iterations


def counting_operator(A, products):
    def product(matrix):
        return lambda vector: (products.append(1), matrix @ vector)[1]

    return types.SimpleNamespace(
        shape=A.shape, dtype=A.dtype, matvec=product(A), rmatvec=product(A.T)
    )


@pytest.mark.parametrize("engine", ["cuda", "portable"])
@pytest.mark.parametrize("task", ["solve", "lstsq", "bounded", "feasible", "quantile"])
def test_loops_end_about_as_early_as_on_the_host(stand_in, task, engine, rng):
    A = rng.standard_normal((600, 40))
    b = A @ rng.standard_normal(40)
    call, keywords = {"lstsq": kx.lstsq, "bounded": kx.lstsq, "feasible": kx.feasible}, {}
    if task == "quantile":
        b[::20], keywords = 50, {"method": "quantile"}
    elif task != "solve":
        b, keywords = b + rng.random(600), {"bounds": (0, None)} if task == "bounded" else {}
    counts = []
    for put, name in ((np.asarray, "portable"), (stand_in.asarray, engine)):
        operator = counting_operator(put(A), products := [])
        result = call.get(task, kx.solve)(operator, put(b), engine=name, gram_budget=0, **keywords)
        assert result.converged
        counts.append(len(products))
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize("engine", ["cuda", "portable"])
def test_a_loop_reads_at_most_once_in_eight_steps(stand_in, engine, rng):
    A, b = on_device(stand_in, chain(500)), stand_in.asarray(rng.standard_normal(500))
    solver, reads = kx.Solver(A, method=kx.Block(averaged=True), engine=engine), []
    for steps in (1, 1, 41, 161):
        stand_in.meter.reads.clear()
        assert quietly(solver.solve, b, maxiter=steps).iterations == steps
        reads.append(len(stand_in.meter.reads))
    assert reads[2] - reads[1] <= 40 / 8
    assert reads[3] - reads[1] <= 160 / 8


@pytest.mark.parametrize("engine", ["cuda", "portable"])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq, kx.feasible])
def test_the_timeout_ends_a_loop_within(stand_in, monkeypatch, call, engine, rng):
    A = np.roll(chain(400).toarray(), 1, axis=0)
    A = np.vstack([A, -A]) if call is kx.feasible else A
    operator = counting_operator(stand_in.asarray(A), products := [])
    b = stand_in.asarray(A @ rng.standard_normal(400))
    monkeypatch.setattr(time, "monotonic", lambda: len(products))  # A second a product.
    result = quietly(call, operator, b, engine=engine, gram_budget=0, timeout=120)
    assert result.status == "timeout"
    assert 120 <= len(products) <= 135


def skip_kernels(monkeypatch):
    """Emulation would take minutes over these steps. Gives the most steps of each launch."""
    launches, emulate = [], HostKernel.__call__

    def count_only(kernel, grid, block, arguments, shared_mem):
        if not kernel.name.endswith("_steps"):
            return emulate(kernel, grid, block, arguments, shared_mem=shared_mem)
        named = dict(zip((name for name, *_ in kernel.parameters), arguments, strict=True))
        kernel.meter.launches += 1
        launches.append(named["limits"].memory.max())
        for name in {"all_outcomes", "outcomes"} & named.keys():
            named[name].memory[:, 0] = named["limits"].memory

    monkeypatch.setattr(HostKernel, "__call__", count_only)
    return launches


@pytest.fixture
def h100(stand_in):
    stand_in.meter.processors, stand_in.meter.shared_limit = 132, 227 << 10
    return stand_in


def watched(cupy, A):
    cupy.meter.watched = cupy.asarray(A)
    return cupy.meter.watched


@pytest.mark.parametrize("shape", [(400, 60), (300, 64, 16)], ids=str)
def test_a_gmirk_call_takes_at_most_30_launches_and_4_waits(h100, shape, rng):
    A = rng.standard_normal(shape)
    result = kx.solve(h100.asarray(A), h100.asarray(A.sum(axis=-1)), method="gmirk", rng=0)
    assert np.all(result.converged)
    assert h100.meter.launches <= 30 and len(h100.meter.reads) <= 4


def test_nothing_waits_once_for_each_piece_of_a_stack(h100, rng):
    reads = []
    for count in 8, 32:
        A = rng.standard_normal((count, 260, 40))
        h100.meter.reads.clear()
        there = h100.asarray(A), h100.asarray(A.sum(axis=2))
        quietly(kx.solve, *there, method="gmirk", maxiter=2, gram_budget=1 << 25)
        reads.append(len(h100.meter.reads))
    assert reads[0] == reads[1]


def test_many_right_hand_sides_share_a_processor(h100, monkeypatch, rng):
    grids = []
    skip_kernels(monkeypatch)
    monkeypatch.setattr(
        CudaGramStepper, "_run", lambda _, launch, __: grids.append(launch) or 1 / 0
    )
    A = h100.asarray(rng.standard_normal((2000, 5)))
    with pytest.raises(ZeroDivisionError):
        kx.solve(A, A @ h100.ones((5, 1024)), method="gmirk")
    assert (grids[0].blocks, grids[0].threads) == (1024, 128)
    assert grids[0].shared_bytes <= h100.meter.shared_limit / 4


@pytest.mark.parametrize("form", ["full depth", "sparse", "table"])
def test_one_large_system_takes_many_steps_in_a_launch_on_many_blocks(h100, monkeypatch, form, rng):
    launches, h100.meter.free_memory = skip_kernels(monkeypatch), 8 << 30
    method, steps, most = "gmirk", 2000, 0.1
    if form == "full depth":
        A, method, steps, most = rng.standard_normal((2400, 600)), kx.GMIRK(depth="all"), 600, 1
    else:
        A = sparse_system(100_000, 10_000)[0] if form == "sparse" else np.ones((7000, 2))
    blocks, launch = [], Launch.__call__
    monkeypatch.setattr(
        Launch,
        "__call__",
        lambda own, **more: (
            blocks.append(own.blocks * ("_steps" in own.name)),
            launch(own, **more),
        ),
    )
    b = h100.asarray(rng.standard_normal(A.shape[0]))
    result = quietly(kx.solve, on_device(h100, A), b, method=method, maxiter=steps, rtol=0)
    assert result.iterations == sum(launches) == steps
    assert h100.meter.launches < most * steps and max(blocks) > 16


@pytest.mark.slow
def test_without_a_table_a_pass_serves_many_steps(h100, monkeypatch, rng):
    monkeypatch.setattr(model, "BYTES_PER_BARRIER", 1 << 30)  # One block is quicker to emulate.
    A = rng.standard_normal((8000, 400))
    there = watched(h100, A), h100.asarray(A.sum(axis=1))
    result = quietly(kx.solve, *there, method="gmirk", maxiter=500, gram_budget=100 << 20, rng=0)
    assert result.engine == "cuda"
    assert h100.meter.launches <= 20 * 500 and h100.meter.passes <= 500 / 5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("call", "shape", "most"),
    [
        (kx.solve, (20_000, 50), 2.5),
        (kx.lstsq, (20_000, 50), 5.1),
        (kx.solve, (400, 64, 16), 3),
        (kx.lstsq, (400, 64, 16), 3),
    ],
)
def test_passes_over_a_dense_matrix(h100, call, shape, most, dtype, rng):
    A = normal(rng, shape, dtype)
    b = A.sum(axis=-1) + (call is kx.lstsq) * normal(rng, shape[:-1], dtype)
    assert np.all(call(watched(h100, A), h100.asarray(b)).converged)
    assert 2 <= h100.meter.passes <= most


@pytest.mark.parametrize(
    ("method", "keywords"),
    [("gmirk", {}), ("gmirk", {"gram_budget": 2000}), ("gmirk", {"bounds": (0, 1)}), ("rk", {})],
)
def test_row_methods_launch_and_read_seldom(stand_in, monkeypatch, method, keywords, rng):
    skip_kernels(monkeypatch)
    A, b = on_device(stand_in, sparse_system(20, 4)[0]), stand_in.asarray(rng.standard_normal(20))
    result = quietly(kx.solve, A, b, method=method, rtol=0, maxiter=80_000, **keywords)
    assert (result.engine, result.iterations) == ("cuda", 80_000)
    assert max(stand_in.meter.launches, len(stand_in.meter.reads)) <= 80_000 / 50


@pytest.mark.parametrize(
    "method", ["rk", "mirk", "two-subspace", "cyclic", kx.Cyclic(order="shuffle")], ids=str
)
def test_no_schedule_for_a_stack_is_built_on_the_host(stand_in, monkeypatch, method, rng):
    skip_kernels(monkeypatch)
    A = rng.standard_normal((500, 25, 4))
    there = stand_in.asarray(A), stand_in.asarray(A.sum(axis=2))
    quietly(kx.solve, *there, method=method, rtol=0, maxiter=10)
    tracemalloc.start()
    quietly(kx.solve, *there, method=method, rtol=0, maxiter=40_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * A.nbytes  # The stand-in's device memory counts too.


@pytest.mark.parametrize(("method", "budget"), [("gmirk", None), ("gmirk", 40_000), ("rk", None)])
def test_a_launch_is_bounded_by_work(stand_in, monkeypatch, method, budget, rng):
    launches = skip_kernels(monkeypatch)
    A, b = on_device(stand_in, chain(300)), stand_in.asarray(rng.standard_normal((300, 800)))
    quietly(kx.solve, A, b, method=method, rtol=0, maxiter=2000, gram_budget=budget)
    waves = 800 / stand_in.meter.processors
    assert 0.02 < max(launches) * waves * model.STEP_LATENCY <= model.LAUNCH_SECONDS


@pytest.mark.parametrize("form", ["C", "F", "strided", "integers", "stack", "csr", "csc", "coo"])
def test_host_input_goes_through_a_fixed_staging_buffer(stand_in, monkeypatch, form, rng):
    monkeypatch.setattr("kaczmarz_xp._arrays.for_cupy.STAGING_BYTES", 1 << 14)
    entries = rng.integers(-9, 9, (600, 1000))
    forms = {"C": entries * 1.0, "F": np.asfortranarray(entries * 1.0), "integers": entries}
    forms |= {"strided": forms["C"][:, ::2], "stack": forms["C"].reshape(2, 300, -1)}
    A = forms[form] if form in forms else scipy.sparse.coo_array(entries).asformat(form)
    copies = []

    def stop_before_any_work(matrix):
        copies.append((tracemalloc.get_traced_memory()[1], matrix))
        raise InterruptedError

    monkeypatch.setattr(
        "kaczmarz_xp._engines.cuda.norms.SummarisedByKernel.summarise_rows", stop_before_any_work
    )
    with pytest.raises(InterruptedError):
        kx.Solver(np.eye(2), device="cuda")
    tracemalloc.start()
    with pytest.raises(InterruptedError):
        kx.Solver(A, device="cuda")
    tracemalloc.stop()
    peak, matrix = copies[-1]
    assert stand_in.meter.most_pinned == 2 << 14
    # The stand-in's device memory counts: A itself, and a second time while it becomes CSR.
    assert peak < A.size * {"csr": 13, "csc": 30, "coo": 30}.get(form, 8.5)
    if form in forms:
        assert_array_equal(matrix.array.get().reshape(A.shape), A)
    else:
        assert_array_equal(matrix.csr._host.toarray(), entries)


@pytest.mark.parametrize("sparse", [False, True])
def test_streamed_blocks_are_copied_beside_the_work_on_the_last(stand_in, monkeypatch, sparse):
    monkeypatch.setattr("kaczmarz_xp._arrays.for_cupy.STAGING_BYTES", 1 << 12)
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 4000)
    stand_in.meter.free_memory = 50_000
    A, b = sparse_system(1500, 5)
    result = kx.solve(
        A if sparse else A.toarray(), b, device="cuda", method=kx.Block(averaged=True)
    )
    assert_solves(result, result.x, nearest_solution(A, b))
    assert stand_in.meter.overlapped >= 5 * result.iterations


@pytest.mark.parametrize("method", ["auto", "gmirk", "rk", kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("form", ["strided", "transposed stack", "by columns"])
def test_a_strided_matrix_is_made_contiguous_once(stand_in, method, form):
    A, b = system(120, 20)
    if form == "transposed stack":
        there, b = stand_in.matrix_transpose(stand_in.asarray([A.T, A.T])), np.array([b, b])
    else:
        there = (
            stand_in.asarray(A.repeat(2, 1))[:, ::2]
            if form == "strided"
            else stand_in.asarray(A.T.copy()).T
        )
    result = kx.solve(there, stand_in.asarray(b), method=method, rng=0)
    assert_allclose(result.x.get() @ A.T, b, atol=1e-6)
    # A Gram matrix has one transposed operand.
    assert stand_in.meter.slow["copy for a product"] <= (method in ("auto", "gmirk"))


@pytest.mark.parametrize("count", [1, 2, 8])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq, kx.feasible])
def test_a_few_long_vectors_get_the_whole_device(stand_in, call, count, rng):
    A = sparse_system(5003, 30)[0]
    b = stand_in.asarray(A @ rng.standard_normal((30, count)))
    assert call(on_device(stand_in, A), b).converged.all()
    assert stand_in.meter.slow["one block for a long vector"] == 0


@pytest.mark.parametrize("shape", [(1, 9), (3, 2049), (8, 4096), (2, 3, 2500), (2100, 5)], ids=str)
@pytest.mark.parametrize(
    "name", ["sum", "max", "min", "any", "all", "mean", "argmax", "argmin", "count_nonzero"]
)
def test_reductions_on_the_whole_device_are_those_of_numpy(card, name, shape, rng):
    own = getattr(make_backend(*open_device("cuda"), "float64").xp, name)
    last_alone = np.zeros(shape)
    last_alone.flat[-1] = 2
    for values in rng.standard_normal(shape), last_alone, last_alone == 0:
        for axis, keepdims in (-1, True), (0, False), (1, False):
            expected = getattr(np, name)(values, axis=axis, keepdims=keepdims)
            found = own(card.cupy.asarray(values), axis=axis, keepdims=keepdims).get()
            assert_allclose(found, expected, atol=1e-11, strict=True)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("shape", [(60, 12), (12, 60), (20, 20)], ids=str)
@pytest.mark.parametrize("flaw", ["ill conditioned", "lower rank", "damped", "zero column"])
def test_a_stack_of_small_systems_makes_no_host_loop(stand_in, flaw, shape, dtype, rng):
    left, values, right = np.linalg.svd(normal(rng, (30, *shape), dtype), full_matrices=False)
    values[:, -3:] *= 0 if flaw != "ill conditioned" else 1e-2 if dtype == "float32" else 1e-7
    A, b = (left * values[:, None, :]) @ right, normal(rng, (30, shape[0]), dtype)
    A[::2, :, 4] *= flaw != "zero column"
    damp = 1e-7 if flaw == "damped" and dtype != "float32" else 0
    b = (A @ A[:, 0, :, None])[..., 0] if damp else b
    result = kx.lstsq(stand_in.asarray(A), stand_in.asarray(b), damp=damp)
    cut = 1e-5 if dtype == "float32" else 1e-12
    expected = (np.linalg.pinv(A.astype("D"), cut) @ b[..., None])[..., 0]
    assert result.converged.all()
    assert_allclose(result.x.get(), expected, atol=10 * cut**0.5 * abs(expected).max())
    assert stand_in.meter.slow["factorization per system"] == 0


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(30, 8), (8, 8), (5, 9)], ids=str)
def test_a_stack_of_lower_rank_in_mixed_units_stays_on_the_device(
    stand_in, monkeypatch, shape, dtype, rng
):
    monkeypatch.setattr("kaczmarz_xp._algebra.echelon._of_one", None)
    A, b = normal(rng, (40, *shape), dtype), normal(rng, (40, shape[0]), dtype)
    A[::2, :, 0], A[::3, :, 2] = 2 * A[::2, :, 1], A[::3, :, 3] - A[::3, :, 4]
    A *= np.r_[1e4, 1e4, np.logspace(-2, 2, shape[1] - 2)]
    result = kx.lstsq(stand_in.asarray(A), stand_in.asarray(b))
    assert result.converged.all() and not stand_in.meter.slow["factorization per system"]
    expected = (np.linalg.pinv(A, 1e-13) @ b[..., None])[..., 0]
    errors = np.linalg.norm(result.x.get() - expected, axis=1)
    assert (errors < 1e-7 * np.linalg.norm(expected, axis=1)).all()


def test_a_single_precision_stack_needs_no_factorization_per_system(stand_in, rng):
    A = normal(rng, (50, 64, 64), "float32")
    result = kx.solve(stand_in.asarray(A), stand_in.asarray(A.sum(axis=2)))
    assert result.converged.all()
    assert stand_in.meter.slow["factorization per system"] == 0


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize(
    ("call", "method"),
    [(kx.solve, "gmirk"), (kx.solve, "auto"), (kx.lstsq, "auto"), (kx.feasible, "auto")],
)
def test_no_call_compiles_for_seconds(stand_in, call, method, engine, count, form, rng):
    A = sparse_system(300, 130)[0].toarray()
    A[:9] *= 100
    b = stand_in.asarray(A @ rng.standard_normal((130, count)))
    quietly(call, on_device(stand_in, form(A)), b, method=method, engine=engine, maxiter=9)
    assert stand_in.meter.slow["compiled for seconds"] == 0
    stand_in.any(b[:, 0] > 0)
    assert stand_in.meter.slow["compiled for seconds"] == 1


def test_singular_input_raises_nothing(card):
    stack = card.cupy.asarray([[[1.0, 2], [2, 4]], [[2, 0], [0, 1]]])
    for inverses in (
        card.cupy.linalg.inv(stack),
        card.cupy.linalg.solve(stack, stack[1:] + 0 * stack),
    ):
        assert np.isfinite(inverses.get()).all(axis=(1, 2)).tolist() == [False, True]


def test_the_stand_in_notes_what_is_slow(stand_in):
    long, square = stand_in.ones((1, 4096)), stand_in.ones((2, 128, 128))
    stand_in.sum(long, axis=1), square[0, ::2, ::2] @ long[0, :64], stand_in.linalg.svd(square)
    on_device(stand_in, chain(4)).T @ long[0, :4]
    assert sorted(stand_in.meter.slow.values()) == [1, 1, 1, 2]
