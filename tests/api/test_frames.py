"""A Solver over many frames: what it keeps, and when it factors."""

import numpy as np
import pytest
import scipy.sparse

import kaczmarz_xp as kx
from kaczmarz_xp._factors import costs


@pytest.fixture
def dear_factors(monkeypatch):
    """So that a small matrix is iterated on first, as a large one is."""
    monkeypatch.setattr(costs, "block_cost", lambda matrix, rows: 150)


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.5}, {"damp": 0.5, "weights": 1}])
def test_it_factors_once_iterating_has_cost_as_much(dear_factors, keywords):
    rng = np.random.default_rng(0)
    A, damp = rng.standard_normal((400, 60)), keywords.get("damp", 0)
    weights = rng.uniform(1, 2, 400) if "weights" in keywords else np.ones(400)
    stacked = np.vstack([weights[:, None] * A, damp * np.eye(60)])
    solver, stages = kx.Solver(A), []
    for b in rng.standard_normal((10, 400)):
        result = solver.lstsq(
            b, **keywords | ({"weights": weights.copy()} if len(keywords) > 1 else {})
        )
        expected = np.linalg.lstsq(stacked, np.r_[weights * b, np.zeros(60)])[0]
        np.testing.assert_allclose(result.x, expected, atol=1e-7)
        stages.append(result.stages[0].name)
    assert "Cholesky" not in stages[0] and "Cholesky" in stages[-1]
    assert "Cholesky" not in solver.lstsq(b, damp=0.7).stages[0].name


def test_a_sparse_iteration_that_beats_a_dense_factor_stays():
    rng = np.random.default_rng(1)
    A = scipy.sparse.vstack(
        [
            scipy.sparse.eye_array(600),
            scipy.sparse.random_array((1200, 600), density=0.005, rng=rng),
        ]
    )
    solver = kx.Solver(A.tocsr())
    names = {solver.lstsq(b, damp=1).stages[0].name for b in rng.standard_normal((30, 1800))}
    assert not any("Cholesky" in name for name in names)


def test_weights_are_known_by_their_values(monkeypatch):
    from kaczmarz_xp._factors.dense import GramFactor

    built, build = [], GramFactor.__init__
    monkeypatch.setattr(GramFactor, "__init__", lambda *a, **k: built.append(build(*a, **k)))
    rng = np.random.default_rng(2)
    A = rng.standard_normal((50, 12)).view(complex)
    b, weights, solver = rng.standard_normal(50), rng.uniform(1, 2, 50), kx.Solver(A)
    original = weights.copy()

    def check(own):
        rows = own[:, None] * A
        expected = np.linalg.lstsq(np.vstack([rows.real, rows.imag]), np.r_[own * b, 0 * b])[0]
        np.testing.assert_allclose(solver.lstsq(b, weights=own, real=True).x, expected, atol=1e-12)
        return len(built)

    assert check(weights) == check(weights.copy()) == 1
    weights[:20] *= 3
    assert check(weights) == check(original) == 2
    A[0] *= 5
    assert check(original) == 3


def test_what_is_kept_for_many_weights_stays_within_the_budget():
    import gc
    import tracemalloc

    rng = np.random.default_rng(3)
    A, b = rng.standard_normal((300, 100)), rng.standard_normal(300)
    solver = kx.Solver(A, gram_budget=1 << 20)
    solver.lstsq(b, weights=np.ones(300))
    tracemalloc.start()
    for weights in rng.uniform(1, 2, (40, 300)):
        solver.lstsq(b, weights=weights)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1 << 20


def test_feasible():
    rng = np.random.default_rng(4)
    A = rng.standard_normal((80, 6))
    solver = kx.Solver(A, method="gmirk")
    for x in rng.standard_normal((2, 6)):
        b = A @ x + 0.01
        assert np.all(A @ solver.feasible(b, rng=0).x <= b + 1e-7)
