"""Depth and candidates: against literal projections by pinv, and on hard or noisy systems."""

import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Objective
from support import (
    DTYPES,
    assert_solves,
    distance,
    is_single,
    make_target,
    nearest_solution,
    normal,
    peak_bytes,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._command import main
from kaczmarz_xp._engines.cpu import engine as engines
from kaczmarz_xp._engines.cpu.rows import depth as kernels

ALL = kx.GMIRK(depth="all")
SETTINGS = [
    kx.GMIRK(depth=3),
    ALL,
    kx.GMIRK(candidates=9),
    kx.GMIRK(depth=3, candidates=9),
    kx.GMIRK(depth="all", candidates=9),
    kx.GRK(candidates=9),
    kx.GRKO(candidates=9),
    kx.Motzkin(candidates=9),
]
ENGINES = pytest.mark.parametrize("engine", ["numba", "portable"])


def name_of(method):
    return f"{method.name}-{getattr(method, 'depth', 1)}-{method.candidates}"


EACH_SETTING = pytest.mark.parametrize("method", SETTINGS, ids=name_of)


def kept_by(method):
    depth = getattr(method, "depth", int(isinstance(method, kx.GRKO)))
    return 10**9 if depth == "all" else depth


def assert_projects(steps, A, b, x, kept, tolerance=1e-9):
    taken = []
    for (row,), found in steps:
        rows = (taken := [*taken, row])[-kept - 1 :]
        x = x + np.linalg.pinv(A[rows]) @ (b[rows] - A[rows] @ x)
        assert_allclose(found, x, atol=tolerance * abs(x).max())
    return taken


@EACH_SETTING
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_each_step_is_the_projection_onto_its_rows(target, method, dtype, rng):
    A, x0 = normal(rng, (30, 14), dtype) * rng.uniform(0.1, 10, (30, 1)), normal(rng, 14, dtype)
    b = A @ normal(rng, 14, dtype)
    steps = target.steps(A, b, method=method, x0=x0, maxiter=13)
    assert len(assert_projects(steps, A, b, x0, kept_by(method))) == 13


@EACH_SETTING
@ENGINES
def test_also_from_round_to_round(method, engine):
    A, b = system(40, 25)
    method = type(method)(**vars(method) | {"candidates": 3})
    steps = kx.iterates(A, b, method=method, rng=1, engine=engine, maxiter=200, rtol=1e-8)
    rows = assert_projects(((s.rows, s.x) for s in steps), A, b, np.zeros(25), kept_by(method))
    assert len(set(rows)) > 8


@pytest.mark.parametrize("depth", [2, 5, "all"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["tall", "wide", "sparse", "sides", "stack"])
@pytest.mark.parametrize("by_cosines", [False, True])
def test_the_kernels_take_the_steps_of_the_portable_code(
    depth, dtype, form, by_cosines, rng, monkeypatch
):
    kind = kernels._OnCosines if by_cosines else kernels.KernelDeepStepper
    monkeypatch.setattr(engines, "deep_stepper", lambda *given: kind(*given[:-1]))
    A = normal(
        rng, {"tall": (300, 24), "wide": (24, 90), "stack": (3, 30, 24)}.get(form, (40, 30)), dtype
    )
    A = sparse_system(60, 40, dtype, 6)[0] if form == "sparse" else A
    b = A @ normal(rng, (A.shape[-1], 3) if form == "sides" else A.shape[-1], dtype)
    keywords = {"method": kx.GMIRK(depth=depth), "rng": 2, "maxiter": 20, "history": True}
    ours, portable = (quietly(kx.solve, A, b, engine=e, **keywords) for e in ("numba", "portable"))
    tolerance = 1e-3 if is_single(dtype) else 1e-10
    assert (ours.engine, portable.engine) == ("numba", "portable")
    assert_allclose(ours.history, portable.history, atol=tolerance * ours.history.max())
    assert distance(ours.x, portable.x) < tolerance


def test_the_defaults_are_the_paper_s():
    A, b = system(30, 8)
    same = "gmirk", kx.GMIRK(depth=1, candidates=None), kx.GMIRK(candidates=30)
    first, *others = (kx.solve(A, b, method=method, rng=4).x for method in same)
    assert_array_equal(others, [first, first])


@EACH_SETTING
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_nearest_solution_on_every_backend(target, method, dtype, rng):
    (A, b), x0 = system(24, 8, dtype, rank=5), normal(rng, 8, dtype)
    assert_solves(*target.solve(A, b, method=method, x0=x0), nearest_solution(A, b, x0))


@EACH_SETTING
@pytest.mark.parametrize("form", ["sparse", "sides", "stack"])
def test_sparse_matrices_and_batches(sparse_target, method, form, rng):
    A = sparse_system(30, 6)[0] if form == "sparse" else normal(rng, (30, 6))
    x = normal(rng, (6, 12)) * (np.arange(12) != 1) if form == "sides" else normal(rng, 6)
    if form == "stack":
        A, x = normal(rng, (3, 30, 6)), np.array([x, 0 * x, -x])
        A[2, :20] = 0
    b = np.einsum("smn,sn->sm", A, x) if form == "stack" else A @ x
    assert_solves(*sparse_target.solve(A, b, method=method), x)


@EACH_SETTING
@ENGINES
@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_least_squares(method, engine, damp, form, rng):
    A, b, weights = system(20, 12, rank=10)[0], normal(rng, 20), rng.uniform(1, 2, 20)
    for more in ({}, {"weights": weights}):
        result = kx.lstsq(form(A), b, damp=damp, method=method, engine=engine, rng=0, **more)
        assert_solves(result, result.x, Objective(A, b, damp=damp, **more).minimiser())


@given(
    shape=st.tuples(st.integers(1, 25), st.integers(1, 25)),
    deficit=st.integers(0, 6),
    method=st.sampled_from(SETTINGS),
    unit=st.sampled_from([1e-120, 1, 1e120]),
    engine=st.sampled_from(["numba", "portable"]),
    seed=st.integers(0, 999),
)
def test_the_error_never_rises(shape, deficit, method, unit, engine, seed):
    A, b = system(*shape, rank=max(1, min(shape) - deficit), seed=seed)
    A, b = np.r_[A, 0 * A[:1], -3 * A[:2]], np.r_[b, 0, -3 * b[:2]]
    x0, expected = np.ones(shape[1]), nearest_solution(A, b, np.ones(shape[1]))
    steps = kx.iterates(
        unit * A, unit * b, method=method, x0=x0, rng=seed, engine=engine, maxiter=60
    )
    errors = [np.linalg.norm(x - expected) for x in (x0, *(step.x for step in steps))]
    assert (np.diff(errors) < 1e-12 * np.linalg.norm(expected)).all()


@pytest.mark.parametrize("least", [0.5, 0.9])
def test_nor_does_it_for_runs_that_are_cut_off(least):
    A, x = kx.gallery.coherent(5000, 200, least), np.random.default_rng(0).standard_normal(200)
    method, counts = kx.GMIRK(candidates=100), (3, 10, 15, 25, 39, 63)
    found = (quietly(kx.solve, A, A @ x, method=method, rng=0, maxiter=k).x for k in counts)
    assert (np.diff([distance(each, x) for each in found]) < 0).all()


@pytest.mark.parametrize("damp", [0.01, 100])
@pytest.mark.parametrize("depth", [1, "all"])
def test_damping_takes_no_step_for_each_row_of_a_tall_matrix(depth, damp, rng):
    A = kx.gallery.coherent(20_000, 20, 0.5)
    b = A @ rng.standard_normal(20) + 0.1 * rng.standard_normal(20_000)
    method = kx.GMIRK(depth=depth, candidates=60)
    result = kx.lstsq(A, b, damp=damp, method=method, rng=0, maxiter=15_000)
    assert_solves(result, result.x, np.linalg.solve(A.T @ A + damp**2 * np.eye(20), A.T @ b))


def graded(m, n, rank, condition, rng):
    left, right = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in (m, n))
    return (left * np.geomspace(1, 1 / condition, rank)) @ right.T


def smooth_kernel(m, n, width=0.1):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))


