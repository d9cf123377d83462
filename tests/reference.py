"""The paper, transcribed line by line. It shares nothing with the package."""

import numpy as np


def gamma(A, k, tightened=True):
    squares = sorted(np.vdot(a, a).real for a in A)
    return sum(squares[min(k, 2) if tightened else 0 :])


def scores(A, b, x):
    return np.array(
        [abs(a @ x - side) ** 2 / np.vdot(a, a).real for a, side in zip(A, b, strict=True)]
    )


def index_set(A, b, x, k, theta=0.5, tightened=True, slack=0.0):
    """Steps 1 and 2 of Algorithm 1."""
    square = np.linalg.norm(A @ x - b) ** 2
    epsilon = theta * scores(A, b, x).max() / square + (1 - theta) / gamma(A, k, tightened)
    return np.flatnonzero(scores(A, b, x) >= epsilon * square * (1 - slack))


def step(A, b, x, i, j=None, relaxation=1.0):
    """Steps 4 to 6, onto row i after row j."""
    w = x
    if j is not None:
        between = np.vdot(A[i], A[j])
        lengths = np.vdot(A[i], A[i]) * np.vdot(A[j], A[j])
        w = x + between * (A[i] @ x - b[i]) / (lengths - abs(between) ** 2) * A[j].conj()
    return w - relaxation * (A[i] @ w - b[i]) / np.vdot(A[i], A[i]) * A[i].conj()


def greediest(A, b, x, count, inertial=True):
    """Algorithm 1 with the law that always takes the largest score: (row, x) for each step."""
    previous = None
    for _ in range(count):
        row = int(np.argmax(scores(A, b, x)))
        x = step(A, b, x, row, previous if inertial else None)
        previous = row
        yield row, x


def craig(A, b, count):
    """Conjugate gradients on AAᴴy = b, with x = Aᴴy."""
    x, r = np.zeros(A.shape[1], A.dtype), b
    p = A.conj().T @ r
    for _ in range(count):
        alpha = np.vdot(r, r) / np.vdot(p, p)
        x, later = x + alpha * p, r - alpha * (A @ p)
        p, r = A.conj().T @ later + np.vdot(later, later) / np.vdot(r, r) * p, later
        yield x
