"""The active set within bounds, on ill-conditioned columns."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import assert_solves, nearest_solution, normal

import kaczmarz_xp as kx
from kaczmarz_xp._factors import active_set

ENGINES = pytest.mark.parametrize("engine", ["numba", "portable"])


@ENGINES
@pytest.mark.parametrize("upper", [np.inf, 0.2])
def test_decaying_exponentials_against_scipy(engine, upper, rng):
    A = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(0.01, 2, 60))
    B = A @ (rng.random((60, 9)) * (rng.random((60, 9)) < 0.05)) + 0.005 * normal(rng, (32, 9))
    result = kx.lstsq(A, B, bounds=(0, upper), engine=engine)
    theirs = [scipy.optimize.lsq_linear(A, b, (0, upper), "bvls", tol=1e-14).cost for b in B.T]
    assert result.converged.all() and (result.objective <= 2 * np.array(theirs) * (1 + 1e-8)).all()


@pytest.mark.parametrize("upper", [np.inf, 0.2])
def test_array_code_factors_ill_conditioned_columns_only_to_confirm(
    target, upper, monkeypatch, rng
):
    made, factor = [], active_set.ByRoot.factor
    monkeypatch.setattr(
        active_set.ByRoot, "factor", lambda *given: made.append(1) or factor(*given)
    )
    A = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(0.01, 2, 60))
    B = A @ (rng.random((60, 4)) * (rng.random((60, 4)) < 0.05)) + 0.005 * normal(rng, (32, 4))
    _, x = target.run(kx.lstsq, A, B, bounds=(0, upper))
    theirs = [scipy.optimize.lsq_linear(A, b, (0, upper), "bvls", tol=1e-14).cost for b in B.T]
    assert (np.sum((A @ x - B) ** 2, axis=0) <= 2 * np.array(theirs) * (1 + 1e-8)).all()
    assert x.min() >= 0 and x.max() <= upper and len(made) <= 12


def test_bounds_that_do_not_bind_leave_the_shortest_minimiser(rng):
    A, b = normal(rng, (5, 12)), normal(rng, 5)
    result = kx.lstsq(A, b, bounds=(-99, 99))
    assert_solves(result, result.x, nearest_solution(A, b))
