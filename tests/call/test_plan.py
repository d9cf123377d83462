"""The plan as data, the best x of a run, and factors for every view and engine."""

import dataclasses
import re
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from objectives import Objective
from scipy.sparse.linalg import spsolve
from sparse_cases import SHAPES, band, grid, shaped
from support import (
    assert_solves,
    dense,
    distance,
    make_target,
    nearest_solution,
    normal,
    quietly,
    run_python,
)

import kaczmarz_xp as kx
from kaczmarz_xp._call import loop
from kaczmarz_xp._call.plan import Attempt, constrained, equations, least_squares, penalised
from kaczmarz_xp._factors.contract import CostEstimate, HostFactor
from kaczmarz_xp._factors.host import catalogue
from kaczmarz_xp._methods.stepper import Advance, Stepper
from kaczmarz_xp._runtime.deadline import NoTimeError

ENGINES = pytest.mark.parametrize("engine", ["numba", "portable"])


def by_a_factor(result):
    last = result.stages[-1]
    return last.name.startswith("sparse") and np.max(result.iterations) < 400 and last.steps < 30


@ENGINES
@pytest.mark.parametrize("strength", [1e6, 1e11, 1e13])
@pytest.mark.parametrize("periodic", [False, True])
def test_strong_smoothing(strength, periodic, engine, rng):
    n = 6000
    y, D = np.sin(np.linspace(0, 9, n)) + 0.1 * rng.standard_normal(n), band(n, n, [1.0, -2, 1])
    D = (
        D + scipy.sparse.csr_array(([1.0, -2, 1], ([n - 2, n - 1, n - 1], [0, 0, 1])), (n, n))
        if periodic
        else D[:-2]
    )
    penalty = kx.Tikhonov(strength**0.5, D)
    result = kx.lstsq(scipy.sparse.eye_array(n), y, penalty=penalty, engine=engine)
    assert result.converged and by_a_factor(result)
    if periodic:
        response = 1 + strength * (2 * np.sin(np.pi * np.arange(n) / n)) ** 4
        expected = np.fft.ifft(np.fft.fft(y) / response).real
    else:  # The augmented system does not square the condition number.
        L, one = strength**0.5 * D, scipy.sparse.eye_array
        both = scipy.sparse.block_array([[one(n), L.T], [L, -one(n - 2)]], format="csc")
        expected = spsolve(both, np.r_[y, np.zeros(n - 2)])[:n]
    assert distance(result.x, expected) < 1e-6


@ENGINES
@pytest.mark.parametrize("lines", [1, 7])
@pytest.mark.parametrize("order", ["in line", "shuffled"])
def test_weighted_levelling_lines(lines, order, engine, rng):
    n = 6000
    places = np.arange(n) if order == "in line" else rng.permutation(n)
    D = band(n, n, [-1.0, 1], -1)[:, places]
    there, back = rng.standard_normal((2, n, lines))
    weights = np.tile(10 ** rng.uniform(-1.5, 1.5, (n, lines)), (2, 1)) * 1e3 ** np.arange(lines)
    A, b = scipy.sparse.vstack([D, D]), np.r_[there, back]
    result = kx.lstsq(A, b, weights=weights, engine=engine)
    assert by_a_factor(result) and np.all(result.rank == n)
    assert_solves(result, result.x, np.cumsum((there + back) / 2, axis=0)[places])


@pytest.mark.parametrize("n", [1000, 3000])
def test_lstsq_ends_on_a_beam_as_solve_does(n):
    A, b = band(n, n, [1.0, -4, 6, -4, 1], -2), np.ones(n)
    result = quietly(kx.lstsq, A, b)
    assert by_a_factor(result) and result.status == ("converged" if n == 1000 else "precision")
    k = np.arange(1.0, n + 1)
    assert distance(result.x, k * (k + 1) * (n + 1 - k) * (n + 2 - k) / 24) < 1e-4


