"""Consistent systems with rows in any units and at any rank. The judge looks at x and the rank.

The reference comes from the rows before they were scaled: a pseudoinverse, refined in extended
precision.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

import kaczmarz_xp as kx

from .problems import KINDS

STRUCTURES = ("Gaussian", "sparse", "band", "repeated rows", "repeated columns", "graph", "KKT")
_SECONDS = 2


def _normal(rng, is_complex, *shape):
    real, imaginary = rng.standard_normal((2, *shape))
    return real + 1j * imaginary if is_complex else real


def _band(rng, is_complex, m, n):
    rows, columns = np.mgrid[:m, :n]
    offsets = columns - rows * n // m
    return _normal(rng, is_complex, m, n) * (abs(offsets) <= 2) + rng.choice([0, 4]) * (
        offsets == 0
    )


def _sparse(rng, is_complex, m, n):
    A = _normal(rng, is_complex, m, n) * (rng.random((m, n)) < rng.uniform(1, 5) / n)
    return A + rng.choice([0, 3]) * np.eye(m, n)


def _graph(rng, n):
    """A Laplacian of several parts, with whole weights, and some or none of its nodes pinned."""
    edges = np.triu(rng.integers(1, 5, (n, n)) * (rng.random((n, n)) < rng.uniform(1, 6) / n), 1)
    A = np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T
    is_pinned = rng.random(n) < rng.choice([0, 0, 0.1, 0.7])
    return np.where(is_pinned[:, None], np.eye(n), A)


def _core(rng, structure, is_complex, m, n):
    if structure == "Gaussian":
        A = _normal(rng, is_complex, m, n)
        A[1 + rng.integers(3) :, : rng.choice([0, 1])] = 0  # Few rows fix this unknown.
        return A
    if structure == "graph":
        return _graph(rng, n)
    if structure == "KKT":
        limits = _sparse(rng, is_complex, 1 + n // 3, n)
        corner = np.zeros((len(limits), len(limits)))
        return np.block([[np.diag(rng.uniform(1, 4, n)), limits.conj().T], [limits, corner]])
    is_band = structure == "band" or (structure != "sparse" and rng.random() < 0.6)
    A = (_band if is_band else _sparse)(rng, is_complex, m, n)
    if structure.startswith("repeated"):
        lines = A if structure == "repeated rows" else A.T
        repeated = rng.integers(len(lines) - 1, size=rng.integers(1, 2 + len(lines) // 6))
        lines[repeated] = lines[repeated + 1]
    return A


def _row_scales(rng, m):
    is_scaled = rng.random(m) < rng.choice([0, 2 / m, 0.1, 0.5, 0.9, 1])
    decades = rng.choice([2, 6, 12]) * rng.uniform(-1, 1, m if rng.random() < 0.5 else 1)
    return np.where(is_scaled, 10**decades, 1)


@dataclass
class Case:
    structure: str
    kind: str
    task: str
    core: np.ndarray
    scales: np.ndarray
    x: np.ndarray
    """One solution."""
    x0: np.ndarray | None
    first_steps: int | None
    """After so many the run is stopped, and another goes on from its x."""

    def run(self):
        form, keywords = KINDS[self.kind]
        dtype = self.core.dtype
        A = (self.scales[:, None] * self.core).astype(dtype)
        b = (self.scales * (self.core @ self.x.astype(np.result_type(dtype, float)))).astype(dtype)
        is_large = A.size > 1e4 and self.kind != "dense"
        A = form(scipy.sparse.csr_array(A) if is_large and form is not np.asarray else A)
        call, x0 = getattr(kx, self.task), self.x0
        if self.first_steps:
            x0 = call(A, b, x0=x0, maxiter=self.first_steps, **keywords).x
        return call(A, b, x0=x0, timeout=_SECONDS, **keywords)


def make(seed):
    rng = np.random.default_rng([2, seed])
    structure = STRUCTURES[seed % len(STRUCTURES)]
    dtype = np.dtype(rng.choice(["float64", "float64", "float32", "complex128", "complex64"]))
    n = int(rng.integers(150, 500) if rng.random() < 0.06 else np.exp(rng.uniform(1, 4.5)))
    m = max(2, int(n * rng.choice([0.6, 1, 1, 1, 1.5, 5])))
    core = _core(rng, structure, dtype.kind == "c", m, n).astype(dtype)
    x, x0 = _normal(rng, dtype.kind == "c", 2, core.shape[1]).astype(dtype)
    return Case(
        structure,
        rng.choice(list(KINDS), p=[0.3, 0.4, 0.15, 0.1, 0.05]),
        rng.choice(["solve", "lstsq"]),
        core,
        _row_scales(rng, len(core)),
        x,
        x0 if rng.random() < 0.2 else None,
        int(rng.integers(1, 30)) if rng.random() < 0.1 else None,
    )


def fault(case, result):
    """What is wrong with a result that was marked converged."""
    eps = float(np.finfo(case.core.dtype).eps)
    rtol = 1e-8 if eps < 1e-10 else 1e-4
    exact = case.core.astype(np.result_type(case.core.dtype, np.longdouble))
    lengths = np.sqrt(np.sum(abs(exact) ** 2, axis=1, keepdims=True))
    exact = exact / np.where(lengths, lengths, 1)
    left, values, right = np.linalg.svd(exact.astype(np.result_type(case.core.dtype, float)), False)
    rank = np.count_nonzero(values > 1e-14 * values[0])
    if not rank:
        return None
    condition = values[0] / values[rank - 1]
    is_clear = condition * eps < 1e-3
    if is_clear and result.rank not in (None, rank):
        return f"the rank is {rank} and not {result.rank}"
    inverse = (right[:rank].conj().T / values[:rank]) @ left[:, :rank].conj().T
    x0 = 0 * case.x if case.x0 is None else case.x0
    nearest = x0.astype(exact.dtype)
    for _ in range(3):
        nearest += inverse @ (exact @ (case.x - nearest)).astype(inverse.dtype)
    error = (result.x - nearest).astype(inverse.dtype)
    size = np.linalg.norm(case.x) + np.linalg.norm(x0)
    in_row_space = right[:rank].conj().T @ (right[:rank] @ error)
    slack = 20 if case.task == "solve" else 100
    if np.linalg.norm(exact @ error) > slack * rtol * values[0] * size:
        return (
            f"x is {np.linalg.norm(in_row_space) / size:.1e} off, at a condition of {condition:.1e}"
        )
    if is_clear and (stray := np.linalg.norm(error - in_row_space) / size) > 3 * rtol**0.5:
        return f"x is {stray:.1e} from the nearest solution, along the null space"
    return None


def outcome(seed):
    """ "right", "precision", "unconverged" or "wrong", and why."""
    case = make(seed)
    result = case.run()
    described = f"{case.task}, {case.structure}, {case.kind} {case.core.shape} {case.core.dtype}"
    if not result.converged:
        verdict = "precision" if result.status == "precision" else "unconverged"
        return verdict, f"{described}: {result.status}"
    wrong = fault(case, result)
    return "wrong" if wrong else "right", f"{described}: {wrong}"
