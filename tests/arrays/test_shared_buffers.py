"""Arrays of PyTorch and JAX reach the kernels in place, and their owners see only their kind."""

import contextlib
import gc
import subprocess
import sys
import tracemalloc
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    assert_solves,
    has_gpu,
    nearest_solution,
    normal,
    optional,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._arrays import sharing
from kaczmarz_xp._arrays.backend import locate


@pytest.fixture(params=["torch", "jax"])
def library(request):
    """Its arrays are on its default device, which `engine` chooses."""
    module = optional(request.param)
    if request.param == "torch":
        put, kind = module.tensor, module.Tensor
        return types.SimpleNamespace(put=put, kind=kind, thin=lambda A: put(A).to_sparse_csr())
    put, sparse = module.numpy.array, optional("jax.experimental.sparse")
    return types.SimpleNamespace(
        put=put, kind=module.Array, thin=lambda A: sparse.BCSR.fromdense(put(A))
    )


@contextlib.contextmanager
def arrays_on_the_gpu():
    torch, jax = optional("torch"), optional("jax")
    if not (torch.cuda.is_available() and jax.default_backend() == "gpu"):
        pytest.skip("PyTorch or JAX is built without CUDA")
    # Else the tests' own products would have three digits.
    exact = jax.default_matmul_precision("highest")
    with torch.device("cuda"), jax.default_device(jax.devices("gpu")[0]), exact:
        yield


@pytest.fixture(params=["numba", pytest.param("cuda", marks=pytest.mark.gpu)])
def engine(request, monkeypatch):
    """Without a GPU, arrays on the CPU pass for those of the stand-in's first device."""
    place = contextlib.nullcontext()
    if request.param == "cuda" and has_gpu():
        place = arrays_on_the_gpu()
    elif request.param == "cuda":
        request.getfixturevalue("stand_in")
        monkeypatch.setattr(sharing, "place_of", lambda library, device: ("cuda", 0))
    sharing._buffers_on.cache_clear()
    with place:
        yield request.param
    sharing._buffers_on.cache_clear()


on_cuda = pytest.mark.parametrize(
    "engine", [pytest.param("cuda", marks=pytest.mark.gpu)], indirect=True
)
needs_gpu = pytest.mark.skipif(not has_gpu(), reason="there is no CUDA device")


def on_host(array):
    return np.array(array.tolist(), "float32")


pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")


@pytest.mark.parametrize("method", ["auto", "gmirk"])
@pytest.mark.parametrize("form", ["dense", "transposed", "sparse", "stack"])
def test_the_kernels_run_and_leave_the_inputs_alone(library, engine, method, form):
    A, b = sparse_system(40, 8, "float32")
    A, x0 = A.toarray(), np.ones(8, "float32")
    given = {
        "dense": lambda: library.put(A),
        "transposed": lambda: library.put(A.T.copy()).T,
        "sparse": lambda: library.thin(A),
        "stack": lambda: library.put(np.stack([A, A])),
    }[form]()
    side, start = library.put(b), library.put(x0)
    result = kx.solve(given, side, x0=start, method=method, rng=0)
    assert result.engine == engine and isinstance(result.x, library.kind)
    assert result.x.device == side.device
    assert np.all(result.converged)
    assert abs(on_host(result.x) - nearest_solution(A, b)).max() < 1e-3
    if form == "sparse":
        given = given.to_dense() if hasattr(given, "to_dense") else given.todense()
    assert all((on_host(p) == q).all() for p, q in ((given, A), (side, b), (start, x0)))


def test_a_seed_gives_the_steps_that_it_gives_in_numpy(library):
    A, b = system(60, 9, "float32")
    shared, plain = (
        kx.solve(put(A), put(b), method="gmirk", rng=3) for put in (library.put, np.array)
    )
    assert shared.iterations == plain.iterations and (np.asarray(shared.x) == plain.x).all()


