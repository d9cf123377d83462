"""Arrays of PyTorch and JAX reach the kernels in place, and their owners see only their kind."""

import subprocess
import sys
import tracemalloc
import types

import numpy as np
import pytest
from support import assert_solves, nearest_solution, normal, sparse_system, system

import kaczmarz_xp as kx
from kaczmarz_xp._bridges import loans


@pytest.fixture(params=["torch", "jax"])
def library(request):
    module = pytest.importorskip(request.param, reason=f"{request.param} is not installed")
    if request.param == "torch":
        put, kind = module.tensor, module.Tensor
        return types.SimpleNamespace(put=put, kind=kind, thin=lambda A: put(A).to_sparse_csr())
    put, sparse = module.numpy.array, pytest.importorskip("jax.experimental.sparse")
    return types.SimpleNamespace(
        put=put, kind=module.Array, thin=lambda A: sparse.BCSR.fromdense(put(A))
    )


@pytest.fixture(params=["numba", "cuda"])
def engine(request, monkeypatch):
    """For "cuda", arrays on the CPU pass for those of the stand-in's first device."""
    if request.param == "cuda":
        request.getfixturevalue("stand_in")
        monkeypatch.setattr(loans, "place_of", lambda library, device: ("cuda", 0))
    loans._loan_of.cache_clear()
    yield request.param
    loans._loan_of.cache_clear()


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
    assert np.all(result.converged)
    assert abs(np.asarray(result.x) - nearest_solution(A, b)).max() < 1e-3
    if form == "sparse":
        given = given.to_dense() if hasattr(given, "to_dense") else given.todense()
    assert all((np.asarray(p) == q).all() for p, q in ((given, A), (side, b), (start, x0)))


def test_a_seed_gives_the_steps_that_it_gives_in_numpy(library):
    A, b = system(60, 9, "float32")
    lent, plain = (
        kx.solve(put(A), put(b), method="gmirk", rng=3) for put in (library.put, np.array)
    )
    assert lent.iterations == plain.iterations and (np.asarray(lent.x) == plain.x).all()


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
        assert_solves(result, np.asarray(result.x), nearest_solution(A, b))
    seen["iterates"] = [next(kx.iterates(matrix, side)).x]
    assert len(seen) == 5
    assert all(isinstance(value, library.kind) for values in seen.values() for value in values)


@pytest.mark.parametrize("place", [("cuda", 99), ("mps", 0)])
def test_a_device_that_cupy_cannot_open_runs_natively(library, place, monkeypatch):
    monkeypatch.setattr(loans, "place_of", lambda library, device: place)
    loans._loan_of.cache_clear()
    A, b = system(12, 3, "float32")
    result = kx.solve(library.put(A), library.put(b))
    loans._loan_of.cache_clear()
    assert result.engine == "portable"
    assert_solves(result, np.asarray(result.x), nearest_solution(A, b))


def test_a_gradient_comes_from_the_device(engine, rng):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    A, b = (torch.tensor(normal(rng, shape), requires_grad=True) for shape in ((9, 4), 9))
    ours, theirs = (
        torch.autograd.grad(x.pow(3).sum(), (A, b))
        for x in (kx.lstsq(A, b).x, torch.linalg.pinv(A) @ b)
    )
    assert all(map(torch.allclose, ours, theirs))


@pytest.mark.slow
@pytest.mark.parametrize("used", ["numpy", "torch", "jax.numpy"])
def test_no_library_is_imported_but_the_callers(used):
    pytest.importorskip(used, reason=f"{used} is not installed")
    code = f"""if True:
        import sys, {used} as xp, kaczmarz_xp as kx
        assert kx.lstsq(xp.eye(3), xp.ones(3)).converged
        assert sys.modules.keys() & {{"torch", "jax"}} <= {{"{used.partition(".")[0]}"}}
    """
    subprocess.run([sys.executable, "-c", code], check=True)
