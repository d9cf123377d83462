"""The default call against the tool that is usual for each kind of problem."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial
from scipy.sparse.linalg import aslinearoperator, cg, splu

import kaczmarz_xp as kx

from . import common
from .common import note_ratio, show_time, table

RTOL = 1e-8
_HERMITIAN = "Hermitian systems / cg, Cholesky"
HEADING = ["problem", "ours", "peers", "speed-up"]


def row(label: str, name: str, ours: float, peers: dict[str, float]) -> list[object]:
    """`label` is that of its set in the overview."""
    shown = ", ".join(f"{peer} {show_time(seconds)}" for peer, seconds in peers.items())
    return [name, show_time(ours), shown, note_ratio(label, min(peers.values()) / ours, name)]


def equations(
    name: str, A: Any, b: Any, peers: dict[str, Callable[[], Any]], label: str = _HERMITIAN
) -> list[object]:
    ours, *theirs = common.times_to(A, b, RTOL, lambda: kx.solve(A, b).x, *peers.values())
    return row(label, name, ours, dict(zip(peers, theirs, strict=True)))


def poisson(side: int, axes: int = 3) -> Any:
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return reduce(scipy.sparse.kronsum, [line] * axes).tocsr()


def laplacian(nodes: int) -> Any:
    """Of a random graph with a few hubs, some isolated nodes, and about ten edges a node."""
    rng = np.random.default_rng(0)
    ends = rng.integers(nodes, size=5 * nodes), (nodes * rng.random(5 * nodes) ** 2).astype(int)
    edges = scipy.sparse.coo_array((np.ones(5 * nodes), ends), shape=(nodes, nodes)).tocsr()
    edges = edges + edges.T
    return (scipy.sparse.diags_array(edges.sum(axis=1)) - edges).tocsr()


def hermitian() -> None:
    import pyamg

    def by_cg(A: Any, b: Any, **keywords: Any) -> Any:
        return cg(A, b, rtol=RTOL, **keywords)[0]

    def by_jacobi(A: Any, b: Any) -> Any:
        return by_cg(A, b, M=scipy.sparse.diags_array(1 / np.maximum(A.diagonal(), 1)))

    def by_multigrid(A: Any, b: Any) -> Any:
        return pyamg.ruge_stuben_solver(A).solve(b, tol=RTOL, accel="cg")

    def by_aggregation(A: Any, b: Any) -> Any:
        return pyamg.smoothed_aggregation_solver(A).solve(b, tol=RTOL, accel="cg")

    def beside_multigrid(name: str, A: Any, b: Any) -> list[object]:
        peers = {"PyAMG, classical": by_multigrid, "by aggregation": by_aggregation}
        calls = {peer: partial(own, A, b) for peer, own in peers.items()}
        return equations(name, A, b, calls, "Poisson's equation / PyAMG")

    def by_cholesky(A: Any, b: Any) -> Any:
        factor = scipy.linalg.cho_factor(A.T, check_finite=False)
        return scipy.linalg.cho_solve(factor, b, check_finite=False)

    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(0)
        for side, form in ((80, lambda A: A), (60, aslinearoperator)):
            A, b = form(grid := poisson(side)), rng.standard_normal(side**3)
            name = f"3-D Poisson, {side}³" + " as an operator" * (A is not grid)
            yield equations(name, A, b, {"cg": partial(by_cg, A, b)})
            if A is grid:
                yield beside_multigrid("the same, beside multigrid", A, b)
        yield beside_multigrid("2-D Poisson, 400²", poisson(400, 2), rng.standard_normal(400**2))
        b = common.consistent_side(A := laplacian(200_000))
        yield equations("graph Laplacian, 200000", A, b, {"Jacobi cg": partial(by_jacobi, A, b)})
        points = rng.random((5000, 3))
        A = np.exp(-scipy.spatial.distance.cdist(points, points) / 0.5) + 1e-3 * np.eye(5000)
        b = rng.standard_normal(5000)
        yield equations("kernel matrix, 5000", A, b, {"Cholesky": partial(by_cholesky, A, b)})

    table("usual-hermitian", HEADING, rows())


def small() -> None:
    def rows() -> Iterator[list[object]]:
        with common.unless_missing("adder_dcop_05"):
            b = common.consistent_side(A := common.load("field/adder_dcop_05.mtx"))
            peer = {"splu": lambda: splu(A.tocsc()).solve(b)}
            yield equations("adder_dcop_05", A, b, peer, "A circuit matrix / splu")
        dense = np.random.default_rng(0).standard_normal((24, 6))
        side = common.consistent_side(dense)
        peer = {"lsqr": common.krylov(dense, side, RTOL)[0]}
        yield equations("Gaussian 24×6", dense, side, peer, "Dense 24×6 / lsqr")

    table("usual-small", HEADING, rows())


def stacks() -> None:
    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(0)
        for count, m, n in ((10**6, 3, 3), (200_000, 8, 8), (200_000, 20, 4), (2000, 128, 128)):
            A, b = rng.standard_normal((count, m, n)), rng.standard_normal((count, m))

            def by_numpy(A: Any = A, b: Any = b[..., None], is_tall: bool = m > n) -> Any:
                return np.linalg.solve(A.mT @ A, A.mT @ b) if is_tall else np.linalg.solve(A, b)

            call = partial(kx.lstsq if m > n else kx.solve, A, b)
            (ours, result), (theirs, x) = common.race(call, by_numpy)
            errors = np.linalg.norm(result.x - x[..., 0], axis=1) / np.linalg.norm(x, axis=(1, 2))
            assert np.mean(result.converged) > 0.9999 and errors[result.converged].max() < 1e-6
            peer = "normal equations" if m > n else "numpy.linalg.solve"
            yield row(
                "Stacks of small systems / NumPy, batched",
                f"{count} of {m}×{n}",
                ours,
                {peer: theirs},
            )

    table("usual-stacks", HEADING, rows())


def lasso_problems() -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 5000))
    for column in range(1, 5000):
        A[:, column] = 0.9 * A[:, column - 1] + 0.19**0.5 * A[:, column]
    yield "L1, 2000×5000, neighbours correlated by 0.9", A
    yield "L1, Gaussian 500×50000", rng.standard_normal((500, 50_000))
    yield "L1, sparse 20000×200000", common.random_sparse(200_000, 20_000, 20).T.tocsr()


def lasso() -> None:
    """Each peer gets the loosest tolerance at which it comes as near the minimum as we must."""
    import celer
    import sklearn.linear_model

    def fit(kind: Any, A: Any, b: Any, weight: float, tolerance: float) -> Any:
        model = kind(alpha=weight / (2 * len(b)), fit_intercept=False, tol=tolerance, max_iter=9999)
        return model.fit(A, b).coef_

    def rows() -> Iterator[list[object]]:
        for name, A in lasso_problems():
            rng, (m, n) = np.random.default_rng(1), A.shape
            b = A @ (rng.standard_normal(n) * (rng.random(n) < m / n / 20))
            b += 0.1 * b.std() * rng.standard_normal(m)
            weight = 2 * abs(A.T @ b).max() / 50

            def value(x: Any, A: Any = A, b: Any = b, weight: float = weight) -> float:
                return np.sum((A @ x - b) ** 2) + weight * abs(x).sum()

            least, peers = value(fit(celer.Lasso, A, b, weight, 1e-12)), {}
            for peer, kind in (
                ("celer", celer.Lasso),
                ("scikit-learn", sklearn.linear_model.Lasso),
            ):
                calls = (partial(fit, kind, A, b, weight, 10.0**-k) for k in range(3, 13))
                peers[peer] = next(call for call in calls if value(call()) <= least * (1 + 1e-6))
            call = partial(kx.lstsq, A, b, penalty=kx.L1(weight))
            (ours, result), *theirs = common.race(call, *peers.values())
            assert result.converged and value(result.x) <= least * (1 + 1e-6)
            yield row(
                "`L1` / celer, scikit-learn",
                name,
                ours,
                {peer: own[0] for peer, own in zip(peers, theirs, strict=True)},
            )

    table("usual-lasso", HEADING, rows())


def exponentials() -> None:
    rng = np.random.default_rng(0)
    A = np.exp(-np.linspace(0.01, 0.32, 32)[:, None] / np.geomspace(0.01, 2, 60))
    B = A @ (rng.random((60, 300)) * (rng.random((60, 300)) < 0.05))
    B += 0.005 * rng.standard_normal(B.shape)
    (ours, result), (theirs, norms) = common.race(
        partial(kx.lstsq, A, B, bounds=(0, None)),
        lambda: [scipy.optimize.nnls(A, side)[1] for side in B.T],
    )
    assert result.converged.all() and np.allclose(result.residual_norm, norms, rtol=1e-6)
    name = "x ≥ 0, 60 exponentials at 32 points, 300 sides"
    table(
        "usual-exponentials",
        HEADING,
        [row("Many fits with x ≥ 0 / a loop of nnls", name, ours, {"loop of nnls": theirs})],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    common.run_parts(hermitian, small, stacks, lasso, exponentials)