@ENGINES
@pytest.mark.parametrize("candidates", [None, 40])
@pytest.mark.parametrize("condition", [10, 1e4, 1e7])
@pytest.mark.parametrize(("shape", "rank"), [((200, 90), 90), ((90, 200), 90), ((150, 150), 70)])
def test_with_all_rows_held_a_run_ends_by_the_rank(shape, rank, condition, candidates, engine, rng):
    A = graded(*shape, rank, condition, rng)
    method = kx.GMIRK(depth="all", candidates=candidates)
    x = np.linalg.pinv(A, 1e-10) @ A @ rng.standard_normal(shape[1])
    result = kx.solve(A, A @ x, method=method, engine=engine, rng=0, rtol=1e-11)
    assert result.converged and result.iterations <= rank
    assert distance(result.x, x) < 1e-9 * condition


@pytest.mark.parametrize("every", [None, 7])
@pytest.mark.parametrize("depth", [60, "all"])
def test_steps_on_cosines_go_on_by_rows_where_those_fail(depth, every, rng, monkeypatch):
    calls, hold = [], kernels._OnCosines._hold_rows
    monkeypatch.setattr(kernels._OnCosines, "_hold_rows", lambda *a: calls.append(hold(*a)))
    A = smooth_kernel(100, 400)
    B = A @ rng.standard_normal((400, 2))
    result = kx.solve(A, B, method=kx.GMIRK(depth=depth), rng=0, check_every=every)
    assert calls and result.converged.all() and result.iterations.max() < 45


