"""Ill-conditioned systems: does lsqr ever solve what `auto` does not?"""

from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

import kaczmarz_xp as kx

from ..common import table


def random_system(seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    m, n = np.exp(rng.uniform(0, np.log(400), 2)).astype(int)
    dtype = np.dtype(rng.choice(["float32", "float64", "complex64", "complex128"]))

    def normal(*shape: int) -> Any:
        return rng.standard_normal(shape) + (
            1j * rng.standard_normal(shape) if dtype.kind == "c" else 0
        )

    rank = min(m, n) if rng.random() < 0.6 else rng.integers(1, min(m, n) + 1)
    left, right = (np.linalg.qr(normal(side, rank))[0] for side in (m, n))
    A = (left * np.geomspace(1, 10 ** -rng.uniform(0, 8), rank)) @ right.conj().T
    if rng.random() < 0.2:
        A = A * (rng.random((m, n)) < 0.1)
    A = (A * 10 ** (rng.choice([0, 1, 4]) * rng.uniform(-1, 1, (m, 1)))).astype(dtype)
    b = A @ normal(n)
    if rng.random() < 0.15:
        b = b + 10 ** -rng.uniform(0, 9) * np.linalg.norm(b) * normal(m) / np.sqrt(m)
    return scipy.sparse.csr_array(A) if rng.random() < 0.3 else A, b.astype(dtype)


def true_residual(A: Any, x: Any, b: Any) -> float:
    """In extended precision, where the platform has it."""
    dense = (A.toarray() if scipy.sparse.issparse(A) else A).astype(np.clongdouble)
    return float(np.sqrt(np.sum(np.abs(dense @ x.astype(np.clongdouble) - b) ** 2)))


def main(count: int) -> None:
    counts: Counter[str] = Counter()
    for seed in range(count):
        A, b = random_system(seed)
        rtol = 1e-8 if np.finfo(b.dtype).bits == 64 else 1e-4
        tolerance = rtol * np.linalg.norm(b.astype(complex))
        result = kx.solve(A, b)
        theirs = lsqr(A, b, atol=0, btol=rtol, conlim=0, iter_lim=100 + 10 * min(A.shape))[0]
        ours_solves = true_residual(A, result.x, b) <= tolerance
        lsqr_solves = true_residual(A, theirs, b) <= tolerance
        facts = {
            "auto converges": result.converged,
            "lsqr reaches the tolerance": lsqr_solves,
            "marked converged and is not": result.converged and not ours_solves,
            "lsqr solves and auto does not": lsqr_solves and not result.converged,
        }
        counts.update({fact: int(holds) for fact, holds in facts.items()})
        if any(list(facts.values())[2:]):
            print(f"seed {seed}, {A.shape} {b.dtype}: {result.message}")
    table("trust-lsqr", [f"of {count} systems", "count"], list(counts.items()))
