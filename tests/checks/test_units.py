"""A converged answer is right, whatever the units of the rows and columns."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from accuracy import judge, problems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from support import METHODS, distance, make_target, normal, optional, quietly, sparse_system

import kaczmarz_xp as kx

FORMS = {
    "dense": (np.asarray, {}),
    "sparse": (scipy.sparse.csr_array, {}),
    "operator": (aslinearoperator, {}),
    "sparse, portable": (scipy.sparse.csr_array, {"engine": "portable"}),
    "no budget": (np.asarray, {"gram_budget": 0}),
    "operator, no budget": (aslinearoperator, {"gram_budget": 0}),
}


@pytest.fixture(params=[*FORMS, "strict", "torch", "stand-in", "cupy"])
def run(request):
    """Calls a function on each kind of matrix and each array library; gives the result and x."""
    if request.param not in FORMS:
        return make_target(request.param).run
    form, settings = FORMS[request.param]

    def call(function, A, b, **keywords):
        result = quietly(function, form(A), b, **settings | keywords)
        return result, result.x

    return call


def test_a_trend_in_unix_time(run):
    t = 1.7e9 + np.linspace(0, 3600, 200)
    result, x = run(kx.lstsq, np.c_[t, np.ones(200)], 20 + (t - t[0]) / 720)
    assert result.converged
    assert_allclose(x, [1 / 720, 20 - 1.7e9 / 720], rtol=1e-7)


def test_a_trend_in_years_in_single_precision(run):
    year = np.arange(1990, 2021, dtype=np.float32)
    result, x = run(kx.lstsq, np.c_[year, np.ones_like(year)], year - 1990)
    assert result.converged
    assert_allclose(x, [1, -1990], rtol=2e-4)


def test_bounds_that_are_not_active(run):
    t = np.arange(1950.0, 2021)
    result, x = run(kx.lstsq, np.vander(t, 3), (t - 1985) ** 2 / 100, bounds=(-1e6, 1e6))
    assert result.converged
    assert_allclose(x, [0.01, -39.7, 39402.25], rtol=1e-8)


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
def test_the_noise_level_is_reached(run, function, rng):
    A, noise = np.vander(np.linspace(0, 1000, 200), 4), 0.01 * rng.standard_normal(200)
    b, level = A @ [1e-9, -2e-6, 1e-3, 1] + noise, 1.05 * np.linalg.norm(noise)
    result, x = run(function, A, b, noise=level)
    assert result.converged
    assert np.linalg.norm(A @ x - b) <= level


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
def test_one_huge_column(run, function, rng):
    A, units = rng.standard_normal((50, 4)), np.array([1, 1e9, 1, 1])
    result, x = run(function, A * units, A @ [1, 2, 3, 4])
    assert result.converged
    assert_allclose(x * units, [1, 2, 3, 4], rtol=1e-6)


def laplacian(side, weight):
    """On a square grid, with the boundary values imposed by heavy rows."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    inside = np.pad(np.ones((side - 2, side - 2)), 1).ravel()
    A = scipy.sparse.diags_array(inside) @ scipy.sparse.kronsum(line, line)
    A = (A + scipy.sparse.diags_array(weight * (1 - inside))).tocsr()
    return A, np.where(inside, 0.01, weight * np.cos(np.arange(side * side) / side**2))


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
@pytest.mark.parametrize("weight", [1e8, 1e13])
def test_heavy_boundary_rows(run, function, weight):
    A, b = laplacian(7, weight)
    result, x = run(function, A.toarray(), b)
    assert result.converged
    assert distance(x, spsolve(A, b)) < 1e-6


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_heavy_rows_in_a_large_system(function, form):
    A, b = laplacian(50, 1e8)
    assert distance(function(form(A), b, gram_budget=1 << 20).x, spsolve(A, b)) < 1e-5


def test_heavy_rows_do_not_hide_that_the_others_are_inconsistent(rng):
    A, b = rng.standard_normal((40, 5)), rng.standard_normal(40)
    A[0], b[0] = 1e10 * A[0], 1e10 * b[0]
    assert quietly(kx.solve, A, b).status == "inconsistent"
    # A user's own limit still stops a run, and a named method keeps the plain rule.
    assert kx.solve(A, b, atol=100).converged
    assert kx.solve(A, b, noise=100).converged
    assert kx.solve(A, b, method="gmirk", rng=0).residual_norm > 1


