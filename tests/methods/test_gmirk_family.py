"""The methods are those of the paper, step for step and law for law."""

import itertools

import numpy as np
import pytest
import reference
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from support import dense, nearest_solution, normal, quietly, sparse_system, system

import kaczmarz_xp as kx

COMPLEX_AND_REAL = pytest.mark.parametrize("dtype", ["float64", "complex128"])


def uneven(m, n, dtype="float64"):
    rng = np.random.default_rng(1)
    A = (normal(rng, (m, n), dtype) + 0.7) * rng.uniform(0.5, 2, (m, 1))
    return A, A @ normal(rng, n, dtype)


def assert_follows_algorithm_1(target, A, b, count, **keywords):
    x0 = normal(np.random.default_rng(2), A.shape[1], A.dtype)
    expected = list(reference.greediest(dense(A), b, x0, count))
    keywords |= {"method": kx.GMIRK(sampling="max"), "x0": x0, "maxiter": count}
    taken = target.steps(A, b, **keywords)
    assert [rows for rows, _ in taken] == [(row,) for row, _ in expected]
    assert_allclose([x for _, x in taken], [x for _, x in expected], atol=1e-10)
    # The same steps within one chunk, on the updated residual.
    result, x = target.solve(A, b, rtol=0, history=True, **keywords)
    assert_allclose(x, expected[-1][1], atol=1e-10)
    norms = [np.linalg.norm(A @ x - b) for x in (x0, *(x for _, x in expected))]
    assert_allclose(result.history, norms, rtol=1e-8)


@COMPLEX_AND_REAL
@pytest.mark.parametrize("budget", [None, 0])
def test_gmirk_follows_algorithm_1(target, dtype, budget):
    assert_follows_algorithm_1(target, *uneven(70, 25, dtype), 30, gram_budget=budget)


@COMPLEX_AND_REAL
@pytest.mark.parametrize("budget", [None, 0], ids=["factored", "by-rows"])
def test_sparse_gmirk_follows_algorithm_1(sparse_target, dtype, budget):
    assert_follows_algorithm_1(
        sparse_target, *sparse_system(700, 350, dtype), 60, gram_budget=budget
    )


@COMPLEX_AND_REAL
@pytest.mark.parametrize(
    ("method", "inertial", "tightened"),
    [
        (kx.GMIRK(), True, True),
        (kx.GMIRK(theta=0, sampling="uniform"), True, True),
        (kx.GMIRK(theta=0.9, sampling=lambda sizes: 1 / (1 + sizes)), True, True),
        (kx.GRKO(), True, False),
        (kx.GRK(theta=0.2, relaxation=1.3), False, False),
    ],
)
def test_greedy_rows_lie_in_the_index_set(target, dtype, method, inertial, tightened):
    A, b = uneven(20, 12, dtype)
    x, previous = np.zeros(12), None
    for k, ((row,), after) in enumerate(target.steps(A, b, method=method, maxiter=25)):
        assert row in reference.index_set(A, b, x, k, method.theta, tightened, slack=1e-9)
        relaxation = getattr(method, "relaxation", 1)
        x = reference.step(A, b, x, row, previous if inertial else None, relaxation)
        assert_allclose(after, x, atol=1e-10)
        previous = row
    assert k == 24


def test_the_ranking_stays_true_through_a_long_chunk():
    """Reruns of growing length show each step of one chunk, since they draw the same numbers."""
    A, b = sparse_system(1500, 700)
    solver, full = kx.Solver(A, method=kx.GMIRK(theta=0.3)), A.toarray()
    for k in range(100, 4000, 150):
        before, after = (quietly(solver.solve, b, rng=0, rtol=0, maxiter=s).x for s in (k, k + 1))
        was, now = (reference.scores(full, b, x) for x in (before, after))
        (row,) = np.flatnonzero((now < 1e-20) & (was > 0.2 * was.max()))
        assert row in reference.index_set(full, b, before, k, 0.3, slack=1e-9)


def assert_frequencies(drawn, law):
    counts = np.bincount(drawn, minlength=len(law))
    assert not counts[law == 0].any()
    expected = law[law > 0] / law.sum() * len(drawn)
    assert scipy.stats.chisquare(counts[law > 0], expected).pvalue > 1e-3


