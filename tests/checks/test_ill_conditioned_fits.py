"""Least squares where a small gradient proves nothing: factors, sketches and honest verdicts."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from accuracy import nist
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import distance, normal, optional, quietly, sparse_system

import kaczmarz_xp as kx
from kaczmarz_xp._arrays.backend import numpy_backend
from kaczmarz_xp._engines.cpu.matrices.dense import KernelDense
from kaczmarz_xp._engines.cpu.matrices.sparse import KernelSparse
from kaczmarz_xp._matrices.dense import Dense
from kaczmarz_xp._matrices.sparse import Sparse


def with_spectrum(m, values, dtype="float64", noise=1e-3):
    """A, b, and the part of b in the range of A."""
    rng, n = np.random.default_rng(0), len(values)
    left, right = (np.linalg.qr(normal(rng, (side, n), dtype))[0] for side in (m, n))
    A = (left * values) @ right.conj().T
    b = A @ normal(rng, n, dtype) + noise * normal(rng, m, dtype)
    left = left[:, np.asarray(values) > 0]
    return A.astype(dtype), b.astype(dtype), left @ (left.conj().T @ b)


def backward_error(A, x, b):
    """The estimate of Karlson and Waldén, relative to ‖A‖."""
    residual, (left, values, _) = b - A @ x, np.linalg.svd(A, full_matrices=False)
    ratio = np.linalg.norm(residual) / np.linalg.norm(x)
    shrunk = values / np.hypot(values, ratio) * (left.conj().T @ residual)
    return np.linalg.norm(shrunk) / np.linalg.norm(x) / values[0]


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_s_certified_regressions(matrices, name):
    *ours, gelsy = nist.all_digits(matrices / f"nist/{name}.dat")
    assert min(ours) >= max(gelsy - 1.5, 7 * (name == "Filip"))


@pytest.mark.slow
def test_a_large_regression_of_condition_1e10():
    A, b, _ = with_spectrum(100_000, np.geomspace(1, 1e-10, 400))
    result = kx.lstsq(A, b)
    assert result.rank == 400
    assert distance(result.x, np.linalg.lstsq(A, b)[0]) < 3e-5


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
def test_the_sketched_solver_is_backward_stable(target, dtype, noise):
    A, b, _ = with_spectrum(3000, np.geomspace(1, 1e-10, 40), dtype, noise)
    result, x = target.run(kx.lstsq, A, b)
    assert (result.converged, result.rank) == (True, 40)
    assert backward_error(A, x, b) < 2e-15


@pytest.mark.parametrize("place", ["disk", "Dask", "sparse", "Fortran order"])
@pytest.mark.parametrize("damp", [0, 1e-7])
def test_the_sketch_serves_every_kind_of_matrix(place, damp, tmp_path, monkeypatch):
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 700_000)
    A, b, _ = with_spectrum(6000, np.geomspace(1, 1e-9, 36))
    np.save(tmp_path / "A.npy", A)
    given = {
        "disk": lambda: kx.load(tmp_path / "A.npy", lazy=True),
        "Dask": lambda: optional("dask.array").from_array(A, chunks=((2900, 3090, 10), 36)),
        "sparse": lambda: scipy.sparse.csr_array(A),
        "Fortran order": lambda: np.asfortranarray(A),
    }[place]()
    expected = np.linalg.lstsq(np.vstack([A, damp * np.eye(36)]), np.r_[b, np.zeros(36)])[0]
    assert distance(kx.lstsq(given, b, damp=damp, gram_budget=100_000).x, expected) < 1e-5


@pytest.mark.parametrize("damp", [0, 1e-3])
def test_the_sketch_at_lower_rank_gives_the_nearest_minimiser(damp, rng):
    A, b, _ = with_spectrum(3000, np.r_[np.geomspace(1, 1e-6, 35), np.zeros(5)])
    x0 = rng.standard_normal(40)
    expected = np.linalg.lstsq(np.vstack([A, damp * np.eye(40)]), np.r_[b, np.zeros(40)], 1e-12)[0]
    if not damp:
        expected += x0 - np.linalg.pinv(A, 1e-12) @ (A @ x0)
    assert distance(kx.lstsq(A, b, x0=x0, damp=damp).x, expected) < 1e-7


def test_a_few_rows_that_alone_carry_their_columns(rng):
    A = np.vstack([np.zeros((20_000, 200)), with_spectrum(200, np.geomspace(1, 1e-8, 200))[0]])
    A[:20_000, 0], b = 1e-3, 1e-3 * rng.standard_normal(20_200)
    assert distance(kx.lstsq(A, b).x, np.linalg.lstsq(A, b)[0]) < 1e-6


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_kernels_summarise_a_matrix_as_the_portable_code_does(dtype, rng):
    csr, backend = sparse_system(301, 40, dtype)[0], numpy_backend(dtype)
    A, rows, columns = csr.toarray(), rng.random((1, 301), "f"), rng.random((1, 40), "f")
    expected = Dense(backend, A).sketch(16, 5, rows)
    for matrix in (KernelDense(backend, A), KernelSparse(backend, csr), Sparse(backend, csr)):
        assert_allclose(matrix.sketch(16, 5, rows), expected, atol=1e-5)
        norms = matrix.measure_columns(weights=rows)[0]
        assert_allclose(norms, np.linalg.norm(rows.T * A, axis=0), rtol=1e-5)
        assert_allclose(matrix.gram(columns)[0], (A * columns).conj().T @ (A * columns), atol=1e-4)


SPECTRA = {
    "graded": np.geomspace(1, 1e-9, 60),
    "one tiny": np.r_[np.linspace(1, 2, 59), 1e-9],
    "two clusters": np.r_[np.ones(30), np.full(30, 1e-6)],
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("noise", [1e-5, 1e-2])
@pytest.mark.parametrize(
    "keywords",
    [
        {"gram_budget": 0, "maxiter": 20_000},
        {"method": kx.Block(averaged=True), "maxiter": 5000},
        {"method": "gmirk", "maxiter": 100_000},
        {"method": "gmirk", "maxiter": 20_000, "gram_budget": 0},
        {"bounds": (-1e12, 1e12), "gram_budget": 0, "maxiter": 100},
    ],
    ids=str,
)
def test_an_iteration_is_right_or_says_that_it_cannot_tell(spectrum, noise, keywords):
    A, b, reachable = with_spectrum(200, SPECTRA[spectrum], noise=noise)
    result = quietly(kx.lstsq, A, b, rng=0, **keywords)
    assert not result.converged or distance(A @ result.x, reachable) < 1e-7
    if spectrum == "two clusters" and "method" not in keywords:
        assert result.converged


def test_a_slow_operator_is_factored_in_the_end():
    A, b, reachable = with_spectrum(400, np.geomspace(1, 1e-8, 150))
    result = kx.lstsq(aslinearoperator(A), b)
    assert result.rank == 150
    assert distance(A @ result.x, reachable) < 1e-7


def test_what_rounding_hides_is_not_vouched_for():
    t = np.float32(1.7e9 + np.linspace(0, 3600, 200))
    with pytest.warns(kx.ConvergenceWarning, match="rounding hides"):
        kx.lstsq(np.c_[t, np.ones_like(t)], 20 + (t - t[0]) / 720)


@pytest.mark.parametrize("engine", ["numba", "portable"])
@pytest.mark.parametrize("shape", [(60, 12), (8, 20), (400, 170)])
def test_many_non_negative_fits_are_exact(engine, shape, rng):
    A, b = rng.random(shape), rng.standard_normal((shape[0], 2000 // shape[1])) + 0.3
    x = kx.lstsq(A, b, bounds=(0, None), engine=engine).x
    expected = np.transpose([scipy.optimize.nnls(A, side)[0] for side in b.T])
    assert_allclose(A @ x, A @ expected, atol=1e-10)
    if shape[0] > shape[1]:
        assert ((x == 0) == (expected == 0)).all()


def test_bounds_make_an_ill_posed_fit_well_posed(rng):
    """A sum of decays. A is singular to working precision, but its free columns are not."""
    A = np.exp(-np.outer(np.linspace(0, 5, 120), np.geomspace(0.1, 30, 50)))
    b = A[:, 12] + 2 * A[:, 33] + 1e-3 * rng.standard_normal(120)
    assert_allclose(kx.lstsq(A, b, bounds=(0, None)).x, scipy.optimize.nnls(A, b)[0], atol=1e-6)


def test_bounds_on_a_matrix_too_tall_to_hold():
    A, b, _ = with_spectrum(3000, np.geomspace(1, 1e-8, 10))
    expected = scipy.optimize.lsq_linear(A, b, (-1e3, 1e3), method="bvls", tol=1e-15).x
    assert distance(kx.lstsq(A, b, bounds=(-1e3, 1e3), gram_budget=20_000).x, expected) < 1e-6