@ENGINES
@pytest.mark.parametrize("method", SETTINGS[:5], ids=name_of)
@pytest.mark.parametrize("kind", ["tall", "low rank", "kernel"])
@pytest.mark.parametrize("maxiter", [None, 37])
def test_noise_ends_a_run_with_a_true_status_and_a_modest_x(kind, method, engine, maxiter, rng):
    A = {
        "tall": rng.standard_normal((120, 10)),
        "low rank": graded(120, 40, 10, 10, rng),
        "kernel": smooth_kernel(120, 60),
    }[kind]
    x = np.cos(np.linspace(0, 5, A.shape[1]))
    b = A @ x + 1e-3 * np.linalg.norm(A @ x) / 11 * rng.standard_normal(120)
    limit = maxiter or (3000 if kind == "kernel" else None)
    result = quietly(kx.solve, A, b, method=method, engine=engine, rng=0, maxiter=limit)
    assert result.status in ("inconsistent", "stalled", *["maxiter"] * bool(limit))
    assert result.status == "inconsistent" or limit
    assert np.linalg.norm(result.x) < 30 * np.linalg.norm(x)
    assert maxiter or distance(A @ result.x, b) < 0.1


@pytest.mark.parametrize("method", [kx.GMIRK(candidates=80), kx.GMIRK(depth="all", candidates=80)])
def test_a_direction_that_three_rows_carry_is_found(method, rng):
    A, x = rng.standard_normal((50_000, 20)), rng.standard_normal(20)
    A[np.setdiff1d(np.arange(50_000), [7, 20_001, 49_990]), 0] = 0
    result = kx.solve(A, A @ x, method=method, rng=0)
    assert result.converged and distance(result.x, x) < 1e-6


