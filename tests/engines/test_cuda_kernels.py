"""The kernels against the portable code, step for step: on a GPU, or else emulated on the host."""

import importlib.metadata
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import reference
import scipy.sparse
from cuda_host import HostKernel
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    DTYPES,
    GREEDY,
    SCHEDULED,
    TESTS,
    is_single,
    normal,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._algebra.gram_inverse import GramInverse
from kaczmarz_xp._algebra.least_singular_value import least_singular_values
from kaczmarz_xp._algebra.normal_equations import NormalEquations
from kaczmarz_xp._arrays.backend import make_backend, open_device
from kaczmarz_xp._call.gate.matrix import GivenMatrix
from kaczmarz_xp._call.plan import constrained
from kaczmarz_xp._engines.cuda import launcher, model
from kaczmarz_xp._engines.cuda.cholesky import CudaCholesky
from kaczmarz_xp._methods.gmirk import inverse_gammas

SHUFFLED = kx.Cyclic(order="shuffle", relaxation=1.2)


def moved(cupy, value):
    """With its arrays on the device."""
    import cupyx.scipy.sparse

    if isinstance(value, dict):
        return {name: moved(cupy, own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(moved(cupy, own) for own in value)
    if isinstance(value, kx.Tikhonov):
        return kx.Tikhonov(value.weight, moved(cupy, value.L))
    if scipy.sparse.issparse(value):
        return cupyx.scipy.sparse.csr_matrix(value)
    return cupy.asarray(value) if isinstance(value, np.ndarray) else value


def assert_matches(card, kernel, A, b, method="gmirk", steps=12, call=kx.solve, **keywords):
    """The same steps as the portable engine, taken by the given kernel."""
    keywords = {"method": method, "rng": 3, "maxiter": steps, **keywords}
    card.launches.clear()
    on_device = quietly(
        call, *moved(card.cupy, [A, b]), engine="cuda", **moved(card.cupy, keywords)
    )
    portable = quietly(call, A, b, engine="portable", **keywords)
    assert on_device.engine == "cuda"
    assert kernel in card.kernels
    assert_array_equal(on_device.iterations, portable.iterations)
    tolerance = 1e-4 if is_single(A.dtype) else 1e-11
    if keywords.get("history"):
        assert_allclose(
            on_device.history, portable.history, atol=tolerance * portable.history.max()
        )
    assert_allclose(on_device.x.get(), portable.x, atol=10 * tolerance * abs(portable.x).max())


def by_table(card, A, b, method="gmirk", steps=12):
    assert_matches(card, "row_steps", A, b, method, steps, history=True)


def by_columns(card, A, b, *arguments, **keywords):
    budget = A.shape[0] ** 2 * A.dtype.itemsize - 1
    assert_matches(card, "column_steps", A, b, *arguments, gram_budget=budget, **keywords)


def spread_out(patch):
    patch.setattr(model, "BYTES_PER_BARRIER", 1)


@pytest.fixture(params=["one block", "several blocks"])
def blocks(request, monkeypatch, card):
    if request.param == "several blocks":
        spread_out(monkeypatch)
        card.processors = 6
    return request.param


def sides(A, count, rng):
    return A @ normal(rng, (A.shape[1], count), A.dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [1, 31, 33, 1000])
def test_steps_through_the_table(card, blocks, m, dtype):
    by_table(card, *system(m, 20, dtype))
    assert (card.of("row_steps")[0].blocks > 1) == (blocks == "several blocks" and m > 64)


@pytest.mark.parametrize(
    "method",
    [*GREEDY, *SCHEDULED, SHUFFLED, kx.GMIRK(theta=0, sampling="uniform"), kx.GRK(relaxation=1.4)],
    ids=str,
)
def test_every_method_through_the_table(card, blocks, method):
    by_table(card, *system(150, 20, "complex128"), method, steps=40)


@pytest.mark.parametrize("form", ["table", "columns"])
def test_the_kernels_follow_algorithm_1(card, form):
    A, b = sparse_system(140, 20, per_row=6)
    given = A if form == "columns" else A.toarray()
    keywords = {"maxiter": 8, "device": "cuda", "gram_budget": 10**5 if form == "columns" else None}
    steps = kx.iterates(given, b, method=kx.GMIRK(sampling="max"), **keywords)
    expected = reference.greediest(A.toarray(), b, np.zeros(20), 8)
    for step, (row, x) in zip(steps, expected, strict=True):
        assert step.rows == (row,)
        assert_allclose(step.x, x, atol=1e-12)
    assert card.of({"table": "row_steps", "columns": "column_steps"}[form])


def test_shared_memory_above_48_kib_is_asked_for(card):
    card.has_cooperative_launch = False
    by_table(card, *system(3100, 4, "complex128"), steps=2)
    assert card.of("row_steps") == [("row_steps", 1, 512, 512 + 3100 * 16)]


def test_ties_zero_rows_and_parallel_rows(card, blocks):
    for method in ("gmirk", "motzkin"):
        by_table(card, np.eye(140), np.ones(140), method)
        by_columns(card, scipy.sparse.eye_array(140, format="csr"), np.ones(140), method)
    A, b = system(40, 20)
    A[:20], b[:20] = np.outer(np.arange(20), A[30]), np.arange(20) * b[30]
    for method in (kx.GMIRK(theta=0), "mirk"):
        by_table(card, A, b, method)
    for method in (*SCHEDULED, SHUFFLED):
        assert_matches(card, "sweep_steps", scipy.sparse.csr_array(A), b, method, 90)


def test_finished_systems_stop_by_themselves(card, rng):
    A = system(12, 3)[0]
    by_table(card, A, A @ np.c_[rng.standard_normal(3), np.zeros(3), A[0]], steps=500)
    assert [launch.blocks for launch in card.of("row_steps")] == [2]


@pytest.mark.parametrize("dtype", DTYPES)
def test_steps_through_columns(card, blocks, dtype, rng):
    A = sparse_system(700, 60, dtype, per_row=9)[0]
    by_columns(card, A, sides(A, 2, rng), history=True)
    assert card.of("column_steps")[0].blocks == (2 if blocks == "one block" else 6)


@pytest.mark.parametrize("method", [*GREEDY, kx.GMIRK(theta=0, sampling="uniform")], ids=str)
def test_greedy_methods_through_columns_with_constraints(card, blocks, method):
    A, b = sparse_system(200, 40, per_row=7)
    by_columns(card, A, b, method, 30)
    by_columns(card, A, b, method, 30, bounds=(-0.3, 0.8))
    by_columns(card, A, b + 0.1, method, 30, kx.feasible)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["by rows", "short rows", "by columns", "stack"])
def test_greedy_steps_on_a_dense_matrix_with_constraints(card, blocks, form, dtype, rng):
    A = normal(rng, {"short rows": (150, 9), "stack": (2, 170, 33)}.get(form, (90, 45)), dtype)
    A = np.asfortranarray(A) if form == "by columns" else A
    A[..., 7, :] = 0
    b = A.sum(axis=2) if form == "stack" else sides(A, 2, rng)
    assert_matches(card, "column_steps", A, b, "gmirk", 20, bounds=(-0.3, 1.1))
    assert len(card.of("column_steps")) == 1
    assert_matches(card, "column_steps", A, -abs(b), "grk", 10, kx.feasible)


def test_steps_through_columns_stop_at_the_tolerance(card, blocks):
    by_columns(card, *sparse_system(200, 6), "gmirk", 5000)


@pytest.mark.parametrize("method", [*SCHEDULED, SHUFFLED, kx.RK(sampling="uniform")], ids=str)
@pytest.mark.parametrize("form", ["dense", "sparse", "stack"])
def test_sweeps(card, method, form, rng):
    A = sparse_system(30, 200, per_row=150)[0]
    A = {"sparse": A, "dense": np.asfortranarray(A.toarray()), "stack": normal(rng, (3, 30, 9))}[
        form
    ]
    if form == "stack":
        A[1, 4:9] = 0
    b = A @ np.ones(A.shape[-1])
    for call, keywords in ((kx.solve, {}), (kx.solve, {"bounds": (0, 1.1)}), (kx.feasible, {})):
        assert_matches(
            card,
            "sweep_steps",
            A,
            -b if call is kx.feasible else b,
            method,
            60,
            call,
            **keywords,
        )


@pytest.mark.parametrize(("method", "frames"), [("cyclic", 1), ("cyclic", 5), ("mirk", 2)])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_damped_sweeps_on_weighted_and_split_rows(card, method, frames, form, rng):
    A = normal(rng, (12, 40)) + 1j * normal(rng, (12, 40))
    A, b = form(A * (abs(A) > 1)), normal(rng, (12, frames)) + 1j
    weights = rng.uniform(0.5, 2, b.shape if method == "mirk" else 12)
    for more in ({}, {"real": True}, {"real": True, "bounds": (0, 0.1), "check_every": 25}):
        keywords = {"damp": 0.7, "weights": weights, **more}
        assert_matches(card, "sweep_steps", A, b, method, 60, kx.lstsq, **keywords)


@pytest.mark.parametrize("method", SCHEDULED)
def test_drawn_rows_are_those_of_the_host_however_the_run_is_cut(card, method):
    A, b = system(9, 7, "complex128")
    keywords = {"method": method, "rng": 1, "maxiter": 6}
    ways = {"engine": "portable"}, {"device": "cuda"}
    rows = [[s.rows for s in kx.iterates(A, b, **way, **keywords)] for way in ways]
    assert rows[0] == rows[1]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 3, 32, 45])