@pytest.mark.parametrize("method", ["auto", *METHODS[:-2]])
@pytest.mark.parametrize("far", [1e9, 1e300, np.inf])
def test_a_far_limit_does_not_loosen_the_other_rows(target, method, far):
    A, b = np.array([[-1.0, 0], [0, -1], [1, 1], [0, 0]]), np.array([-1, -2, far, far])
    result, x = target.run(kx.feasible, A, b, method=method)
    assert result.converged
    assert (x >= np.array([1, 2]) - 1e-7).all()


@pytest.mark.parametrize("far", [5e4, 1e12, np.inf])
def test_a_far_limit_does_not_hide_a_contradiction(run, far):
    A, b = np.float32([[1, 0], [-1, 0], [0, 1]]), np.float32([1, -2, far])
    assert run(kx.feasible, A, b)[0].status == "infeasible"


def test_feasible_rows_with_a_zero_or_no_limit(run, rng):
    A = np.vstack([-np.eye(3), np.ones(3), -np.ones(3), [1, -1, 0], [-1, 1, 0]])
    result, x = run(kx.feasible, A, [0, 0, 0, 1, -1, 0, 0.0], x0=np.array([5.0, -3, -1]))
    assert result.converged
    assert (A @ x <= np.r_[0, 0, 0, 1, -1, 0, 0] + 2e-8).all()
    assert run(kx.feasible, A, np.full(7, np.inf))[0].iterations == 0
    assert run(kx.feasible, np.diag([1.0, 0]), [1e12, -1])[0].status == "infeasible"
    for bad in (-np.inf, np.nan):
        with pytest.raises(ValueError, match="b must be finite"):
            run(kx.feasible, A, np.full(7, bad))


def test_non_negative_least_squares_with_a_huge_column(run, rng):
    A, b, units = rng.standard_normal((40, 5)), rng.standard_normal(40), np.r_[1, 1e6, 1, 1, 1]
    b += A @ [1, 1, -1, 1, -1]
    result, x = run(kx.lstsq, A * units, b, bounds=(0, None))
    assert result.converged
    assert_allclose(x * units, scipy.optimize.nnls(A, b)[0], atol=1e-7)


def test_quantile_with_a_huge_column(run, rng):
    A, units = rng.standard_normal((40, 5)), np.r_[1, 1e12, 1, 1, 1]
    result, x = run(
        kx.solve, A * units, A @ np.ones(5) + 9 * (np.arange(40) == 7), method="quantile"
    )
    assert result.converged
    assert_allclose(x * units, 1, rtol=1e-6)
    assert_array_equal(result.distrusted, [7])


@given(
    seed=st.integers(0, 999),
    exponents=st.lists(st.integers(-12, 12), min_size=1, max_size=8),
    dtype=st.sampled_from(["float64", "complex128", "float32"]),
    form=st.sampled_from([np.asarray, scipy.sparse.csr_array, aslinearoperator]),
    bounded=st.booleans(),
)
def test_a_unit_changes_only_its_own_entry(seed, exponents, dtype, form, bounded):
    rng, units = np.random.default_rng(seed), (10.0 ** np.array(exponents))
    A, b = normal(rng, (30, len(units)), dtype), normal(rng, 30, dtype)
    bounds = (0, None) if bounded and dtype != "complex128" else None
    plain, scaled = (kx.lstsq(form(M), b, bounds=bounds) for M in (A, (A * units).astype(dtype)))
    assert plain.rank == scaled.rank == len(units)
    assert_allclose(scaled.x * units, plain.x, atol=1e-5 if dtype == "float32" else 1e-13)


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
def test_at_lower_rank_x_is_nearest_x0_in_the_user_s_units(target, function, rng):
    """Two pairs of repeated columns and a lone one, of sizes from 2⁻³⁰ to 2³⁰."""
    sizes, owners = 2.0 ** np.array([30, 28, -30, -10, -12]), [0, 0, 1, 2, 2]
    base, x0 = rng.standard_normal((20, 3)), np.array([0, 2.0**-28, 0, 3000, 0])
    missing, squares = 1 - np.bincount(owners, sizes * x0), np.bincount(owners, sizes**2)
    expected = x0 + sizes * (missing / squares)[owners]
    result, x = target.run(function, base[:, owners] * sizes, base.sum(axis=1), x0=x0)
    assert result.converged
    assert_allclose(x * sizes, expected * sizes, atol=1e-7)


