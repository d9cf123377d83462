"""Least squares, bounds and inequalities, against SciPy at equal error."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import lsmr, lsqr

import kaczmarz_xp as kx

from . import common
from .common import note_ratio, show_time, table, times_of

TOLERANCES = 10 ** -np.arange(2, 14.5, 0.5)


def error(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def loosest(
    solve: Callable[[float], Any], reference: Any, allowed: float, tolerances: Any = TOLERANCES
) -> Callable[[], Any]:
    """The solver at the loosest tolerance that brings x within `allowed` of the reference."""
    return partial(solve, next(t for t in tolerances if error(solve(t), reference) <= allowed))


def noisy_tomography() -> tuple[Any, Any]:
    A, b, _ = kx.gallery.tomography(64, 90)
    noise = np.random.default_rng(0).standard_normal(len(b))
    return A, b + 0.01 * np.linalg.norm(b) / np.linalg.norm(noise) * noise


def least_squares_row(name: str, A: Any, b: Any, damp: float) -> list[object]:
    b, n = b.ravel(), A.shape[1]
    dense = A.toarray() if scipy.sparse.issparse(A) else A
    if n > 1000:
        reference = np.linalg.solve(dense.T @ dense + damp**2 * np.eye(n), A.T @ b)
    else:
        reference = np.linalg.lstsq(np.vstack([dense, damp * np.eye(n)]), np.r_[b, np.zeros(n)])[0]
    solvers = (
        lambda t: lsqr(A, b, damp, atol=t, btol=t, conlim=0, iter_lim=10**5)[0],
        lambda t: lsmr(A, b, damp, atol=t, btol=t, conlim=0, maxiter=10**5)[0],
    )
    call = partial(kx.lstsq, A, b, damp=damp)
    ours, *peers = times_of(call, *(loosest(solve, reference, 1e-6) for solve in solvers))
    ratio = note_ratio("Least squares on measured data / lsqr, lsmr", min(peers) / ours, name)
    by_default = error(call().x, reference)
    assert by_default <= 1e-6
    return [name, *map(show_time, (ours, *peers)), ratio, f"{by_default:.0e}"]


def least_squares() -> None:
    def real_rows() -> Iterator[list[object]]:
        load = common.load
        yield least_squares_row(
            "well1033", load("field/well1033.mtx"), load("field/well1033_b.mtx"), 0
        )
        b = kx.load(common.data_file("field/Maragal_2.mat"), "b")
        yield least_squares_row("Maragal_2", load("field/Maragal_2.mat"), b, 0)
        S = load("field/mpi_S.mat")
        damp = 1e-3 * float(np.linalg.norm(S))
        yield least_squares_row("mpi_S, damp 0.001‖A‖_F", S, load("field/mpi_b1.mat"), damp)

    def rows() -> Iterator[list[object]]:
        with common.unless_missing("least squares on real data"):
            yield from real_rows()
        yield least_squares_row("noisy tomography, 64×64, damp 1", *noisy_tomography(), 1.0)

    heading = ["x to 1e-6", "lstsq", "lsqr", "lsmr", "speed-up", "our error"]
    table("measured-lstsq", heading, rows())


def bounded() -> None:
    A, b = noisy_tomography()
    reference = kx.lstsq(A, b, bounds=(0, None), rtol=1e-13).x
    gradient = A.T @ (A @ reference - b)
    assert np.linalg.norm(np.minimum(reference, gradient)) < 1e-8  # The conditions for a minimiser.

    def theirs(tolerance: float) -> Any:
        settings = {"tol": tolerance, "lsmr_tol": "auto", "max_iter": 1000}
        return scipy.optimize.lsq_linear(A, b, (0, np.inf), **settings).x

    def value_and_gradient(x: Any) -> tuple[float, Any]:
        residual = A @ x - b
        return residual @ residual, 2 * (A.T @ residual)

    def by_quasi_newton(tolerance: float) -> Any:
        settings = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": tolerance, "gtol": 0}}
        start, bounds = np.zeros(A.shape[1]), scipy.optimize.Bounds(0, np.inf)
        return scipy.optimize.minimize(value_and_gradient, start, bounds=bounds, **settings).x

    call = partial(kx.lstsq, A, b, bounds=(0, None))
    assert error(call().x, reference) <= 1e-4
    solvers = (
        loosest(own, reference, 1e-4, 10.0 ** -np.arange(4, 16))
        for own in (theirs, by_quasi_newton)
    )
    ours, *peers = times_of(call, *solvers)
    ratio = note_ratio("Tomography with x ≥ 0 / L-BFGS-B, lsq_linear", min(peers) / ours, "phantom")
    row = ["non-negative 64×64 tomography", *map(show_time, (ours, *peers)), ratio]
    table("measured-bounds", ["x to 1e-4", "lstsq", "lsq_linear", "L-BFGS-B", "speed-up"], [row])


def inequality_system(m: int, n: int, low: float | None, slack: float) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) if low is None else rng.uniform(low, 1, (m, n))
    if low is not None:
        A *= rng.choice([-1, 1], (m, 1))
    return A, A @ rng.standard_normal(n) + slack * rng.random(m)


def feasible() -> None:
    A, b = inequality_system(20_000, 100, None, 1.0)
    ours, result = common.race(partial(kx.feasible, A, b))[0]
    assert result.converged
    peers = []
    for method in ("highs-ds", "highs-ipm"):
        started = time.perf_counter()
        found = scipy.optimize.linprog(
            np.zeros(100), A, b, bounds=(None, None), method=method, options={"presolve": False}
        )
        peers.append(time.perf_counter() - started if found.success else np.inf)
    ratio = note_ratio("Ax ≤ b, 20000×100 / linprog", min(peers) / ours)
    heading = ["system", "feasible", "linprog, simplex", "linprog, interior point", "speed-up"]
    table(
        "measured-feasible",
        heading,
        [["Gaussian 20000×100", *map(show_time, (ours, *peers)), ratio]],
    )


def inertia() -> None:
    def rows() -> Iterator[list[object]]:
        for name, low in (("Gaussian", None), ("±uniform on [0.5, 1]", 0.5)):
            for slack in (1.0, 0.01):
                A, b = inequality_system(400, 20, low, slack)
                steps = [
                    np.median(
                        [kx.feasible(A, b, method=method, rng=seed).iterations for seed in range(5)]
                    )
                    for method in ("grk", "gmirk")
                ]
                yield [name, slack, *map(int, steps)]

    table("measured-inertia", ["rows of 400×20", "slack", "grk steps", "gmirk steps"], rows())


if __name__ == "__main__":
    common.run_parts(least_squares, bounded, feasible, inertia)
