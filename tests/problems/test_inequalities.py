"""`feasible`."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from support import (
    METHODS,
    quietly,
    system,
)

import kaczmarz_xp as kx


@pytest.mark.parametrize("method", METHODS)
def test_feasible(target, method, rng):
    A = rng.standard_normal((25, 4))
    A[3] = 0
    b = A @ np.full(4, 3.0) + rng.uniform(0.2, 1, 25)
    result, x = target.run(kx.feasible, A, b, method=method)
    assert result.converged
    assert result.residual_norm == pytest.approx(np.linalg.norm((A @ x - b).clip(0)), abs=1e-13)
    assert (A @ x - b).max() <= 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_many_inequalities_of_which_few_are_violated(dtype, unit, rng):
    A = rng.standard_normal((14_000, 40)).astype(dtype)
    b = (unit * (A @ rng.standard_normal(40) + rng.random(14_000))).astype(dtype)
    result, portable = (kx.feasible(A, b, engine=engine) for engine in ("numba", "portable"))
    assert result.converged
    assert result.iterations < 2 * portable.iterations
    rtol = 1e-8 if dtype == "float64" else 1e-4
    rounding = 100 * np.finfo(dtype).eps * (abs(A) @ abs(result.x))
    assert (A.astype(float) @ result.x - b <= rtol * abs(b) + rounding).all()


@pytest.mark.parametrize("method", ["gmirk", "mirk"])
def test_a_step_is_the_nearest_point_of_one_or_two_half_spaces(target, method, rng):
    A = rng.standard_normal((12, 3))
    b = A @ np.full(3, 3.0) + 1e-3
    x, previous, corners = np.zeros(3), None, 0

    seen = []
    target.run(kx.feasible, A, b, method=method, callback=seen.append, check_every=1, maxiter=25)
    for step in seen:
        (row,), after = step.rows, target.to_numpy(step.x)
        pair = [row] if previous in (None, row) else [row, previous]
        pulls = np.linalg.solve(A[pair] @ A[pair].T, A[pair] @ x - b[pair])
        if len(pair) == 2 and pulls.min() >= 0:
            x, corners = x - pulls @ A[pair], corners + 1
        else:
            x = x - max(A[row] @ x - b[row], 0) / (A[row] @ A[row]) * A[row]
        assert_allclose(after, x, atol=1e-9)
        previous = row
    assert 0 < corners < len(seen)


@given(
    data=st.data(),
    m=st.integers(1, 8),
    n=st.integers(1, 3),
    method=st.sampled_from(["auto", "gmirk", "rk"]),
    bounded=st.booleans(),
)
def test_feasible_agrees_with_linprog(data, m, n, method, bounded):
    A, b = (data.draw(arrays(float, shape, elements=st.integers(-2, 2))) for shape in ((m, n), m))
    bounds = (0, 2) if bounded else (None, None)
    result = quietly(kx.feasible, A, b, method=method, bounds=bounds, rng=0)
    exists = scipy.optimize.linprog(np.zeros(n), A, b, bounds=bounds).success
    assert result.status == ("converged" if exists else "infeasible")


@pytest.mark.parametrize("method", ["auto", "gmirk", "cyclic"])
def test_an_infeasible_system_says_so(method, rng):
    with pytest.warns(kx.ConvergenceWarning, match="is infeasible"):
        kx.feasible(rng.standard_normal((200, 10)), -rng.random(200), method=method, rng=0)
    with pytest.raises(TypeError, match="real"):
        kx.feasible(*system(4, 2, "complex64"))