def fixed_effects(rng, workers, firms):
    m = 5 * workers
    firm = np.repeat(rng.integers(firms, size=workers), 5)
    firm[::20] = rng.integers(firms, size=len(firm[::20]))
    groups = np.arange(m) // 5, firm
    return [scipy.sparse.csr_array((np.ones(m), (np.arange(m), group))) for group in groups]


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e9])
@pytest.mark.parametrize("repeats_wage", [False, True])
def test_fixed_effects_with_a_column_in_other_units(unit, repeats_wage, call, rng):
    dummies, wage = scipy.sparse.hstack(fixed_effects(rng, 2400, 150)), rng.lognormal(size=12000)
    shares = np.array([0.6, 0.8] if repeats_wage else [1.0])
    A = scipy.sparse.hstack([unit * wage[:, None] * shares, dummies], "csr")
    effects = dummies.T @ rng.standard_normal(12000)  # In the row space, so the shortest.
    b = dummies @ effects + 0.5 * wage
    if call is kx.lstsq:  # A worker's second and third rows have the same dummies.
        noise = rng.standard_normal(2400)
        noise -= (gap := wage[1::5] - wage[2::5]) * (gap @ noise) / (gap @ gap)
        b[1::5], b[2::5] = b[1::5] + noise, b[2::5] - noise
    result = call(A, b, rtol=1e-11, gram_budget=64 << 20)
    assert result.converged and result.iterations < 1000
    assert abs(unit * shares @ result.x[: len(shares)] - 0.5) < 1e-6
    assert distance(result.x, np.r_[0.5 / unit * shares, effects]) < 1e-5


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), shape=st.sampled_from(list(SHAPES)), decades=st.integers(0, 4))
def test_a_few_columns_in_other_units_leave_x_the_nearest(seed, shape, decades):
    rng = np.random.default_rng(seed)
    A = shaped(shape, rng).tocsr()
    units = 10.0 ** (decades * (rng.random(A.shape[1]) < 0.004))
    A, b = A * units, A @ rng.standard_normal(A.shape[1]) + 1e-3 * rng.standard_normal(A.shape[0])
    result = quietly(kx.lstsq, A, b, gram_budget=4 << 20, maxiter=300)
    if result.converged:
        assert distance(result.x, np.linalg.lstsq(A.toarray(), b, rcond=1e-14)[0]) < 1e-3


@pytest.mark.parametrize("name", ["numba", "numpy", "torch"])
@pytest.mark.parametrize("view", ["weights", "damp", "L", "dense L", "real", "all"])
@pytest.mark.parametrize("shape", ["square", "tall", "wide"])
def test_every_view_gets_a_sparse_factor_on_any_host_array(shape, view, name, rng):
    dtype = "complex128" if view in ("real", "all") else "float64"
    A, target = shaped(shape, rng).tocsr(), make_target(name)
    A = A * np.exp(6j * rng.random((A.shape[0], 1))) if dtype == "complex128" else A
    (m, n), b = A.shape, normal(rng, A.shape[0], dtype)
    L = np.eye(2, n, 5) if view == "dense L" else band(n - 1, n, [-1.0, 1])
    settings = {
        "weights": {"weights": rng.uniform(1, 9, m)},
        "damp": {"damp": 1e-4},
        "L": {"penalty": [kx.Tikhonov(1e-2, dense(L))]},
        "real": {"real": True},
    }
    keywords = settings.get(view.removeprefix("dense ")) or {
        key: value for own in settings.values() for key, value in own.items()
    }
    expected = Objective(A.toarray(), b, **keywords).minimiser()

    def put(value):
        if name != "torch" or not scipy.sparse.issparse(value):
            return target.put(value)
        return target.put(value.toarray()).to_sparse()

    if "weights" in keywords:
        keywords["weights"] = put(keywords["weights"])
    if "penalty" in keywords:
        keywords["penalty"] = kx.Tikhonov(1e-2, put(L))
    result = kx.lstsq(put(A), put(b), engine=target.engine, gram_budget=4 << 20, **keywords)
    assert result.converged and result.stages[-1].name.endswith("with refinement")
    assert distance(target.to_numpy(result.x), expected) < 1e-5


def test_a_singular_square_matrix_gets_lu_in_least_squares(rng):
    A, b = grid(3000, 1, 0, free=True), rng.standard_normal(3000)
    result = kx.lstsq(A, b)
    assert result.converged and "LU" in result.stages[-1].name and result.rank == 2999
    expected = -np.r_[0, np.cumsum(np.cumsum(b - b.mean()))[:-1]]
    assert distance(result.x, expected - expected.mean()) < 1e-7


def test_sparse_factors_need_no_compiler():
    code = """if True:
        import numpy as np, scipy.sparse, kaczmarz_xp as kx
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
        rows, columns = (np.random.default_rng(k).permutation(2000) for k in (0, 1))
        print(kx.solve(line.tocsr()[rows][:, columns], np.ones(2000)).stages[-1].name)
    """
    assert run_python(code, NUMBA_DISABLE_JIT=1).startswith(
        "sparse LU factorization with row pivoting"
    )


@pytest.mark.parametrize("name", ["bayer10.mtx", "gemat1.mat", "lp_fit2p.mat", "memplus.mat"])
def test_the_portable_engine_solves_real_ill_conditioned_matrices(matrices, name, rng):
    A = kx.load(matrices / "sparse" / name).tocsr()
    b = A @ rng.standard_normal(A.shape[1])
    result = kx.solve(A, b, engine="portable", maxiter=5000)
    assert result.engine == "portable" and distance(A @ result.x, b) <= 1e-8


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_a_new_factorization_needs_only_its_place_among_the_families(call, monkeypatch, rng):
    class Inverse(HostFactor):
        def __init__(self, host):
            super().__init__(host.normal, "inverse")
            self.inverse, self.sensitivity = np.linalg.inv(host.csr.toarray()), np.zeros(1)
            self.prove(host.shape[0], is_regular=True)

        def correct(self, residual, x):
            return residual @ self.inverse.T

    family = types.SimpleNamespace(
        serves=lambda host: host.is_square,
        analysis_seconds=lambda host: 0,
        estimates=lambda host: [CostEstimate("inverse", 1, 1, 0, 0, lambda: Inverse(host))],
    )
    monkeypatch.setattr(catalogue, "FAMILIES", [family, *catalogue.FAMILIES])
    A, b = grid(600, 1, 0.002), rng.standard_normal(600)
    result = call(A, b)
    assert result.stages[-1].name == "inverse, with refinement"
    assert_solves(result, result.x, nearest_solution(A, b))


