"""Timing, peers, data and tables for all benchmarks."""

import contextlib
import json
import os
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsmr, lsqr

import kaczmarz_xp as kx

OUT = Path(__file__).parent / "out"
RATIOS, SKIPPED = OUT / "ratios.json", OUT / "skipped.txt"
ROUNDS = 3
PUBLISHED_STEPS = {
    "bibd_16_8": (2168.9, 5941.7, 1226.8),
    "crew1": (6100.0, 28178.4, 2475.4),
    "WorldCities": (15063.8, 58830.9, 6653.5),
    "nemsafm": (2604.1, 31668.3, 2423.4),
    "model1": (11583.8, 117828.8, 10194.5),
    "ash958": (1615.0, 12371.5, 1562.7),
    "Franz1": (15654.2, 71668.6, 14635.5),
    "mk10-b2": (2338.9, 16803.4, 2342.1),
}
"""The paper's mean counts for GRK, MIRK and GMIRK."""
PAPER = tuple(PUBLISHED_STEPS)


class MissingDataError(FileNotFoundError):
    pass


def data_file(name: str) -> Path:
    folder = os.environ.get("KACZMARZ_XP_MATRICES")
    if not (folder and (path := Path(folder) / name).exists()):
        raise MissingDataError(f"it needs {name} in the folder KACZMARZ_XP_MATRICES")
    return path


@contextlib.contextmanager
def unless_missing(work: str) -> Iterator[None]:
    """Skip work whose data or peer is not here, and keep its name for the end of the run."""
    try:
        yield
    except (MissingDataError, ModuleNotFoundError) as error:
        OUT.mkdir(exist_ok=True)
        print(line := f"Skipped {work}: {error}", flush=True)
        with SKIPPED.open("a", encoding="utf-8") as stream:
            print(line, file=stream)


def load(name: str) -> Any:
    """As float CSR or a dense array, the form that suits SciPy's solvers best."""
    A = kx.load(data_file(name))
    A = A.astype(np.result_type(A.dtype, float))
    return A.tocsr() if scipy.sparse.issparse(A) else A


def consistent_side(A: Any, seed: int = 0) -> Any:
    return A @ np.random.default_rng(seed).standard_normal(A.shape[1])


def random_sparse(m: int, n: int, per_row: int) -> Any:
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(0, m * per_row + 1, per_row, dtype=np.int32)
    A = scipy.sparse.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    A.sum_duplicates()
    return A


def conditioned(m: int, n: int, condition: float) -> Any:
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return rng.standard_normal((m, n)) @ (np.geomspace(1, 1 / condition, n)[:, None] * rotation)


def race(*contenders: Callable[[], Any], seconds: float = 0.75) -> list[tuple[float, Any]]:
    """The median time and the result of each, after a warm-up.

    They take turns for three rounds, so that a drift in the machine's speed falls on all alike.
    """
    results = [run() for run in contenders]
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(ROUNDS):
        for run, own in zip(contenders, times, strict=True):
            time.sleep(0.15)  # Lets the BLAS threads of the previous contender go to sleep.
            until = time.perf_counter() + seconds / ROUNDS
            while (started := time.perf_counter()) < until:
                run()
                own.append(time.perf_counter() - started)
    return list(zip(map(statistics.median, times), results, strict=True))


def times_of(*contenders: Callable[[], Any], seconds: float = 0.75) -> list[float]:
    return [median for median, _ in race(*contenders, seconds=seconds)]


def peak_bytes(run: Callable[[], Any]) -> int:
    """The peak of memory allocated through Python and NumPy. Kernels allocate none themselves."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def relative_residual(A: Any, x: Any, b: Any) -> float:
    return float(np.linalg.norm(A @ x - b) / np.linalg.norm(b))


def times_to(A: Any, b: Any, rtol: float, *solvers: Callable[[], Any]) -> list[float]:
    """The times of solvers that return x; infinite where x misses the residual."""
    return [
        seconds if relative_residual(A, x, b) <= rtol * (1 + 1e-6) else np.inf
        for seconds, x in race(*solvers)
    ]


def krylov(A: Any, b: Any, rtol: float, limit: int = 100_000) -> list[Callable[[], Any]]:
    """lsqr and lsmr, stopping on the residual alone."""
    settings = {"atol": 0, "btol": rtol, "conlim": 0}
    return [
        lambda: lsqr(A, b, iter_lim=limit, **settings)[0],
        lambda: lsmr(A, b, maxiter=limit, **settings)[0],
    ]


def normal_equations(A: Any, b: Any) -> Any:
    """Cholesky on the smaller Gram matrix, all in SciPy's BLAS and without checks."""
    tall = A.shape[0] >= A.shape[1]
    blas, lapack = scipy.linalg.blas, scipy.linalg.lapack
    factor, _ = lapack.dpotrf(blas.dsyrk(1.0, A.T, trans=not tall), clean=0, overwrite_a=1)
    if tall:
        return lapack.dpotrs(factor, blas.dgemv(1.0, A.T, b))[0]
    return blas.dgemv(1.0, A.T, lapack.dpotrs(factor, b)[0])


def geometric_mean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


def show_time(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "misses"
    scale, unit = (1e6, "µs") if seconds < 1e-4 else (1e3, "ms") if seconds < 0.9995 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def show_ratio(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.1f}×" if ratio >= 2 else f"{ratio:.2f}×"


def table(name: str, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table as its rows come, and keep it in bench/out."""
    OUT.mkdir(exist_ok=True)
    print(f"\n{name}")
    lines = []
    for row in (heading, ["---"] * len(heading), rows):
        for cells in row if row is rows else [row]:
            lines.append(f"| {' | '.join(map(str, cells))} |")
            print(lines[-1], flush=True)
    (OUT / f"{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


def note_ratio(label: str, ratio: float, case: object = "") -> str:
    """Keep a peer's time over ours for the overview, as one case of a set. Gives it as text."""
    OUT.mkdir(exist_ok=True)
    ratios = json.loads(RATIOS.read_text()) if RATIOS.exists() else {}
    ratios.setdefault(label, {})[str(case)] = ratio
    RATIOS.write_text(json.dumps(ratios))
    return show_ratio(ratio)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all."""
    for part in parts:
        if len(sys.argv) == 1 or part.__name__ in sys.argv[1:]:
            with unless_missing(f"{Path(sys.argv[0]).stem} {part.__name__}"):
                part()