@pytest.mark.parametrize("method", [SHUFFLED, kx.SART(5, relaxation=0.8)], ids=["cyclic", "SART"])
def test_right_hand_sides_are_interleaved(card, method, count, dtype, rng):
    A = sparse_system(40, 30, dtype, per_row=12)[0]
    keywords = {} if "complex" in dtype else {"bounds": (0, None)}
    kernel = "sweep_steps" if method is SHUFFLED else "sart_gather"
    assert_matches(card, kernel, A, sides(A, count, rng), method, None, sweeps=2, **keywords)
    groups = count if count < 4 else -(-count // 32)
    # A block for each group; in SART, a warp for each of its 8 rows.
    assert card.of(kernel)[0].blocks == groups * (1 if method is SHUFFLED else 2)


def test_sart_on_a_stack_on_listed_blocks_and_in_several_launches(card, monkeypatch, rng):
    monkeypatch.setattr(model, "DEVICE_RATE", 40_000)
    A = normal(rng, (3, 20, 37))
    A[:, 3], A[:, :, 5] = 0, 0
    method = kx.SART([[0, 3, 7], [19], np.arange(4, 18)])
    assert_matches(card, "sart_gather", A, A.sum(axis=2), method, 7, bounds=(0, 0.9))
    assert len(card.launches) > 2 * 7
    assert_matches(card, "sart_gather", A[0], sides(A[0], 5, rng), "sirt", 3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3, 40, 25), (4500, 30), (30, 4500)], ids=str)
