"""Sparse factorizations and LU under `auto`, and a user's own preconditioner."""

import gc
import json
import math
import time
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import aslinearoperator
from sparse_cases import SHAPES, grid, shaped, typed
from support import DTYPES, distance, is_single, nearest_solution, normal, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate import budget
from kaczmarz_xp._command import main
from kaczmarz_xp._factors.host import fill, structure, superlu


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_factor_gives_the_solution_nearest_x0(shape, dtype, rng):
    A = typed(shaped(shape, rng), dtype, rng)
    A = A @ scipy.sparse.diags_array(rng.uniform(1, 4, A.shape[1]))
    b, x0 = A @ normal(rng, (A.shape[1], 3), dtype), normal(rng, (A.shape[1], 3), dtype)
    result = kx.solve(A, b, x0=x0, rtol=1e-13, gram_budget=2 << 20)  # No dense Gram matrix fits.
    assert SHAPES[shape] in result.stages[-1].name
    assert result.stages[-1].steps <= 8
    assert distance(result.x, nearest_solution(A, b, x0)) < 1e-7
    assert result.rank in (None, np.linalg.matrix_rank(A.toarray()))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("damp", [0, 1e-3])
@pytest.mark.parametrize("shape", SHAPES)
def test_least_squares_through_a_sparse_factor(shape, damp, dtype, rng):
    A = typed(shaped(shape, rng), dtype, rng)
    A = scipy.sparse.diags_array(rng.uniform(1, 4, A.shape[0])) @ A
    b = A @ normal(rng, A.shape[1], dtype) + 1e-3 * normal(rng, A.shape[0], dtype)
    result = kx.lstsq(A, b, damp=damp, gram_budget=4 << 20)  # No dense factor fits.
    assert "with refinement" in result.stages[-1].name
    stacked = np.vstack([A.toarray(), damp * np.eye(A.shape[1])])
    expected = nearest_solution(stacked, np.r_[b, np.zeros(A.shape[1])])
    assert np.linalg.norm(stacked @ (result.x - expected)) <= 1e-7 * np.linalg.norm(b)
    assert distance(result.x, expected) < 1e-4


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize(
    "shape", ["square", "one null vector", "wide and dependent", "tall and dependent"]
)
def test_rounded_entries_leave_nothing_in_the_null_space(shape, dtype, rng):
    exact = typed(shaped(shape, rng), np.result_type(dtype, float).name, rng)
    exact = exact @ scipy.sparse.diags_array(rng.uniform(1, 2, 600))
    result = kx.solve(exact.astype(dtype), (exact @ normal(rng, 600)).astype(dtype), rtol=1e-6)
    assert "with refinement" in result.stages[-1].name
    assert result.x.dtype == dtype
    assert np.linalg.norm(scipy.linalg.null_space(exact.toarray()).conj().T @ result.x) < 0.03


@pytest.mark.parametrize("exponent", [-120, 120])
@pytest.mark.parametrize("shape", ["square", "wide", "tall"])
def test_units_change_nothing(shape, exponent, rng):
    A = shaped(shape, rng).tocsr()
    x = A.T @ rng.standard_normal(A.shape[0]) + (shape != "wide")
    columns = 10.0 ** (exponent + (shape != "wide") * rng.uniform(-6, 6, 600))
    for call in (kx.solve, kx.lstsq):
        assert distance(columns * call(A * columns, A @ x, rtol=1e-13).x, x) < 1e-6


def test_a_singular_value_that_the_shift_hides_is_not_passed_over(rng):
    A = scipy.sparse.vstack(
        [grid(600, 1, 0, free=True), 1e-8 * scipy.sparse.eye_array(3, 600)]
    ).tocsr()
    b = A @ rng.standard_normal(600) + np.r_[np.zeros(600), 1e-3, 2e-3, 3e-3]
    for gram_budget in (None, 4 << 20):
        result = quietly(kx.lstsq, A, b, gram_budget=gram_budget)
        error = np.linalg.norm(A @ (result.x - np.linalg.lstsq(A.toarray(), b, rcond=1e-14)[0]))
        assert error <= 1e-6 * np.linalg.norm(b) if result.converged else gram_budget


