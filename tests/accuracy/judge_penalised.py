"""References for the penalised problems, by code that shares nothing with the package."""

from typing import Any

import numpy as np

import kaczmarz_xp as kx

from .judge import fit, norm, orthonormalise
from .penalised import Case, make

_EPS, _RTOL = 2.0**-23, 1e-4
_SLACK = 3
"""An objective may exceed the reference's by so many tolerances."""


def _squares(case: Case) -> tuple[Any, Any]:
    """All rows of the sum of squares, data first, in extended precision."""
    n, keywords = case.A.shape[1], case.keywords
    weights = keywords.get("weights", np.ones(len(case.b))).astype(np.longdouble)
    rows = [weights[:, None] * case.A, keywords.get("damp", 0) * np.eye(n)]
    rows += [p.weight * p.L.astype(float) for p in keywords.get("penalty", ()) if hasattr(p, "L")]
    B = np.vstack(rows)
    return B, np.r_[weights * case.b, np.zeros(len(B) - len(case.b))]


def _norms(case: Case) -> list[tuple[float, Any]]:
    """Each sum of norms as its weight and an array (n, components, n)."""
    identity, sums = np.eye(case.A.shape[1]), []
    for penalty in case.keywords.get("penalty", ()):
        if isinstance(penalty, kx.L1):
            sums.append((penalty.weight, identity[:, None, :]))
        elif isinstance(penalty, kx.TV):
            grid = identity.reshape(*penalty.shape, -1)
            steps = [np.diff(grid, axis=k, append=grid.take([-1], k)) for k in range(grid.ndim - 1)]
            sums.append(
                (penalty.weight, np.stack(steps, -2).reshape(len(identity), len(steps), -1))
            )
    return sums


def least_objective(B: Any, c: Any, sums: list[tuple[float, Any]], x: Any) -> tuple[float, float]:
    """The objective at x, and the least that Newton's method finds on ever less smoothed norms."""
    if np.iscomplexobj(x):
        B, c = np.block([[B.real, -B.imag], [B.imag, B.real]]), np.r_[c.real, c.imag]
        sums = [(w, np.block([[K, 0 * K], [0 * K, K]])) for w, K in sums]
        x = np.r_[x.real, x.imag]
    start, B, d = (B @ x - c).astype(float), B.astype(float), np.zeros(len(x))
    images = [K @ x.astype(float) for _, K in sums]

    def objective(d: Any, smoothing: float) -> float:
        lengths = (np.sum((u + K @ d) ** 2, 1) for u, (_, K) in zip(images, sums, strict=True))
        smoothed = (
            w * np.sqrt(s + smoothing**2).sum() for s, (w, _) in zip(lengths, sums, strict=True)
        )
        return np.sum((start + B @ d) ** 2) + sum(smoothed)

    first = least = objective(d, 0)
    for share in 0.1 ** np.arange(7):
        if least < 1e-200:
            break
        smoothing = share * least / len(x) / sum(w for w, _ in sums)
        for _ in range(40):
            # The Newton step as least squares, so that no condition number is squared.
            rows, sides = [B], [start + B @ d]
            for image, (weight, K) in zip(images, sums, strict=True):
                u = image + K @ d
                size = np.sqrt(np.sum(u * u, 1, keepdims=True) + smoothing**2)
                along = u[..., None] * (u[:, None] @ K) / (size * (size + smoothing))[..., None]
                root = np.sqrt(weight / size / 2)
                rows.append((root[..., None] * (K - along)).reshape(-1, len(x)))
                sides.append((root * u * size / smoothing).ravel())
            matrix, before = np.vstack(rows), objective(d, smoothing)
            sizes = norm(matrix) + 1e-300
            step = -np.linalg.lstsq(matrix / sizes, np.concatenate(sides), 1e-14)[0] / sizes
            promised = np.sum((matrix @ step) ** 2)
            lengths = (
                t
                for t in 0.5 ** np.arange(50)
                if objective(d + t * step, smoothing) < before - t * promised / 2
            )
            d = d + next(lengths, 0) * step
            if promised < 0.01 * share * least:
                break
        least = min(least, objective(d, 0))
    return first, least


def _fault_in_squares(case: Case, B: Any, c: Any, x: Any) -> str | None:
    best, condition = fit(B, c)
    if "x0" in case.keywords:  # The minimiser nearest x₀ may have far larger terms to round.
        away = case.keywords["x0"] - best
        rows = orthonormalise(B.conj().T)[0]
        best = best + away - rows @ (rows.conj().T @ away)
    error, size, m = B @ (x - best), norm(c), len(case.b)
    moved = min(10 * _EPS * condition * norm(B @ best - c), 2 * _RTOL**0.5 * size)
    for rows, name in ((slice(m), "the data"), (slice(m, None), "the penalty")):
        rounding = 10 * _EPS * norm(abs(B[rows]) @ abs(best)) + moved
        if norm(error[rows]) > 10 * _RTOL * size + rounding:
            return f"the error on {name} is {norm(error[rows]) / size:.1e}·‖b‖"
    if case.task == "damp":  # The minimiser has no part in the null space of A.
        _, values, right = np.linalg.svd(B[:m].astype(complex))
        stray = norm(right[np.count_nonzero(values > 1e-14 * values[0]) :] @ x)
        if stray > 3 * _RTOL**0.5 * norm(x):
            return f"{stray / norm(x):.1e} of x lies in the null space"
    return None


def fault(case: Case, x: Any) -> str | None:
    """What is wrong with an x that was marked converged."""
    (B, c), sums = _squares(case), _norms(case)
    x = x.astype(np.result_type(B, c))
    if not sums:
        return _fault_in_squares(case, B, c, x)
    ours, least = least_objective(B, c, sums, x)
    # A minimum that the rounding of the data alone explains has no share to keep to.
    rounding = (_EPS * (norm(abs(B) @ abs(x)) + norm(c))) ** 2
    is_zero = least <= rounding / 16 and ours <= 16 * rounding
    if ours > least * (1 + _SLACK * _RTOL) and not is_zero:
        return f"the objective is {ours / least - 1:.1e} of itself too high"
    return None


def outcome(seed: int) -> tuple[str, str]:
    """ "right", "precision", "unconverged" or "wrong", and why."""
    case = make(seed)
    result = case.run()
    described = f"{case.task} {[*case.keywords]}, {case.kind} {case.A.shape} {case.A.dtype}"
    if result.converged:
        wrong = fault(case, result.x)
        return "wrong" if wrong else "right", f"{described}: {wrong}"
    verdict = "precision" if result.status == "precision" else "unconverged"
    return verdict, f"{described}: {result.status}"