def test_the_fused_recurrences(card, shape, dtype, rng):
    A = normal(rng, shape, dtype) * rng.uniform(1, 3, shape[:-1])[..., None].astype(dtype)
    b = A.sum(axis=-1) if len(shape) == 3 else sides(A, 2, rng)
    keywords = {"gram_budget": 0, "rtol": 0}
    assert_matches(card, "craig_move", A, b, kx.Block(averaged=True), 3, **keywords)
    assert card.of("craig_move")[0].blocks == (3 if len(shape) == 3 else 2 * 3)
    assert_matches(card, "craig_move", A, b, "auto", None, sweeps=3)
    assert_matches(card, "descent_move", A, b + 1, "auto", 3, kx.lstsq, damp=4, **keywords)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("view", ["weights", "Tikhonov", "all", "preconditioner", "all with one"])
def test_conjugate_gradients_on_views(card, view, dtype, rng):
    A, L = normal(rng, (2100, 30), dtype), normal(rng, (40, 30), dtype)
    weights, N = (
        rng.uniform(1, 3, (2100, 2)).astype(A.real.dtype),
        np.eye(30, dtype=dtype) + L[:30] / 20,
    )
    penalties = [kx.Tikhonov(3, L), kx.Tikhonov(5, scipy.sparse.csr_array(L[:7]))]
    everything = {"weights": weights[:, 0], "penalty": penalties, "damp": 9}
    keywords = {
        "weights": {"weights": weights},
        "Tikhonov": {"penalty": penalties[0]},
        "all": everything,
        "preconditioner": {"preconditioner": N, "damp": 9},
        "all with one": {**everything, "preconditioner": N},
    }[view]
    b = normal(rng, (2100, 2), dtype)
    assert_matches(
        card, "descent_move", A, b, "auto", 3, kx.lstsq, gram_budget=0, rtol=0, **keywords
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["long", "stack", "with everything"])
def test_proximal_steps_for_sparsity(card, form, dtype, rng):
    A = normal(rng, {"long": (30, 4500), "stack": (3, 20, 40)}.get(form, (30, 50)), dtype)
    b, keywords = A[..., 0] if form == "stack" else A[:, :2] * 3, {"penalty": kx.L1(9)}
    if form == "with everything":
        keywords = {"penalty": [kx.L1(9), kx.Tikhonov(1, A[:4])], "damp": 2, "weights": abs(b)}
        keywords |= {} if "complex" in dtype else {"bounds": (0, np.linspace(0.1, 1, 50))}
    keywords |= {"gram_budget": 0, "check_every": 8}  # The kernels' own checks come later.
    assert_matches(card, "proximal_step", A, b, "auto", 20, kx.lstsq, **keywords)


