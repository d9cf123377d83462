"""Row methods with damp, weights, a real x and bounds, against SciPy and a literal loop."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import kaczmarz_xp as kx

ENGINES = "portable", "numba"


def scanner(seed, m=14, n=9, dtype=complex):
    rng = np.random.default_rng(seed)
    S = (rng.standard_normal((m, n)) + 1j * rng.standard_normal((m, n))) + 0.5
    S *= rng.uniform(0.2, 5, (m, 1))
    b = S @ rng.standard_normal(n) + rng.standard_normal(m)
    weights = rng.uniform(0.5, 2, m) / np.linalg.norm(S, axis=1)
    weights[3] = 0
    return S.astype(dtype), b.astype(dtype), weights.astype(S.astype(dtype).real.dtype)


def real_rows(S, b, weights):
    rows, side = weights[:, None] * S, weights * b
    return np.stack([rows.real, rows.imag], 1).reshape(-1, S.shape[1]), side.view(side.real.dtype)


def minimiser(S, b, weights, damp, bounds):
    rows, side = real_rows(S.astype(complex), b.astype(complex), weights.astype(float))
    n = S.shape[1]
    stacked, padded = np.vstack([rows, damp * np.eye(n)]), np.r_[side, np.zeros(n)]
    return scipy.optimize.lsq_linear(stacked, padded, bounds, method="bvls", tol=1e-14).x


def dual_ascent(rows, side, damp, bounds, sweeps):
    z, y = np.zeros(rows.shape[1]), np.zeros(len(rows))
    for i in list(range(len(rows))) * sweeps:
        step = (side[i] - rows[i] @ z.clip(*bounds) - damp**2 * y[i]) / (
            rows[i] @ rows[i] + damp**2
        )
        y[i] += step
        z += step * rows[i]
    return z.clip(*bounds)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.1, 0.6), (-np.inf, np.inf)])
def test_counted_sweeps_are_those_of_the_literal_loop(engine, form, bounds):
    S, b, weights = scanner(0)
    frames = np.column_stack([b, 2j * b, -b, 1e-9 * b, b.conj()])
    keywords = {"damp": 0.3, "weights": weights, "real": True, "bounds": bounds, "sweeps": 3}
    solver = kx.Solver(form(S), method="cyclic", engine=engine)
    one, many = solver.lstsq(b, **keywords), solver.lstsq(frames, **keywords)
    assert (one.engine, one.status, one.iterations) == (engine, "sweeps", 3 * 2 * 13)
    for x, frame in zip([one.x, *many.x.T], [b, *frames.T], strict=True):
        expected = dual_ascent(*real_rows(S, frame, weights), 0.3, bounds, 3)
        assert np.linalg.norm(x - expected) <= 1e-12 * np.linalg.norm(expected)
    assert one.message.startswith("Finished 3 sweeps") and "finished their sweeps" in many.message


@pytest.mark.parametrize(
    "method", ["cyclic", "rk", "mirk", "two-subspace", "grk", "gmirk", "motzkin"]
)
@pytest.mark.parametrize(
    ("seed", "shape", "unit"), [(1, (14, 9), 1), (2, (5, 30), 1e-60), (3, (60, 4), 1e40)]
)
def test_runs_converge_to_the_minimiser_within_bounds(method, seed, shape, unit):
    S, b, weights = scanner(seed, *shape)
    bounds = (np.linspace(-0.5, 0.1, shape[1]), 0.4)
    expected = minimiser(S, b, weights, 0.2, bounds)
    assert 0 < np.count_nonzero((expected > bounds[0]) & (expected < 0.4)) < shape[1]
    keywords = {"weights": weights, "real": True, "bounds": bounds, "method": method, "rng": seed}
    for form in (np.asarray, scipy.sparse.csr_array):
        result = kx.lstsq(form(unit * S), unit * b, damp=0.2 * unit, **keywords)
        assert result.converged and result.engine == "numba"
        np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["mirk", "two-subspace", "grk", "gmirk"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_kernels_take_the_portable_steps(method, form):
    S, b, weights = scanner(4)
    sides, each = np.column_stack([b, 1j * b]), np.column_stack([weights, weights[::-1]])
    keywords = {"damp": 0.2, "weights": each, "real": True, "bounds": (0, 0.5), "rng": 1}
    with pytest.warns(kx.ConvergenceWarning):
        portable, kernels = (
            kx.lstsq(form(S), sides, method=method, maxiter=40, engine=engine, **keywords).x
            for engine in ENGINES
        )
    np.testing.assert_allclose(kernels, portable, atol=1e-12)


def test_single_precision_and_stacks():
    S, b, weights = scanner(5, 40, 20, np.complex64)
    keywords = {"damp": 0.3, "weights": weights, "real": True, "bounds": (0, None)}
    expected = minimiser(S, b, weights, 0.3, (0, np.inf))
    result = kx.lstsq(S, b, method="cyclic", **keywords)
    assert result.converged and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, expected, atol=2e-3)
    stack = kx.lstsq(np.stack([S, S.conj()]), np.stack([b, b.conj()]), method="gmirk", **keywords)
    np.testing.assert_allclose(stack.x, [expected, expected], atol=2e-3)


def test_scheduled_sweeps_form_no_cosines(monkeypatch):
    for name in ("cosines", "cosine_rows"):
        for kind in ("summaries.Summarised", "identity.Damped"):
            monkeypatch.setattr(f"kaczmarz_xp._matrices.{kind}.{name}", None)
    S, b, weights = scanner(6)
    for real in (False, True):
        keywords = {"weights": weights, "real": real, "sweeps": 2, "history": True}
        assert kx.lstsq(S, b, method="rk", damp=0.1, **keywords).engine == "numba"


@pytest.mark.parametrize("method", ["cyclic", "gmirk", kx.Block(size=3)])
def test_a_start_is_used_or_refused(method):
    S, b, _ = scanner(7)
    with pytest.raises(ValueError, match="cannot start from x0"):
        kx.lstsq(S, b, method=method, damp=0.1, x0=np.ones(9), sweeps=2)
    exact = np.linalg.solve(S.conj().T @ S + np.eye(9), S.conj().T @ b)
    near, cold = (kx.lstsq(S, b, method=method, damp=1, x0=x0, rng=0) for x0 in (exact, None))
    assert near.converged and near.iterations == 0 < cold.iterations
    with pytest.warns(kx.ConvergenceWarning):
        stopped = kx.lstsq(S, b, method=method, damp=0.1, x0=np.zeros(9), callback=lambda _: True)
    assert stopped.status == "callback" and "x0" not in stopped.message


def test_bounds_need_damp():
    with pytest.raises(ValueError, match="add damp"):
        kx.lstsq(np.eye(3), np.ones(3), method="cyclic", bounds=(0, 1))


@pytest.mark.parametrize("budget", [None, 20_000])
@pytest.mark.parametrize("bounds", [None, (-0.4, 0.4)])
@pytest.mark.parametrize("method", ["gmirk", "grk", "motzkin"])
def test_greedy_inequalities_on_a_dense_matrix_take_the_portable_steps(method, bounds, budget):
    rng = np.random.default_rng(8)
    A = rng.standard_normal((120, 10))
    b = A @ rng.uniform(-0.4, 0.4, 10) + rng.uniform(0, 0.02, 120)
    b[5] = np.inf
    keywords = {"method": method, "bounds": bounds, "rng": 0, "gram_budget": budget}
    with pytest.warns(kx.ConvergenceWarning):
        portable, kernels = (kx.feasible(A, b, maxiter=12, engine=e, **keywords) for e in ENGINES)
    np.testing.assert_allclose(kernels.x, portable.x, atol=1e-12)
    result = kx.feasible(A, b, **keywords)
    assert result.converged and result.engine == "numba" and np.all(A @ result.x <= b + 1e-7)
