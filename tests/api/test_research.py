"""Row choices of one's own, and kx.compare."""

import itertools
import json

import numpy as np
import pytest
import scipy.sparse
from support import optional

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

A = kx.gallery.coherent(60, 8, 0.3) * np.linspace(1, 5, 60)[:, None]
SOLUTION = np.arange(8.0)
B = A @ SOLUTION


def farthest(distances):
    return distances.argmax()


@pytest.mark.parametrize("inertia", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_rule_sees_the_distances_and_its_rows_are_projected_onto(inertia, form):
    seen, order = [], [5, 9, 9, 0, 59, 5]

    def choose(distances):
        seen.append(distances)
        return order[len(seen) - 1]

    x = np.zeros(8)
    steps = kx.iterates(form(A), B, method=kx.RowRule(choose, inertia), maxiter=len(order))
    for k, step in enumerate(steps):
        distances = abs(A @ x - B) / np.linalg.norm(A, axis=1)
        np.testing.assert_allclose(seen[k], distances, atol=1e-12)
        rows = order[max(0, k - inertia) : k + 1]
        x = x + np.linalg.lstsq(A[rows], (B - A @ x)[rows])[0]
        np.testing.assert_allclose(step.x, x, atol=1e-11)
        assert step.rows == (order[k],)
    assert len(seen) == len(order) == k + 1


def test_rules_solve_batches_inequalities_and_tensors():
    turn = itertools.cycle(range(60))
    in_turn = kx.solve(A, B, method=kx.RowRule(lambda _: next(turn), inertia=False))
    assert in_turn.converged and in_turn.engine == "portable"
    batch = kx.solve(A, np.column_stack([B, -2 * B]), method=kx.RowRule(farthest))
    np.testing.assert_allclose(batch.x, np.outer(SOLUTION, [1, -2]), atol=1e-5)
    assert np.all(A @ kx.feasible(A, -B, method=kx.RowRule(farthest)).x <= -B + 1e-5)
    torch = optional("torch")
    result = kx.solve(torch.tensor(A), torch.tensor(B), method=kx.RowRule(torch.argmax))
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-5)


@pytest.mark.parametrize("answer", [-1, 60, 1.5, None, np.arange(2)])
def test_an_answer_that_is_no_row_is_refused(answer):
    with pytest.raises((TypeError, ValueError), match="from 0 to 59"):
        kx.solve(A, B, method=kx.RowRule(lambda _: answer))


def first_step_within(matrix, b, method, seed, error):
    solution = np.linalg.pinv(matrix) @ b
    for step in kx.iterates(matrix, b, method=method, rng=seed):
        if np.linalg.norm(step.x - solution) <= error * np.linalg.norm(solution):
            return step.iteration


@pytest.mark.parametrize("matrix", [A, A.T, np.hstack([A, A]) * (1 + 1j)])
def test_counts_are_the_first_steps_within_the_error(matrix):
    b = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
    methods = ["grk", "mirk", kx.GMIRK(theta=0.8)]
    table = kx.compare(matrix, b, methods, trials=2, error=1e-4, rng=3)
    for timing, method in zip(table, methods, strict=True):
        counts = [first_step_within(matrix, b, method, seed, 1e-4) for seed in (3, 4)]
        assert timing.converged and timing.iterations == np.mean(counts) and timing.seconds > 0


def test_a_rule_puts_all_on_the_portable_engine(tmp_path):
    rule = kx.RowRule(farthest, inertia=False)
    table = kx.compare(A, None, ["motzkin", rule, "lsqr"], trials=2, error=1e-3)
    assert [timing.engine for timing in table] == ["portable", "portable", "scipy"]
    assert table["farthest"].iterations == table[0].iterations > table["lsqr"].iterations
    assert len(str(table).splitlines()) == 4
    optional("matplotlib")
    table.plot(tmp_path / "runs.svg")
    assert "relative error" in (tmp_path / "runs.svg").read_text()


def test_runs_that_miss_the_error_say_why():
    assert kx.compare(A, B, ["rk"], error=1e-6, maxiter=20)[0].status == "maxiter"
    noisy = kx.compare(A, B + np.sin(np.arange(60)), {"ours": "gmirk"}, error=1e-6)["ours"]
    assert (noisy.converged, noisy.status) == (False, "inconsistent")


def test_the_command_draws_a_side_for_each_trial(capsys):
    words = "compare gallery:coherent:60,8,0.3 --random-rhs --methods motzkin --error 1e-6 --json"

    def steps(more):
        assert main(f"{words} {more}".split()) == 0
        return json.loads(capsys.readouterr().out)["methods"][0]["iterations"]

    first, second = steps("--seed 1"), steps("--seed 2")
    assert first != second and steps("--seed 1 --trials 2") == (first + second) / 2
