"""PyTorch: gradients by implicit differentiation, and sparse tensors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import distance, nearest_solution, normal, quietly, sparse_system

import kaczmarz_xp as kx

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")


def leaves(*arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def check(function, *arrays):
    assert torch.autograd.gradcheck(function, leaves(*arrays), fast_mode=True, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (4, 4)])
@pytest.mark.parametrize("damp", [0, 0.7])
def test_gradients_in_a_b_and_x0(shape, dtype, damp, rng):
    arrays = normal(rng, shape, dtype), normal(rng, shape[0], dtype), normal(rng, shape[1], dtype)
    check(lambda A, b, x0: kx.lstsq(A, b, damp=damp, x0=x0).x, *arrays)
    if shape[0] <= shape[1]:
        check(lambda A, b: kx.solve(A, b).x, *arrays[:2])


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("of_A", "of_b", "of_weights"),
    [
        ((6, 4), 6, 6),
        ((2, 8), (2, 3), 2),
        ((6, 4), (6, 2), (6, 2)),
        ((2, 6, 4), 6, (2, 6)),
        ((2, 6, 4), (2, 6, 3), 6),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_gradients_with_weights_and_tikhonov_terms_in_batches(
    of_A, of_b, of_weights, dtype, real, rng
):
    penalty = kx.Tikhonov(0.8, torch.tensor(np.diff(np.eye(of_A[-1]), axis=0)[:2]))
    check(
        lambda A, b, w: kx.lstsq(A, b, weights=w, penalty=penalty, real=real).x,
        normal(rng, of_A, dtype),
        normal(rng, of_b, "complex128"),
        rng.uniform(0.5, 2, of_weights),
    )


def test_the_gradient_through_an_iteration_is_that_of_pytorch_s_own_solver(rng):
    A, b = leaves(normal(rng, (200, 30), "float32"), normal(rng, 200, "float32"))
    ours = torch.autograd.grad(kx.lstsq(A, b, gram_budget=0).x.pow(3).sum(), (A, b))
    theirs = torch.autograd.grad((torch.linalg.pinv(A) @ b).pow(3).sum(), (A, b))
    assert max(distance(p.numpy(), q.numpy()) for p, q in zip(ours, theirs, strict=True)) < 1e-3


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": (0, 1)}, {"penalty": kx.L1(1)}, {"damp": "auto"}, {"sweeps": 2}, {"noise": 0.1}],
)
def test_a_warning_says_where_x_is_detached(keywords, rng):
    A, b = leaves(normal(rng, (6, 3)), normal(rng, 6))
    with pytest.warns(UserWarning, match="x is detached from A, b") as caught:
        assert not kx.lstsq(A, b, **keywords).x.requires_grad
    assert caught[0].filename == __file__
    with torch.no_grad():
        assert not kx.lstsq(A, b, **keywords).x.requires_grad


def test_the_other_calls_warn_too(rng):
    A, b = leaves(normal(rng, (3, 6)), normal(rng, 3))
    for call in (kx.feasible, kx.iterates):
        with pytest.warns(UserWarning, match="detached"):
            call(A, b)
    with pytest.warns(UserWarning, match="detached from A: .* sparse"):
        x = kx.Solver(A.to_sparse()).solve(b).x
    x.sum().backward()
    assert_allclose(b.grad, np.linalg.pinv(A.detach().numpy()).sum(axis=0), rtol=1e-6)


@pytest.mark.parametrize("layout", ["to_sparse_csr", "to_sparse_coo", "to_sparse_csc"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("method", ["auto", "gmirk", "cyclic", "sirt"])
def test_sparse_tensors(layout, dtype, method):
    A, b = sparse_system(60, 8, dtype)
    tensor, sides = getattr(torch.tensor(A.toarray()), layout)(), np.column_stack([b, 2 * b])
    result = kx.solve(tensor, torch.tensor(sides), method=method, rng=0)
    assert result.converged.all() and result.x.dtype == tensor.dtype
    assert distance(result.x.numpy(), nearest_solution(A, sides)) < 1e-3


def test_sparse_tensors_with_penalties_duplicates_and_wrong_indices(rng):
    (A, _), b = sparse_system(30, 8, "complex128"), normal(rng, 30)
    tensor, L = torch.tensor(A.toarray()).to_sparse_csr(), torch.eye(8).to_sparse()
    for method in ("auto", "gmirk"):
        ours = kx.lstsq(
            tensor, torch.tensor(b), real=True, penalty=kx.Tikhonov(2, L), method=method
        )
        assert_allclose(ours.x, kx.lstsq(A, b, real=True, damp=2).x, atol=1e-6)
    twice = torch.sparse_csr_tensor([0, 3, 4], [1, 0, 1, 0], [1, 2, 3, 5], check_invariants=False)
    assert_allclose(quietly(kx.solve, twice, [10, 5]).x, [1, 2])
    outside = torch.sparse_csr_tensor([0, 1, 2], [0, 7], [1, 2], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="indices"):
        kx.solve(outside, [1, 1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("varied", ["A", "b", "weights"])
@pytest.mark.parametrize(
    "derivative",
    [
        lambda f, v: torch.autograd.functional.jvp(f, v, v),
        lambda f, v: torch.autograd.functional.jacobian(
            f, v, vectorize=True, strategy="forward-mode"
        ),
        lambda f, v: torch.autograd.functional.hessian(lambda v: f(v).square().sum(), v),
        lambda f, v: torch.autograd.functional.hvp(lambda v: f(v).sum() + v.square().sum(), v, v),
        lambda f, v: torch.func.jvp(f, (v,), (v,)),
        lambda f, v: torch.func.grad(lambda v: f(v).sum())(v),
    ],
    ids=["jvp", "forward jacobian", "hessian", "hvp", "func.jvp", "func.grad"],
)
def test_a_derivative_that_is_not_offered_raises(derivative, varied, rng):
    given = {"A": normal(rng, (5, 2)), "b": normal(rng, 5), "weights": np.arange(1.0, 6)}
    given = {name: torch.tensor(array) for name, array in given.items()}
    with pytest.raises(NotImplementedError, match="derivative"):
        derivative(lambda value: kx.lstsq(**given | {varied: value}).x, given[varied])


def test_a_first_derivative_may_keep_its_graph(rng):
    A, b = leaves(normal(rng, (5, 2)), normal(rng, 5))
    (gradient,) = torch.autograd.grad(kx.lstsq(A, b).x.sum(), b, create_graph=True)
    assert_allclose(gradient.detach(), np.linalg.pinv(A.detach()).sum(axis=0))


@pytest.mark.parametrize("method", ["auto", "gmirk"])
def test_autocast_does_not_lower_the_precision(method, rng):
    A, b = leaves(normal(rng, (12, 4), "float32"), normal(rng, 12, "float32"))
    expected = kx.lstsq(A, b, method=method, rng=0).x
    with torch.autocast("cpu"):
        x = kx.lstsq(A, b, method=method, rng=0).x
        (gradient,) = torch.autograd.grad(x.sum(), A)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(x, expected)
    assert torch.equal(gradient, torch.autograd.grad(expected.sum(), A)[0])
