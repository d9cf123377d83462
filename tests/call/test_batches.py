"""Many right-hand sides and stacks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    assert_solves,
    distance,
    nearest_solution,
    normal,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx

FAMILIES = ["auto", "gmirk", "mirk", "block", kx.Block(averaged=True)]


def mixed_batch(stacked, rng):
    """Four systems: ordinary, inconsistent, b = 0, and tiny (in a stack also rank-deficient)."""
    matrices = [
        system(14, 4, seed=s * stacked, rank=2 if stacked and s == 3 else 4)[0] for s in range(4)
    ]
    sides = [
        A @ rng.standard_normal(4) * scale
        for A, scale in zip(matrices, (1, 1, 0, 1e-9), strict=True)
    ]
    sides[1] += rng.standard_normal(14)
    given = (np.array(matrices), np.array(sides)) if stacked else (matrices[0], np.transpose(sides))
    return given, list(zip(matrices, sides, strict=True))


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize("stacked", [False, True])
def test_each_system_ends_by_itself(target, method, stacked, rng):
    given, systems = mixed_batch(stacked, rng)
    with pytest.warns(kx.ConvergenceWarning, match="3 of 4.*system 1.*inconsistent") as caught:
        result = target.call(kx.solve, *given, method=method)
    x = target.to_numpy(result.x)
    assert len(caught) == 1
    assert x.shape == (4, 4)
    assert list(result.status) == ["converged", "inconsistent", "converged", "converged"]
    assert list(result.converged) == [True, False, True, True]
    assert result.iterations[2] == 0 < result.iterations[0]
    for k, (A, b) in enumerate(systems):
        own = x[k] if stacked else x[:, k]
        assert result.residual_norm[k] == pytest.approx(np.linalg.norm(A @ own - b), abs=1e-14)
        assert k in (1, 2) or distance(own, nearest_solution(A, b)) < 1e-6


@pytest.mark.parametrize(
    "keywords",
    [{}, {"damp": 0.5}, {"bounds": (0, 1)}, {"method": "gmirk"}, {"method": "gmirk", "damp": 0.5}],
    ids=str,
)
@pytest.mark.parametrize("stacked", [False, True])
def test_lstsq_in_a_batch_equals_one_by_one(target, keywords, stacked, rng):
    given, systems = mixed_batch(stacked, rng)
    result, x = target.run(kx.lstsq, *given, **keywords)
    assert result.converged.all()
    alone = [kx.lstsq(A, b, **keywords).x for A, b in systems]
    assert_allclose(x if stacked else x.T, alone, atol=1e-6)


def test_quantile_and_feasible_in_a_batch(target, rng):
    A, x = system(80, 4)[0], rng.standard_normal((4, 2))
    b = A @ x
    b[5, 0], b[[7, 9], 1] = 40, -40
    result, found = target.solve(A, b, method="quantile")
    assert_solves(result, found, x)
    assert [list(rows) for rows in result.distrusted] == [[5], [7, 9]]
    result, _ = target.run(kx.feasible, A, np.c_[A @ x[:, 0] + 0.1, -np.ones(80)])
    assert list(result.status) == ["converged", "infeasible"]


@pytest.mark.parametrize("method", FAMILIES, ids=str)
@pytest.mark.parametrize("kind", ["sparse", "stack", "large blocks", "cached rows"])
def test_a_seeded_result_does_not_depend_on_the_threads(monkeypatch, method, kind, rng):
    if kind == "sparse":
        A = sparse_system(900, 150)[0]
        b = A @ rng.standard_normal((150, 5))
    else:
        A = normal(rng, (300, 60, 6) if kind == "stack" else (2, 300, 70))
        b = A.sum(axis=2)
    results = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        budget = 600_000 if kind == "cached rows" else None
        results.append(kx.solve(A, b, method=method, rng=1, gram_budget=budget))
    assert_array_equal(results[0].x, results[1].x)
    assert_array_equal(results[0].iterations, results[1].iterations)


def test_history_steps_and_x0_in_a_batch(rng):
    A = system(6, 9)[0]
    b, x0 = A @ rng.standard_normal((9, 3)), rng.standard_normal((9, 3))
    result = kx.solve(A, b, method="gmirk", x0=x0, history=True)
    assert_solves(result, result.x, nearest_solution(A, b, x0))
    assert result.history.shape == (result.iterations.max() + 1, 3)
    assert_allclose(result.history[0], np.linalg.norm(A @ x0 - b, axis=0))
    assert_array_equal(result.history[-1], result.residual_norm)
    step = next(kx.iterates(A, b, method="motzkin"))
    assert step.rows == tuple(
        (row,) for row in np.argmax(abs(b.T) / np.linalg.norm(A, axis=1), axis=1)
    )


def test_a_stack_of_one():
    A, b = system(8, 3)
    result = quietly(kx.solve, A[None], b[None])
    assert (result.x.shape, result.converged.shape) == ((1, 3), (1,))


@pytest.mark.parametrize("count", [1, 3])
def test_a_stack_with_a_shared_b_or_with_several_each(target, count, rng):
    A, sides = rng.standard_normal((count, 7, 4)), rng.standard_normal((count, 7, 2))
    result, x = target.run(kx.lstsq, A, sides, x0=np.ones((count, 4, 2)))
    assert result.converged.all() and result.objective.shape == result.rank.shape == (count, 2)
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ sides, atol=1e-10)
    result, x = target.run(kx.lstsq, A, sides[0, :, 0])
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ sides[0, :, 0], atol=1e-10)
    with pytest.warns(kx.ConvergenceWarning, match=f"0 of {2 * count} systems"):
        target.call(kx.solve, A, sides)


@pytest.mark.parametrize("form", ["stack", "weights for each side"])
@pytest.mark.parametrize("method", ["gmirk", "grk"])
def test_greedy_methods_on_weighted_batches(target, form, method, rng):
    A = rng.standard_normal((3, 20, 4) if form == "stack" else (20, 4))
    b, weights = rng.standard_normal((3, 20)), rng.uniform(1, 2, (3, 20))
    expected = np.linalg.pinv(A * weights[..., None]) @ (b * weights)[..., None]
    b, weights, expected = (v if form == "stack" else v.T for v in (b, weights, expected[..., 0]))
    result, x = target.run(kx.lstsq, A, b, weights=target.put(weights), method=method, rng=0)
    assert result.converged.all()
    assert np.allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("call", "m"), [(kx.solve, 3), (kx.solve, 5), (kx.lstsq, 7)])
def test_a_long_stack_by_slabs_is_the_same_as_whole(monkeypatch, call, m, dtype, rng):
    A = normal(rng, (501, m, 3), dtype)
    A[77, :, 0], A[400, :, 1] = 0, A[400, :, 2]
    b = (A @ normal(rng, (501, 3, 1), dtype))[..., 0]
    b[400] = normal(rng, m, dtype)
    whole = quietly(call, A, b)
    monkeypatch.setattr("kaczmarz_xp._call.slabs._SLAB_ENTRIES", 2000)
    with monkeypatch.context() as patch:
        patch.setattr("kaczmarz_xp._derivatives.dispatch.call", None)
        by_slabs = quietly(call, A, b)
    assert by_slabs.message == whole.message and (by_slabs.status == whole.status).all()
    assert by_slabs.x.dtype == dtype and by_slabs.rank[77] == 2
    solved = by_slabs.converged
    assert_allclose(
        (A @ by_slabs.x[..., None])[solved], (A @ whole.x[..., None])[solved], atol=3e-3
    )
    assert by_slabs.x[77, 0] == 0
    A[321, 1, 2] = np.nan
    with pytest.raises(ValueError, match="row 1, column 2 in system 321"):
        call(A, b)