def denoises_alike(card, shape, dtype, steps, rng, sides=2, **keywords):
    n = np.prod(shape)
    A = scipy.sparse.diags_array([rng.uniform(1, 2, n), np.ones(n - 1)], offsets=[0, 1])
    A, penalty = A.tocsr().astype(dtype), [kx.TV(2, shape), *keywords.pop("more", [])]
    keywords |= {"gram_budget": 0, "penalty": penalty}
    b = normal(rng, (n, sides), dtype)
    assert_matches(card, "proximal_denoise", A, b, "auto", steps, kx.lstsq, **keywords)
    return [blocks for name, blocks, *_ in card.launches if name == "proximal_denoise"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(2500,), (45, 37), (3, 400), (13, 11, 12)], ids=str)
def test_total_variation_by_tiles(card, shape, dtype, rng):
    card.shared_limit = 3000 * np.dtype(dtype).itemsize
    keywords = {"more": [kx.L1(0.5)]} if "complex" in dtype else {"bounds": (-0.2, None)}
    assert min(denoises_alike(card, shape, dtype, 10, rng, check_every=8, **keywords)) > 2


def test_idle_processors_take_wider_halos(card, rng):
    card.shared_limit, card.processors = 7 * 8 * 8**3 + 99, 80
    launches = denoises_alike(card, (9, 8, 9), "float64", 4, rng, sides=1, check_every=8)
    assert min(launches) > 8 and len(launches) <= 4 * 3


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(120,), (9, 14), (5, 4, 6)], ids=str)
def test_a_small_grid_is_denoised_in_one_launch_as_its_rounds_adapt(card, shape, dtype, rng):
    assert denoises_alike(card, shape, dtype, 40, rng, rtol=1e-14) == [2] * 40


def test_two_variations_take_the_portable_steps(card, rng):
    A, keywords = np.eye(36), {"penalty": [kx.TV(1, (6, 6)), kx.TV(1, 36)], "gram_budget": 0}
    b = rng.standard_normal(36)
    x = quietly(kx.lstsq, A, b, device="cuda", maxiter=8, **keywords).x
    assert_allclose(x, quietly(kx.lstsq, A, b, maxiter=8, **keywords).x, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["sparse", "long", "stack"])
def test_projected_descent_is_fused_too(card, monkeypatch, form, dtype, rng):
    # The host would begin with quasi-Newton steps.
    monkeypatch.setattr(constrained, "BOUNDED_LEAST_SQUARES", constrained.BOUNDED_LEAST_SQUARES[1:])
    A = normal(rng, (4500, 20) if form == "long" else (3, 60, 20), dtype)
    A = sparse_system(60, 20, dtype)[0] if form == "sparse" else A
    b = A.sum(axis=2) if form == "stack" else sides(A, 2, rng)
    keywords = {"gram_budget": 0, "bounds": (0, 0.8), "damp": 0.5, "rtol": 0}
    assert_matches(card, "descent_move", A, b, "auto", 2, kx.lstsq, **keywords)
    assert_matches(card, "search_rise", A, b, "auto", 2, kx.feasible)


def test_the_search_is_fused_for_complex_outliers(card):
    A, b = system(200, 12, "complex128")
    b[::20] = 50
    assert_matches(card, "search_rise", A, b, "quantile", 3)


