"""kx.Stream against projections by NumPy's pseudoinverse."""

import pickle

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
from support import optional

import kaczmarz_xp as kx


def rows_and_sides(seed, dtype=float, count=70, n=12, columns=()):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.5, 1, (count, n)) * 10 ** rng.uniform(-3, 3, (count, 1))
    if np.dtype(dtype).kind == "c":
        A = A * np.exp(1j * rng.uniform(0, 1, A.shape))
    b = A @ rng.standard_normal((n, *columns))
    return A.astype(dtype), (b * rng.normal(1, 0.01, b.shape)).astype(dtype)


def projected(A, b, depth, x):
    for k in range(len(A)):
        own = slice(max(0, k - depth), k + 1)
        scales = 1 / np.linalg.norm(A[own], axis=1)
        x = x + (np.linalg.pinv(scales[:, None] * A[own]) * scales) @ (b[own] - A[own] @ x)
    return x


@pytest.mark.parametrize("depth", [0, 1, 2, 7])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_rows_and_blocks_of_any_lengths_are_projections(depth, dtype, columns):
    A, b = rows_and_sides(depth, dtype, columns=columns)
    x0 = np.ones((12, *columns), dtype)
    expected = projected(A.astype(complex), b.astype(complex), depth, x0)
    one_by_one, in_blocks = kx.Stream(12, depth, x0), kx.Stream(12, depth, x0)
    for a, number in zip(A, b, strict=True):
        one_by_one.update(a, number)
    for own in np.split(np.arange(70), [1, 1, 4, 50]):
        in_blocks.update(A[own], b[own])
        in_blocks = pickle.loads(pickle.dumps(in_blocks))
    for stream in (one_by_one, in_blocks):
        assert stream.x.dtype == dtype
        np.testing.assert_allclose(stream.x, expected, atol=3000 * np.finfo(dtype).eps)
    assert np.all(x0 == 1)


@pytest.mark.parametrize("depth", [1, 3, 20])
@pytest.mark.parametrize("unit", [1.0, 1e-170, 1e170])
def test_zero_and_dependent_rows_are_harmless(depth, unit):
    rng = np.random.default_rng(0)
    A, solution = np.repeat(rng.standard_normal((300, 5)), 2, axis=0), rng.standard_normal(5)
    A[1::4] *= -3
    A[::7] = 0
    A *= unit
    by_rows, at_once = kx.Stream(5, depth), kx.Stream(5, depth)
    at_once.update(A, A @ solution)
    for a in A:
        by_rows.update(a, a @ solution)
    np.testing.assert_allclose([by_rows.x, at_once.x], [solution] * 2, atol=1e-9)


def test_a_repeated_row_follows_its_new_number():
    stream = kx.Stream(2)
    for number in (1.0, 2.0, 5.0):
        stream.update(np.array([3.0, 4.0]), number)
    assert stream.x @ [3, 4] == pytest.approx(5)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (np.array([1, np.nan, 0]), 1.0),
        (np.array([1.0, 2, 4]), np.inf),
        (np.array([1e-140, 0, 0]), 1e300),
        (np.ones(4), 1.0),
        (np.ones(3), np.ones(2)),
        (np.ones((2, 3)), 1.0),
        (np.array([[1, 0, 0], [np.inf, 0, 0]]), np.ones(2)),
        (np.ma.masked_array([1.0, 2, 3], [0, 1, 0]), 1.0),
        ("row", 1.0),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(a, b):
    stream = kx.Stream(3)
    stream.update(np.array([1.0, 2, 3]), 1.0)
    before = pickle.dumps(stream)
    with pytest.raises((ValueError, TypeError)):
        stream.update(a, b)
    assert pickle.dumps(stream) == before


def test_it_holds_neither_the_users_buffers_nor_past_rows():
    A, b = rows_and_sides(1, count=3000)
    stream, buffer = kx.Stream(12), np.empty(12)
    for buffer[:], number in zip(A[:20], b, strict=False):
        stream.update(buffer, number)
        stream.x[:] = 0
    np.testing.assert_allclose(stream.x, projected(A[:20], b[:20], 1, np.zeros(12)))
    stream.update(scipy.sparse.csr_array(A), b)
    assert len(pickle.dumps(stream)) < 1000


@pytest.mark.parametrize("library", ["strict", "torch", "jax.numpy"])
def test_other_libraries(library):
    xp = array_api_strict if library == "strict" else optional(library)
    A, b = rows_and_sides(2, np.complex64, count=9)
    stream = kx.Stream(12, depth=2)
    stream.update(xp.asarray(A[0]), complex(b[0]))
    stream.update(xp.asarray(A[1]), xp.asarray(b[1]))
    stream.update(xp.asarray(A[2:]), xp.asarray(b[2:]))
    assert type(stream.x) is type(xp.asarray(A))
    expected = projected(A, b, 2, np.zeros(12))
    np.testing.assert_allclose(np.from_dlpack(stream.x), expected, atol=1e-3)
