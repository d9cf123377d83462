"""Damped sweeps, frames on a Solver and rows over time, against the loops that users write."""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
import scipy.linalg
import scipy.optimize
from matplotlib.figure import Figure

import kaczmarz_xp as kx

from .common import OUT, load, note_ratio, run_parts, show_ratio, show_time, table, times_of

SWEEPS = 3
PRIOR = {"real": True, "bounds": (0, None)}


@numba.njit(fastmath=True, cache=True)
def usual_sweeps(S: Any, b: Any, squares: Any, damps: Any, sweeps: int) -> Any:
    """Complex rows, with x made real and clipped after each sweep. Row i has its own damp."""
    x, slacks = np.zeros(S.shape[1], S.dtype), np.zeros(len(b), S.dtype)
    for _ in range(sweeps):
        for i in range(len(b)):
            image = S.dtype.type(0)
            for j in range(x.size):
                image += S[i, j] * x[j]
            step = (b[i] - image - damps[i] * slacks[i]) / (squares[i] + damps[i] * damps[i])
            for j in range(x.size):
                x[j] += step * np.conj(S[i, j])
            slacks[i] += damps[i] * step
        for j in range(x.size):
            x[j] = max(x[j].real, 0)
    return x.real


def sweeps() -> None:
    rng = np.random.default_rng(0)
    S = rng.standard_normal((6000, 4000), np.float32).view(np.complex64)
    S *= rng.uniform(0.1, 10, (6000, 1)).astype(np.float32)
    frames = S @ rng.uniform(size=(2000, 64)).astype(np.complex64)
    b, norms = frames[:, 0].copy(), np.linalg.norm(S, axis=1)
    squares, damps = norms**2, np.float32(0.1) * norms
    keywords = {"damp": 0.1, "weights": 1 / norms, "sweeps": SWEEPS, **PRIOR}
    solver = kx.Solver(S, method="cyclic")
    loop, frame, batch, first = times_of(
        lambda: usual_sweeps(S, b, squares, damps, SWEEPS),
        lambda: solver.lstsq(b, **keywords),
        lambda: solver.lstsq(frames, **keywords),
        lambda: kx.Solver(S, method="cyclic").lstsq(b, **keywords),
        seconds=1.5,
    )
    label = "Damped sweeps on a `Solver` / a Numba loop"
    rows = [
        [
            "a frame",
            show_time(frame),
            show_time(loop),
            note_ratio(label, loop / frame, 1),
        ],
        [
            "64 frames",
            show_time(batch),
            show_time(64 * loop),
            note_ratio(label, 64 * loop / batch, 64),
        ],
        ["a new Solver and a frame", show_time(first), "", f"{first / frame:.1f} frames"],
    ]
    table("frames-sweeps", ["complex64 6000×2000, 3 sweeps", "ours", "loop", "ratio"], rows)


def measured() -> None:
    S, b = load("field/mpi_S.mat"), load("field/mpi_b1.mat").ravel()
    norms, n = np.linalg.norm(S, axis=1), S.shape[1]
    unit, side = S / norms[:, None], b / norms
    damp = 0.01 * len(b) ** 0.5
    stacked = np.vstack([unit.real, unit.imag, damp * np.eye(n)])
    exact = scipy.optimize.nnls(stacked, np.r_[side.real, side.imag, np.zeros(n)])[0]
    keywords = {"damp": damp, "weights": 1 / norms, "rng": 0, **PRIOR}

    def distance(x: Any) -> str:
        return f"{np.linalg.norm(x - exact) / np.linalg.norm(exact):.2g}"

    clipped = usual_sweeps(S, b, norms**2, damp * norms, 10_000)

    def rows() -> Iterator[list[object]]:
        yield ["clipping after each sweep", 10_000 * len(b), "", distance(clipped)]
        for method in ("cyclic", "rk", "mirk", "grk", "gmirk"):
            result = kx.lstsq(S, b, method=method, **keywords)
            (seconds,) = times_of(lambda own=method: kx.lstsq(S, b, method=own, **keywords))
            yield [method, result.iterations, show_time(seconds), distance(result.x)]

    table("frames-measured", ["mpi_S, x ≥ 0", "steps", "time", "distance from nnls"], rows())
    images = {
        "3 sweeps": kx.lstsq(S, b, method="cyclic", sweeps=SWEEPS, **keywords).x,
        "converged": kx.lstsq(S, b, method="cyclic", **keywords).x,
        "SciPy's nnls": exact,
        "clipped after each sweep": clipped,
    }
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    for axes, (title, x) in zip(figure.subplots(1, 4), images.items(), strict=True):
        shown = axes.imshow(x.reshape(8, 8).T, vmin=0, vmax=exact.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="concentration", shrink=0.85)
    figure.savefig(OUT / "particles.png", dpi=90)


def factors() -> None:
    rng = np.random.default_rng(0)
    A, sides = rng.standard_normal((9000, 1500)), rng.standard_normal((10, 9000))
    solver, damp = kx.Solver(A), 1.0
    factor = scipy.linalg.cho_factor(A.T @ A + damp**2 * np.eye(1500))
    for b in sides[:9]:
        solver.lstsq(b, damp=damp)
    ours, kept = times_of(
        lambda: solver.lstsq(sides[9], damp=damp),
        lambda: scipy.linalg.cho_solve(factor, A.T @ sides[9], check_finite=False),
    )
    ratio = note_ratio("Damped fits on a `Solver` / a kept Cholesky factor", kept / ours)
    row = ["from the tenth frame", show_time(ours), show_time(kept), ratio]
    table("frames-factors", ["9000×1500 with damp", "ours", "kept Cholesky", "ratio"], [row])


def by_hand(x: Any, previous: Any, a: Any, b: float) -> Any:
    move = a - (a @ previous) / (previous @ previous) * previous
    return x + (b - a @ x) / (move @ move) * move


def streams() -> None:
    A = kx.gallery.coherent(1000, 100, 0.9)
    solution = np.random.default_rng(0).standard_normal(100)
    b = A @ solution

    def loop() -> Any:
        x = b[0] / (A[0] @ A[0]) * A[0]
        for previous, a, number in zip(A, A[1:], b[1:], strict=False):
            x = by_hand(x, previous, a, number)
        return x

    def one_by_one(depth: int = 1) -> Any:
        stream = kx.Stream(100, depth)
        for a, number in zip(A, b, strict=True):
            stream.update(a, number)
        return stream.x

    hand, rows, block = times_of(loop, one_by_one, lambda: kx.Stream(100).update(A, b))
    lines = [
        ["one by one", show_time(rows / 1000), show_time(hand / 1000), show_ratio(hand / rows)],
        ["as a block", show_time(block / 1000), show_time(hand / 1000), show_ratio(hand / block)],
    ]
    table("frames-streams", ["1000 rows of 100, a row", "ours", "NumPy", "ratio"], lines)
    errors = (
        np.linalg.norm(one_by_one(d) - solution) / np.linalg.norm(solution) for d in (0, 1, 10)
    )
    table("frames-depths", ["depth 0", "1", "10"], [[f"{error:.2g}" for error in errors]])


if __name__ == "__main__":
    run_parts(sweeps, measured, factors, streams)
