"""`auto` on real ill-conditioned matrices, against lsqr and the direct solvers."""

import importlib.util
import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsmr, lsqr, splu

import kaczmarz_xp as kx

from . import common
from .common import geometric_mean, note_ratio, show_ratio, show_time, table

CAP = 10.0
RTOL = 1e-8


def _matrices() -> Iterator[tuple[str, Any]]:
    for path in sorted(common.data_file("sparse").iterdir(), key=lambda path: path.name.lower()):
        if path.suffix not in (".tsv", ".txt"):
            yield path.name.partition(".")[0], common.load(f"sparse/{path.name}")


def _lsqr(A: Any, b: Any) -> Any:
    return lsqr(A, b, atol=0, btol=RTOL, conlim=0, iter_lim=10**9)[0]


def _splu(A: Any, b: Any) -> Any:
    return splu(A.tocsc()).solve(b)


def _symmetric_splu(A: Any, b: Any) -> Any:
    return splu(A.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve(b)


def _spqr(A: Any, b: Any) -> Any:
    import sparseqr

    return sparseqr.solve(A.tocoo(), b)


def _try(solver: Callable[..., Any], A: Any, b: Any, pipe: Any) -> None:
    pipe.send("started")
    try:
        started, x = time.perf_counter(), solver(A, b)
        seconds = time.perf_counter() - started
        pipe.send(seconds if common.relative_residual(A, x, b) <= RTOL * 1.000001 else np.inf)
    except RuntimeError:
        pipe.send(np.inf)


def _first_time(solver: Callable[..., Any], A: Any, b: Any) -> float:
    """In another process, which is ended at the cap."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("forkserver").Process(
        target=_try, args=(solver, A, b, theirs)
    )
    process.start()
    ours.recv()
    seconds = ours.recv() if ours.poll(CAP) else np.inf
    process.kill()
    return seconds


def _times(A: Any, b: Any, peers: list[Callable[..., Any]]) -> list[float]:
    """Ours first. A peer that took over two seconds is timed only that once."""
    first = [_first_time(peer, A, b) for peer in peers]
    quick = [partial(peer, A, b) for peer, seconds in zip(peers, first, strict=True) if seconds < 2]
    raced = iter(common.times_to(A, b, RTOL, lambda: kx.solve(A, b, timeout=CAP).x, *quick))
    return [next(raced), *(next(raced) if seconds < 2 else seconds for seconds in first)]


def sparse() -> None:
    has_spqr = importlib.util.find_spec("sparseqr") is not None
    multiprocessing.set_forkserver_preload([__name__])
    found = []

    def rows() -> Iterator[list[object]]:
        for name, A in _matrices():
            b, is_square = common.consistent_side(A), A.shape[0] == A.shape[1]
            peers = [_lsqr, *[_splu, _symmetric_splu] * is_square, *[_spqr] * has_spqr]
            ours, by_lsqr, *rest = _times(A, b, peers)
            by_qr = rest.pop() if has_spqr else np.inf
            by_lu = min(rest, default=np.inf)
            found.append(np.minimum([ours, min(by_lsqr, by_lu), by_lsqr, by_qr], CAP))
            way = kx.solve(A, b, timeout=CAP).stages[-1].name.removesuffix(", with refinement")
            way = (
                way.replace(" factorization", "")
                .replace(" of the", ",")
                .replace("Craig's method on unit rows", "iteration")
            )
            cells = [show_time(ours), show_time(by_lsqr), show_time(by_lu) if is_square else "–"]
            cells += [show_time(by_qr)] * has_spqr
            yield [
                name,
                "{}×{}".format(*A.shape),
                way,
                *cells,
                note_ratio("Real sparse matrices / lsqr, splu", found[-1][1] / found[-1][0], name),
            ]

    heading = [
        "matrix",
        "shape",
        "by",
        "auto",
        "lsqr",
        "splu",
        *["SuiteSparseQR"] * has_spqr,
        "speed-up",
    ]
    table("direct-sparse", heading, rows())
    ours, best, by_lsqr, by_qr = np.array(found).T
    summary = [
        ["solved within 10 s", f"{np.count_nonzero(ours < CAP)} of {len(ours)}"],
        [
            "over the better of lsqr and splu",
            show_ratio(geometric_mean(best / ours)),
        ],
        ["their median", show_ratio(np.median(best / ours))],
        ["the worst", show_ratio(min(best / ours))],
        ["losses", np.count_nonzero(best < ours)],
        ["over lsqr", show_ratio(geometric_mean(by_lsqr / ours))],
        *[["over SuiteSparseQR", show_ratio(geometric_mean(by_qr / ours))]] * has_spqr,
        [
            "slower than 4 times that better peer plus 5 ms",
            np.count_nonzero(ours > 4 * best + 0.005),
        ],
    ]
    table("direct-summary", ["geometric means and counts", "auto"], summary)


def least_squares() -> None:
    """Noise of 1% in b. lsmr gets the loosest tolerance at which Ax is as accurate as promised."""

    def row(name: str, A: Any, b: Any, expected: Any) -> list[object]:
        def error(x: Any) -> float:
            return float(np.linalg.norm(A @ (x - expected)) / np.linalg.norm(b))

        for tolerance in 10.0 ** -np.arange(4, 16):
            peer = partial(lsmr, A, b, atol=tolerance, btol=0, conlim=0, maxiter=50_000)
            if error(peer()[0]) <= RTOL:
                break
        (ours, result), (theirs, _) = common.race(partial(kx.lstsq, A, b), peer)
        assert result.converged and error(result.x) <= 10 * RTOL
        distance = np.linalg.norm(result.x - expected) / np.linalg.norm(expected)
        return [
            name,
            show_time(ours),
            show_time(theirs),
            note_ratio("Real sparse least squares / lsmr", theirs / ours, name),
            f"{distance:.0e}",
        ]

    def rows() -> Iterator[list[object]]:
        for name, A in _matrices():
            if A.shape[0] > A.shape[1]:
                b = common.consistent_side(A)
                b += 0.01 * b.std() * np.random.default_rng(1).standard_normal(len(b))
                yield row(name, A, b, lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=50_000)[0])
        A = common.load("sparse/animal_medium.rra")
        b = kx.load(common.data_file("sparse/animal_medium.rra"), "b").ravel()
        published = np.loadtxt(common.data_file("sparse/animal_medium_scaled_mls.txt"))
        unit = (A / np.sqrt(A.power(2).sum(axis=0))).tocsr()
        yield row("animal_medium, unit columns, its own b", unit, b, published)

    table("direct-lstsq", ["tall, with noise", "lstsq", "lsmr", "speed-up", "error in x"], rows())


def dense() -> None:
    def rows() -> Iterator[list[object]]:
        for n in (200, 500, 1000, 3000, 6000):
            A = np.random.default_rng(0).standard_normal((n, n))
            b = common.consistent_side(A)
            ours, theirs = common.times_to(
                A, b, RTOL, lambda A=A, b=b: kx.solve(A, b).x, partial(scipy.linalg.solve, A, b)
            )
            ratio = note_ratio("Dense and square / scipy.linalg.solve", theirs / ours, n)
            yield [n, show_time(ours), show_time(theirs), ratio]

    heading = ["Gaussian n×n", "auto", "scipy.linalg.solve", "speed-up"]
    table("direct-dense", heading, rows())


if __name__ == "__main__":
    common.run_parts(sparse, least_squares, dense)