def test_a_fused_recurrence_breaks_down_as_the_portable_one(card, rng):
    A = card.cupy.asarray(system(30, 4)[0])
    result = quietly(kx.solve, A, card.cupy.asarray(rng.standard_normal(30)), gram_budget=0)
    assert (result.engine, result.status) == ("cuda", "inconsistent")


def test_64_bit_indices(card, stand_in, monkeypatch):
    import cupyx.scipy.sparse

    wide = property(lambda self: stand_in.wrap(self._host.indices.astype("i8")))
    monkeypatch.setattr(cupyx.scipy.sparse.csr_matrix, "indices", wide)
    by_columns(card, *sparse_system(200, 40, per_row=7))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("depth", [2, "all"])
@pytest.mark.parametrize("form", ["tall", "wide", "sparse", "stack"])
def test_steps_at_depth(card, blocks, form, depth, dtype, rng):
    A = normal(
        rng, {"tall": (150, 14), "wide": (14, 150), "stack": (3, 20, 15)}.get(form, 1), dtype
    )
    A = sparse_system(40, 20, dtype, 5)[0] if form == "sparse" else A
    b = A.sum(axis=2) if form == "stack" else sides(A, 2, rng)
    assert_matches(card, "deep_steps", A, b, kx.GMIRK(depth=depth), 10, history=True)


def test_steps_at_depth_grow_their_table_and_refuse_a_dependent_row(card, blocks, rng):
    assert_matches(card, "deep_steps", *system(70, 67), kx.GMIRK(depth="all"), 99)
    A, b = system(30, 9, rank=5)
    noisy = b + 1e-3 * rng.standard_normal(30)
    assert_matches(card, "deep_steps", A, noisy, kx.GMIRK(depth="all", sampling="max"), 9)


@pytest.mark.parametrize(
    ("method", "kernel"),
    [
        (kx.GMIRK(candidates=6), "row_steps"),
        (kx.Motzkin(candidates=6), "row_steps"),
        (kx.GMIRK(candidates=6, depth="all"), "deep_steps"),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rounds_of_candidates(card, method, kernel, form):
    A, b = system(60, 16)
    assert_matches(
        card, kernel, form(A), b, method, 15 if kernel == "deep_steps" else 60, rtol=0.05
    )


@pytest.mark.parametrize("nullity", [0, 2])
def test_the_probe_for_the_least_singular_value_is_fused(card, nullity, rng):
    A, bounds = system(300, 20, rank=20 - nullity)[0], []
    for given in card.cupy.asarray(A), A:
        matrix = GivenMatrix(given, "auto", None, None).open()[0]
        with matrix.backend.scope():
            bounds.append(least_singular_values(NormalEquations(matrix, 0), None, 5, 500))
    assert "descent_move" in card.kernels
    assert_allclose(*bounds, rtol=0.1)


def without_a_table(card, A, b, *arguments, rows=12, **keywords):
    budget = 2 * rows * len(A) * A.dtype.itemsize
    assert_matches(card, "row_steps", A, b, *arguments, gram_budget=budget, **keywords)
    assert len(card.of("row_steps")) > 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 3, 40])
def test_steps_through_held_rows_of_the_table(card, blocks, count, dtype, rng):
    A = normal(rng, (300, 40), dtype)
    without_a_table(card, A, sides(A, count, rng), "gmirk", 25, rows=60, history=True)


@pytest.mark.parametrize("method", GREEDY)
@pytest.mark.parametrize("rows", [0, 12])
def test_every_greedy_method_through_a_few_held_rows(card, method, rows):
    without_a_table(card, *system(90, 20), method, 400, rows=rows, rtol=1e-3)


def test_a_stack_without_room_for_its_tables(card, rng):
    A = normal(rng, (2, 200, 30))
    assert_matches(card, "column_steps", A, A.sum(axis=2), gram_budget=0, history=True)


def test_one_block_serves_where_there_is_no_cooperative_launch(card, monkeypatch):
    spread_out(monkeypatch)
    card.has_cooperative_launch = False
    A, b = sparse_system(700, 60, per_row=9)
    by_table(card, A.toarray(), b)
    assert card.of("row_steps")[0].blocks == 1
    by_columns(card, A, b)
    assert card.of("column_steps")[0].blocks == 1


