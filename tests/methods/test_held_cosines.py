"""Without room for the Gram matrix, rows of it are computed many at a time. The steps stay."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import DTYPES, is_single, normal, peak_bytes, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._matrices.base import Matrix
from kaczmarz_xp._methods.rows import held_cosines, steps


@pytest.fixture
def products(monkeypatch):
    """The rows of each."""
    counts, cosine_rows = [], Matrix.cosine_rows
    monkeypatch.setattr(steps, "_CHEAP_PASS", 0)
    monkeypatch.setattr(held_cosines, "_CACHED_BYTES", 0)
    monkeypatch.setattr(
        Matrix, "cosine_rows", lambda A, rows: counts.append(rows.shape[0]) or cosine_rows(A, rows)
    )
    return counts


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 3])
def test_the_steps_are_those_through_the_whole_table(target, products, count, dtype, rng):
    A = normal(rng, (500, 100), dtype)
    keywords = {"method": "gmirk", "maxiter": 40, "rtol": 0}
    b = A @ normal(rng, (100, count), dtype)
    x = target.solve(A, b, gram_budget=2 * A.nbytes, **keywords)[1]
    assert max(products) > 2 and len(products) < 40 * count
    expected = quietly(kx.solve, A, b, rng=0, engine="portable", **keywords).x
    assert_allclose(x, expected, atol=1e-3 if is_single(dtype) else 1e-11)


@given(
    rows=st.integers(0, 60),
    count=st.integers(1, 9),
    method=st.sampled_from(["gmirk", "grk", "motzkin"]),
    engine=st.sampled_from(["numba", "portable"]),
)
def test_any_budget_gives_the_same_steps(rows, count, method, engine):
    rng = np.random.default_rng(rows)
    A = rng.standard_normal((80, 30))
    b = A @ rng.standard_normal((30, count))
    keywords = {"method": method, "maxiter": 70, "rng": 1, "engine": engine}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "_CHEAP_PASS", 0)
        patch.setattr(held_cosines, "_CACHED_BYTES", 0)
        x = quietly(kx.solve, A, b, gram_budget=rows * 80 * 8, **keywords).x
    assert_allclose(x, quietly(kx.solve, A, b, **keywords).x, atol=1e-11)


@pytest.mark.parametrize("engine", ["numba", "portable"])
def test_guesses_that_do_not_pay_are_given_up(products, monkeypatch, engine, rng):
    monkeypatch.setattr(held_cosines, "_HOST_PASSES", 30)
    A = rng.standard_normal((6000, 60))
    assert kx.solve(A, A.sum(axis=1), method="gmirk", engine=engine, rtol=1e-13, rng=0).converged
    assert 0 < sum(count > 2 for count in products) <= 16 < len(products) / 4


@pytest.mark.parametrize("engine", ["numba", "portable"])
def test_the_held_rows_keep_to_the_budget(engine, rng):
    A, budget = rng.standard_normal((5000, 100)), 8 << 20
    solver = kx.Solver(A, method="gmirk", gram_budget=budget, engine=engine)
    solver.solve(b := A.sum(axis=1))
    assert budget / 2 < peak_bytes(lambda: solver.solve(b)) < budget + 24 * b.nbytes