@pytest.mark.parametrize("sampling", ["residual", "uniform"])
@pytest.mark.parametrize("layout", ["dense", "short tail", "long tail"])
def test_greedy_frequencies_fit_the_law(sparse_target, sampling, layout, rng):
    m = 40 if layout == "short tail" else 150
    lengths = rng.uniform(1, 2, m)
    A, b, copies = np.diag(lengths), lengths * rng.uniform(0.3, 1, m), 4000
    stored = A if layout == "dense" else scipy.sparse.csr_array(A)
    method = kx.GMIRK(theta=0.1, sampling=sampling)
    _, x = sparse_target.solve(stored, np.tile(b[:, None], copies), method=method, maxiter=1)
    members, law = reference.index_set(A, b, np.zeros(m), 0, 0.1), np.zeros(m)
    law[members] = b[members] ** 2 if sampling == "residual" else 1
    assert 1 < len(members) < m
    assert_frequencies(np.argmax(x, axis=0), law)


def test_the_threshold_tightens_as_the_paper_says(target):
    """At the third step row 3 is in the set of grko, and Γ₂ shuts it out of that of gmirk."""
    A, b = np.eye(5), np.tile([[100], [10], [1], [0.87], [0]], 200)
    for method, expected in (("gmirk", {2}), ("grko", {2, 3})):
        _, x = target.solve(A, b, method=method, maxiter=3)
        assert set(np.argmax(x[2:], axis=0) + 2) == expected


@pytest.mark.parametrize("method", ["rk", "mirk", "two-subspace"])
def test_scheduled_frequencies_fit_the_law(method, rng):
    squares = np.array([8.0, 1, 3, 0, 2])
    A = rng.standard_normal((5, 2))
    A *= np.sqrt(squares)[:, None] / np.linalg.norm(A, axis=1, keepdims=True)
    run = kx.iterates(A, rng.standard_normal(5), method=method, rng=0, rtol=0, maxiter=2500)
    rows = [step.rows for step in run]
    if method != "two-subspace":
        rows = list(itertools.pairwise(row for (row,) in rows))
    first, second = np.transpose(rows)
    if method != "mirk":
        assert_frequencies(first, squares)
    for row in np.flatnonzero(squares):
        law = squares if method == "rk" else squares * (np.arange(5) != row)
        assert_frequencies(second[first == row], law)


@pytest.mark.parametrize("sampling", ["uniform", [1, 0, 5, 2]])
def test_rk_takes_other_weights(sampling, rng):
    A, b = rng.standard_normal((4, 2)) * [[1], [9], [1], [3]], rng.standard_normal(4)
    run = kx.iterates(A, b, method=kx.RK(sampling=sampling), rng=0, rtol=0, maxiter=1000)
    law = np.ones(4) if sampling == "uniform" else np.array(sampling)
    assert_frequencies([step.rows[0] for step in run], law)


@COMPLEX_AND_REAL
@pytest.mark.parametrize(
    "method", ["gmirk", "grko", "mirk", "two-subspace", "motzkin", "rk", "cyclic"]
)
def test_a_step_is_the_projection_by_pinv(target, dtype, method):
    A, b = uneven(15, 9, dtype)
    x, previous = np.zeros(9), ()
    for rows, after in target.steps(A, b, method=method, maxiter=20):
        block = [*rows, *previous]
        x = x + np.linalg.pinv(A[block]) @ (b[block] - A[block] @ x)
        assert_allclose(after, x, atol=1e-10)
        previous = rows if method in ("gmirk", "grko", "mirk") else ()
    for history in (False, True):
        _, in_one_chunk = target.solve(A, b, method=method, rtol=0, maxiter=20, history=history)
        assert_allclose(in_one_chunk, x, atol=1e-10)


def test_a_step_is_the_oblique_projection(target):
    A, b = uneven(15, 9)
    for ((j,), x), ((i,), after) in itertools.pairwise(
        target.steps(A, b, method="gmirk", maxiter=20)
    ):
        direction = A[i] - A[i] @ A[j] / (A[j] @ A[j]) * A[j]
        assert_allclose(after, x + (b[i] - A[i] @ x) / (A[i] @ direction) * direction, atol=1e-10)


