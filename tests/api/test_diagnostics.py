"""coherence, convergence_factors and the gallery."""

import tracemalloc

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from support import normal, sparse_system

import kaczmarz_xp as kx


def cosines(A):
    unit = A / np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-300)
    return np.abs(unit @ unit.conj().T)[np.triu_indices(len(A), 1)]


@pytest.mark.parametrize("zero_row", [False, True])
def test_coherence(target, zero_row, rng):
    A = normal(rng, (23, 5), "complex128") + 2
    A[4] *= not zero_row
    assert kx.coherence(target.put(A)) == pytest.approx(
        [f(cosines(A)) for f in (min, np.mean, max)]
    )


def test_coherence_never_holds_all_pairs():
    A = sparse_system(5000, 50)[0]
    tracemalloc.start()
    mean = kx.coherence(A).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 / 8
    assert mean == pytest.approx(cosines(A.toarray()).mean())


def test_convergence_factors(target):
    A = kx.gallery.coherent(12, 5, 0.4)
    least, sine = np.linalg.svd(A)[1][-1] ** 2, 1 - cosines(A).min() ** 2
    gains = [least / reference.gamma(A, k) / (sine if k else 1) for k in range(3)]
    assert_allclose(1 - np.array(kx.convergence_factors(target.put(A))), gains)


@pytest.mark.parametrize(
    ("name", "deltas", "condition"),
    [
        ("WorldCities", (0, 0.3333, 1), 66.0),
        ("Franz1", (0, 0.0025, 0.5), 4.78),
        ("bibd_16_8", (0.1648, 0.2269, 0.4286), 9.54),
    ],
)
def test_the_paper_s_table_of_matrices(matrices, name, deltas, condition):
    A = kx.load(matrices / f"paper/{name}.mat").astype(float)
    assert kx.coherence(A) == pytest.approx(deltas, abs=1e-4)
    least = np.sqrt((1 - kx.convergence_factors(A).rho0) * (A.data**2).sum())
    assert np.linalg.norm(A.toarray(), 2) / least == pytest.approx(condition, rel=2e-3)


def test_the_gallery_rebuilds_two_of_the_paper_s_matrices(matrices):
    for name, built in (
        ("bibd_16_8", kx.gallery.bibd(16, 8)),
        ("mk10-b2", kx.gallery.matching(10)),
    ):
        stored = kx.load(matrices / f"paper/{name}.mat").astype(float)
        assert (built.shape, built.nnz) == (stored.shape, stored.nnz)
        grams = ((A @ A.T if name[0] == "b" else A.T @ A).toarray() for A in (built, stored))
        assert_allclose(*map(np.linalg.eigvalsh, grams), atol=1e-7)


def test_small_gallery_matrices():
    assert_array_equal(
        kx.gallery.bibd(4, 3).toarray()[:3], [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 1, 0]]
    )
    assert kx.gallery.matching(6).shape == (15, 45)
    A = kx.gallery.coherent(50, 40, 0.8)
    assert 0.8 <= A.min() < 0.81 < 0.99 < A.max() <= 1
    with pytest.raises(ValueError, match="v must be"):
        kx.gallery.bibd(3, 5)


def test_tomography_measures_line_integrals():
    A, b, x = kx.gallery.tomography(32, [0, 90, 45, 20])
    image, views = x.reshape(32, 32), b.reshape(4, -1)
    margin = (views.shape[1] - 32) // 2
    assert_allclose(views[0, margin:-margin], image.sum(axis=0), atol=1e-12)
    assert_allclose(views[1, margin:-margin], image.sum(axis=1)[::-1], atol=1e-12)
    assert_allclose(views.sum(axis=1), image.sum(), rtol=0.02)
    offsets = np.abs(np.arange(views.shape[1]) - (views.shape[1] - 1) / 2)
    chords = np.maximum(32 * np.sqrt(2) - 2 * offsets, 0)
    assert_allclose(A.sum(axis=1).reshape(4, -1)[2], chords, atol=1e-8)
    assert (x.min(), x.max()) == (0, 1)
