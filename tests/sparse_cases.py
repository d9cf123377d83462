"""Sparse matrices on which an iteration is slow, of every shape and rank."""

import numpy as np
import scipy.sparse


def band(m, n, values, first=0):
    offsets = range(first, first + len(values))
    return scipy.sparse.diags_array(values, offsets=offsets, shape=(m, n), format="csr")


def grid(k, dimensions=2, drift=0.3, free=False):
    """Convection and diffusion. With `free` ends the constants are its null space."""
    line = scipy.sparse.diags_array([-1.0 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(k, k))
    if free:
        line = line - scipy.sparse.diags_array(line.sum(axis=1))
    A = line
    for _ in range(dimensions - 1):
        A = scipy.sparse.kronsum(A, line)
    return scipy.sparse.csr_array(A)


def typed(A, dtype, rng):
    """With a phase on each row and column if complex, which keeps the singular values."""
    if "complex" in dtype:
        left, right = (scipy.sparse.diags_array(np.exp(6j * rng.random(k))) for k in A.shape)
        A = left @ A @ right
    return scipy.sparse.csr_array(A).astype(dtype)


def shaped(shape, rng):
    """Some 600 unknowns, on which an iteration is slow."""
    square, free = grid(600, 1, 0.002), grid(600, 1, 0, free=True)
    return {
        "square": lambda: square,
        "shuffled": lambda: square[rng.permutation(600)],
        "one null vector": lambda: free,
        "five null vectors": lambda: scipy.sparse.block_diag([grid(120, 1, 0, free=True)] * 5),
        "a repeated row": lambda: square[np.r_[0:599, 7]],
        "many null vectors": lambda: square[np.r_[0:500, 0:100]],
        "wide": lambda: square[:580],
        "wide and dependent": lambda: square[np.r_[0:540, 0:30]],
        "tall": lambda: scipy.sparse.vstack([square, square[::3]]),
        "tall and dependent": lambda: scipy.sparse.vstack([free, free[::3]]),
        "a dense column": lambda: scipy.sparse.hstack([square, np.ones((600, 1)), square[:, :9]]),
        "a dense row": lambda: scipy.sparse.vstack([square, np.ones((1, 600)), square[:9]]),
    }[shape]()


SHAPES = {
    "square": "sparse LU factorization,",
    "shuffled": "row pivoting",
    "one null vector": "sparse LU factorization,",
    "five null vectors": "sparse LU factorization,",
    "a repeated row": "row pivoting",
    "many null vectors": "Gram matrix",
    "wide": "Gram matrix",
    "wide and dependent": "Gram matrix",
    "tall": "Gram matrix",
    "tall and dependent": "Gram matrix",
    "a dense column": "augmented",
    "a dense row": "augmented",
}
"""And words in the name of the factor that each should get."""