@pytest.mark.parametrize("form", ["put", "thin"])
def test_the_matrix_is_not_copied(library, form, rng):
    A = normal(rng, (2000, 250), "float32")
    given, side = getattr(library, form)(A), library.put(A @ np.ones(250, "float32"))
    kx.solve(given, side, gram_budget=0)
    tracemalloc.start()
    result = kx.solve(given, side, gram_budget=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < A.nbytes / 3


def test_the_users_functions_see_the_users_arrays(library, engine):
    (A, b), seen = system(12, 3, "float32"), {}
    matrix, side = library.put(A), library.put(b)

    def watched(name, function):
        return lambda value: seen.setdefault(name, []).append(value) or function(value)

    products = {"matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__}
    products = {name: watched(name, product) for name, product in products.items()}
    operator = types.SimpleNamespace(shape=A.shape, dtype=matrix.dtype, **products)
    sampled = kx.GRK(sampling=watched("sampling", abs))
    for result in (
        kx.solve(operator, side, callback=lambda step: watched("callback", id)(step.x) and None),
        kx.solve(matrix, side, method=sampled, rng=0),
    ):
        assert_solves(result, on_host(result.x), nearest_solution(A, b))
    seen["iterates"] = [next(kx.iterates(matrix, side)).x]
    assert len(seen) == 5
    assert all(isinstance(value, library.kind) for values in seen.values() for value in values)


@pytest.mark.parametrize("place", [("cuda", 99), ("mps", 0)])
def test_a_device_that_cupy_cannot_open_runs_natively(library, place, monkeypatch):
    monkeypatch.setattr(sharing, "place_of", lambda library, device: place)
    sharing._buffers_on.cache_clear()
    A, b = system(12, 3, "float32")
    result = kx.solve(library.put(A), library.put(b))
    sharing._buffers_on.cache_clear()
    assert result.engine == "portable"
    assert_solves(result, on_host(result.x), nearest_solution(A, b))


def test_a_gradient_comes_from_the_device(engine, rng):
    torch = optional("torch")
    A, b = (torch.tensor(normal(rng, shape), requires_grad=True) for shape in ((9, 4), 9))
    ours, theirs = (
        torch.autograd.grad(x.pow(3).sum(), (A, b))
        for x in (kx.lstsq(A, b).x, torch.linalg.pinv(A) @ b)
    )
    assert all(map(torch.allclose, ours, theirs))


@pytest.mark.parametrize("given", ["array", "Solver", "operator", "callback"])
def test_a_compiled_solve_and_its_gradient(engine, given, rng):
    jax = optional("jax")
    A, b = normal(rng, (30, 4), "float32"), normal(rng, 30, "float32")
    matrix, side = jax.numpy.array(A), jax.numpy.array(b)
    matrix = jax.device_put(matrix, side.device)  # Now JAX will not move it.
    products = {"matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__}
    operator = types.SimpleNamespace(shape=A.shape, dtype=A.dtype, **products)
    seen = []
    solve = {
        "array": lambda side: kx.lstsq(matrix, side),
        "Solver": kx.Solver(matrix).lstsq,
        "operator": lambda side: kx.lstsq(operator, side),
        "callback": lambda side: kx.lstsq(matrix, side, callback=lambda step: seen.append(step.x)),
    }[given]
    total, gradient = jax.jit(jax.value_and_grad(lambda side: solve(side).x.sum()))(side)
    expected = np.linalg.pinv(A).sum(axis=0)
    assert gradient.device == side.device
    assert_allclose(gradient, expected, atol=1e-4)
    assert_allclose(total, expected @ b, atol=1e-3)
    assert {x.device.platform for x in seen} == ({"cpu"} if given == "callback" else set())


@on_cuda
def test_a_call_hands_its_memory_back(library, engine, rng):
    import cupy

    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    A = normal(rng, (3000, 4), "float32")
    assert kx.solve(library.put(A), library.put(A.sum(axis=1)), method="gmirk").converged
    assert pool.total_bytes() - before < 3000**2  # The Gram matrix took four times that.


@on_cuda
def test_a_graph_hands_its_memory_back_when_it_goes(engine, rng):
    import cupy

    torch, pool = optional("torch"), cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    A = torch.tensor(normal(rng, (3000, 4), "float32"), requires_grad=True)
    x = kx.solve(A, A.detach().sum(axis=1), method="gmirk").x
    assert pool.total_bytes() - before > 3000**2
    x.sum().backward()
    del x
    gc.collect()
    assert pool.total_bytes() - before < 3000**2


@needs_gpu
@on_cuda
def test_what_pytorch_has_cached_is_taken_when_memory_runs_short(engine):
    import cupy

    torch = optional("torch")
    buffers = sharing.buffers_shared_with(*locate(torch.zeros(1)))
    torch.empty(1 << 26)
    assert buffers.idle_bytes() >= 1 << 28
    pool = cupy.get_default_memory_pool()

    def on_a_full_card(size):
        if buffers.idle_bytes() >= 1 << 28:
            raise MemoryError
        return pool.malloc(size)

    with cupy.cuda.using_allocator(on_a_full_card), buffers.sharing_the_card():
        assert cupy.ones(9).sum() == 9


@pytest.mark.slow
@pytest.mark.parametrize("used", ["numpy", "torch", "jax.numpy"])
def test_no_library_is_imported_but_the_callers(used):
    optional(used)
    code = f"""if True:
        import sys, {used} as xp, kaczmarz_xp as kx
        assert kx.lstsq(xp.eye(3), xp.ones(3)).converged
        assert sys.modules.keys() & {{"torch", "jax"}} <= {{"{used.partition(".")[0]}"}}
    """
    subprocess.run([sys.executable, "-c", code], check=True)
