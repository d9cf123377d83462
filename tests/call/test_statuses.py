"""A status says what is so, and missing or mislabelled data is named."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import distance, optional, quietly, system

import kaczmarz_xp as kx


def neumann(n):
    D = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    return (D.T @ D).tocsr()


@pytest.mark.parametrize(
    ("A", "keywords"),
    [
        (neumann(600), {}),
        (neumann(30_000), {}),
        (neumann(600).toarray(), {}),
        (neumann(600).astype("complex64"), {}),
        (neumann(400), {"engine": "portable"}),
        (aslinearoperator(neumann(400)), {}),
        (scipy.sparse.kronsum(neumann(60), neumann(70)), {}),
    ],
)
def test_a_neumann_problem_whose_sources_do_not_cancel_is_inconsistent(A, keywords):
    b = np.linspace(0, 1, A.shape[0], dtype=A.dtype)
    assert quietly(kx.solve, A, b, **keywords).status == "inconsistent"


@pytest.mark.parametrize("method", ["auto", "gmirk", "rk"])
@pytest.mark.parametrize("seed", range(6))
def test_noise_just_below_the_tolerance_is_not_called_inconsistent(method, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((120, 2)) * 10 ** rng.uniform(-3, 3, (120, 1))
    b, noise = A @ np.ones(2), rng.standard_normal(120)
    noise *= np.linalg.norm(b) / np.linalg.norm(noise)
    assert quietly(kx.solve, A, b + 0.9e-8 * noise, method=method, rng=0).status != "inconsistent"
    assert quietly(kx.solve, A, b + 1e-5 * noise, method=method, rng=0).status == "inconsistent"


def test_noise_within_the_tolerance_on_light_rows_converges(rng):
    A = rng.standard_normal((100, 1)).astype("f4")
    A[:3] *= 5000
    noise = rng.standard_normal(100).astype("f4")
    b = A[:, 0] + 0.5e-4 * np.linalg.norm(A) / np.linalg.norm(noise) * noise
    result = kx.solve(A, b)
    assert result.converged and abs(result.x[0] - 1) < 1e-4


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("wrong", [[], [20, 190]])
def test_the_quantile_method_meets_the_noise_on_uneven_rows(columns, wrong, rng):
    A = np.geomspace(0.01, 100, 200)[:, None] * rng.standard_normal((200, columns))
    noise = 0.1 * rng.standard_normal(200)
    b = A @ np.full(columns, 2) + noise
    b[wrong] += 1000
    result = kx.solve(A, b, method="quantile", noise=1.1 * np.linalg.norm(noise))
    assert result.converged and list(result.distrusted) == wrong
    assert_allclose(result.x, 2, rtol=5e-3)


A, X = system(8, 3)[0], np.array([1.0, 2, 3])
WEIGHTS = np.array([1.0, 2, 0, 1, 1, 0, 1, 3])


def with_gaps(form):
    b = np.where(WEIGHTS > 0, A @ X, np.nan)
    if form == "masked":
        return np.ma.masked_array(np.nan_to_num(b, nan=99), np.isnan(b))
    return b if form == "NaN" else optional("pandas").Series(b, dtype=form)


@pytest.mark.parametrize("form", ["NaN", "masked", "float64", "Float64"])
def test_a_missing_entry_of_b_needs_a_weight_of_zero(form):
    assert distance(kx.lstsq(A, with_gaps(form), weights=WEIGHTS).x, X) < 1e-10
    with pytest.raises(ValueError, match="at index 5"):
        kx.lstsq(A, with_gaps(form), weights=WEIGHTS + (np.arange(8) == 5))
    with pytest.raises(ValueError, match="at index 2"):
        kx.solve(A, with_gaps(form))


def test_any_other_nan_is_refused_with_its_place(target):
    def spoiled(array, *place):
        array = np.array(array)
        array[place] = np.nan
        return array

    for given, b, keywords, place in [
        (spoiled(A, 5, 1), A @ X, {}, "^A .* row 5, column 1$"),
        (spoiled([A, A], 1, 4, 2), A @ X, {}, "^A .* row 4, column 2 in system 1"),
        (A, spoiled(np.ones((8, 3)), 6, 2), {}, "^b .* index 6 in system 2"),
        (A, A @ X, {"x0": spoiled(X, 2)}, "^x0 .* index 2"),
        (A, A @ X, {"weights": spoiled(WEIGHTS, 7).tolist()}, "^weights .* index 7"),
    ]:
        with pytest.raises(ValueError, match=place):
            target.run(kx.lstsq, given, b, **keywords)


def test_and_so_is_one_in_a_sparse_matrix():
    with pytest.raises(ValueError, match="row 1, column 2"):
        kx.solve(scipy.sparse.csr_array([[1, 0, 0], [0, 1, np.inf]]), [1, 1])


@pytest.mark.parametrize("shuffled", ["b", "weights", "x0"])
def test_labels_in_another_order_are_warned_of(shuffled):
    pandas = optional("pandas")
    frame = pandas.DataFrame(A, index=[*"abcdefgh"], columns=[*"xyz"])
    given = {"b": frame @ X, "weights": frame["x"] ** 2, "x0": frame.iloc[0]}
    assert kx.lstsq(frame, **given).converged
    assert kx.lstsq(frame, **given | {shuffled: given[shuffled].reset_index(drop=True)}).converged
    with pytest.warns(UserWarning, match=f"index of {shuffled} .* another order") as caught:
        kx.lstsq(frame, **given | {shuffled: given[shuffled][::-1]})
    assert caught[0].filename == __file__