def test_weights_that_underflow_leave_the_farthest_row(card, blocks):
    A = np.diag(np.r_[np.ones(100), 1e-12, 1e-12]).astype("f4")
    by_table(card, A, np.float32(np.r_[np.zeros(100), 1e-12, 2e-12]), steps=1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 64, 16), (4, 9, 40), (3, 33, 1), (2, 1, 3)], ids=str)
def test_a_small_system_gets_a_warp(card, shape, dtype, rng):
    A = normal(rng, shape, dtype)
    A[1, 3:5] = 0
    assert_matches(card, "stack_steps", A, A.sum(axis=2), "gmirk", 25, history=True, rtol=1e-3)
    assert {launch[1:3] for launch in card.of("stack_steps")} == {(len(A), 32)}


@pytest.mark.parametrize("method", [*GREEDY, kx.GMIRK(theta=0, sampling="uniform")], ids=str)
def test_every_greedy_method_on_a_stack_with_constraints(card, method, rng):
    A = normal(rng, (3, 40, 9))
    b = A.sum(axis=2)
    assert_matches(card, "stack_steps", A, b, method, 20)
    assert_matches(card, "stack_steps", A, b, method, 20, bounds=(-0.3, 0.8))
    assert_matches(card, "stack_steps", A, -abs(b), method, 10, kx.feasible)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(7, 64, 16), (3, 45, 32), (4, 5, 1), (2, 90, 40), (90, 40)])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_cholesky_factors(card, shape, damp, dtype, rng):
    A, b = normal(rng, shape, dtype), normal(rng, shape[:-1], dtype)
    result = kx.lstsq(*moved(card.cupy, [A, b]), damp=damp, engine="cuda")
    assert result.stages[0].name.startswith("Cholesky")
    assert ("stack_invert" in card.kernels) == (shape[-1] <= 32)
    rows = np.broadcast_to(damp * np.eye(shape[-1]), (*shape[:-2], shape[-1], shape[-1]))
    inverse = np.linalg.pinv(np.concatenate([A, rows], axis=-2))[..., : shape[-2]]
    expected = (inverse @ b[..., None])[..., 0]
    assert_allclose(result.x.get(), expected, atol=1e-4 if is_single(dtype) else 1e-12)


@pytest.mark.parametrize("order", [1, 5, 32, 40])
def test_a_cholesky_factor_that_fails_is_not_trusted(card, order, rng):
    B = normal(rng, (3, 2 * order, order), "complex128")
    grams = B.conj().mT @ B
    grams[1, -1, -1] *= -1
    backend = make_backend(*open_device("cuda"), "complex128")
    with backend.scope():
        ours = CudaCholesky(backend, card.cupy.asarray(grams))
        portable = GramInverse(backend, card.cupy.asarray(grams))
    assert ours.trusted(backend.eps).tolist() == [True, False, True]
    assert_allclose(ours.conditions[::2], portable.conditions[::2])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape", [(1, 1), (2, 700), (700, 3), (150, 300), (3, 9, 5), (2, 130, 260)]
)
@pytest.mark.parametrize("flaw", ["none", "by columns", "zeros", "tiny row", "huge"])
def test_the_norms_and_gammas_are_those_of_the_portable_code(card, shape, flaw, dtype, rng):
    A, limits = normal(rng, shape, dtype), np.finfo(dtype)
    A = np.asfortranarray(A) if flaw == "by columns" else A
    A[..., 0, :] *= {"zeros": 0, "tiny row": limits.tiny**0.7}.get(flaw, 1)
    A[..., -1] *= {"zeros": 0, "huge": limits.max**0.7}.get(flaw, 1)
    found = []
    for given, engine in (card.cupy.asarray(A), "cuda"), (A, "portable"):
        matrix = GivenMatrix(given, engine, None, None).open()[0]
        with matrix.backend.scope():
            arrays = matrix.row_norms, matrix.inverse_norms, matrix.column_norms, matrix.shares
            numbers = matrix.frobenius, matrix.has_zero_rows, matrix.has_uneven_rows
            found.append([*map(matrix.backend.to_host, arrays), *numbers])
            found[-1].append(matrix.backend.to_host(inverse_gammas(matrix, True)))
    assert "summarise_rows" in card.kernels
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, rtol=200 * limits.eps, atol=limits.tiny)


