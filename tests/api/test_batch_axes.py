"""Leading axes as NumPy broadcasts them, against its pseudoinverse."""

import tracemalloc

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy.testing import assert_allclose
from support import optional, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate import broadcast


@given(mutually_broadcastable_shapes(num_shapes=2, max_dims=3, min_side=0, max_side=3), st.data())
def test_any_shapes_that_broadcast(shapes, data):
    (of_A, of_b), batch = shapes
    rng, k = np.random.default_rng(0), data.draw(st.integers(0, 3))
    A, b = rng.standard_normal((*of_A, 7, 4)), rng.standard_normal((*of_b, 7, k))
    weights = rng.uniform(1, 2, (*batch, 7, k))
    result = kx.lstsq(A, b, weights=weights)
    rows = np.moveaxis(weights, -1, -2)[..., None] * A[..., None, :, :]
    expected = np.linalg.pinv(rows) @ np.moveaxis(weights * b, -1, -2)[..., None]
    assert_allclose(result.x, np.moveaxis(expected[..., 0], -1, -2), atol=1e-9)
    assert result.converged.shape == result.status.shape == result.objective.shape == (*batch, k)
    norms = np.linalg.norm(weights * (A @ result.x - b), axis=-2)
    assert_allclose(result.residual_norm, norms)


@pytest.mark.parametrize("of_b", [(2, 3), (1, 3), ()])
@pytest.mark.parametrize("library", ["numpy", "strict", "torch", "jax.numpy"])
def test_a_vector_to_each_matrix(of_b, library, rng):
    xp = {"numpy": np, "strict": array_api_strict}.get(library) or optional(library)
    A, b = rng.standard_normal((2, 3, 4, 6), "f4"), rng.standard_normal((*of_b, 4), "f4")
    x0 = rng.standard_normal((2, 3, 6), "f4")
    result = kx.solve(xp.asarray(A), xp.asarray(b), x0=xp.asarray(x0))
    expected = x0[..., None] + np.linalg.pinv(A) @ (b[..., None] - A @ x0[..., None])
    assert_allclose(np.from_dlpack(result.x), expected[..., 0], atol=1e-3)
    assert result.converged.shape == (2, 3) and result.converged.all()


@pytest.mark.parametrize("in_pieces", [False, True])
def test_each_system_is_reported_in_its_place(monkeypatch, in_pieces, rng):
    if in_pieces:
        monkeypatch.setattr(broadcast, "_COPIED_ENTRIES", 50)
    A = rng.standard_normal((3, 8, 2))
    b = A @ rng.uniform(size=(2, 3, 2, 2))
    b[1, 0, 0, 1] += 1
    result = quietly(kx.solve, A, b, history=True, bounds=(np.zeros((2, 3, 2, 2)), None))
    assert np.argwhere(~result.converged).tolist() == [[1, 0, 1]]
    assert "first: system 7" in result.message
    assert_allclose(result.history[0], np.linalg.norm(b, axis=-2).ravel())


def test_steps_solvers_and_sparse_matrices(rng):
    A, x = rng.standard_normal((9, 3)), rng.standard_normal((2, 2, 3, 1))
    for solver in (kx.Solver(scipy.sparse.csr_array(A)), kx.Solver(np.stack([[A, A]] * 2))):
        assert_allclose(solver.solve((A @ x).tolist()).x, x, atol=1e-6)
    *_, last = kx.iterates(A, A @ x, method="gmirk", rtol=1e-9, rng=0)
    assert_allclose(last.x, x, atol=1e-6)
    assert last.iteration.shape == (2, 2, 1) and len(last.rows) == 4


@pytest.mark.parametrize("lead", [(), (2, 1)])
def test_a_shared_matrix_is_not_copied_for_each_system(lead, rng):
    A = rng.standard_normal((*lead, 300, 100))
    spread, b = np.broadcast_to(A, (2, 400, 300, 100)), rng.standard_normal((2, 400, 300))
    kx.lstsq(spread[:, :30], b[:, :30])
    tracemalloc.start()
    result = kx.lstsq(spread, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.x, (np.linalg.pinv(A) @ b[..., None])[..., 0], atol=1e-9)
    assert peak < spread.nbytes / 8


def test_gradients_and_empty_maps(rng):
    torch, jax = optional("torch"), optional("jax")
    A, b = rng.standard_normal((2, 1, 5, 3)), rng.standard_normal((3, 5, 2))
    tensors = [torch.tensor(own, requires_grad=True) for own in (A, b)]
    ours = torch.autograd.grad((kx.lstsq(*tensors).x ** 2).sum(), tensors)
    loss = ((torch.linalg.pinv(tensors[0]) @ tensors[1]) ** 2).sum()
    for own, expected in zip(ours, torch.autograd.grad(loss, tensors), strict=True):
        assert_allclose(own, expected, atol=1e-8)
    beside_numpy = jax.jit(jax.grad(lambda side: (kx.lstsq(A, side).x ** 2).sum()))
    assert_allclose(beside_numpy(jax.numpy.asarray(b)), ours[1], rtol=1e-3, atol=1e-3)
    solver = kx.Solver(A[0, 0])
    assert jax.vmap(lambda side: solver.lstsq(side).x)(jax.numpy.zeros((0, 5))).shape == (0, 3)
    assert jax.jit(lambda side: solver.lstsq(side).x)(jax.numpy.ones(5)).shape == (3,)
    mapped = torch.func.vmap(lambda side: kx.lstsq(tensors[0][0, 0], side).x)
    assert mapped(torch.zeros((0, 5), dtype=torch.float64)).shape == (0, 3)


@pytest.mark.parametrize("shape", [(3, 2, 5, 1), (2, 3, 4), (3, 5), (4,)])
def test_shapes_that_do_not_broadcast(shape):
    with pytest.raises(ValueError, match="b must have shape"):
        kx.lstsq(np.ones((2, 3, 5, 2)), np.ones(shape))