@pytest.mark.parametrize("depth", [1, "all"])
def test_a_matrix_on_disk_is_read_once_a_round(depth, tmp_path, rng, monkeypatch):
    from kaczmarz_xp._matrices.streamed import Streamed
    from kaczmarz_xp._methods.rows.candidates import CandidateRounds

    np.save(tmp_path / "A.npy", A := rng.standard_normal((3000, 60)))
    counts = {"_loaded": 0, "_begin_round": 0}
    for owner, name in zip((Streamed, CandidateRounds), counts, strict=True):

        def counted(*arguments, name=name, usual=getattr(owner, name)):  # noqa: B008
            counts[name] += 1
            return usual(*arguments)

        monkeypatch.setattr(owner, name, counted)
    method = kx.GMIRK(depth=depth, candidates=25)
    assert kx.solve(kx.load(tmp_path / "A.npy", lazy=True), A[:, 0], method=method, rng=0).converged
    assert 2 < counts["_begin_round"] == counts["_loaded"] - 1  # One more for the row norms.


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("damp", [0, 3.0])
@pytest.mark.parametrize("method", [*SETTINGS[2:], kx.GMIRK(candidates=50)], ids=name_of)
def test_candidates_serve_least_squares_on_disk(method, damp, dtype, tmp_path, rng, monkeypatch):
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 1 << 16)
    A, b = normal(rng, (4000, 12), dtype), normal(rng, (4000, 2), dtype)
    np.save(tmp_path / "A.npy", A)
    result = kx.lstsq(kx.load(tmp_path / "A.npy", lazy=True), b, damp=damp, method=method, rng=0)
    right = np.linalg.lstsq(np.r_[A, damp * np.eye(12)], np.r_[b, np.zeros((12, 2))])[0]
    assert result.converged.all()
    assert distance(result.x, right) < (1e-2 if is_single(dtype) else 1e-5)
    assert result.iterations.max() < len(A)


def test_least_squares_by_rows_on_disk_advises_candidates(tmp_path, rng):
    np.save(tmp_path / "A.npy", A := rng.standard_normal((40, 5)))
    with pytest.raises(ValueError, match="with candidates"):
        kx.lstsq(kx.load(tmp_path / "A.npy", lazy=True), A[:, 0], method="gmirk")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "method", [kx.GMIRK(candidates=20), kx.Motzkin(candidates=20)], ids=name_of
)
def test_candidates_serve_bounds_and_inequalities(sparse_target, method, form, rng):
    A, x = sparse_system(90, 5)[0].toarray(), np.array([0, 0.5, 1, 0.2, 0])
    assert_solves(*sparse_target.solve(form(A), A @ x, method=method, bounds=(0, 1)), x)
    result, found = sparse_target.run(kx.feasible, form(A), A @ x + 0.1, method=method)
    assert result.converged and (A @ found <= A @ x + 0.1 + 1e-7).all()


@pytest.mark.parametrize("engine", ["numba", "portable"])
def test_held_rows_count_in_the_budget(engine):
    A, b = system(150, 3000)
    solver = kx.Solver(A, method=ALL, engine=engine, gram_budget=600_000)
    result = solver.solve(b, rng=0)
    assert result.converged and "room in gram_budget for a depth of" in result.stages[0].name
    assert peak_bytes(lambda: solver.solve(b, rng=0)) < 600_000 + 12 * 8 * 3150


@pytest.mark.parametrize(
    ("call", "error", "reason"),
    [
        (lambda: kx.GMIRK(depth=0), ValueError, "depth"),
        (lambda: kx.GMIRK(depth=2.5), ValueError, "depth"),
        (lambda: kx.GMIRK(depth="most"), ValueError, "'all'"),
        (lambda: kx.GMIRK(depth=True), TypeError, "depth"),
        (lambda: kx.GRK(candidates=0), ValueError, "candidates"),
        (lambda: kx.Motzkin(candidates="all"), TypeError, "candidates"),
        (lambda: kx.solve(*system(5, 3), method=ALL, bounds=(0, 1)), ValueError, "depth .* bounds"),
        (lambda: kx.feasible(*system(5, 3), method=ALL), ValueError, "depth .* inequalities"),
    ],
)
def test_refusals(call, error, reason):
    with pytest.raises(error, match=reason):
        call()


