"""JAX: its arrays, which cannot be assigned to and lack 64-bit types, and its transformations."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, assert_solves, nearest_solution, normal, optional, system

import kaczmarz_xp as kx
from kaczmarz_xp._call import call
from kaczmarz_xp._call.plan import penalised
from kaczmarz_xp._derivatives import nodes

jax = optional("jax")
sparse = optional("jax.experimental.sparse")
check_grads = optional("jax.test_util").check_grads
put = jax.numpy.asarray
A, b = system(12, 3, "float32")


jnp = jax.numpy


@pytest.fixture(params=["auto", "portable"])
def engine(request):
    return request.param


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


def check(result, expected):
    assert isinstance(result.x, jax.Array)
    assert_solves(result, np.asarray(result.x), expected)


def as_operator(matrix):
    products = {"matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__}
    return types.SimpleNamespace(shape=matrix.shape, dtype=matrix.dtype, **products)


def test_newton_steps_finish_a_working_set(double, monkeypatch, rng):
    monkeypatch.setattr(penalised, "_WORTH_SELECTING", 0)
    A = normal(rng, (30, 300)) + 3 * normal(rng, (30, 1))
    b, keywords = A[:, :4] @ normal(rng, 4), {"penalty": kx.L1(2.0), "engine": "portable"}
    result = kx.lstsq(put(A), put(b), **keywords)
    assert result.converged and result.stages[-1].name == "working sets of columns"
    x = np.asarray(result.x)
    pull = 2 * A.T @ (b - A @ x)
    assert_allclose(pull[x != 0], 2 * np.sign(x[x != 0]), rtol=1e-8)
    assert abs(pull).max() < 2.0001
    assert_allclose(x, kx.lstsq(A, b, **keywords).x, atol=1e-9)


@pytest.mark.parametrize("method", [*METHODS, "sirt", kx.SART(3), "quantile"], ids=str)
def test_every_method(method, engine):
    check(kx.solve(put(A), put(b), method=method, rng=0, engine=engine), nearest_solution(A, b))


@pytest.mark.parametrize("method", ["auto", "gmirk", "rk"])
def test_damping(method, engine):
    expected = np.linalg.solve(A.T @ A + np.eye(3), A.T @ b)
    check(kx.lstsq(put(A), put(b), damp=1, method=method, rng=0, engine=engine), expected)


@pytest.mark.parametrize("call", [kx.solve, kx.lstsq])
def test_an_operator_within_bounds_and_without(call, engine):
    for bounds in (None, (-9, 9)):
        check(
            call(as_operator(put(A)), put(b), bounds=bounds, engine=engine), nearest_solution(A, b)
        )


def test_integers_are_solved_in_the_widest_type_there_is(engine):
    whole = np.rint(9 * A).astype("int32")
    check(kx.solve(put(whole), put(whole.sum(axis=1)), engine=engine), np.ones(3))
    with jax.enable_x64():
        result = kx.solve(put(whole), put(whole.sum(axis=1)), method="gmirk", engine=engine)
        assert result.x.dtype == "float64"
        check(result, np.ones(3))


@pytest.mark.parametrize("kind", ["BCOO", "BCSR"])
@pytest.mark.parametrize("padding", [0, 5])
def test_sparse_arrays(kind, padding, engine):
    thinned = A * (abs(A) > 0.1)
    given = getattr(sparse, kind).fromdense(put(thinned), nse=np.count_nonzero(thinned) + padding)
    check(kx.lstsq(given, put(b), engine=engine), nearest_solution(thinned, b))
    check(jax.jit(kx.lstsq)(given, put(b)), nearest_solution(thinned, b))
    with pytest.raises(TypeError, match="without batch"):
        kx.solve(sparse.BCOO.fromdense(put(A), n_batch=1), put(b))


def test_without_double_precision_an_offset_ends_unconverged():
    y = 101325 + np.repeat([0, 5, 2], 8) + np.cos(np.arange(24) ** 2)
    with pytest.warns(kx.ConvergenceWarning):
        kx.lstsq(put(np.eye(24)), put(y), penalty=kx.TV(5, 24), maxiter=40, engine="portable")


def assert_alike(ours, theirs, atol=1e-7):
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(one, other, atol=atol * max(1, abs(other).max()))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("m", "rank", "n"), [(5, 3, 3), (3, 3, 5), (5, 2, 4), (3, 3, 3)])
def test_derivatives_against_pinv_and_differences(double, m, rank, n, dtype, rng):
    def ours(left, right, b, x0):
        return kx.lstsq(left @ right, b, x0=x0).x

    def theirs(left, right, b, x0):
        return x0 + jnp.linalg.pinv(left @ right, rtol=1e-9) @ (b - left @ right @ x0)

    def derivatives(f):
        gradient = jax.grad(lambda given: (abs(f(*given)) ** 3).sum())
        return jax.jit(
            lambda given: (jax.jvp(f, given, changes), jax.jvp(gradient, [given], [changes]))
        )

    shapes = (m, rank), (rank, n), m, n
    given, changes = (tuple(put(normal(rng, shape, dtype)) for shape in shapes) for _ in range(2))
    assert_alike(derivatives(ours)(given), derivatives(theirs)(given))
    check_grads(jax.jit(ours), given, order=2, eps=1e-6, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("of_A", "of_b"), [((6, 4), (6, 2)), ((2, 6, 4), 6), ((2, 6, 4), (2, 6, 3))]
)
def test_derivatives_of_the_whole_objective_in_batches(double, of_A, of_b, real, rng):
    penalty = kx.Tikhonov(0.8, put(normal(rng, (2, 4), "complex128")))

    @jax.jit
    def f(A, b, weights, damp):
        result = kx.lstsq(A, b, weights=weights, damp=damp, penalty=penalty, real=real)
        return result.x, result.residual_norm, result.objective

    given = normal(rng, of_A, "complex128"), normal(rng, of_b), rng.uniform(1, 2, 6), 0.7
    A, b, weights, damp = given = tuple(map(put, given))
    plain = kx.lstsq(A, b, weights=weights, damp=damp, penalty=penalty, real=real)
    assert_alike(f(*given), (plain.x, plain.residual_norm, plain.objective))
    check_grads(f, given, order=1)


@pytest.mark.parametrize("kind", ["BCOO", "BCSR"])
def test_derivatives_in_the_stored_values(double, kind, rng):
    dense = normal(rng, (7, 3)) * (rng.random((7, 3)) < 0.7)
    matrix, side = getattr(sparse, kind).fromdense(put(dense), nse=21), put(normal(rng, 7))
    places = (matrix.indices,) if kind == "BCOO" else (matrix.indices, matrix.indptr)

    def with_values(values):
        return type(matrix)((values, *places), shape=matrix.shape)

    ours = jax.hessian(lambda v: kx.lstsq(with_values(v), side).x.sum())
    theirs = jax.hessian(lambda v: (jnp.linalg.pinv(with_values(v).todense()) @ side).sum())
    assert_alike(jax.jit(ours)(matrix.data), jax.jit(theirs)(matrix.data))


@pytest.mark.parametrize(
    "varied", [("A",), ("b",), ("damp",), ("A", "weights", "damp"), ("x0", "b")], ids=str
)
@pytest.mark.parametrize("stack", [(), (2,)])
def test_vmap_is_one_solve(double, monkeypatch, varied, stack, rng):
    shapes = {"A": (*stack, 3, 5), "b": (*stack, 3, 2), "weights": (3,), "x0": (5,)}
    shapes |= {"damp": ()} if "damp" in varied else {}
    given = {
        k: put(rng.uniform(0.1, 2, (4,) * (k in varied) + shape)) for k, shape in shapes.items()
    }
    axes, calls = {name: 0 if name in varied else None for name in given}, []
    monkeypatch.setattr(nodes, "call", lambda *given: calls.append(1) or call(*given))
    result = jax.vmap(lambda named: kx.lstsq(**named), [axes])(given)
    assert calls == [1] and result.converged.shape == (4, *stack, 2) and result.converged.all()
    alone = kx.lstsq(**{name: own[2] if name in varied else own for name, own in given.items()})
    assert_alike((result.x[2], result.objective[2]), (alone.x, alone.objective))


@pytest.mark.parametrize("given", ["array", "Solver", "operator"])
def test_a_scan_and_its_gradient(given, rng):
    matrix, sides = put(normal(rng, (300, 200), "float32")), put(normal(rng, (3, 300), "float32"))
    solver = kx.Solver(as_operator(matrix) if given == "operator" else matrix)

    def total(solve, sides):
        def step(carry, side):
            return carry + solve(side + carry[0]), None

        return (jax.lax.scan(step, jnp.zeros(200), sides)[0] ** 2).sum()

    def ours(side):
        return (kx.lstsq(matrix, side) if given == "array" else solver.lstsq(side)).x

    theirs = jax.tree_util.Partial(jnp.matmul, jnp.linalg.pinv(matrix))
    found = (jax.jit(jax.value_and_grad(lambda v, f=f: total(f, v)))(sides) for f in (ours, theirs))
    assert_alike(*found, atol=3e-3)


def test_what_has_no_derivative_can_still_be_compiled():
    def solve(side, upper):
        return kx.lstsq(put(A), side, bounds=(0, upper), penalty=kx.L1(0.1))

    result = jax.jit(jax.vmap(solve, (None, 0)))(put(b), put([0.1, 9]))
    assert_alike(result.x[0], solve(put(b), 0.1).x, atol=1e-2)
    assert (result.status, result.engine, result.weight) == (None, "traced", None)
    for transform in (jax.grad, jax.jacfwd):
        with pytest.raises(NotImplementedError, match="with bounds"):
            transform(lambda side: solve(side, 1).objective)(put(b))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda v: {"x0": v}, "x0 must have shape"),
        (lambda v: {"history": True}, "history"),
        (lambda v: {"penalty": kx.L1(v[0])}, "weight of a penalty"),
    ],
)
def test_a_trace_refuses_by_name(keywords, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        jax.jit(lambda v: kx.lstsq(put(A), v, **keywords(v)))(put(b))


def test_an_unconverged_solve_and_its_derivative_warn():
    def f(side):
        return kx.lstsq(put(A), side, maxiter=1, gram_budget=0).x.sum()

    with pytest.warns(kx.ConvergenceWarning) as caught:
        jax.jit(jax.grad(f))(put(b)).block_until_ready()
    assert [str(warning.message)[:15] for warning in caught] == [
        "Not converged a",
        "this derivative",
    ]


def test_a_sharded_array_is_refused_by_name():
    code = """if True:
        import jax, pytest, kaczmarz_xp as kx
        mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
        A = jax.device_put(jax.numpy.eye(4), jax.NamedSharding(mesh, jax.P("rows")))
        for solve in kx.solve, jax.jit(kx.solve):
            with pytest.raises(ValueError, match="sharded over"):
                solve(A, A[:, 0])
        second = jax.device_put(A, jax.devices()[1])
        assert kx.solve(second, second[0]).x.device == jax.devices()[1]
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)
