"""The systems that `selftest` solves, with answers that owe nothing to the solver."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays.backend import REAL_PART
from .._penalties import L1, TV, Tikhonov
from .._settings import GMIRK, SART, Block, Method

_GREEDY = ("gmirk", "grk", "grko", "motzkin")
_SCHEDULED = ("mirk", "rk", "cyclic", "two-subspace")

_SMALL_BUDGET = {"gram_budget": 1 << 20}


class Case(NamedTuple):
    name: str
    A: Any
    b: Any
    method: str | Method
    least_squares: bool = False
    keywords: dict[str, Any] | None = None
    x: Any = None
    """The answer, where it is not that of `pinv`."""


def _system(shape: tuple[int, ...], dtype: str, columns: tuple[int, ...] = ()) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    if dtype.startswith("complex"):
        A = A + 1j * rng.standard_normal(shape)
    return A.astype(dtype), (A @ rng.standard_normal((shape[-1], *columns))).astype(dtype)


def cases(engine: str) -> Iterator[Case]:
    import scipy.sparse

    for dtype in REAL_PART:
        # Numba compiles each kernel anew for each dtype, which would outlast the minute.
        every_method = dtype == "float64" or engine == "cuda"
        for method in _GREEDY + _SCHEDULED * every_method + ("block",) * (engine != "cuda"):
            yield Case(f"dense {dtype}", *_system((70, 8), dtype), method)
        if every_method:
            for settings in (GMIRK(depth=3), GMIRK(depth="all"), GMIRK(candidates=20)):
                name = f"depth {settings.depth}, {settings.candidates or 'all'} candidates, {dtype}"
                yield Case(name, *_system((70, 8), dtype), settings)
    yield Case("wide", *_system((10, 40), "float64"), "gmirk")
    yield Case("three right-hand sides", *_system((300, 10), "float64", (3,)), "gmirk")
    yield Case("stack", *_system((3, 40, 6), "float64"), "gmirk")
    if engine == "cuda":
        yield Case("beyond 48 KiB of shared memory", *_system((4000, 8), "complex128"), "gmirk")
    dense = np.tile(np.eye(100) + 0.3 * np.eye(100, k=1), (3, 1))
    for method in ("gmirk", "auto"):
        yield Case("sparse", scipy.sparse.csr_array(dense), dense @ np.arange(100.0), method)
    A, b = _system((70, 8), "float64")
    yield Case("least squares", A, b + np.cos(np.arange(70)), "auto", least_squares=True)
    yield from _damped_sweeps()
    if engine == "cuda":
        yield from _cases_without_a_table()
        for dtype in REAL_PART:
            yield from _cases_with_penalties(dtype)
        A, b = _system((50, 60, 8), "float64")
        A[..., 0] = A[..., 1]
        yield Case("stack of lower rank", A, b, "auto", least_squares=True)
        A, b = _system((5000, 6), "float64", (3,))
        yield Case("three long right-hand sides", A, b, "auto")


def _damped_sweeps() -> Iterator[Case]:
    from scipy.optimize import nnls

    (S, b), weights = _system((12, 8), "complex128"), np.linspace(1, 2, 12)
    rows, side = weights[:, None] * S, weights * b
    stacked = np.vstack([rows.real, rows.imag, 3 * np.eye(8)])
    x = nnls(stacked, np.concatenate([side.real, side.imag, np.zeros(8)]))[0]
    keywords = {"damp": 3, "weights": weights, "real": True, "bounds": (0, None)}
    yield Case("damped sweeps within bounds", S, b, "cyclic", True, keywords, x)


def _cases_without_a_table() -> Iterator[Case]:
    """Each further CUDA kernel, on few systems and on many."""
    import scipy.sparse

    for dtype in REAL_PART:
        box = {} if dtype.startswith("complex") else {"bounds": (-9, 9)}
        for count in (1, 70):
            A, b = _system((300, 6), dtype, (count,))
            name, sparse = f"{dtype} with {count} right-hand sides", scipy.sparse.csr_array(A)
            yield Case(name, sparse, b, "gmirk", keywords={"gram_budget": 100_000, **box})
            yield Case(name, sparse, b, "cyclic", keywords=box)
            if box:
                yield Case(f"dense {name} within bounds", A, b, "gmirk", keywords=box)
            yield Case(name, sparse, b, SART(10, relaxation=1.5), keywords=box)
        A, b = _system((5000, 6), dtype)
        yield Case(f"long {dtype}", A, b, Block(averaged=True))
        yield Case(f"long {dtype}", A, b + np.cos(b), "auto", True, {"gram_budget": 0})
        signs, band = 4 * np.sign(np.cos(np.arange(5000))), np.ones(4999)
        A = scipy.sparse.diags_array([band, signs, band], offsets=[-1, 0, 1], format="csr")
        A, x = A.astype(dtype), np.sin(np.arange(5000)).astype(dtype)
        yield Case(f"Hermitian {dtype}", A, A @ x, "auto", False, {"gram_budget": 0}, x)
        yield Case(
            f"held cosines {dtype}", *_system((900, 9), dtype), "gmirk", False, _SMALL_BUDGET
        )
        yield Case(f"a warp to a system, {dtype}", *_system((9, 64, 16), dtype), "gmirk")
        yield Case(f"a warp to a fit, {dtype}", *_system((9, 64, 16), dtype), "auto", True)
        yield Case(f"Cholesky {dtype}", *_system((400, 40), dtype), "auto", True)
    yield Case("several blocks to a table", *_system((7000, 4), "float64"), "gmirk")
    yield Case("several blocks at depth", *_system((3000, 12), "float64"), GMIRK(depth=4))
    A, b = _system((20_000, 3), "float64")
    yield Case("several blocks to a system", scipy.sparse.csr_array(A), b, "gmirk")
    A, b = _system((20_000, 40), "float64")
    yield Case("several blocks to a dense system", A, b, "gmirk", keywords={"bounds": (-9, 9)})


def _cases_with_penalties(dtype: str) -> Iterator[Case]:
    """Each b is made from its x, so that the residual just balances the penalty's gradient."""
    import scipy.sparse

    def case(name: str, x: Any, gradient: Any, **keywords: Any) -> Case:
        diagonal, unit = 1.5 + np.cos(np.arange(x.size)) / 2, 1j if "complex" in dtype else 1
        A = scipy.sparse.diags_array(diagonal * unit, format="csr").astype(dtype)
        b = (unit * (diagonal * x.ravel() + gradient.ravel() / diagonal / 2)).astype(dtype)
        return Case(
            f"{name}, {dtype}", A, b, "auto", True, {"gram_budget": 0, **keywords}, x.ravel()
        )

    x = np.round(np.sin(np.arange(5000)))
    L = scipy.sparse.diags_array([-1, 1], offsets=[0, 1], shape=(4999, 5000), dtype=dtype).tocsr()
    yield case("Tikhonov", x, 2 * (L.T @ (L @ x)).real, penalty=Tikhonov(1, L))
    N = scipy.sparse.eye_array(5000, dtype=dtype, format="csr") / 2
    yield case("preconditioner", x, 2 * x, damp=1, preconditioner=N)
    yield case("L1", x, np.sign(x), penalty=L1(1))
    if "complex" not in dtype:
        yield case("bounds", x, np.sign(x), bounds=(-1, 1))
    for shape in (150, 90), (21, 22, 23):  # Beyond one block's shared memory.
        ramp = np.indices(shape).sum(axis=0) ** 1.1
        rises = np.array(
            [np.diff(ramp, axis=k, append=ramp.take([-1], k)) for k in range(ramp.ndim)]
        )
        field = rises / np.maximum(np.linalg.norm(rises, axis=0), 1e-9)
        gradient = sum(-np.diff(part, axis=k, prepend=0) for k, part in enumerate(field))
        yield case(f"TV on {len(shape)} axes", ramp, 3 * gradient, penalty=TV(3, shape))


def cases_for_a_full_card(room: int) -> Iterator[Case]:
    """For so many free bytes: matrices that stay on the card, and one that must stream."""
    import scipy.sparse

    for form, share in ("dense", 0.35), ("sparse", 0.35), ("dense", 1.2):
        rng, x = np.random.default_rng(0), np.arange(200, dtype="f4")
        A = rng.standard_normal(
            (int(share * room) // (1600 if form == "sparse" else 800), 200), "f4"
        )
        given = scipy.sparse.csr_array(A) if form == "sparse" else A
        yield Case(
            f"{form} A in {share:.0%} of a nearly full card", given, A @ x, "auto", True, x=x
        )