@pytest.mark.parametrize("shape", ["many null vectors", "tall"])
def test_an_inconsistent_system_is_still_called_so(shape, rng):
    A = shaped(shape, rng)
    assert quietly(kx.solve, A, rng.standard_normal(A.shape[0])).status == "inconsistent"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("nullity", [0, 1, 6, 60])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_dense_lu_detects_a_singular_matrix(call, nullity, dtype, rng):
    wide = np.result_type(dtype, float)
    exact = normal(rng, (150, 150), wide)
    exact[:, :nullity] = exact[:, 90:] @ normal(rng, (60, nullity), wide) / 8
    b = exact @ normal(rng, 150, wide)
    result = call(np.asfortranarray(exact, dtype), b.astype(dtype))
    assert distance(result.x, nearest_solution(exact, b)) < (1e-2 if is_single(dtype) else 1e-9)
    assert result.rank == 150 - nullity
    if not (call is kx.lstsq and not is_single(dtype) and nullity):  # Too near the cut to tell.
        assert ("LU" in result.stages[-1].name) == (nullity <= 6)


@pytest.mark.parametrize("free", [False, True], ids=["regular", "singular"])
def test_sweeps_stand_in_for_a_factor_only_on_a_regular_matrix(free, rng):
    A = grid(40, free=free, drift=0.01)
    x = rng.standard_normal(1600)
    result = kx.solve(A, A @ x, gram_budget=300_000, rtol=1e-11)
    assert any("Gauss-Seidel" in stage.name for stage in result.stages) != free
    assert distance(result.x, x - free * x.mean()) < 1e-6


@pytest.fixture
def factorizations(monkeypatch):
    made = []

    def recording(make):
        return lambda *given: (made.append(lu := make(*given)), lu)[1]

    for name in "splu", "spilu":
        monkeypatch.setattr(superlu, name, recording(getattr(superlu, name)))
    return made


def test_an_easy_matrix_gets_no_analysis(monkeypatch, rng):
    monkeypatch.delattr(fill, "_fill")
    A = grid(100) + 6 * scipy.sparse.eye_array(10_000)
    assert len(kx.solve(A, rng.standard_normal(10_000)).stages) == 1


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
@pytest.mark.parametrize("shape", [(300, 300), (600, 300)])
def test_a_call_frees_its_factor_without_the_garbage_collector(call, shape, rng):
    A = rng.standard_normal(shape) @ np.triu(np.ones((300, 300)))
    b = A @ np.ones(300)
    call(A, b)
    gc.disable()
    tracemalloc.start()
    call(A, b)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    gc.enable()
    assert held < 300 * 300 * 8 / 4 < peak


def test_a_solver_keeps_its_factor(factorizations, rng):
    solver = kx.Solver(grid(60))
    first, second = (solver.solve(rng.standard_normal(3600)) for _ in range(2))
    assert (len(factorizations), len(first.stages), len(second.stages)) == (1, 2, 1)


@pytest.mark.parametrize("form", ["symmetric", "shuffled"])
def test_the_fill_is_known_beforehand(form, factorizations, capsys, tmp_path, rng):
    A = grid(50)[rng.permutation(2500)] if form == "shuffled" else grid(50)
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    main(["inspect", str(tmp_path / "A.npz"), "--json"])
    predicted = json.loads(capsys.readouterr().out)["factor"]["entries"]
    assert not factorizations
    kx.solve(A, np.ones(2500), engine="portable")
    entries = factorizations[0].L.nnz + factorizations[0].U.nnz
    assert entries <= predicted <= (2.5 if form == "shuffled" else 1) * entries < 2500**2 / 10
    main(["inspect", str(tmp_path / "A.npz")])
    assert f"about {predicted} entries" in capsys.readouterr().out


def test_what_does_not_fit_the_budget_or_the_time_is_not_begun(factorizations, monkeypatch, rng):
    A = grid(60)[rng.permutation(3600)]
    b = A @ rng.standard_normal(3600)
    quietly(kx.solve, A, b, gram_budget=1 << 20, maxiter=3000)
    monkeypatch.setattr(time, "monotonic", lambda: 0)
    quietly(kx.solve, A, b, timeout=0.015, maxiter=3000, engine="portable")
    quietly(kx.solve, A, b, timeout=0.004, maxiter=3000)
    assert not factorizations
    assert kx.solve(A, b, timeout=1, maxiter=3000).converged
    assert factorizations


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_no_dense_factor_is_begun_that_would_outlast_the_timeout(call, monkeypatch, rng):
    A = rng.standard_normal((900, 400)) @ (
        np.geomspace(1, 1e-9, 400)[:, None] * rng.random((400, 800))
    )
    monkeypatch.setattr(time, "monotonic", lambda: 0)
    monkeypatch.delattr(np.linalg, "svd")
    result = quietly(call, A, A @ rng.standard_normal(800), timeout=0.05, maxiter=600)
    assert result.status in ("maxiter", "converged")
    assert result.residual_norm < 1e-3 * np.linalg.norm(A)


