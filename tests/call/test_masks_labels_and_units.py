"""What an array says beside its numbers is never dropped without a word."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import optional

import kaczmarz_xp as kx


@pytest.fixture
def fit(rng):
    return rng.standard_normal((40, 3)), rng.standard_normal(40)


def chunked(array):
    return optional("dask.array").from_array(array, chunks=(10, 2)[: array.ndim])


@pytest.mark.parametrize("form", [chunked, list])
@pytest.mark.parametrize("form_of_A", [np.asarray, chunked])
def test_a_masked_entry_of_b_is_refused_unless_its_weight_is_zero(fit, form, form_of_A):
    A, b = fit
    masked = np.ma.masked_array(np.where(np.arange(40) == 3, -9999, b), np.arange(40) == 3)
    with pytest.raises(ValueError, match="masked"):
        kx.lstsq(form_of_A(A), form(masked))
    x = kx.lstsq(form_of_A(A), form(masked), weights=1.0 - masked.mask).x
    assert_allclose(x, np.linalg.lstsq(np.delete(A, 3, 0), np.delete(b, 3))[0])


@pytest.mark.parametrize("form", [chunked, list, lambda A: [list(A)], lambda A: kx.vstack([A])])
def test_a_masked_matrix_is_solved_if_nothing_is_masked(fit, form):
    A, b = fit
    x = kx.lstsq(form(np.ma.masked_invalid(A)), b).x
    assert_allclose(x.ravel(), np.linalg.lstsq(A, b)[0])
    with pytest.raises(ValueError, match="masked"):
        kx.lstsq(form(np.ma.masked_greater(A, 1)), b)


def test_the_labels_of_xarray(fit):
    xr, (A, b) = optional("xarray"), fit
    A = xr.DataArray(A, {"lat": np.arange(40.0), "term": list("abc")})
    b = xr.DataArray(b, {"lat": A.lat})
    kx.lstsq(A, b, x0=0 * A[0])
    for keywords in {"b": b[::-1]}, {"b": b, "weights": b[::-1] ** 2}, {"b": b, "x0": A[0, ::-1]}:
        with pytest.warns(UserWarning, match="another order"):
            kx.lstsq(A, **keywords)
    with pytest.warns(UserWarning, match="'lat', which is the dimension of the columns"):
        kx.solve(A[:3].T, b[:3])


def test_the_labels_of_frames_in_a_vstack_and_of_L(fit):
    pd, (A, b) = optional("pandas"), fit
    A, b = pd.DataFrame(A, columns=list("abc")), pd.Series(b)
    kx.lstsq(kx.vstack([A[:20], lambda: A[20:]]), b)
    with pytest.warns(UserWarning, match=r"columns of parts\[1\].*another order"):
        kx.vstack([A[:20], lambda: A[20:][list("cba")]])
    with pytest.warns(UserWarning, match=r"index of b.*another order"):
        kx.lstsq(kx.vstack([A[20:], A[:20]]), b)
    with pytest.warns(UserWarning, match=r"columns of L.*another order"):
        kx.lstsq(A, b, penalty=kx.Tikhonov(1, A[list("cba")]))


def test_units_must_agree():
    u = optional("astropy.units")
    A, b = np.eye(2) * u.s, [1.0, 3] * u.m
    assert_allclose(kx.lstsq(A, b, bounds=(None, 2 * u.m / u.s)).x, [1, 2])
    assert kx.solve(A, b, atol=4 * u.m).iterations == 0
    for keywords in (
        {"bounds": (None, 200 * u.cm / u.s)},
        {"x0": [1, 1] * u.m},
        {"noise": 1 * u.cm},
    ):
        with pytest.raises(ValueError, match=r"has the unit .*, where .* is needed"):
            kx.lstsq(A, b, **keywords)
    for build in kx.vstack, lambda rows: kx.solve([part[0] for part in rows], b):
        with pytest.raises(ValueError, match="has the unit ms"):
            build([A[:1], A[1:].to(u.ms)])
