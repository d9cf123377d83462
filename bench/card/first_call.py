"""Proof that CuPy is real, and the time of a first call with an empty cache."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import kaczmarz_xp as kx

from ..common import random_sparse, relative_residual, show_time
from .sitting import Sitting
from .timing import time_once

_CALLS = [("gmirk", "dense"), ("gmirk", "sparse"), ("auto", "dense"), ("auto", "sparse")]
_PROOF = 'extern "C" __global__ void proof(int* out) { *out = __CUDA_ARCH__; }'


def architecture_on_the_card() -> int:
    """Only a compiler for the card knows this number, and only a launch brings it back."""
    import cupy

    out = cupy.zeros(1, "int32")
    cupy.RawKernel(_PROOF, "proof")((1,), (1,), (out,))
    return int(out.get()[0])


def first_call(method: str, form: str, m: int) -> tuple[float, float, int, int, float]:
    """Two times, the kernels compiled, those of them that include CUB, and the residual."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CUPY_CACHE_DIR"] = cache
        os.environ["CUPY_CACHE_SAVE_CUDA_SOURCE"] = "1"
        os.environ["CUDA_CACHE_DISABLE"] = "1"
        import cupy
        import cupyx.scipy.sparse

        A = random_sparse(m, m // 4, 10)
        b = A @ np.ones(m // 4)
        matrix = cupy.asarray(A.toarray()) if form == "dense" else cupyx.scipy.sparse.csr_matrix(A)
        side = cupy.asarray(b)
        first, result = time_once(lambda: kx.solve(matrix, side, method=method, rng=0))
        second, _ = time_once(lambda: kx.solve(matrix, side, method=method, rng=0))
        sources = [path.read_text(encoding="utf-8") for path in Path(cache).glob("*.cu")]
    with_cub = sum("cub/block" in source for source in sources)
    return first, second, len(sources), with_cub, relative_residual(A, result.x.get(), b)


def run(sitting: Sitting) -> list[str]:
    import cupy

    faults = []
    if sitting.card:
        capability = cupy.cuda.Device().compute_capability
        if architecture_on_the_card() != 10 * int(capability):
            faults.append(f"a kernel did not run as sm_{capability}")
    table = sitting.table("first-call", ["call", "first", "second", "compiled", "with CUB"])
    m = sitting.pick(2000, 40)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(sitting.workers, spawn, max_tasks_per_child=1) as pool:
        futures = [pool.submit(first_call, method, form, m) for method, form in _CALLS]
        for (method, form), future in zip(_CALLS, futures, strict=True):
            first, second, compiled, with_cub, residual = future.result()
            table.add(f"{method}, {form}", show_time(first), show_time(second), compiled, with_cub)
            if not residual <= 1e-8:
                faults.append(f"{method}, {form}: a residual of {residual:.2g}")
    print(f"CuPy {cupy.__version__}, NumPy {np.__version__}")
    return faults