def test_a_plain_run_that_is_cut_off_names_the_setting_that_helps():
    def message(shape, method, **keywords):
        return quietly(kx.solve, *system(*shape), method=method, **keywords).message

    assert "GMIRK(candidates=" in message((3000, 9), "gmirk", maxiter=2)
    assert "Motzkin(candidates=" in message((3000, 9), "motzkin", timeout=0, rtol=0)
    assert 'depth="all"' in message((30, 20), "grk", maxiter=2)
    assert "depth" not in message((30, 20), "gmirk", maxiter=2, bounds=(-9, 9))
    assert "depth" not in message((30, 20), ALL, maxiter=2) + message((30, 20), "rk", maxiter=2)


def test_the_command_and_manifests(tmp_path, capsys):
    words = "solve gallery:coherent:300,20,0.9 --random-rhs --method gmirk --json --seed 0"
    assert main([*words.split(), "--depth", "all", "--candidates", "50"]) == 0
    assert json.loads(capsys.readouterr().out)["iterations"] == 20
    assert main([*words.replace("gmirk", "grk").split(), "--depth", "4"]) == 2
    assert "no setting 'depth'" in capsys.readouterr().err
    job = '[[jobs]]\nmatrix = "gallery:coherent:300,20,0.9"\nrandom_rhs = true\nmethod = "gmirk"\n'
    (tmp_path / "jobs.toml").write_text(f'{job}depth = "all"\n{job}depth = 30\ncandidates = 50\n')
    assert main(["batch", str(tmp_path / "jobs.toml"), "-o", str(tmp_path), "--json"]) == 0
    assert [job["steps"] for job in json.loads(capsys.readouterr().out)["jobs"]] == [20, 20]


@pytest.mark.parametrize("name", ["numba", "numpy", "torch"])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((3000, 1200), "f8"), ((1500, 1500), "c16"), ((1200, 3000), "f4")]
)
def test_auto_takes_this_route_at_low_rank(name, call, shape, dtype, rng):
    A = smooth_kernel(*shape).astype(dtype)
    b = A @ normal(rng, shape[1], dtype)
    result, x = make_target(name).run(call, A, b)
    assert result.converged and distance(A @ x, b) < (1e-4 if dtype == "f4" else 1e-8)
    assert (result.method, len(result.stages)) == ("gmirk", 1) and result.iterations < 50


def test_auto_does_not_at_full_rank_and_gives_it_up_on_noise(rng):
    A = rng.standard_normal((3000, 1200))
    A[::5], A[1::50] = 0, A[2::50]
    assert "gmirk" not in str(kx.solve(A, A @ np.ones(1200)).stages)
    A, noise = graded(2000, 1000, 12, 10, rng), 1e-3 * rng.standard_normal(2000)
    result = kx.lstsq(A, b := A @ np.ones(1000) + noise)
    assert "gmirk" in result.stages[0].name and result.stages[0].steps <= 13
    assert_solves(result, result.x, nearest_solution(A, b))


@pytest.mark.parametrize("budget", [None, 2**26], ids=["a block fits", "none does"])
def test_a_higher_rank_is_found_once_the_iteration_is_slow(budget, rng):
    A = smooth_kernel(3000, 1400, width=0.02)
    result = kx.solve(A, A @ rng.standard_normal(1400), gram_budget=budget)
    assert result.converged and result.method == "gmirk"
    assert len(result.stages) == 2 and result.stages[0].steps < 100


@ENGINES
@pytest.mark.parametrize("candidates", [None, 200])
def test_a_given_noise_is_met_by_a_modest_x(candidates, engine, rng):
    A, x = smooth_kernel(1000, 300, width=0.05), np.cos(np.linspace(0, 5, 300))
    noise = 1e-3 * rng.standard_normal(1000)
    method, level = kx.GMIRK(depth="all", candidates=candidates), 3 * np.linalg.norm(noise)
    result = kx.solve(A, A @ x + noise, method=method, noise=level, rng=0, engine=engine)
    assert result.converged and distance(result.x, x) < 1
