"""Arrays of PyTorch and JAX beside the same data in NumPy, and batches with their gradients."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import lineax
import numpy as np
import scipy.sparse
import torch
from jax.experimental.sparse import BCSR

import kaczmarz_xp as kx

from . import common
from .common import note_ratio, race, show_ratio, show_time, table, times_of

jax.config.update("jax_enable_x64", True)


def in_torch(array: Any) -> Any:
    if not scipy.sparse.issparse(array):
        return torch.from_numpy(array)
    parts = map(torch.from_numpy, (array.indptr, array.indices, array.data))
    return torch.sparse_csr_tensor(*parts, array.shape, check_invariants=True)


def in_jax(array: Any) -> Any:
    return BCSR.from_scipy_sparse(array) if scipy.sparse.issparse(array) else jax.numpy.array(array)


def sharing() -> None:
    rng = np.random.default_rng(0)
    cases = {
        "gmirk, 1000×100": (rng.standard_normal((1000, 100)), "gmirk"),
        "gmirk, 200 of 64×16": (rng.standard_normal((200, 64, 16)), "gmirk"),
        "auto, 200 of 64×16": (rng.standard_normal((200, 64, 16)), "auto"),
        "auto, 2000×200": (rng.standard_normal((2000, 200)), "auto"),
        "auto, 24×6": (rng.standard_normal((24, 6)), "auto"),
        "auto, sparse 20000×2000": (common.random_sparse(20000, 2000, 10), "auto"),
        "gmirk, sparse 2000×200": (common.random_sparse(2000, 200, 10), "gmirk"),
    }

    def solve(A: Any, b: Any, method: str) -> None:
        result = kx.solve(A, b, method=method, rng=0)
        assert np.all(result.converged)
        getattr(result.x, "block_until_ready", bool)()

    def rows() -> Iterator[list[object]]:
        for name, (A, method) in cases.items():
            b = A @ rng.standard_normal(A.shape[-1])
            plain, *by_library = times_of(
                partial(solve, A, b, method),
                *(partial(solve, put(A), put(b), method) for put in (in_torch, in_jax)),
                seconds=1.5,
            )
            shown = (f"{show_time(own)} ({show_ratio(own / plain)})" for own in by_library)
            yield [name, show_time(plain), *shown]

    table("bridges-sharing", ["call", "NumPy", "PyTorch", "JAX"], rows())


def torch_gradients(solve: Callable[[Any, Any], Any], A: Any, b: Any) -> Callable[[], Any]:
    leaves = [torch.tensor(own, requires_grad=True) for own in (A, b)]
    return lambda: torch.autograd.grad(solve(*leaves).square().sum(), leaves)


def jax_gradients(solve: Callable[[Any, Any], Any], A: Any, b: Any) -> Callable[[], Any]:
    compiled = jax.jit(jax.grad(lambda A, b: (jax.vmap(solve)(A, b) ** 2).sum(), (0, 1)))
    given = in_jax(A), in_jax(b)
    return lambda: jax.block_until_ready(compiled(*given))


def by_torch(driver: str, A: Any, b: Any) -> Any:
    return torch.linalg.lstsq(A, b[..., None], driver=driver).solution


def by_lineax(solver: Any, A: Any, b: Any) -> Any:
    return lineax.linear_solve(lineax.MatrixLinearOperator(A), b, solver).value


def gradients() -> None:
    """Each peer at the best of its settings."""

    def ours(A: Any, b: Any) -> Any:
        return kx.lstsq(A, b).x

    solvers = lineax.QR(), lineax.SVD(), lineax.Normal(lineax.Cholesky())
    libraries = {
        "PyTorch": (torch_gradients, {own: partial(by_torch, own) for own in ("gels", "gelsy")}),
        "JAX": (jax_gradients, {type(own).__name__: partial(by_lineax, own) for own in solvers}),
    }

    def rows() -> Iterator[list[object]]:
        for dtype in ("float32", "float64"):
            rng = np.random.default_rng(0)
            A, b = (rng.standard_normal(shape, dtype) for shape in ((256, 200, 50), (256, 200)))
            for library, (with_gradients, peers) in libraries.items():
                runs = (with_gradients(solve, A, b) for solve in (ours, *peers.values()))
                (own, found), *theirs = race(*runs, seconds=2)
                for one, other in zip(found, theirs[0][1], strict=True):
                    error = np.linalg.norm(np.asarray(one - other)) / np.linalg.norm(other)
                    assert error < np.finfo(dtype).eps ** 0.5
                times = dict(zip(peers, (seconds for seconds, _ in theirs), strict=True))
                shown = ", ".join(f"{name} {show_time(t)}" for name, t in times.items())
                peer = "lineax" if library == "JAX" else "torch.linalg.lstsq"
                label = f"A batch with gradients in {library} / {peer}"
                ratio = note_ratio(label, min(times.values()) / own, dtype)
                yield [library, dtype, show_time(own), shown, ratio]

    heading = ["library", "dtype", "ours", "torch.linalg.lstsq, or lineax", "the best over ours"]
    table("bridges-gradients", heading, rows())


def first_run() -> None:
    """The command on a table of 12×3, with an empty cache of kernels and with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        A = np.random.default_rng(0).standard_normal((12, 3))
        np.savetxt(Path(folder) / "A.csv", A, delimiter=",")
        np.savetxt(Path(folder) / "b.csv", A.sum(axis=1))

        def timed(cache: str) -> float:
            command = [sys.executable, "-m", "kaczmarz_xp", "solve", "A.csv", "b.csv"]
            settings = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder) / cache)}
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            return time.perf_counter() - started

        cold, warm = np.median([(timed(f"{k}"), timed(f"{k}")) for k in range(5)], axis=0)
    row = [show_time(cold), show_time(warm), show_ratio(cold / warm)]
    table("bridges-first-run", ["empty cache", "warm", "ratio"], [row])


if __name__ == "__main__":
    common.run_parts(sharing, gradients, first_run)
