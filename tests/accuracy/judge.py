"""Reference answers in extended precision, by code that shares nothing with the package."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .problems import Case, make

_DEPENDENT = 3e-17


def norm(vectors: Any) -> Any:
    return np.sqrt(np.sum(abs(vectors) ** 2, axis=0))


def orthonormalise(A: Any) -> tuple[Any, Any, list[int]]:
    """Gram-Schmidt with pivoting, twice over: Q, R and the independent columns of A = QR."""
    rest, sizes = A.copy(), norm(A) + np.finfo(np.longdouble).tiny
    Q, chosen = np.zeros((len(A), 0), A.dtype), []
    while len(chosen) < min(A.shape) and (shares := norm(rest) / sizes).max() > _DEPENDENT:
        chosen.append(int(np.argmax(shares)))
        column = rest[:, chosen[-1]] - Q @ (Q.conj().T @ rest[:, chosen[-1]])
        Q = np.column_stack([Q, column / norm(column)])
        rest -= Q @ (Q.conj().T @ rest)
        rest[:, chosen] = 0
    return Q, Q.conj().T @ A[:, chosen], chosen


def fit(A: Any, b: Any) -> tuple[Any, float]:
    """A minimiser of ‖Ax − b‖, and the condition number of its columns at unit length."""
    Q, R, chosen = orthonormalise(A)
    x, y = np.zeros(A.shape[1], A.dtype), Q.conj().T @ b
    for place in reversed(range(len(chosen))):
        x[chosen[place]] = (y[place] - R[place] @ x[chosen]) / R[place, place]
    return x, np.linalg.cond((R / norm(R)).astype(complex)) if chosen else 1.0


def fit_within(A: Any, b: Any, x: Any, lower: Any, upper: Any) -> tuple[Any, float]:
    """The method of Lawson and Hanson from a given x, freeing one entry at a time."""
    x, sizes = x.copy(), norm(A) + np.finfo(np.longdouble).tiny
    free, tried = (lower < x) & (x < upper), np.zeros(len(x), bool)
    while True:
        step, before = np.zeros_like(x), x.copy()
        step[free], condition = fit(A[:, free], b - A @ x)
        ahead = np.where(step > 0, upper, lower)
        shares = np.divide(ahead - x, step, out=np.full_like(x, np.inf), where=step != 0)
        x = np.clip(x + min(shares.min(), 1) * step, lower, upper)
        if norm(A @ (x - before)) > 1e-13 * (norm(b) + norm(sizes * x)):
            tried[:] = False
        if shares.min() < 1:
            x[shares.argmin()], free[shares.argmin()] = ahead[shares.argmin()], False
            continue
        slope = A.T @ (A @ x - b) / sizes
        pull = np.where(x <= lower, -slope, slope) * (~free & ~tried & (lower < upper))
        if pull.max() <= 0:
            return x, condition
        free[pull.argmax()] = tried[pull.argmax()] = True


def _is_nearest(case: Case, x: Any, allowed: float, eps: float) -> bool:
    """Whether the change of x lies in the row space, which is found on unit columns."""
    change, sizes = x - case.keywords.get("x0", 0), norm(case.exact)
    rows = orthonormalise((case.exact / np.where(sizes, sizes, 1)).conj().T)[2]
    if len(rows) == len(x):
        return True
    # Rounding turns the row space by ε times the condition number.
    allowed += 10 * eps * fit(case.exact, case.b)[1]
    order = np.argsort(-sizes)
    Q = orthonormalise(case.exact[rows].conj().T[order])[0]
    if Q.shape[1] < len(rows):  # Even extended precision cannot tell.
        return True
    return norm(change[order] - Q @ (Q.conj().T @ change[order])) <= allowed * (
        norm(x) + norm(change)
    )


def fault(case: Case, x: Any) -> str | None:
    """What is wrong with an x that was marked converged.

    Rounding raises the rank of A. With a damp that problem is well posed too, and its x counts.
    """
    found = _fault_for_exact(case, x)
    if found and case.task == "damp":
        as_given = replace(case, exact=case.A.astype(case.exact.dtype))
        return found if _fault_for_exact(as_given, x) else None
    return found


def _fault_for_exact(case: Case, x: Any) -> str | None:
    eps = float(np.finfo(x.dtype).eps)
    rtol = 1e-8 if eps < 1e-10 else 1e-4
    A, b, x = case.exact, case.b.astype(case.exact.dtype), x.astype(case.exact.dtype)
    if case.task == "feasible":
        allowed = 2 * rtol * abs(b) + 100 * eps * (abs(A) @ abs(x))
        return None if case.solvable and (A @ x - b <= allowed).all() else "a row is violated"
    light, best, condition, hidden = case.light, None, 1.0, np.zeros(1)
    if damp := case.keywords.get("damp"):
        A, b = np.vstack([A, damp * np.eye(len(x))]), np.r_[b, np.zeros(len(x))]
        light = np.r_[light, np.ones(len(x))]
    if case.task == "bounds":
        lower, upper = (np.inf if side is None else side for side in case.keywords["bounds"])
        if (x < lower).any() or (x > upper).any():
            return "x is out of bounds"
        best, condition = fit_within(A, b, x, lower + 0 * x, upper + 0 * x)
        # The reference may go far along free columns that are dependent to within rounding.
        hidden = 2 * eps * abs(A) @ np.maximum(abs(best) - abs(x), 0)
    elif case.task != "solve":
        best, condition = fit(A, b)
    target = b if best is None else A @ best
    error, factor = A @ x - target, 1 if case.task == "solve" else 10
    terms, moved = abs(A) @ abs(x), condition * norm(target - b)
    # The reference has its own rounding, and b is 0 on the damp's rows however long x is.
    unseen = np.finfo(np.longdouble).eps * moved + 2 * rtol * damp * norm(best) if damp else 0
    for weights, slack, rows in ((1, 1, "all rows"), (light, 100, "the light rows")):
        size = norm(weights * b)
        rounding = min(10 * eps * (norm(weights * terms) + moved), 2 * rtol**0.5 * size)
        allowed = slack * factor * rtol * size + slack**0.5 * rounding + norm(weights * hidden)
        if b.any() and norm(weights * error) > allowed + (unseen if weights is light else 0):
            return f"‖A(x − x*)‖ is {norm(weights * error) / size:.1e}·‖b‖ on {rows}"
    if case.task in ("solve", "lstsq") and not _is_nearest(case, x, 3 * rtol**0.5, eps):
        return "x is not the one nearest x₀"
    return None


def outcome(seed: int, unknowns: int = 1, make: Callable[[int], Case] = make) -> tuple[str, str]:
    """ "right", "unconverged" or "wrong", and why. A true "infeasible" is right.

    The problem is repeated until it has so many unknowns, which makes `auto` iterate first.
    """
    case = make(seed)
    copies = -(-unknowns // case.A.shape[1])
    result = case.run(copies)
    described = f"{case.task}, {case.kind} {case.A.shape} {case.A.dtype}"
    if result.converged:
        # The tolerance of `solve` has no slack, and holds only for all copies together.
        parts = result.x.reshape(copies, -1)
        mean = parts.mean(axis=0, dtype=case.exact.dtype).astype(parts.dtype)
        wrong = fault(case, mean if case.task == "solve" else parts[-1])
        return "wrong" if wrong else "right", f"{described}: {wrong}"
    right = not case.solvable and result.status == "infeasible"
    return "right" if right else "unconverged", f"{described}: {result.status}"
