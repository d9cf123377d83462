"""Penalised and non-negative least squares: the time to one objective, with peers at their best.

A peer runs for just the steps that bring it there, which a first run finds out. Ours is the default
call, which does not know the minimum and goes on until it has proved its tolerance.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import celer
import numpy as np
import pylops
import scipy.optimize
import scipy.sparse
from pylops.optimization import cls_sparsity
from pylops.optimization.sparsity import fista, splitbregman
from sklearn.linear_model import Lasso

import kaczmarz_xp as kx

from . import scan
from .common import note_ratio, random_sparse, run_parts, show_time, table, times_of, unless_missing

Run = Callable[..., Any]
"""Takes a limit on steps and a callback for each x, and gives the last x."""


class _ArrivedError(Exception):
    pass


def steps_to(run: Run, arrived: Callable[[Any], bool], most: int) -> int | None:
    count = 0

    def watch(x: Any) -> None:
        nonlocal count
        count += 1
        if arrived(x):
            raise _ArrivedError

    try:
        run(most, watch)
    except _ArrivedError:
        return count
    return None


def by_default(A: Any, b: Any, arrived: Callable[[Any], bool], **keywords: Any) -> Any:
    call = partial(kx.lstsq, A, b, **keywords)
    assert (result := call()).converged and arrived(result.x)
    return call


def sparse_signal(A: Any) -> tuple[Any, float]:
    """Noisy data of 2% spikes, and a weight at which the lasso finds about that many."""
    rng, (m, n) = np.random.default_rng(1), A.shape
    b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.02))
    b += 0.02 * b.std() * rng.standard_normal(m)
    return b, 0.02 * abs(A.T @ b).max()


def lasso_row(name: str, A: Any) -> list[object]:
    b, weight = sparse_signal(A)
    penalty = kx.L1(weight)
    goal = kx.lstsq(A, b, penalty=penalty, rtol=1e-9).objective * (1 + 1e-6)

    def arrived(x: Any) -> bool:
        return np.linalg.norm(A @ x - b) ** 2 + weight * abs(x).sum() <= goal

    def by_fista(powers: int, steps: int, callback: Any = None) -> Any:
        """A few power steps give its step size far sooner than its own call to ARPACK."""
        v = A.T @ b
        for _ in range(powers):
            v = A.T @ (A @ (v / np.linalg.norm(v)))
        settings = {"eps": weight, "alpha": 1 / np.linalg.norm(v), "tol": 0, "callback": callback}
        return fista(pylops.MatrixMult(A), b, niter=steps, **settings)[0]

    def by_coordinates(kind: Any, tolerance: float) -> Any:
        model = kind(weight / 2 / len(b), fit_intercept=False, tol=tolerance, max_iter=10**5)
        return model.fit(A, b).coef_

    def loosest(kind: Any) -> Callable[[], Any]:
        calls = (partial(by_coordinates, kind, own) for own in 10 ** -np.arange(2, 12, 0.5))
        return next(call for call in calls if arrived(call()))

    counts = {p: steps_to(partial(by_fista, p), arrived, 3000) for p in (3, 6, 12, 24)}
    powers = min((p for p in counts if counts[p]), key=lambda p: p + (counts[p] or 0))
    ours, *peers = times_of(
        by_default(A, b, arrived, penalty=penalty),
        partial(by_fista, powers, counts[powers]),
        *map(loosest, (Lasso, celer.Lasso)),
    )
    ratio = note_ratio("`L1` / celer, scikit-learn", min(peers) / ours, name)
    return [name, *map(show_time, (ours, *peers)), ratio]


def sparsity() -> None:
    def rows() -> Iterator[list[object]]:
        rng, lags = np.random.default_rng(0), np.arange(-20, 21)
        yield lasso_row("Gaussian 1000×4000", rng.standard_normal((1000, 4000)))
        yield lasso_row("sparse 10000×40000", random_sparse(10_000, 40_000, 50))
        ricker = (1 - (lags / 2.5) ** 2) * np.exp(-((lags / 2.5) ** 2) / 2)
        wavelet = scipy.sparse.diags_array(ricker, offsets=lags, shape=(20_000, 20_000))
        yield lasso_row("Ricker wavelet, 20000 samples", wavelet.tocsr())

    table(
        "inverse-l1",
        ["objective to 1e-6", "lstsq", "FISTA", "scikit-learn", "celer", "speed-up"],
        rows(),
    )


def _gradient(shape: tuple[int, ...], dtype: Any) -> Any:
    forward = partial(pylops.FirstDerivative, shape, kind="forward", dtype=dtype)
    return pylops.VStack([forward(axis=axis) for axis in range(len(shape))])


def variation_row(name: str, A: Any, b: Any, penalty: kx.TV, share: float) -> list[object]:
    D, axes = _gradient(penalty.sizes, A.dtype), len(penalty.sizes)
    goal = kx.lstsq(A, b, penalty=penalty, rtol=1e-5).objective * (1 + share)

    def arrived(x: Any) -> bool:
        sizes = np.linalg.norm((D @ x).reshape(axes, -1), axis=0).sum(dtype=float)
        return np.sum((A @ x - b) ** 2, dtype=float) + penalty.weight * sizes <= goal

    def shrink(field: Any, cut: float) -> Any:
        field = field.reshape(axes, -1)
        return (field * (1 - cut / np.maximum(np.linalg.norm(field, axis=0), cut))).ravel()

    def by_bregman(cut: float, inner: int, steps: int, callback: Any = None) -> Any:
        """Its one number is both the threshold and the coupling, so `mu` sets the weight."""
        settings = {"mu": 2 * cut**2 / penalty.weight, "epsRL1s": [cut], "tol": 0, "niter_inner": 1}
        # PyLops shrinks each derivative alone, which is another objective.
        with mock.patch.object(cls_sparsity, "_softthreshold", shrink):
            limits = {"niter_outer": steps, "iter_lim": inner, "atol": 0, "btol": 0}
            operator = pylops.MatrixMult(A, dtype=A.dtype)
            return splitbregman(operator, b, [D], callback=callback, **settings, **limits)[0]

    size, best, products = abs(kx.lstsq(A, b, sweeps=5).x).max(), None, 1500
    for inner, factor in itertools.product((4, 8, 2), (0.1, 0.03, 0.3)):
        run = partial(by_bregman, float(factor * size), inner)
        if steps := steps_to(run, arrived, products // (inner + 2)):
            best, products = partial(run, steps), steps * (inner + 2)
            settings = f"{factor}, {inner}"
    assert best is not None
    ours, theirs = times_of(by_default(A, b, arrived, penalty=penalty), best)
    ratio = note_ratio("`TV` / PyLops' split Bregman", theirs / ours, name)
    return [name, f"{share:g}", show_time(ours), show_time(theirs), settings, ratio]


def variation() -> None:
    def rows() -> Iterator[list[object]]:
        A, b, _ = kx.gallery.tomography(64, 20)
        b = b + 0.01 * b.mean() * np.random.default_rng(0).standard_normal(len(b))
        yield variation_row("64×64 phantom, 20 views", A, b, kx.TV(0.3, (64, 64)), 1e-4)
        with unless_missing("total variation on the tooth"):
            A, b = scan.few_views(20)
            yield variation_row("tooth, 20 views", A, b, kx.TV(0.05, (256, 256)), 1e-3)

    heading = [
        "problem",
        "objective to",
        "lstsq",
        "split Bregman",
        "its threshold and inner steps",
        "speed-up",
    ]
    table("inverse-tv", heading, rows())


def non_negative() -> None:
    A, b = scan.few_views(181)
    result = kx.lstsq(A, b, bounds=(0, None))
    goal, transposed = result.objective * (1 + 1e-3), A.T

    def arrived(x: Any) -> bool:
        return np.sum((A @ x.astype(A.dtype) - b) ** 2, dtype=float) <= goal

    def value_and_gradient(x: Any) -> tuple[float, Any]:
        residual = A @ x.astype(A.dtype) - b
        return np.sum(residual**2, dtype=float), 2.0 * (transposed @ residual)

    def theirs() -> Any:
        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= goal:
                raise StopIteration

        settings = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 0, "gtol": 0}}
        start, bounds = np.zeros(A.shape[1]), scipy.optimize.Bounds(0, np.inf)
        found = scipy.optimize.minimize(
            value_and_gradient, start, bounds=bounds, callback=stop, **settings
        )
        assert found.fun <= goal

    ours, peer = times_of(partial(kx.lstsq, A, b, bounds=(0, None)), theirs)
    ratio = note_ratio("Tomography with x ≥ 0 / L-BFGS-B, lsq_linear", peer / ours, "tooth")
    row = ["tooth, 181 views", show_time(ours), show_time(peer), ratio]
    table("inverse-bounds", ["objective to 0.001", "lstsq", "L-BFGS-B", "speed-up"], [row])


if __name__ == "__main__":
    run_parts(sparsity, variation, non_negative)
