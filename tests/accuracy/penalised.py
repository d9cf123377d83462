"""Seeded problems in single precision with penalties, weights, starts, offsets and operators."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import kaczmarz_xp as kx

from .problems import KINDS

PENALTIES = ("weights", "damp", "Tikhonov", "L1", "TV", "several")
_SECONDS = 2


def _in_single_only(A: Any) -> Any:
    """As a projector written in C is, whatever vectors it is given."""
    products = (lambda v, M=M: M @ v.astype(A.dtype) for M in (A, A.conj().T))
    return LinearOperator(A.shape, *products, dtype=A.dtype)


_KINDS = KINDS | {"single operator": (_in_single_only, {})}


@dataclass
class Case:
    task: str
    kind: str
    A: Any
    b: Any
    keywords: dict[str, Any]

    def run(self) -> kx.Result:
        form, keywords = _KINDS[self.kind]
        if self.kind == "CSR" and "penalty" in self.keywords:
            penalty = [
                kx.Tikhonov(p.weight, scipy.sparse.csr_array(p.L)) if hasattr(p, "L") else p
                for p in self.keywords["penalty"]
            ]
            keywords = {"penalty": penalty}
        return kx.lstsq(form(self.A), self.b, timeout=_SECONDS, **self.keywords | keywords)


def _matrix(rng: Any, normal: Any, n: int) -> Any:
    m, style = max(2, int(n * np.exp(rng.uniform(-0.8, 1.5)))), rng.integers(5)
    if style == 0:
        return np.eye(n)
    if style == 1:  # A blur.
        return np.exp(
            -(((np.linspace(0, n - 1, m)[:, None] - np.arange(n)) / rng.uniform(0.5, 3)) ** 2)
        )
    if style == 2:
        return normal(m, n) + 10 ** rng.uniform(0, 3.5)
    return normal(m, n) * 10 ** ((style == 3) * rng.uniform(-2, 2, n))


def _weights(rng: Any, m: int) -> Any:
    weights, style = np.ones(m), rng.integers(3)
    if style == 0:
        weights[rng.integers(m, size=1 + m // 20)] = 10 ** rng.uniform(1, 5)
    elif style == 1:
        weights = 10 ** rng.uniform(-2, 2, m)
    else:
        weights[m // 3 : m // 2] = 0
    return weights.astype(np.float32)


def make(seed: int) -> Case:
    rng = np.random.default_rng([1, seed])
    task = PENALTIES[seed % len(PENALTIES)]
    kind = rng.choice(list(_KINDS), p=[0.3, 0.2, 0.2, 0.15, 0.05, 0.1])
    dtype = np.dtype(rng.choice(["float32", "complex64"], p=[0.7, 0.3]))

    def normal(*shape: int) -> Any:
        real, imaginary = rng.standard_normal((2, *shape))
        return real + 1j * imaginary if dtype.kind == "c" else real

    shape = (rng.integers(3, 31),) if rng.random() < 0.7 else tuple(rng.integers(2, 7, 2))
    n, unit = int(np.prod(shape)), 10 ** rng.uniform(-4, 4)
    A = (unit * _matrix(rng, normal, n)).astype(dtype)
    x = np.repeat(normal(n) * (rng.random(n) < 0.6), rng.integers(1, 6))[:n]
    x = x + rng.choice([0, 1]) * 10 ** rng.uniform(0, 5.5)
    b = (A @ x + unit * 10 ** rng.uniform(-3, 0) * normal(len(A))).astype(dtype)
    keywords: dict[str, Any] = {}
    if task == "weights" or rng.random() < 0.4:
        keywords["weights"] = _weights(rng, len(A))
    if rng.random() < 0.3:
        keywords["x0"] = (rng.choice([0, 1]) * x + 10 ** rng.uniform(-2, 2) * normal(n)).astype(
            dtype
        )
    L = np.diff(np.eye(n, dtype=np.float32), rng.integers(1, 3), axis=0)
    terms = {
        "damp": unit * 10 ** rng.uniform(-6, 1),
        "Tikhonov": kx.Tikhonov(unit * 10 ** rng.uniform(-2, 7 if task == "Tikhonov" else 2), L),
        "L1": kx.L1(unit**2 * 10 ** rng.uniform(-3, 2)),
        "TV": kx.TV(unit**2 * 10 ** rng.uniform(-3, 2), shape),
    }
    names = rng.choice(list(terms), 2, replace=False) if task == "several" else [task]
    if "damp" in names:
        keywords["damp"] = terms["damp"]
    if penalty := [terms[name] for name in names if name not in ("damp", "weights")]:
        keywords["penalty"] = penalty
    return Case(task, kind, A, b, keywords)
