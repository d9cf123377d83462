"""Seeded problems with scaled and offset columns, scaled rows, and any rank, dtype and kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import kaczmarz_xp as kx

TASKS = ("solve", "lstsq", "damp", "bounds", "feasible")
KINDS = {
    "dense": (np.asarray, {}),
    "CSR": (scipy.sparse.csr_array, {}),
    "operator": (aslinearoperator, {}),
    "portable": (np.asarray, {"engine": "portable"}),
    "no budget": (np.asarray, {"gram_budget": 0}),
}

_SECONDS = 2
"""For a repeated problem. A run that takes longer counts as unconverged."""


@dataclass
class Case:
    task: str
    kind: str
    A: Any
    exact: Any
    """A in extended precision. At lower rank, A before it was rounded."""
    b: Any
    keywords: dict[str, Any]
    light: Any
    """Where a few rows were made heavy, weights that cut all rows down to the median norm."""
    solvable: bool = True

    def run(self, copies: int = 1) -> kx.Result:
        """With `copies`, on so many of this problem along a diagonal, as CSR or an operator."""
        form, keywords = KINDS[self.kind]
        call = {"solve": kx.solve, "feasible": kx.feasible}.get(self.task, kx.lstsq)
        if copies == 1:
            return call(form(self.A), self.b, **self.keywords, **keywords)

        def tiled(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(tiled, value))
            return np.tile(value, copies) if np.ndim(value) else value

        A = scipy.sparse.kron(scipy.sparse.eye_array(copies, dtype=self.A.dtype), self.A, "csr")
        own = {name: tiled(value) for name, value in self.keywords.items()}
        A = form(A) if self.kind == "operator" else A
        return call(A, tiled(self.b), timeout=_SECONDS, **own, **keywords)


def _normal(rng: Any, dtype: Any, *shape: int) -> Any:
    values = rng.standard_normal(shape).astype(np.longdouble)
    return values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values


def _core(rng: Any, dtype: Any, m: int, n: int) -> tuple[Any, bool]:
    """A matrix of entries near 1, and whether its rank was lowered."""
    digits = np.finfo(dtype).precision
    core, style = _normal(rng, dtype, m, n), rng.random()
    if style < 0.2:
        core *= rng.random((m, n)) < 0.3
    elif style < 0.45:  # Dates, and other columns far from their own spread.
        core[:, 0] = 1
        core[:, 1 : rng.integers(2, 4)] += 10 ** rng.uniform(1, 0.45 * digits)
    elif style < 0.6:
        left, right = (np.linalg.qr(_normal(rng, dtype, k, k).astype(dtype))[0] for k in (m, n))
        values = np.geomspace(1, 10 ** -rng.uniform(0, 0.6 * digits), min(m, n))
        core = ((left[:, : len(values)] * values) @ right[: len(values)]).astype(core.dtype)
    if min(m, n) == 1 or rng.random() < 0.7:
        return core, False
    if rng.random() < 0.5:
        core[:, rng.integers(1, n, size=rng.integers(1, 4))] = core[:, :1] * rng.integers(2)
        return core, True
    rank = rng.integers(1, min(m, n))
    return core[:, :rank] @ _normal(rng, dtype, rank, n), True


def _row_scales(rng: Any, m: int) -> tuple[Any, bool]:
    """And whether they make a few rows heavy."""
    rows, style = np.ones(m), rng.random()
    if style < 0.2:
        return 10 ** rng.uniform(-3, 3, m), False
    if style < 0.4:
        rows[rng.integers(m, size=min(3, m // 4))] = 10 ** rng.uniform(2, 8)
    return rows, bool(rows.max() > 1)


def _inequalities(rng: Any, case: Case, x: Any, rows: Any) -> None:
    A, m = case.A, len(case.A)
    slack = rows * rng.random(m) * rng.choice([0.01, 1, 1e9], m, p=[0.2, 0.75, 0.05])
    rounding = 8 * np.finfo(A.dtype).eps * (abs(A) @ abs(x))
    case.b = (A @ x + slack + rounding).astype(A.dtype)
    case.b[rng.random(m) < 0.03] = np.inf
    if m > 1 and A[0].any() and rng.random() < 0.2:
        size = abs(A[0]) @ abs(x)
        A[1], case.b[:2], case.solvable = -A[0], (size, -1.1 * size), False
    case.exact = A.astype(np.longdouble)


def make(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    task, kind = TASKS[seed % len(TASKS)], rng.choice(list(KINDS), p=[0.3, 0.25, 0.25, 0.15, 0.05])
    dtypes = ["float64", "float32", "complex128", "complex64"]
    dtype = np.dtype(rng.choice(dtypes[: 2 if task in ("bounds", "feasible") else 4]))
    n = int(np.exp(rng.uniform(0, np.log(50))))
    m = max(1, int(n * np.exp(rng.uniform(-1, 3))))
    core, deficient = _core(rng, dtype, m, n)
    rows, heavy = _row_scales(rng, m)
    columns = 10 ** (rng.choice([0, 3, 6, 6]) * rng.uniform(-1, 1, n))
    exact = rows[:, None] * core * columns
    A = exact.astype(dtype)
    norms, light = np.linalg.norm(A.astype(complex), axis=1), np.ones(m)
    if heavy and A.any():
        light = np.minimum(1, np.median(norms[norms > 0]) / np.where(norms, norms, 1))
    x = _normal(rng, dtype, n) / columns
    if rng.random() < 0.3:  # The terms of b cancel, as in a fit to a trend.
        wanted = _normal(rng, dtype, m).astype(dtype)
        x = (
            np.linalg.lstsq(core.astype(dtype), wanted, rcond=np.finfo(dtype).eps ** 0.3)[0]
            / columns
        )
    b = exact @ x
    if task not in ("solve", "feasible"):
        noise = rng.choice([0, 1e-6, 1e-2, 1]) * np.sqrt(np.mean(abs(b / rows) ** 2))
        b = b + noise * rows * _normal(rng, dtype, m)
    case = Case(
        task, kind, A, exact if deficient else A.astype(exact.dtype), b.astype(dtype), {}, light
    )
    if task == "feasible":
        _inequalities(rng, case, x, rows)
    elif task == "damp":
        case.keywords["damp"] = float(10 ** rng.uniform(-4, 1) * rng.choice(columns))
    elif task == "bounds":
        side = (abs(x) + 1 / columns).astype(dtype)
        choices = (0, None), (-side / 3, side / 2), (-1e6 * side, 1e6 * side)
        case.keywords["bounds"] = choices[rng.integers(3)]
    elif rng.random() < 0.2:
        case.keywords["x0"] = (abs(x) * _normal(rng, dtype, n)).astype(dtype)
    return case


SPECTRA = "definite", "indefinite", "singular", "Laplacian"


def make_hermitian(seed: int) -> Case:
    """With rows and columns scaled alike. Most run without a factor, so that MINRES must serve."""
    rng, spectrum = np.random.default_rng(seed), SPECTRA[seed % len(SPECTRA)]
    dtype = np.dtype(rng.choice(["float64", "float32", "complex128", "complex64"]))
    n, digits = rng.integers(3, 50), np.finfo(dtype).precision
    if spectrum == "Laplacian":
        weights = 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, (n, n)).astype(np.longdouble))
        edges = np.triu(weights * (rng.random((n, n)) < 3 / n), 1)
        ground = (rng.random(n) < rng.choice([0, 0.1])) * 10 ** rng.uniform(-3, 1)
        exact = np.diag((edges + edges.T).sum(axis=1) + ground) - edges - edges.T
    else:
        rank = rng.integers(1, n) if spectrum == "singular" else n
        basis = np.linalg.qr(_normal(rng, dtype, n, rank).astype(dtype))[0] + np.longdouble(0)
        basis *= 10 ** (rng.choice([0, 0, digits / 8]) * rng.uniform(-1, 1, (n, 1)))
        values = np.geomspace(1, 10 ** -rng.uniform(0, 0.3 * digits), rank)
        values *= 1 if spectrum == "definite" else rng.choice([-1, 1], rank)
        exact = (basis * values) @ basis.conj().T
        exact = (exact + exact.conj().T) / 2
    exact = exact * 10 ** rng.uniform(-6, 6) + 0 * _normal(rng, dtype, 1)
    task, x = rng.choice(["solve", "lstsq"]), _normal(rng, dtype, n)
    b = exact @ x
    b += (task == "lstsq") * rng.choice([0, 1e-9, 1e-5, 1]) * abs(b).max() * _normal(rng, dtype, n)
    keywords = {"x0": _normal(rng, dtype, n).astype(dtype)} if rng.random() < 0.3 else {}
    keywords |= {"gram_budget": 0} if rng.random() < 0.7 else {}
    kind = rng.choice(["dense", "CSR", "CSR", "operator", "portable"])
    return Case(task, kind, exact.astype(dtype), exact, b.astype(dtype), keywords, np.ones(n))