def test_cyclic_follows_its_order_with_relaxation(target):
    A, b = uneven(6, 9)
    x, order = np.zeros(9), [4, 0, 0, 5]
    taken = target.steps(A, b, method=kx.Cyclic(order=order, relaxation=0.6), maxiter=10)
    for row, (rows, after) in zip(itertools.cycle(order), taken):
        x = reference.step(A, b, x, row, relaxation=0.6)
        assert rows == (row,)
        assert_allclose(after, x, atol=1e-12)
    assert [r for (r,), _ in target.steps(A, b, method="cyclic", maxiter=8)] == [
        0,
        1,
        2,
        3,
        4,
        5,
        0,
        1,
    ]


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_the_lemmas_and_the_theorem_hold_at_every_step(target, shape, rng):
    A = kx.gallery.coherent(*shape, 0.3)
    b, x0 = A @ rng.standard_normal(shape[1]), rng.standard_normal(shape[1])
    solution, (rho0, rho1, rho2) = nearest_solution(A, b, x0), kx.convergence_factors(A)
    bound, rows = np.sum((x0 - solution) ** 2), []
    for k, ((row,), x) in enumerate(target.steps(A, b, method="gmirk", x0=x0, maxiter=40), 1):
        rows.append(row)
        assert_allclose((A @ x - b)[rows[-2:]], 0, atol=1e-12)
        assert reference.scores(A, b, x).max() >= np.sum((A @ x - b) ** 2) / reference.gamma(A, k)
        bound *= rho0 if k == 1 else rho1 if k == 2 else rho2
        assert np.sum((x - solution) ** 2) <= bound


@COMPLEX_AND_REAL
@pytest.mark.parametrize("size", [4, 15])
def test_an_exact_block_is_the_projection_onto_the_farthest_rows(target, dtype, size):
    A, b = system(40, 20, dtype, rank=18)
    A[1], b[1] = 2 * A[0], 2 * b[0]
    x = np.zeros(20)
    for rows, after in target.steps(A, b, method=kx.Block(size=size), maxiter=5):
        scores, rows = reference.scores(A, b, x), list(rows)
        assert len(rows) == size
        assert scores[rows].min() >= np.sort(scores)[-size] * (1 - 1e-9)
        x = nearest_solution(A[rows], b[rows], x)
        assert_allclose(after, x, atol=1e-9)


@COMPLEX_AND_REAL
def test_the_averaged_form_with_all_rows_is_craig_s_method(target, dtype):
    A, b = uneven(30, 14, dtype)
    lengths = np.linalg.norm(A, axis=1)
    expected = list(reference.craig(A / lengths[:, None], b / lengths, 6))
    taken = target.steps(A, b, method=kx.Block(averaged=True), maxiter=6)
    assert_allclose([x for _, x in taken], expected, atol=1e-8)
    assert list(taken[0][0]) == list(range(30))


def test_the_averaged_inertia_minimises_the_error(target):
    A, b = uneven(30, 14)
    solution, unit = nearest_solution(A, b), A / np.linalg.norm(A, axis=1, keepdims=True)
    taken = target.steps(A, b, method=kx.Block(averaged=True, size=7), maxiter=8)
    for (_, earlier), (_, x), (rows, after) in zip(taken, taken[1:], taken[2:], strict=False):
        block = unit[list(rows)]
        plane = np.transpose([block.T @ block @ (x - solution), x - earlier])
        assert_allclose(after, x + plane @ np.linalg.lstsq(plane, solution - x)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "published"), [("crew1", 2475.4), ("WorldCities", 6653.5), ("mk10-b2", 2342.1)]
)
def test_the_paper_s_counts_reach_its_error(matrices, name, published, rng):
    A = kx.load(matrices / f"paper/{name}.mat")
    b = A @ rng.standard_normal((A.shape[1], 9))
    solution = nearest_solution(A.astype(float), b)
    for share, arrived in ((0.8, False), (1.25, True)):
        x = quietly(kx.solve, A, b, method="gmirk", rng=0, rtol=0, maxiter=int(share * published)).x
        errors = np.sum((x - solution) ** 2, axis=0) / np.sum(solution**2, axis=0)
        assert (np.median(errors) <= 1e-12) == arrived


@COMPLEX_AND_REAL
def test_long_sparse_rows_follow_algorithm_1_on_the_sparse_gram_matrix(dtype, rng):
    blocks = [scipy.sparse.csr_array(normal(rng, (3, 10), dtype)) for _ in range(300)]
    A = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    b = A @ (normal(rng, 3000, dtype) * (np.arange(3000) < 100))
    result = quietly(kx.solve, A, b, method=kx.GMIRK(sampling="max"), maxiter=40)
    *_, (_, expected) = reference.greediest(A.toarray(), b, np.zeros(3000), 40)
    assert_allclose(result.x, expected, atol=1e-10)
