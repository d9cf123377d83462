"""A weight of "auto": by the noise level, and by generalised cross-validation."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from objectives import Objective, differences
from support import distance, quietly

import kaczmarz_xp as kx

N = 40
MAKERS = {
    "damp": lambda weight: {"damp": weight},
    "bounded damp": lambda weight: {"damp": weight, "bounds": (0, None)},
    "Tikhonov": lambda weight: {"penalty": [kx.Tikhonov(weight, differences([N])[0])]},
    "L1": lambda weight: {"penalty": [kx.L1(weight)]},
    "TV": lambda weight: {"penalty": [kx.TV(weight, N)], "bounds": (0, None)},
}


def blurred(m=60, level=0.05, seed=0):
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, N)) / 0.06) ** 2))
    noise = level * np.random.default_rng(seed).standard_normal(m)
    return A, A @ np.repeat([0, 1, 0, 2, 0], 8) + noise, np.linalg.norm(noise)


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("name", MAKERS)
def test_the_residual_meets_the_noise_at_a_minimiser(name, budget):
    (A, b, noise), unit = blurred(), 1e-8 if budget is None else 1e5
    A, b, noise = A / unit, b * unit, 1.1 * noise * unit
    make = MAKERS[name]
    result = kx.lstsq(A, b, noise=noise, gram_budget=budget, history=True, **make("auto"))
    assert result.converged and 0.995 * noise <= np.linalg.norm(A @ result.x - b) <= noise
    assert len(result.history) == result.iterations + 1
    assert result.objective == pytest.approx(Objective(A, b, **make(result.weight))(result.x))
    fixed = kx.lstsq(A, b, **make(result.weight))
    assert result.objective == pytest.approx(fixed.objective, rel=1e-4) and fixed.weight is None


def test_each_system_of_a_batch_gets_its_own_weight(target):
    (A, b, noise), steps = blurred(), []
    sides = np.column_stack([b, 0.3 * b, 1e-3 * b])
    keywords = {"damp": "auto", "noise": noise, "callback": steps.append}
    result, x = target.run(kx.lstsq, A, sides, **keywords)
    assert result.converged.all() and result.weight[0] < result.weight[1]
    assert_allclose(np.linalg.norm(A @ x - sides, axis=0)[:2], noise, rtol=1e-3)
    assert abs(x[:, 2]).max() < 1e-9  # That b is all noise.
    assert steps[0].x.shape == x.shape


@pytest.mark.parametrize("name", MAKERS)
def test_a_noise_level_that_no_weight_reaches(name):
    A, b, noise = blurred(m=200)
    with pytest.warns(kx.ConvergenceWarning, match="no weight brings"):
        assert kx.lstsq(A, b, noise=noise / 2, **MAKERS[name]("auto")).status == "inconsistent"


def test_the_limits_on_a_run_hold_for_the_whole_search():
    A, b, noise = blurred()
    keywords = {"noise": noise, "penalty": kx.TV("auto", N)}
    result = quietly(kx.lstsq, A, b, maxiter=90, **keywords)
    assert (result.status, result.iterations) == ("maxiter", 90)
    assert quietly(kx.lstsq, A, b, timeout=0, **keywords).status == "timeout"
    assert quietly(kx.lstsq, A, b, callback=lambda _: True, **keywords).iterations == 1


def score(A, b, damp):
    hat = A @ np.linalg.solve(A.T @ A + damp**2 * np.eye(A.shape[1]), A.T)
    return np.linalg.norm(b - hat @ b) / (len(b) - np.trace(hat))


@pytest.mark.parametrize(("m", "budget"), [(30, None), (300, None), (300, 100_000)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cross_validation_finds_the_least_score(form, m, budget, rng):
    (A, b, _), weights = blurred(m), rng.uniform(1, 2, m)
    result = kx.lstsq(form(A), b, damp="auto", weights=weights, gram_budget=budget)
    A, b = weights[:, None] * A, weights * b
    least = min(score(A, b, damp) for damp in np.geomspace(1e-3, 10, 100))
    assert result.converged and score(A, b, result.weight) <= least * (1 + 1e-6)
    assert distance(result.x, Objective(A, b, damp=result.weight).minimiser()) < 1e-8


def test_cross_validation_on_each_backend_and_for_a_stack(target):
    (A, b, _), other = blurred(), blurred(level=0.5)[1]
    result, _ = target.run(kx.lstsq, np.array([A, A, 0 * A]), np.array([b, other, b]), damp="auto")
    alone = [kx.lstsq(A, side, damp="auto").weight for side in (b, other)]
    assert result.converged.all()
    assert_allclose(result.weight[:2], alone, rtol=1e-3)