def run_table(card, rng):
    A = normal(rng, (161, 9), "complex128")
    for card.shared_limit, method in ((64 << 10, "gmirk"), (1024, "gmirk"), (1024, "mirk")):
        by_table(card, A, sides(A, 2, rng), method, steps=3)
    with pytest.MonkeyPatch.context() as patch:
        spread_out(patch)
        card.processors = 2
        by_table(card, A, A.sum(axis=1), steps=3)
        assert card.of("row_steps")[0][1:3] == (2, 64)
        without_a_table(card, A, A.sum(axis=1), "gmirk", 3)


def run_columns(card, rng):
    A, b = sparse_system(161, 40, per_row=9)
    by_columns(card, A, b, "gmirk", 3, bounds=(0, 1))
    assert card.of("column_steps")[0].threads > 32
    for width in (9, 40):
        assert_matches(
            card, "column_steps", A.toarray()[:70, :width], b[:70], steps=2, bounds=(0, 1)
        )
    with pytest.MonkeyPatch.context() as patch:
        spread_out(patch)
        card.processors = 2
        by_columns(card, A, b, "gmirk", 2, history=True)
        assert card.of("column_steps")[0].blocks == 2
        assert_matches(card, "column_steps", A.toarray(), b, steps=2, bounds=(0, 1))


def run_sweeps(card, rng):
    A = sparse_system(6, 300, per_row=200)[0]
    assert_matches(card, "sweep_steps", A, sides(A, 2, rng), "mirk", 4, bounds=(0, 1))
    assert_matches(card, "sweep_steps", A[:, :20], sides(A, 35, rng), "cyclic", 4, bounds=(0, 1))


def run_sart(card, rng):
    A = sparse_system(6, 7)[0]
    for count in (2, 33):
        assert_matches(card, "sart_gather", A, sides(A, count, rng), kx.SART(2), 2, bounds=(0, 1))


def run_craig(card, rng):
    assert_matches(card, "craig_move", *system(2100, 5, "complex128"), "auto", None, sweeps=2)


def run_descent(card, rng):
    A, b = system(5, 2100, "complex128")
    assert_matches(card, "descent_move", A, b, "auto", None, kx.lstsq, sweeps=2, rtol=0)
    keywords = {"penalty": kx.Tikhonov(1, A[:3]), "damp": 1, "gram_budget": 0}
    assert_matches(card, "descent_move", A, b, "auto", 2, kx.lstsq, **keywords)


def indefinite(n, dtype):
    band = np.full(n - 1, 1j if "complex" in dtype else 1)
    diagonals = [band.conj(), 4 * np.cos(np.arange(n)), band]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr").astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("steps", [5, 20])
def test_minres_is_fused(card, dtype, steps, rng):
    A = indefinite(2500, dtype)
    b = np.c_[sides(A, 2, rng), np.zeros(2500, dtype)]
    assert_matches(card, "minres_move", A, b, "auto", steps, gram_budget=0)
    assert len(card.of("minres_move")) == steps


def run_minres(card, rng):
    A = indefinite(2100, "complex128")
    assert_matches(card, "minres_move", A, sides(A, 2, rng), "auto", 3, gram_budget=0)


def run_depth(card, rng):
    A = normal(rng, (2, 9, 140), "complex128")
    assert_matches(card, "deep_steps", A, A.sum(axis=2), kx.GMIRK(depth=2), 5)
    assert_matches(card, "deep_steps", *sparse_system(9, 7), kx.GMIRK(depth=2, sampling="max"), 5)
    with pytest.MonkeyPatch.context() as patch:
        spread_out(patch)
        card.processors = 2
        assert_matches(card, "deep_steps", A[0], A[0].sum(axis=1), kx.GMIRK(depth=2), 4)
    assert card.of("deep_steps")[0].blocks == 2


def run_proximal(card, rng):
    A, b = system(5, 2100, "complex128")
    keywords = {"penalty": kx.L1(1), "gram_budget": 0}
    assert_matches(card, "proximal_step", A, b, "auto", 2, kx.lstsq, **keywords)
    card.shared_limit = 6000
    assert min(denoises_alike(card, (14, 13), "float64", 1, rng, 1, bounds=(0, 1))) > 1


def run_search(card, rng):
    A, b = system(2100, 5)
    assert_matches(card, "search_rise", A, b, "auto", 1, kx.feasible, bounds=(0, 1), gram_budget=0)


def run_norms(card, rng):
    by_table(card, *system(170, 260, "complex128"), steps=1)


