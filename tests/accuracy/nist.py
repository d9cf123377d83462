"""NIST's certified regressions."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import kaczmarz_xp as kx

NAMES = (
    *("Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"),
    *(f"Wampler{number}" for number in range(1, 6)),
)


def regression(path: Path) -> tuple[Any, Any, Any]:
    """A, b and the certified coefficients. One predictor stands for its powers."""
    certified = re.findall(r"^\s*B(\d+)\s+(\S+)", path.read_text(), re.M)
    data = np.loadtxt(path, skiprows=60)
    if data.shape[1] > 2:
        A = np.column_stack([np.ones(len(data)), data[:, 1:]])
    else:
        A = data[:, 1:] ** np.array([int(power) for power, _ in certified])
    return A, data[:, 0], np.array([float(value) for _, value in certified])


def digits(x: Any, certified: Any) -> float:
    """Of the worst coefficient. The certificates give 15."""
    return float(-np.log10(max(np.abs(x / certified - 1).max(), 1e-15)))


def all_digits(path: Path) -> list[float]:
    """Of lstsq on dense and on CSR input, and of gelsy."""
    A, b, certified = regression(path)
    results = [kx.lstsq(form, b) for form in (A, scipy.sparse.csr_array(A))]
    assert all(result.converged for result in results)
    theirs = scipy.linalg.lstsq(A, b, lapack_driver="gelsy")[0]
    return [digits(x, certified) for x in (*(result.x for result in results), theirs)]