def test_plans_cannot_be_changed():
    plans = (
        equations.PLAN,
        least_squares.PLAN,
        constrained.BOUNDED_LEAST_SQUARES,
        constrained.CONSTRAINTS,
    )
    for plan in (*plans, penalised.PLAN):
        assert isinstance(plan, tuple) and plan[-1].last
        with pytest.raises(dataclasses.FrozenInstanceError):
            plan[0].last = True


def test_the_solver_does_not_ask_its_own_classes_what_they_have():
    package = Path(kx.__file__).parent
    folders = "_algebra", "_checks", "_factors", "_methods", "_problems", "_call/plan"
    paths = [
        *package.glob("_call/*.py"),
        *(p for f in folders for p in package.glob(f"{f}/**/*.py")),
    ]
    assert len(paths) > 60
    assert not [p.name for p in paths if re.search(r"\b(has|get)attr\(", p.read_text("utf-8"))]


@pytest.mark.parametrize("maxiter", [5, 40, 130, 900])
@pytest.mark.parametrize("budget", [0, None])
@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_no_ending_of_auto_returns_a_worse_x_than_it_has_seen(call, budget, maxiter, rng):
    A = scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, 700)) @ shaped("tall", rng).tocsr()[:700]
    b, seen = A @ rng.standard_normal(600) + rng.standard_normal(700), []
    keywords = {"maxiter": maxiter, "gram_budget": budget, "rtol": 1e-13}
    result = quietly(call, A, b, callback=lambda step: seen.append(step.x), **keywords)
    norms = [np.linalg.norm(A @ x - b) for x in seen]
    light = np.minimum(1, 2 * np.median(sizes := np.sqrt(A.power(2).sum(axis=1))) / sizes)
    if call is kx.solve:  # There the light rows count as much as the heavy ones.
        balance = np.linalg.norm(b) / np.linalg.norm(light * b)
        norms = [
            max(n, balance * np.linalg.norm(light * (A @ x - b)))
            for n, x in zip(norms, seen, strict=True)
        ]
    assert np.linalg.norm(A @ result.x - b) <= min(norms) * (1 + 1e-9)


def test_an_x_that_was_set_aside_is_returned_if_nothing_betters_it(rng):
    A = band(8000, 8000, [1.0, -4, 6, -4, 1], -2)[:, np.r_[0:8000, 0]]
    b, seen = A @ np.sin(np.linspace(0, 3, 8001)) + 1e-9 * rng.standard_normal(8000), []
    keywords = {"gram_budget": 16 << 20, "maxiter": 400, "rtol": 1e-15}
    result = quietly(
        kx.lstsq, A, b, callback=lambda step: seen.append(step.residual_norm), **keywords
    )
    assert not result.converged and result.stages[-1].name == "CGLS"
    assert result.residual_norm <= min(seen) * (1 + 1e-6) < seen[-1] / 10


@pytest.mark.parametrize("error", [NoTimeError, MemoryError])
def test_an_attempt_that_is_cut_short_ends_on_the_best_x(error, rng, monkeypatch):
    """The first attempt ends on an acceptable x, and the second moves it far off."""
    A, b = rng.standard_normal((30, 5)), rng.standard_normal(30)
    right = np.linalg.lstsq(A, b)[0][None]

    class Visits(Stepper):
        name = family = "block"

        def __init__(self, matrix, points):
            super().__init__(matrix)
            self.points, self.patience, self.most_steps = list(points), 100, 100

        def chunk(self, taken):
            return 1

        def advance(self, at, limit, record):
            if not self.points:
                raise error
            return Advance(self.points.pop(0), limit)

    def accept_the_minimiser(at):
        at.acceptable, at.solved = np.array([np.allclose(at.x, right)]), np.array([False])
        return at

    plan = (
        Attempt(name="right", start=lambda now: Visits(now.matrix, [right]), limit=lambda *_: 1),
        Attempt(name="wrong", start=lambda now: Visits(now.matrix, [right + 5]), last=True),
    )
    plans = iter([plan, ()])
    monkeypatch.setattr(loop, "plan_for", lambda *_: next(plans))
    monkeypatch.setattr(loop.Checks, "of", lambda *_: accept_the_minimiser)
    result = quietly(kx.lstsq, A, b)
    assert result.iterations == 2
    assert result.converged and np.allclose(result.x, right[0])