def run_stack(card, rng):
    A = normal(rng, (2, 35, 4))
    assert_matches(card, "stack_steps", A, A.sum(axis=2), steps=3, bounds=(0, 2))
    assert kx.lstsq(*moved(card.cupy, [A, A[..., 0] ** 2])).converged.all()


RUNS = run_table, run_columns, run_sweeps, run_sart, run_craig, run_descent, run_minres
RUNS += run_depth, run_proximal, run_search, run_norms, run_stack


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
@pytest.mark.parametrize(
    ("file", "run"), [*zip(launcher.FILES, RUNS, strict=True)], ids=launcher.FILES
)
def test_clean_on_host_threads_under_the_sanitizers(card, stand_in, sanitizer, file, run, rng):
    stand_in.meter.sanitizer = sanitizer
    stand_in.meter.sanitized = launcher.kernel_names(launcher.source(file))
    run(card, rng)
    assert card.kernels >= {*launcher.kernel_names(launcher.source(file))}


@pytest.mark.parametrize(
    ("file", "run"), [*zip(launcher.FILES, RUNS, strict=True)], ids=launcher.FILES
)
def test_one_small_case(card, file, run, rng):
    """For compute-sanitizer, from which the pool would hide where an array ends."""
    with card.cupy.cuda.using_allocator(None):
        run(card, rng)
    assert card.kernels >= {*launcher.kernel_names(launcher.source(file))}


@pytest.mark.parametrize(
    ("file", "run", "barrier"),
    [
        ("row_steps.cu", run_table, "__syncthreads();\n    if (blockDim.x > WARP) survey"),
        ("row_steps.cu", run_table, "__syncthreads();\n    return totals.drawn"),
        ("row_steps.cu", run_table, "__syncthreads();  // All have read u"),
        ("row_steps.cu", run_table, "team.synchronize();\n    Real point"),
        ("column_steps.cu", run_columns, "team.synchronize();\n            const int new_touches"),
        ("deep_steps.cu", run_depth, "team.synchronize();\n        const Real sine"),
        ("sweeps.cu", run_sweeps, "__syncthreads();  // All have read the sum"),
        ("sweeps.cu", run_sweeps, "__syncthreads();\n    }\n}"),
        ("stack.cu", run_stack, "__syncthreads();\n    return matrix"),
    ],
)
def test_a_missing_barrier_is_found(card, stand_in, monkeypatch, file, run, barrier, rng):
    source = launcher.source
    assert source(file).count(barrier) == 1
    broken = source(file).replace(barrier, barrier.partition(";")[2])
    monkeypatch.setattr(launcher, "source", lambda name: broken if name == file else source(name))
    stand_in.meter.sanitizer, stand_in.meter.sanitized = "thread", launcher.kernel_names(broken)
    with pytest.raises(RuntimeError, match="ThreadSanitizer"):
        run(card, rng)


def test_the_signature_check_can_fail(stand_in):
    code = "kernel(const Real* __restrict__ a, Real* b, int m)"
    kernel = HostKernel(code, launcher.compile_options("float32"), "kernel", stand_in.meter)
    a, b, m = stand_in.zeros(4, dtype="f4"), stand_in.zeros(4, dtype="f4"), np.int32(4)
    kernel.check((a, b, m))
    for wrong in ((a, b, 4), (stand_in.zeros(4), b, m), (a[::2], b, m), (a, b), (a, a[1:], m)):
        with pytest.raises(AssertionError):
            kernel.check(wrong)


@pytest.mark.parametrize("file", launcher.FILES)
def test_no_pointer_that_is_written_is_restricted(file):
    """nvcc would move its loads and stores across a barrier, and no emulation would show that."""
    restricted = re.findall(r"(const )?\w+\* __restrict__", launcher.source(file))
    assert restricted and all(restricted)


def test_nvrtc_compiles_without_spills():
    if not any(d.name.startswith("cupy") for d in importlib.metadata.distributions()):
        pytest.skip("NVRTC comes with CuPy, which is not installed")
    script = TESTS / "cuda_host/nvrtc_report.py"
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    builds = json.loads(run.stdout)
    assert len(builds) == 4 * sum(
        len(launcher.kernel_names(launcher.source(f))) for f in launcher.FILES
    )
    assert not [build for build in builds if build["spills"] or not build["read_only_loads"]]
