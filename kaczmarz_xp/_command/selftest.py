"""Check every engine on a device against reference answers."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._api import lstsq, solve
from .._backend import REAL_PART, open_device
from .._settings import GMIRK, SART, Block, Method
from .output import Exit, print_json, print_table
from .request import one_line

EXAMPLE = "kaczmarz-xp selftest --device cpu"

_GREEDY = ("gmirk", "grk", "grko", "motzkin")
_SCHEDULED = ("mirk", "rk", "cyclic", "two-subspace")


class Case(NamedTuple):
    name: str
    A: Any
    b: Any
    method: str | Method
    least_squares: bool = False
    keywords: dict[str, Any] | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def _system(shape: tuple[int, ...], dtype: str, columns: tuple[int, ...] = ()) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    if dtype.startswith("complex"):
        A = A + 1j * rng.standard_normal(shape)
    return A.astype(dtype), (A @ rng.standard_normal((shape[-1], *columns))).astype(dtype)


def _cases(engine: str) -> Iterator[Case]:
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
    if engine == "cuda":
        yield from _cases_without_a_table()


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
            yield Case(name, sparse, b, SART(10, relaxation=1.5), keywords=box)
        A, b = _system((5000, 6), dtype)
        yield Case(f"long {dtype}", A, b, Block(averaged=True))
        yield Case(f"long {dtype}", A, b + np.cos(b), "auto", True, {"gram_budget": 0})
    A, b = _system((20_000, 3), "float64")
    yield Case("several blocks to a system", scipy.sparse.csr_array(A), b, "gmirk")


def _fault(case: Case, engine: str, device: str) -> str | None:
    run = lstsq if case.least_squares else solve
    try:
        with warnings.catch_warnings(action="ignore"):
            keywords = {"engine": engine, "device": device, "rng": 0, **(case.keywords or {})}
            result = run(case.A, case.b, method=case.method, **keywords)
    except Exception as error:  # A broken install fails in ways that no list foresees.
        return one_line(error)
    inverse = np.linalg.pinv(case.A.toarray() if hasattr(case.A, "toarray") else case.A)
    expected = (inverse @ case.b[..., None])[..., 0] if case.A.ndim == 3 else inverse @ case.b
    distance = np.linalg.norm(result.x - expected) / np.linalg.norm(expected)
    if not np.all(result.converged):
        return result.message
    if result.engine != engine:
        return f"it ran on the {result.engine} engine"
    allowed = 1e-6 if np.finfo(case.b.dtype).bits == 64 else 1e-3
    return None if distance <= allowed else f"x is off by {distance:.2g}"


def run(options: argparse.Namespace) -> Exit:
    on_host = open_device(options.device)[0] is np
    checks = [
        {
            "engine": engine,
            "case": f"{getattr(case.method, 'name', case.method)}, {case.name}",
            "fault": _fault(case, engine, options.device),
        }
        for engine in ("portable", "numba" if on_host else "cuda")
        for case in _cases(engine)
    ]
    failed = [check for check in checks if check["fault"]]
    if options.json:
        print_json({"device": options.device, "passed": not failed, "checks": checks})
    else:
        print_table([("FAILED", *check.values()) for check in failed])
        engines = " and ".join(dict.fromkeys(str(check["engine"]) for check in checks))
        passed = len(checks) - len(failed)
        print(f"{passed} of {len(checks)} checks passed on {options.device} ({engines})")
    return Exit.SELFTEST_FAILED if failed else Exit.OK