def test_the_default_budget_grows_with_free_memory_and_with_A(monkeypatch):
    matrix = kx.Solver(np.eye(2))._given.open()[0]
    for free, entries, expected in (
        (0, 4, 0.5),
        (2, 4, 0.5),
        (70, 4, 8),
        (70, 3e8, 16),
        (70, 1e11, 32),
    ):
        monkeypatch.setattr(budget.machine, "free_memory", lambda free=free: free << 30)
        matrix.entries = int(entries)
        assert budget.default_budget(matrix) == expected * 2**30


@given(seed=st.integers(0, 10**6), size=st.integers(1, 40), per_row=st.floats(1, 6))
def test_a_full_diagonal_is_found_where_there_is_one(seed, size, per_row):
    A = scipy.sparse.csr_array(np.random.default_rng(seed).random((size, size)) < per_row / size)
    rows = structure.rows_for_a_full_diagonal(A)
    assert (rows is not None) == (structural_rank(A) == size)
    assert rows is None or (A[rows].diagonal().all() and len(set(rows)) == size)


def graded(rng, dtype="float64"):
    left, right = (np.linalg.qr(normal(rng, (k, 30), dtype))[0] for k in (90, 30))
    A = (
        left * np.geomspace(1, 1e-2 if is_single(dtype) else 1e-6, 30, dtype=left.real.dtype)
    ) @ right
    return A, np.linalg.inv(np.linalg.qr(A[:60])[1])


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_preconditioner_on_every_backend(target, dtype, rng):
    A, N = graded(rng, dtype)
    b, x0 = A @ normal(rng, (30, 2), dtype), normal(rng, (30, 2), dtype)
    result, x = target.solve(A, b, x0=x0, preconditioner=target.put(N))
    assert result.converged.all()
    assert result.iterations.max() <= 30
    assert distance(A @ x, b) <= (1e-4 if is_single(dtype) else 1e-8)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("damp", [0, 1e-7])
def test_a_preconditioner_for_least_squares(form, damp, rng):
    A, N = graded(rng)
    b = A @ rng.standard_normal(30) + 1e-6 * rng.standard_normal(90)
    result = kx.lstsq(form(A), b, damp=damp, preconditioner=form(1e40 * N))
    expected = np.linalg.lstsq(np.vstack([A, damp * np.eye(30)]), np.r_[b, np.zeros(30)])[0]
    assert result.iterations <= 70
    assert np.linalg.norm(A @ (result.x - expected)) <= 1e-7 * np.linalg.norm(b)


def test_a_preconditioner_that_cannot_reach_the_answer_does_not_converge(rng):
    A, N = graded(rng)
    for call in (kx.solve, kx.lstsq):
        assert not quietly(call, A, A @ np.ones(30), preconditioner=N[:, :20]).converged


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"preconditioner": np.eye(4)}, r"preconditioner must have 3 rows.*\(4, 4\)"),
        ({"preconditioner": np.ones(3)}, "preconditioner must have shape"),
        ({"preconditioner": np.full((3, 3), math.nan)}, "preconditioner must be finite"),
        ({"preconditioner": np.eye(3), "method": "gmirk"}, "method='auto' alone"),
        ({"preconditioner": np.eye(3), "bounds": (0, 1)}, "constraints"),
    ],
)
def test_a_preconditioner_that_cannot_serve_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        kx.solve(np.eye(3), np.ones(3), **keywords)


@pytest.mark.parametrize(
    "name",
    ["bayer10.mtx", "gemat1.mat", "cryg2500.mtx", "lp_fit2p.mat", "memplus.mat", "mbeacxc.mtx.gz"],
)
def test_real_ill_conditioned_matrices(matrices, name, rng):
    A = kx.load(matrices / "sparse" / name).tocsr()
    x = rng.standard_normal(A.shape[1])
    result = kx.solve(A, A @ x)
    assert distance(A @ result.x, A @ x) <= 1e-8
    assert np.linalg.norm(result.x) <= 1.001 * np.linalg.norm(x)
    assert "with refinement" in result.stages[-1].name


def test_the_published_minimum_norm_solution(matrices):
    A = kx.load(matrices / "sparse/animal_medium.rra").tocsr()
    b = kx.load(matrices / "sparse/animal_medium.rra", "b").ravel()
    result = kx.lstsq(A / np.sqrt(A.power(2).sum(axis=0)), b)
    assert distance(result.x, np.loadtxt(matrices / "sparse/animal_medium_scaled_mls.txt")) < 1e-7
