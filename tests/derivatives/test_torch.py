"""PyTorch: derivatives by implicit differentiation, its transforms, and sparse tensors."""

import types
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import distance, nearest_solution, normal, optional, quietly, sparse_system

import kaczmarz_xp as kx
from kaczmarz_xp._call import call
from kaczmarz_xp._derivatives import nodes

torch = optional("torch")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse .*:UserWarning", "ignore:.*torch.jit.script.*:DeprecationWarning"
)


def leaves(*arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def check(function, *arrays):
    modes = {"check_forward_ad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(function, leaves(*arrays), rtol=1e-5, **modes)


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
    for function in (kx.feasible, kx.iterates):
        with pytest.warns(UserWarning, match="detached"):
            function(A, b)
    with pytest.warns(UserWarning, match="detached from L"):
        x = kx.Solver(A.detach().to_sparse()).lstsq(b, penalty=kx.Tikhonov(1, A)).x
    x.sum().backward()
    assert_allclose(b.grad, np.linalg.pinv(A.detach().numpy()).sum(axis=0) / 2, rtol=1e-6)
    with pytest.warns(UserWarning, match="detached from A: .* layout"):
        kx.solve(A.to_sparse_csc(), b).x.sum().backward()
    assert A.grad is None


@pytest.mark.parametrize("layout", ["to_sparse_csr", "to_sparse_coo", "to_sparse_csc"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("method", ["auto", "gmirk", "cyclic", "sirt"])
@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_sparse_tensors(layout, dtype, method, engine):
    A, b = sparse_system(60, 8, dtype)
    tensor, sides = getattr(torch.tensor(A.toarray()), layout)(), np.column_stack([b, 2 * b])
    result = kx.solve(tensor, torch.tensor(sides), method=method, rng=0, engine=engine)
    assert result.converged.all() and result.x.dtype == tensor.dtype
    assert distance(result.x.numpy(), nearest_solution(A, sides)) < 1e-3


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_sparse_tensors_with_penalties_duplicates_and_wrong_indices(engine, rng):
    (A, _), b = sparse_system(30, 8, "complex128"), normal(rng, 30)
    tensor, L = torch.tensor(A.toarray()).to_sparse_csr(), torch.eye(8).to_sparse()
    for method in ("auto", "gmirk"):
        ours = kx.lstsq(
            tensor,
            torch.tensor(b),
            real=True,
            penalty=kx.Tikhonov(2, L),
            method=method,
            engine=engine,
        )
        assert_allclose(ours.x, kx.lstsq(A, b, real=True, damp=2).x, atol=1e-6)
    twice = torch.sparse_csr_tensor([0, 3, 4], [1, 0, 1, 0], [1, 2, 3, 5], check_invariants=False)
    assert_allclose(quietly(kx.solve, twice, [10, 5], engine=engine).x, [1, 2])
    outside = torch.sparse_csr_tensor([0, 1, 2], [0, 7], [1, 2], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="indices"):
        kx.solve(outside, [1, 1], engine=engine)


def by_pinv(A, b, weights, damp):
    rows = torch.cat([weights[:, None] * A, damp * torch.eye(A.shape[1], dtype=A.dtype)])
    return torch.linalg.pinv(rows)[:, : len(b)] @ (weights * b)


def loss(f):
    return lambda v: f(v).pow(3).sum()


def dual(f, v):
    with torch.autograd.forward_ad.dual_level():
        x = f(torch.autograd.forward_ad.make_dual(v, v.cos()))
        return torch.autograd.forward_ad.unpack_dual(x).tangent


func, functional = torch.func, torch.autograd.functional
TRANSFORMS = {
    "jvp": lambda f, v: functional.jvp(f, v, v.cos())[1],
    "dual": dual,
    "jacobian": lambda f, v: functional.jacobian(f, v, vectorize=True),
    "forward jacobian": lambda f, v: functional.jacobian(
        f, v, vectorize=True, strategy="forward-mode"
    ),
    "hessian": lambda f, v: functional.hessian(loss(f), v),
    "vectorized hessian": lambda f, v: functional.hessian(loss(f), v, vectorize=True),
    "hvp": lambda f, v: functional.hvp(loss(f), v, v.cos())[1],
    "func.grad": lambda f, v: func.grad(loss(f))(v),
    "func.jvp": lambda f, v: func.jvp(f, (v,), (v.cos(),))[1],
    "func.jacrev": lambda f, v: func.jacrev(f)(v),
    "func.jacfwd": lambda f, v: func.jacfwd(f)(v),
    "func.hessian": lambda f, v: func.hessian(loss(f))(v),
    "forward twice": lambda f, v: func.jacfwd(func.jacfwd(f))(v),
    "reverse of forward": lambda f, v: func.jacrev(func.jacfwd(loss(f)))(v),
    "third order": lambda f, v: func.jacfwd(func.jacrev(func.grad(loss(f))))(v),
    "vmap": lambda f, v: func.vmap(f, -1)(torch.stack([v, 2 + v.cos(), v], -1)),
    "vmap of grad": lambda f, v: func.vmap(func.grad(loss(f)))(torch.stack([v, 2 + v.cos()])),
    "grad of vmap": lambda f, v: func.grad(loss(func.vmap(f)))(torch.stack([v, 2 + v.cos()])),
}


@pytest.mark.parametrize("varied", ["A", "b", "weights", "damp"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transforms_give_the_derivatives_of_pinv(transform, varied, rng):
    given = {
        "A": normal(rng, (4, 2)),
        "b": normal(rng, 4),
        "weights": np.arange(1.0, 5),
        "damp": 0.6,
    }
    given = {name: torch.tensor(array, dtype=torch.float64) for name, array in given.items()}
    ours, theirs = (
        TRANSFORMS[transform](lambda value, f=f: f(**given | {varied: value}), given[varied])
        for f in (lambda **named: kx.lstsq(**named).x, by_pinv)
    )
    assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("transform", ["dual", "func.grad", "func.jvp"])
@pytest.mark.parametrize(
    "call",
    [
        lambda A, v: kx.lstsq(A, v, bounds=(0, 1)).x,
        lambda A, v: kx.lstsq(A, v, penalty=kx.L1(1)).objective,
        lambda A, v: kx.lstsq(A, A[0], penalty=kx.Tikhonov(1, v[None])).x,
        lambda A, v: kx.lstsq(A, A[0], penalty=kx.L1(v[0])).x,
        lambda A, v: kx.lstsq(A, A[0], bounds=(None, v)).x,
        lambda A, v: kx.lstsq(operator_of(A * v), A[0]).x,
        lambda A, v: next(kx.iterates(A, v)).x,
    ],
    ids=["bounds", "objective", "L", "weight", "a bound", "operator", "iterates"],
)
def test_a_derivative_that_is_not_offered_raises(call, transform):
    A = torch.eye(3).double()
    with pytest.raises((NotImplementedError, TypeError), match=r"no (derivative|gradient)"):
        TRANSFORMS[transform](lambda v: call(A, v), torch.ones(3).double())


def operator_of(matrix):
    products = {"matvec": matrix.mv, "rmatvec": matrix.mH.mv}
    return types.SimpleNamespace(shape=matrix.shape, dtype=matrix.dtype, **products)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_derivatives_through_operators(engine, rng):
    A, L = (torch.tensor(normal(rng, shape, "complex128")) for shape in ((5, 3), (2, 3)))
    solver, penalty = kx.Solver(operator_of(A), engine=engine), kx.Tikhonov(0.5, operator_of(L))
    arrays = normal(rng, (5, 2), "complex128"), rng.uniform(1, 2, 5), np.array(0.3)
    check(lambda b, w, d: solver.lstsq(b, weights=w, damp=d, penalty=penalty).x, *arrays)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_second_derivatives_at_lower_rank(shape, dtype, rng):
    def solve(left, right, b, x0):
        return kx.lstsq(left @ right, b, x0=x0).x

    def expected(left, right, b, x0):
        return x0 + torch.linalg.pinv(left @ right, rtol=1e-9) @ (b - left @ right @ x0)

    arrays = [normal(rng, size, dtype) for size in ((shape[0], 2), (2, shape[1]), *shape)]
    check(solve, *arrays)
    given = leaves(*arrays)
    assert torch.autograd.gradgradcheck(solve, given, fast_mode=True, check_fwd_over_rev=True)
    ours, theirs = (torch.autograd.grad(f(*given).abs().sum(), given) for f in (solve, expected))
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one.resolve_conj(), other.resolve_conj(), atol=1e-7)


@pytest.mark.parametrize("layout", ["to_sparse_csr", "to_sparse_coo"])
@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_the_gradient_in_the_stored_values(layout, engine, rng):
    A, b = (
        torch.tensor(sparse_system(9, 5, "complex128")[0].toarray()),
        torch.tensor(normal(rng, 9)),
    )
    sparse, dense = getattr(A, layout)().requires_grad_(), A.clone().requires_grad_()
    solver = kx.Solver(sparse, engine=engine)
    for _ in range(2):
        sparse.grad = None
        solver.lstsq(b, damp=0.1).x.abs().sum().backward()
    by_pinv(dense, b + 0j, torch.ones(9), 0.1).abs().sum().backward()
    assert_allclose(sparse.grad.to_dense(), dense.grad * (A != 0), atol=1e-7)


def test_vmap_is_one_solve_and_returns_the_result(monkeypatch, rng):
    calls = []
    monkeypatch.setattr(nodes, "call", lambda *given: calls.append(1) or call(*given))
    A, b = torch.tensor(normal(rng, (3, 6, 4))), torch.tensor(normal(rng, (5, 6, 2)))
    each = func.vmap(lambda A, b: kx.lstsq(A, b, bounds=(0, None)), (None, 0))
    result = func.vmap(each, (0, None))(A, b)
    assert calls == [1] and result.converged.shape == (3, 5, 2) and result.converged.all()
    alone = kx.lstsq(A[2], b[1], bounds=(0, None))
    assert_allclose(result.x[2, 1], alone.x, atol=1e-7)
    assert_allclose(result.objective[2, 1], alone.objective)


def test_the_derivative_of_an_unconverged_solve_warns(rng):
    A, b = leaves(normal(rng, (20, 9)), normal(rng, 20))
    x = quietly(kx.lstsq, A, b, maxiter=1, gram_budget=0).x
    with pytest.warns(kx.ConvergenceWarning, match="has not converged"):
        x.sum().backward()


@pytest.mark.filterwarnings("ignore:The .grad attribute")
def test_compile_does_not_look_inside(rng):
    graphs, (A, b) = [], leaves(normal(rng, (6, 3)), normal(rng, 6))

    def model(A, b):
        return kx.lstsq(A.sin(), b).x.square().sum()

    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    ours, theirs = (torch.autograd.grad(f(A, b), A)[0] for f in (compiled, model))
    assert torch.equal(ours, theirs)
    assert len(graphs) <= 2 and sum(len(own.graph.nodes) for own in graphs) < 10


def test_tf32_is_off_within_a_solve_and_on_again_after(request):
    products, seen = torch.backends.cuda.matmul, []
    request.addfinalizer(partial(setattr, products, "fp32_precision", products.fp32_precision))
    products.fp32_precision = "tf32"
    method = kx.GRK(sampling=lambda sizes: seen.append(products.fp32_precision) or sizes)
    kx.solve(torch.eye(3), torch.ones(3), method=method, engine="portable")
    assert {*seen} == {"ieee"} and products.fp32_precision == "tf32"


def test_a_first_derivative_may_keep_its_graph(rng):
    A, b = leaves(normal(rng, (5, 2)), normal(rng, 5))
    (gradient,) = torch.autograd.grad(kx.lstsq(A, b).x.sum(), b, create_graph=True)
    assert_allclose(gradient.detach(), np.linalg.pinv(A.detach()).sum(axis=0))


@pytest.mark.parametrize("method", ["auto", "gmirk"])
@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_autocast_does_not_lower_the_precision(method, engine, rng):
    A, b = leaves(normal(rng, (12, 4), "float32"), normal(rng, 12, "float32"))
    expected = kx.lstsq(A, b, method=method, rng=0, engine=engine).x
    with torch.autocast("cpu"):
        x = kx.lstsq(A, b, method=method, rng=0, engine=engine).x
        (gradient,) = torch.autograd.grad(x.sum(), A)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(x, expected)
    assert torch.equal(gradient, torch.autograd.grad(expected.sum(), A)[0])