def test_damp_penalises_the_user_s_units(run, rng):
    A, b = rng.standard_normal((30, 4)) * [1e-4, 1, 1e4, 1e8], rng.standard_normal(30)
    sizes = np.hypot(np.linalg.norm(A, axis=0), 2)
    expected = np.linalg.lstsq(np.vstack([A, 2 * np.eye(4)]) / sizes, np.r_[b, np.zeros(4)])[0]
    result, x = run(kx.lstsq, A, b, damp=2.0)
    assert result.converged
    assert_allclose(x * sizes, expected, atol=1e-7)


def test_the_rank_is_given_where_a_factorization_found_it(rng):
    A = rng.standard_normal((30, 4)) * [1e-9, 1, 1, 1e9]
    lower, b = A[:, [0, 1, 1, 3]], rng.standard_normal(30)
    assert kx.lstsq(A, b).rank == kx.solve(A, A[:, 0]).rank == kx.lstsq(A.T, A[0]).rank == 4
    assert kx.lstsq(lower, np.c_[b, b]).rank == 3
    assert list(kx.lstsq(np.array([A, lower]), np.array([b, b])).rank) == [4, 3]
    assert kx.solve(A[:, 1:3], A[:, 1], method="gmirk").rank is None


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_scaled_columns_where_no_factor_fits(function, form, rng):
    A, b = sparse_system(3000, 300, per_row=5)
    units = 10 ** rng.uniform(-6, 6, 300)
    b = b + (function is kx.lstsq) * rng.standard_normal(3000)
    result = function(form(A * units), b, gram_budget=1000)
    assert distance(result.x * units, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-6


def test_scaling_does_not_trade_the_nearest_minimiser_for_another(rng):
    A = sparse_system(600, 60, per_row=5)[0][:, np.r_[0:60, 0]] * np.r_[200, np.ones(60)]
    b = rng.standard_normal(600)
    assert distance(kx.lstsq(A, b, gram_budget=0).x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-6


def test_rounding_in_an_operator_is_not_taken_for_a_faint_column(rng):
    """The transforms leave about 1e-16 where the masked columns are zero."""
    mask, G = np.arange(16) % 4 > 0, rng.standard_normal((40, 16))

    def rounded(v):
        return np.fft.irfft(np.fft.rfft(v * mask), 16)

    A = LinearOperator(G.shape, lambda x: G @ rounded(x), lambda y: rounded(G.T @ y), dtype=float)
    b = rng.standard_normal(40)
    assert_allclose(kx.lstsq(A, b).x, np.linalg.lstsq(G * mask, b)[0], atol=1e-9)


@pytest.mark.parametrize("function", [kx.lstsq, kx.solve])
def test_scaled_columns_and_heavy_rows_on_dask(function, rng):
    A, units = rng.standard_normal((200, 6)), 10.0 ** np.r_[-9, -3, 0, 0, 4, 9]
    A[[5, 150]] *= 1e9
    chunked = optional("dask.array").from_array(A * units, chunks=(70, 6))
    assert_allclose(function(chunked, A @ np.ones(6)).x * units, 1, rtol=1e-5)


@pytest.mark.slow
def test_a_sample_of_the_trust_sweep():
    outcomes = [quietly(judge.outcome, seed) for seed in range(100_000, 100_500)]
    assert not [detail for verdict, detail in outcomes if verdict == "wrong"]
    assert sum(verdict == "unconverged" for verdict, _ in outcomes) <= 10


@pytest.mark.parametrize("seed", [766, 8361, 10446, 51276, 58136, 60386])
def test_an_iteration_on_uneven_columns_is_right_or_says_that_it_is_not(seed):
    verdict, detail = quietly(judge.outcome, seed, 600)
    assert verdict != "wrong", detail


@pytest.mark.parametrize("seed", [114932, 330202])
def test_a_damp_settles_the_null_space_beside_heavy_rows(seed):
    case = problems.make(seed)
    unknowns = case.A.shape[1]
    stacked = np.vstack([case.exact, case.keywords["damp"] * np.eye(unknowns)])
    best, _ = judge.fit(stacked, np.r_[case.b, np.zeros(unknowns)].astype(stacked.dtype))
    result = case.run()
    assert result.converged
    assert judge.norm(result.x - best) <= 1e-4 * judge.norm(best)


@pytest.mark.parametrize("seed", [1000666, 1002966])
def test_a_deep_descent_does_not_drift_along_the_null_space(seed):
    case = problems.make(seed)
    case.kind = "no budget"
    result = case.run()
    assert result.converged and judge.fault(case, result.x) is None


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1107233, id="a bound that only rounding holds"),
        pytest.param(1115722, id="an unknown that only the damp fixes"),
        pytest.param(1118908, id="a faint direction of the light rows"),
        pytest.param(1119166, id="a drift along the null space beside huge columns"),
    ],
)
def test_what_rounding_hides_from_a_fit_without_a_factor(seed):
    case = problems.make(seed)
    case.kind = "no budget"
    result = quietly(case.run)
    assert not (result.converged and judge.fault(case, result.x))


