"""Array libraries, test systems and small helpers."""

import functools
import importlib.util
import os
import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import kaczmarz_xp as kx

TESTS = Path(__file__).parent
ROOT = TESTS.parent
TARGETS = ["numba", "numpy", "strict", "torch", "stand-in", "cupy", "cupy-portable"]
if importlib.util.find_spec("dpnp"):
    TARGETS.append("dpnp")
DTYPES = ["float32", "float64", "complex64", "complex128"]
GREEDY = ["gmirk", "grk", "grko", "motzkin"]
SCHEDULED = ["mirk", "rk", "cyclic", "two-subspace"]
METHODS = [*GREEDY, *SCHEDULED, "block", "auto"]
COMMAND = [sys.executable, "-m", "kaczmarz_xp"]


_PROBE = """if True:
    import cupy

    NO_DEVICE = 100
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != NO_DEVICE and cupy.cuda.runtime.driverGetVersion():
            raise
        count = 0
    print(count and int(cupy.ones(1).get()[0]))
"""


def probe_for_gpu():
    """In another process, so that this one stays free to import the stand-in."""
    if importlib.util.find_spec("cupy") is None:
        return False
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:  # The stand-in must not pass in the place of a card that is out of order.
        raise pytest.UsageError(
            f"CuPy is installed, but fails ({probe.stderr.strip().splitlines()[-1:]}). "
            "To test without the GPU, set CUDA_VISIBLE_DEVICES to an empty string"
        )
    return probe.stdout.strip() == "1"


@functools.cache
def has_gpu():
    return "KACZMARZ_XP_EMULATE" not in os.environ and probe_for_gpu()


def on_device(cupy, A):
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(A) if scipy.sparse.issparse(A) else cupy.asarray(A)


def optional(name):
    """A module that some machines lack. Without it the test, or the file that asks, is skipped."""
    return pytest.importorskip(name, reason=f"{name} is not installed")


@dataclass
class Target:
    name: str
    engine: str
    from_numpy: Callable
    to_numpy: Callable

    def put(self, array):
        if not scipy.sparse.issparse(array):
            return self.from_numpy(np.array(array))
        if self.name in ("numba", "numpy"):
            return array
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix(array.tocsr(copy=True))

    def call(self, function, A, b, **keywords):
        if "x0" in keywords:
            keywords["x0"] = self.put(keywords["x0"])
        return function(self.put(A), self.put(b), **{"rng": 0, "engine": self.engine} | keywords)

    def run(self, function, A, b, **keywords):
        """The result and its x in NumPy, with no warning for an unconverged run."""
        result = quietly(self.call, function, A, b, **keywords)
        return result, self.to_numpy(result.x)

    def solve(self, A, b, **keywords):
        return self.run(kx.solve, A, b, **keywords)

    def steps(self, A, b, **keywords):
        return [(s.rows, self.to_numpy(s.x)) for s in self.call(kx.iterates, A, b, **keywords)]


def read_only(array):
    array.flags.writeable = False
    return array


def make_target(name):
    if name in ("numba", "numpy"):
        return Target(name, "auto" if name == "numba" else "portable", read_only, np.asarray)
    if name == "strict":
        xp = optional("array_api_strict")
        xp.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)
        away, home = xp.Device("device1"), xp.Device("CPU_DEVICE")
        put = functools.partial(xp.asarray, device=away)
        return Target(name, "auto", put, lambda a: np.from_dlpack(a.to_device(home)))
    if name == "torch":
        torch = pytest.importorskip("torch", reason="PyTorch is not installed")
        torch.set_num_threads(1)
        return Target(name, "portable", torch.from_numpy, lambda tensor: tensor.numpy())
    if name == "dpnp":
        import dpnp

        return Target(name, "auto", dpnp.asarray, dpnp.asnumpy)
    if (name == "stand-in") == has_gpu():
        pytest.skip("real CuPy is in use" if has_gpu() else "there is no CUDA device")
    import cupy

    # The kernels run on the stand-in too, but too slowly for the whole suite at every change.
    has_kernels = name == "cupy" or (name == "stand-in" and "KACZMARZ_XP_EMULATE" in os.environ)
    return Target(name, "auto" if has_kernels else "portable", cupy.asarray, lambda a: a.get())


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kx.ConvergenceWarning)
        return function(*arguments, **keywords)


def normal(rng, shape, dtype="float64"):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def system(m, n, dtype="float64", rank=None, seed=0):
    """A consistent system of modest condition."""
    rng = np.random.default_rng(seed)
    rank = rank or min(m, n)
    left, right = (np.linalg.qr(normal(rng, (side, rank), dtype))[0] for side in (m, n))
    A = ((left * np.linspace(1, 2, rank)) @ right.conj().T).astype(dtype)
    return A, A @ normal(rng, n, dtype)


def sparse_system(m, n, dtype="float64", per_row=3, seed=0):
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    A = scipy.sparse.csr_array((normal(rng, m * per_row, dtype), places), shape=(m, n))
    return A, A @ normal(rng, n, dtype)


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)


def is_single(dtype):
    return np.finfo(dtype).bits == 32


def nearest_solution(A, b, x0=None):
    A = dense(A)
    inverse = np.linalg.pinv(
        A.astype(np.result_type(A, float)), 1e-5 if is_single(A.dtype) else 1e-12
    )
    return inverse @ b if x0 is None else x0 + inverse @ (b - A @ x0)


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def assert_solves(result, x, expected):
    assert np.all(result.converged), result.message
    assert x.shape == expected.shape
    assert distance(x, expected) < (3e-3 if is_single(x.dtype) else 1e-6)


def command(*arguments, under=(), **keywords):
    words = [*under, *COMMAND, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **keywords)


def astra_operator(astra, projector):
    """The `matvec` of ASTRA's own raises with SciPy 1.18."""
    own = astra.OpTomo(projector)
    return scipy.sparse.linalg.LinearOperator(own.shape, own.FP, own.BP, dtype=own.dtype)


def run_python(code, **settings):
    process = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=os.environ | {name: str(value) for name, value in settings.items()},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


def peak_bytes(run):
    """Allocated through Python and NumPy."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
