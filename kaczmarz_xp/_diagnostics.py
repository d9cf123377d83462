"""The quantities of the paper's analysis."""

import math
from typing import Any, NamedTuple

import numpy as np

from ._call.gate.matrix import GivenMatrix
from ._matrices.base import Matrix
from ._matrices.panels import panels
from ._methods.gmirk import PARALLEL, inverse_gammas
from ._runtime.memory import PANEL_BYTES


class Coherence(NamedTuple):
    """The least, mean and greatest |cosine| between two different rows."""

    min: float
    mean: float
    max: float


class ConvergenceFactors(NamedTuple):
    """After k ≥ 2 steps of GMIRK, ‖xₖ − x*‖² ≤ rho2ᵏ⁻² · rho1 · rho0 · ‖x₀ − x*‖²."""

    rho0: float
    rho1: float
    rho2: float


class Survey(NamedTuple):
    coherence: Coherence
    least_without_zero_rows: float


def open_matrix(A: Any, purpose: str) -> Matrix:
    given = GivenMatrix(A, "portable", None, None)
    is_one = given.operand.kind not in ("operator", "dask") and len(given.operand.shape) == 2
    if not (is_one and (matrix := given.open()[0]).has_rows):
        raise ValueError(f"{purpose} needs one matrix with its rows at hand, dense or sparse")
    return matrix


def survey(matrix: Matrix) -> Survey:
    """Go through all pairs of rows, a panel of the Gram matrix at a time."""
    backend, xp, (m, n) = matrix.backend, matrix.backend.xp, matrix.shape
    everyone, usable = backend.arange(m), matrix.inverse_norms > 0
    least, greatest, total = math.inf, 0.0, 0.0
    for panel in panels(m, min(m // 4, PANEL_BYTES // (4 * backend.itemsize * max(m, n)))):
        rows = everyone[panel][:, None]
        sizes = xp.where(everyone < rows, xp.abs(matrix.cosine_rows(rows)), 0.0)
        counted = (everyone < rows) & usable & backend.pick(usable, rows)
        nearest = backend.to_host(xp.max(sizes, axis=1))
        least = min(least, backend.to_host(xp.min(xp.where(counted, sizes, xp.inf), axis=1)).min())
        greatest = max(greatest, nearest.max())
        total += backend.to_host(xp.sum(sizes, axis=1)).sum(dtype=np.float64)
    least = min(float(least), 1.0) if math.isfinite(least) else 0.0
    mean = min(float(total) / max(1, m * (m - 1) // 2), 1.0)
    values = Coherence(0.0 if matrix.has_zero_rows else least, mean, min(float(greatest), 1.0))
    return Survey(values, least)


def count_parallel_rows(matrix: Matrix) -> int:
    """Rows parallel to another, less one per direction. Such rows cast equal shadows."""
    backend = matrix.backend
    shadows = matrix.matvec(backend.random(4, matrix.shape[1])) * matrix.inverse_norms
    sizes = np.abs(backend.to_host(shadows))[:, backend.to_host(matrix.inverse_norms)[0] > 0]
    gaps = np.abs(np.diff(sizes[:, np.argsort(sizes[0])], axis=1))
    return int(np.count_nonzero(gaps.max(axis=0) <= PARALLEL * backend.eps))


def coherence(A: Any) -> Coherence:
    """The paper's δ_min, δ_mean and δ_max of |⟨aᵢ, aⱼ⟩|/(‖aᵢ‖‖aⱼ‖) over all pairs of rows.

    A zero row has cosine 0 with every row, and a single row gives zeros. The time grows with
    m², the memory does not.

    Args:
        A: One matrix with its rows at hand, dense or sparse.

    Raises:
        ValueError: For a stack, an operator or a Dask array.

    Example:
        >>> round(kx.coherence([[1, 0], [3, 4]]).max, 6)
        0.6
    """
    matrix = open_matrix(A, "coherence")
    with matrix.backend.scope():
        return survey(matrix).coherence


def convergence_factors(A: Any) -> ConvergenceFactors:
    """ρ₀, ρ₁ and ρ₂ of the paper's convergence theorem, with zero rows left out.

    After k ≥ 2 steps of GMIRK, ‖xₖ − x*‖² ≤ ρ₂ᵏ⁻²·ρ₁·ρ₀·‖x₀ − x*‖².
    They need the least non-zero singular value, so this takes a dense SVD of A.

    Args:
        A: One matrix with its rows at hand, dense or sparse.

    Raises:
        ValueError: As `coherence` does, and for an A of zeros.

    Example:
        >>> round(kx.convergence_factors(np.eye(4)).rho0, 6)
        0.75
    """
    matrix = open_matrix(A, "convergence_factors")
    backend, xp = matrix.backend, matrix.backend.xp
    if not matrix.frobenius[0]:
        raise ValueError("A must have a non-zero entry to have convergence factors")
    with backend.scope():
        scaled = matrix.to_dense()[0, ...] * matrix.inverse_frobenius
        values = backend.to_host(xp.linalg.svdvals(scaled)).astype(np.float64)
        least = values[values > values[0] * max(matrix.shape) * backend.eps][-1] ** 2
        inverses = backend.to_host(inverse_gammas(matrix, True))[0]
        sine_squared = max(1 - survey(matrix).least_without_zero_rows ** 2, backend.eps)
    gains = least * inverses / [1, sine_squared, sine_squared]
    return ConvergenceFactors(*np.clip(1 - gains, 0, 1).tolist())