def test_a_wide_system_whose_rows_cancel_in_a_huge_column():
    case = problems.make(2012610)
    result = case.run()
    assert result.converged
    assert_allclose(case.A @ result.x, case.b, rtol=1e-4)


def test_rounding_in_a_long_x_does_not_reconcile_opposite_rows():
    case = problems.make(1001759)
    assert not case.solvable and not quietly(case.run).converged


def test_rounding_in_heavy_rows_that_rivals_the_damp():
    assert quietly(problems.make(514077).run).status == "precision"


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("angle", [1e-6, 2e-6, 2e-3])
def test_free_columns_that_are_nearly_opposite_in_a_matrix_of_clear_rank(engine, angle, rng):
    basis = np.linalg.qr(rng.standard_normal((20, 3)))[0]
    A = basis[:, :2] @ [[1, -1, 0, 0], [0, angle, -1, -1]]
    b = basis.sum(axis=1)  # Its distance from the cone is 1, at an x of size 1 / angle.
    result = quietly(kx.lstsq, A.astype("f4"), b.astype("f4"), bounds=(0, None), engine=engine)
    assert result.status == ("converged" if angle > 1e-4 else "precision")
    assert not result.converged or result.residual_norm == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "seed", [pytest.param(701218, id="faint noise"), pytest.param(501219, id="an elusive rank")]
)
def test_a_singular_hermitian_system(seed):
    verdict, detail = quietly(judge.outcome, seed, make=problems.make_hermitian)
    assert verdict == "right", detail


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8424, 10164, 10874, 12824, 15139])
def test_a_way_out_along_a_faint_column_is_not_called_infeasible(seed):
    case = problems.make(seed)
    assert case.solvable
    result = quietly(case.run)
    assert result.status != "infeasible"
    assert not (result.converged and judge.fault(case, result.x))


def test_a_sparse_matrix_without_entries(sparse_target):
    result, x = sparse_target.run(kx.lstsq, scipy.sparse.csr_array((5, 3)), np.ones(5))
    assert result.converged and not x.any()


@pytest.mark.parametrize("seed", range(5))
def test_the_judge_of_that_sweep_can_object(seed):
    case = problems.make(100_020 + seed)
    x = quietly(case.run).x
    assert judge.fault(case, x) is None
    assert judge.fault(case, 0.5 * x - 1e3 * abs(x))


def test_a_failed_try_on_unit_rows_leaves_nothing_in_the_null_space():
    case = problems.make(3401)  # Rank 2 in single precision, noisy, with heavy rows and no factor.
    assert np.linalg.norm(quietly(case.run).x) < 2.8  # The minimiser has norm 2.7.


@pytest.mark.parametrize(
    ("seed", "kind", "status"),
    [
        pytest.param(36197, "dense", "precision", id="rounded heavy rows at lower rank"),
        pytest.param(102711, "dense", "converged", id="wide with a heavy row"),
        pytest.param(108016, "dense", "precision", id="a rank next to rounding"),
        pytest.param(118965, "operator", "converged", id="a heavy row that looks like a column"),
    ],
)
def test_singular_values_near_rounding(seed, kind, status):
    case = problems.make(seed)
    case.kind = kind
    result = quietly(case.run)
    assert result.status == status and not (result.converged and judge.fault(case, result.x))
