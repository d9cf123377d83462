"""Weights, a real x and penalties, against an independent solver."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Objective, differences
from scipy.sparse.linalg import aslinearoperator
from support import distance, make_target, normal, optional, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._factors import costs

SHAPE, N, M = (4, 3), 12, 20
KINDS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
SMOOTH = kx.Tikhonov(1.5, differences([N])[0])
WEIGHTS = np.r_[0, np.linspace(0.2, 2, M - 1)]
CASES = {
    "weights": {"weights": WEIGHTS},
    "real": {"real": True},
    "real and bounded": {"real": True, "weights": WEIGHTS, "bounds": (0, None), "damp": 0.5},
    "Tikhonov": {"penalty": [SMOOTH], "damp": 0.3},
    "L1": {"penalty": [kx.L1(9.0)]},
    "elastic net": {"penalty": [kx.L1(4.0), kx.L1(3.0)], "damp": 2.0, "weights": WEIGHTS},
    "non-negative L1": {"penalty": [kx.L1(5.0)], "real": True, "bounds": (0, None)},
    "TV in 1-D": {"penalty": [kx.TV(6.0, N)]},
    "TV in 2-D": {"penalty": [kx.TV(6.0, SHAPE)]},
    "TV in 3-D": {"penalty": [kx.TV(4.0, (2, 3, 2))], "real": True, "bounds": (-0.5, 0.8)},
    "everything": {
        "penalty": [kx.TV(2.0, SHAPE), kx.L1(3.0), SMOOTH, kx.TV(1.0, N)],
        "weights": WEIGHTS,
        "damp": 0.5,
        "real": True,
        "bounds": (-0.2, 1),
    },
}


def problem(dtype="float64", m=M, seed=0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, N), dtype)
    x = np.repeat([0, 1, 0, -0.6], 3) * (1 + 0.5j if A.dtype.kind == "c" else 1)
    return A, (A @ x + 0.3 * normal(rng, m, dtype)).astype(dtype)


@functools.cache
def reference(case, dtype):
    objective = Objective(*problem(dtype), **CASES[case])
    return objective, objective(objective.minimiser())


def allowed(keywords, single=False):
    has_variation = any(isinstance(p, kx.TV) for p in keywords.get("penalty", ()))
    return 1e-4 if single or has_variation else 1e-6


def assert_minimises(result, x, case, dtype):
    (objective, least), single = reference(case, dtype), np.finfo(dtype).bits == 32
    assert result.converged, result.message
    assert abs(objective(x) / least - 1) <= allowed(CASES[case], single)
    assert result.objective == pytest.approx(objective(x), rel=1e-5 if single else 1e-11)
    assert x.dtype == (np.finfo(dtype).dtype if objective.real else dtype)
    assert_array_equal(x.real, np.clip(x.real, *objective.bounds))
    residual = np.linalg.norm(objective.weights * (objective.A @ x - objective.b))
    assert result.residual_norm == pytest.approx(residual, rel=1e-4)


def placed(target, keywords):
    penalties = [
        kx.Tikhonov(p.weight, target.put(p.L)) if isinstance(p, kx.Tikhonov) else p
        for p in keywords.get("penalty", ())
    ]
    weights = {"weights": target.put(keywords["weights"])} if "weights" in keywords else {}
    return keywords | weights | {"penalty": penalties}


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("case", CASES)
def test_each_objective_on_each_backend(target, case, dtype):
    result, x = target.run(kx.lstsq, *problem(dtype), **placed(target, CASES[case]))
    assert_minimises(result, x, case, dtype)


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_matrix_with_and_without_a_factor(case, dtype, kind, budget):
    A, b = problem(dtype)
    result = kx.lstsq(KINDS[kind](A), b, gram_budget=budget, **CASES[case])
    assert_minimises(result, result.x, case, dtype)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("case", ["L1", "TV in 2-D", "everything"])
def test_the_interior_point_method_on_each_backend(target, case, dtype, monkeypatch):
    monkeypatch.setattr(costs, "interior_point_cost", lambda *_: 0)
    result, x = target.run(kx.lstsq, *problem(dtype), **placed(target, CASES[case]))
    assert_minimises(result, x, case, dtype)
    assert result.stages[-1].name == "interior point method"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("of_L", KINDS)
def test_a_and_l_may_be_of_any_two_kinds(kind, of_L):
    A, b = problem()
    penalty = kx.Tikhonov(SMOOTH.weight, KINDS[of_L](SMOOTH.L))
    result = kx.lstsq(KINDS[kind](A), b, penalty=penalty, damp=0.3)
    assert_minimises(result, result.x, "Tikhonov", "float64")


@pytest.mark.parametrize("method", ["gmirk", "rk", "cyclic", kx.Block(size=5)])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("damp", [0, 0.7])
def test_row_methods_serve_weights_a_real_x_and_tikhonov_terms(method, kind, damp):
    A, b = problem("complex128")
    keywords = {"weights": WEIGHTS, "real": True, "penalty": [SMOOTH], "damp": damp}
    result = kx.lstsq(KINDS[kind](A), b, method=method, rng=0, **keywords)
    assert result.converged and result.method == getattr(method, "name", method)
    assert distance(result.x, Objective(A, b, **keywords).minimiser()) < 1e-6


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("batch", ["dense", "sparse", "operator", "stack"])
@pytest.mark.parametrize("case", ["real and bounded", "Tikhonov", "L1", "everything"])
def test_a_batch_with_weights_for_each_system(case, batch, budget, rng):
    systems = [problem("complex128", seed=seed) for seed in range(3)]
    matrices, sides = (np.array(part) for part in zip(*systems, strict=True))
    sides[1] *= 30
    weights, keywords = rng.uniform(0.5, 2, sides.shape), CASES[case] | {"gram_budget": budget}
    if batch == "stack":
        result = kx.lstsq(matrices, sides, **keywords | {"weights": weights})
    else:
        matrices[:] = matrices[0]
        result = kx.lstsq(KINDS[batch](matrices[0]), sides.T, **keywords | {"weights": weights.T})
    assert result.converged.all()
    for number, (A, b) in enumerate(zip(matrices, sides, strict=True)):
        alone = kx.lstsq(A, b, rtol=1e-9, **CASES[case] | {"weights": weights[number]})
        assert result.objective[number] == pytest.approx(alone.objective, rel=allowed(keywords))


@given(st.integers(-60, 60), st.integers(-60, 60), st.sampled_from([kx.L1, kx.TV]), st.booleans())
def test_units_do_not_change_the_answer(of_A, of_b, kind, has_budget):
    (A, b), a, c = problem(), 10.0**of_A, 10.0**of_b
    penalty = kx.L1(9 * a * c) if kind is kx.L1 else kx.TV(6 * a * c, SHAPE)
    result = kx.lstsq(A * a, b * c, penalty=penalty, gram_budget=None if has_budget else 0)
    objective, least = reference("L1" if kind is kx.L1 else "TV in 2-D", "float64")
    assert result.converged
    assert objective(result.x * a / c) / least - 1 <= allowed({"penalty": [penalty]})


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("penalty", [kx.L1(1e-7), kx.TV(1e-7, 2)])
def test_a_small_gradient_does_not_pass_for_a_minimum(penalty, budget):
    """On Unix time the steps soon stand still, with the slope a millionth of what it should be."""
    t = 1.7e9 + np.linspace(0, 3600, 200)
    A, b = np.column_stack([t, np.ones(200)]), 20 + (t - t[0]) / 720
    result = quietly(kx.lstsq, A, b, penalty=penalty, gram_budget=budget, maxiter=2000)
    assert result.converged == (budget is None)
    assert budget == 0 or result.x[0] == pytest.approx(1 / 720, rel=1e-3)


def test_the_lasso_has_exact_zeros_on_correlated_columns_of_any_size(rng):
    A = (rng.standard_normal((60, 30)) + 30 * rng.standard_normal((60, 1))) * np.logspace(-2, 3, 30)
    b = A[:, 20] / 40 - A[:, 25] / 200 + rng.standard_normal(60)
    result = kx.lstsq(A, b, penalty=kx.L1(50))
    pull, used = 2 * A.T @ (b - A @ result.x), result.x != 0
    assert result.converged and 2 <= used.sum() <= 20
    assert_allclose(pull[used], 50 * np.sign(result.x[used]), rtol=1e-3)
    assert (abs(pull[~used]) <= 50).all()


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("case", ["plain", "complex", "bounded", "damped batch", "crowded"])
def test_a_wide_lasso_meets_the_conditions_of_optimality(layout, case, rng):
    A = normal(rng, (120, 600), complex if case == "complex" else float) * rng.uniform(0.3, 3, 600)
    spikes = 60 if case == "crowded" else 6
    b = A[:, :spikes] @ rng.standard_normal((spikes, 2 if case == "damped batch" else 1))
    damp = 2.0 if case == "damped batch" else 0.0
    lower = np.where(np.arange(600) == 599, 0.1, 0.0)[:, None] if case == "bounded" else None
    weight = (0.01 if case == "crowded" else 0.1) * abs(A.conj().T @ b).max()
    keywords = {} if lower is None else {"bounds": (lower, None)}
    result = kx.lstsq(layout(A), b, penalty=kx.L1(weight), damp=damp, rtol=1e-10, **keywords)
    assert np.all(result.converged)
    x = result.x
    force = 2 * (A.conj().T @ (b - A @ x) - damp**2 * x) / weight
    is_free = x != 0 if lower is None else x > lower
    assert_allclose(force[is_free], x[is_free] / abs(x[is_free]), atol=1e-3)
    assert (abs(force) if lower is None else force).max() <= 1 + 1e-3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_kernels_take_the_lasso_steps_of_the_portable_code(dtype, rng):
    A = (rng.standard_normal((30, 70)) * rng.uniform(0.3, 3, 70)).astype(dtype)
    b = rng.standard_normal((30, 2)).astype(dtype)
    keywords = {"penalty": kx.L1(3.0), "damp": 0.5, "sweeps": 7, "rtol": 0}
    for bounds in (None, (0, 0.1), (-0.1 * rng.random((70, 2)), 0.05)):
        kernel, portable = (
            kx.lstsq(A, b, bounds=bounds, engine=name, **keywords) for name in ("numba", "portable")
        )
        assert 0 < np.count_nonzero(portable.x) < 140
        assert_allclose(kernel.x, portable.x, atol=100 * np.finfo(dtype).eps)


def test_the_kernel_denoises_as_the_portable_code_does(rng):
    shape = 5, 30, 7
    A, b = scipy.sparse.eye_array(1050), rng.standard_normal((1050, 2))
    keywords = {"penalty": [kx.TV(0.5, shape), kx.L1(0.1)], "sweeps": 5, "rtol": 0}
    for bounds in (None, (-1, 1), (-rng.random((1050, 2)), 0.5)):
        kernel, portable = (
            kx.lstsq(A, b, bounds=bounds, engine=name, **keywords) for name in ("numba", "portable")
        )
        assert_allclose(kernel.x, portable.x, atol=1e-12)


@pytest.mark.parametrize("penalty", [kx.L1(1.0), kx.TV(1.0, N), kx.L1(1e30), kx.TV(1e9, N)])
def test_minima_of_zero_and_overwhelming_weights(penalty):
    A, b = problem()
    assert not kx.lstsq(A, 0 * b, penalty=penalty).x.any()
    assert kx.lstsq(0 * A, b, penalty=penalty).objective == pytest.approx(b @ b)
    x = kx.lstsq(A, A @ np.ones(N), penalty=penalty).x
    if isinstance(penalty, kx.TV):
        assert_allclose(x, 1, atol=1e-6)
    else:
        assert x.any() == (penalty.weight == 1)


def test_a_weight_of_zero_leaves_out_a_missing_measurement():
    A, b = problem()
    result = kx.lstsq(A, np.r_[np.nan, b[1:]], weights=WEIGHTS)
    assert_minimises(result, result.x, "weights", "float64")


def test_a_real_matrix_with_complex_data_and_a_real_x():
    A, b = problem()[0], problem("complex128")[1]
    result = kx.lstsq(A, b, real=True, weights=WEIGHTS)
    objective = Objective(A, b, WEIGHTS, real=True)
    assert result.objective == pytest.approx(objective(objective.minimiser()))


@pytest.mark.parametrize("case", ["real and bounded", "Tikhonov", "everything"])
def test_a_matrix_on_disk(case, tmp_path):
    A, b = problem("complex128")
    np.save(tmp_path / "A.npy", A)
    result = kx.Solver(np.load(tmp_path / "A.npy", mmap_mode="r")).lstsq(b, **CASES[case])
    assert_minimises(result, result.x, case, "complex128")


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_is_not_copied(kind, smooth, rng):
    A = rng.standard_normal((40_000, 200))
    if kind == "sparse":
        A = scipy.sparse.hstack([KINDS[kind](A), scipy.sparse.csr_array((40_000, 9800))], "csr")
    b, weights = rng.standard_normal((2, 40_000)) ** 2
    penalty = kx.Tikhonov(1, scipy.sparse.eye_array(A.shape[1])) if smooth else kx.L1(1.0)
    kx.lstsq(A, b, weights=weights, penalty=penalty)
    tracemalloc.start()
    assert kx.lstsq(A, b, weights=weights, penalty=penalty).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 200 * 8 * 0.6


def test_weighted_ill_conditioned_sparse_rows_get_a_sparse_factor(rng):
    n = 6000
    second = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    samples = scipy.sparse.eye_array(n, format="csr")[::500]
    b, weights = rng.standard_normal(12), rng.uniform(1, 2, 12)
    result = kx.lstsq(samples, b, weights=weights, penalty=kx.Tikhonov(10.0, second))
    assert result.converged and "factorization" in result.stages[-1].name
    assert_allclose(result.x[::500], b, atol=1e-3)


def test_bounded_least_squares_by_quasi_newton_steps(rng):
    A = rng.standard_normal((150, 100)) * np.logspace(-3, 3, 100)
    b = rng.standard_normal((150, 2))
    for target in map(make_target, ("numba", "numpy")):
        result, x = target.run(kx.lstsq, A, b, bounds=(0, None), gram_budget=0)
        assert result.converged.all() and result.stages[0].name == "projected quasi-Newton steps"
        assert distance(A @ x[:, 1], A @ scipy.optimize.nnls(A, b[:, 1])[0]) < 1e-6


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"weights": -WEIGHTS}, "≥ 0"),
        ({"weights": WEIGHTS * np.nan}, "finite"),
        ({"weights": WEIGHTS[1:]}, r"shape \(20,\)"),
        ({"weights": WEIGHTS * 1j}, "real"),
        ({"real": "yes"}, "True or False"),
        ({"real": True, "x0": np.ones(N) * 1j}, "x0 must be real"),
        ({"penalty": 0.1}, "kx.L1"),
        ({"penalty": kx.TV(1, (5, 3))}, "12 unknowns"),
        ({"penalty": kx.Tikhonov(1, np.eye(3))}, "12 columns"),
        ({"penalty": kx.Tikhonov(1, np.eye(N) * np.nan)}, "L must be finite"),
        ({"penalty": kx.L1(1), "method": "gmirk"}, "no rows"),
        ({"penalty": kx.L1(1), "preconditioner": np.eye(N)}, "mixes"),
        ({"penalty": kx.Tikhonov(1, aslinearoperator(np.eye(N))), "method": "rk"}, "the rows"),
        ({"penalty": kx.L1("auto")}, "needs noise"),
        ({"penalty": kx.L1("auto"), "damp": "auto", "noise": 1}, "only one"),
        ({"damp": "auto", "sweeps": 3}, "sweeps"),
        ({"damp": "auto", "gram_budget": 0}, "needs noise"),
        ({"damp": "gcv"}, "'auto'"),
    ],
)
def test_what_cannot_work_is_refused_with_a_reason(keywords, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        kx.lstsq(*problem(), **keywords)


def test_other_refusals():
    A, b = problem()
    for make in (lambda: kx.L1(-1), lambda: kx.TV(1, (2, 2, 2, 2)), lambda: kx.TV(1, (2, 0))):
        with pytest.raises(ValueError, match="must"):
            make()
    with pytest.raises(ValueError, match="Dask"):
        kx.lstsq(optional("dask.array").from_array(A * 1j), b, real=True)
    with pytest.raises(TypeError, match="real=True"):
        kx.lstsq(A * 1j, b, bounds=(0, None))
    assert kx.solve(A, A[:, 0]).objective is None


@pytest.mark.parametrize("faint", [0, 1e-5])
@pytest.mark.parametrize("start", ["none", "zeros", "the data"])
def test_total_variation_crosses_gaps_at_any_level_from_any_start(start, faint, rng):
    levels, weights = np.repeat([1e3, -2e4], 1000), np.ones(2000)
    weights[300:600] = weights[1400:1700] = faint
    y = levels + 0.1 * rng.standard_normal(2000)
    x0 = {"none": None, "zeros": 0 * y, "the data": y * weights}[start]
    keywords = {"weights": weights, "penalty": kx.TV(1, 2000), "rtol": 1e-6, "maxiter": 1500}
    result = kx.lstsq(scipy.sparse.eye_array(2000), y, x0=x0, **keywords)
    assert result.converged and abs(result.x - levels).max() < 1
