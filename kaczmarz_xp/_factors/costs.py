"""The cost model of `auto`: what fits the budget, and how many passes over A it is worth."""

import math

from .._matrices.base import Matrix
from .._matrices.sketch import LAYERS
from .._runtime.memory import LEAST_WORKSPACE

# In floating-point operations of a matrix-matrix product.
_DENSE_ENTRY = 20
_SPARSE_ENTRY = 60
_DENSIFIED_ENTRY = 400
_ACTIVE_SET_FACTORS = 3
"""The active set method factors some ten times, each for n³/3."""

_COPIES = 3
"""A block, its factors and their workspace take about this many times the block's memory."""
_BLOCKS, _SQUARES = 8, 6
"""Array code takes at worst so many blocks, and squares of the shorter side, in double."""
_VECTORS = 10
_NEWTON_STEPS, _NEWTON_MATRICES = 20, 8
_CALLS = 4e6
"""The calls into the array library that one portable step makes."""
_LARGEST_PARTIAL_BLOCK = 1024
_REFINING = 3
"""A solve with a factor reads it, and A, so many times."""


def rows_that_fit(matrix: Matrix, budget: int) -> int:
    """In a dense block, with its factors."""
    backend, n = matrix.backend, matrix.shape[1]
    rows = budget // (_COPIES * matrix.stack * n * backend.itemsize)
    if not backend.workspace:
        return rows
    room, block = max(budget, LEAST_WORKSPACE) / (matrix.stack * backend.wide.itemsize), _BLOCKS * n
    if room >= (_BLOCKS + _SQUARES) * n * n:
        return min(rows, int((room - _SQUARES * n * n) / block))
    return min(rows, int(2 * room / (block + math.sqrt(block**2 + 4 * _SQUARES * room))))


def whole_fits(matrix: Matrix, budget: int) -> bool:
    return matrix.is_local and rows_that_fit(matrix, budget) >= matrix.shape[0]


def default_block_size(matrix: Matrix, budget: int) -> int:
    """2n rows pin x down in one step. Short of that, several smaller blocks are cheaper."""
    fitting, wanted = rows_that_fit(matrix, budget), min(matrix.shape[0], 2 * matrix.shape[1])
    return wanted if wanted <= fitting else max(1, min(fitting, _LARGEST_PARTIAL_BLOCK))


def working_bytes(matrix: Matrix, block_rows: int) -> int:
    """An estimate of the memory beyond A, with a block of so many rows."""
    m, n = matrix.shape
    return (_VECTORS * (m + n) + _COPIES * block_rows * n) * matrix.backend.itemsize


def few_passes(matrix: Matrix) -> int:
    """A factorization that costs no more is taken without trying to iterate first."""
    return 32 if matrix.is_sparse or not matrix.has_rows else 64


def block_cost(matrix: Matrix, rows: int) -> int:
    """The passes over A that cost as much as an exact projection onto so many rows."""
    short, long = sorted((rows, matrix.shape[1]))
    entry = _SPARSE_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    handling = _DENSIFIED_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    work = short * short * (long + short) + handling * short * long
    return 1 + work // (entry * matrix.entries)


def factor_fits(matrix: Matrix, budget: int, bounded: bool = False) -> bool:
    """Whether A fits as a block, or is tall and can be summed up in panels."""
    (m, n), fitting = matrix.shape, rows_that_fit(matrix, budget)
    by_panels = m >= n and matrix.has_rows and fitting >= 2 * n
    return by_panels or (whole_fits(matrix, budget) and (fitting >= n or not bounded))


def note_passes(matrix: Matrix, damp: float, passes: float, systems: int) -> None:
    """Of a call that others will follow. What a kept factor would have saved counts toward it."""
    m, n = matrix.shape
    entry = _SPARSE_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    with_factor = _REFINING * (1 + _DENSE_ENTRY * min(m, n) * n / (entry * matrix.entries))
    if passes > with_factor:
        matrix.keep(("paid", damp), lambda: [0.0])[0] += (passes - with_factor) * systems


def paid(matrix: Matrix, damp: float) -> float:
    """The passes that earlier calls would have been spared by a dense factor."""
    key = "paid", damp
    return matrix.keep(key, lambda: [0.0])[0] / matrix.stack if key in matrix.kept else 0.0


def factor_cost(
    matrix: Matrix, budget: int, systems: int = 1, bounded: bool = False, paid: float = 0.0
) -> float:
    """What a factor costs, in passes of an iteration on so many systems; infinite over budget."""
    m, n = matrix.shape
    if not factor_fits(matrix, budget, bounded):
        return math.inf
    passes = block_cost(matrix, m) if matrix.has_rows else min(m, n) / 2
    if matrix.is_sparse and m >= n:
        passes = min(passes, (n**3 / _SPARSE_ENTRY + matrix.gram_products) / matrix.entries)
    per_system = bounded * _ACTIVE_SET_FACTORS * n**3 / (_DENSE_ENTRY * matrix.entries)
    return max(passes - paid, 0) * matrix.stack / max(systems, matrix.stack) + per_system


def interior_point_cost(matrix: Matrix, budget: int, systems: int) -> float:
    """In steps of the proximal gradient method; infinite over budget."""
    (m, n), backend = matrix.shape, matrix.backend
    order = n * (1 + backend.is_complex)
    held = _NEWTON_MATRICES * systems * order**2 * 8 + m * n * backend.itemsize * (
        not matrix.has_rows
    )
    if held > budget:
        return math.inf
    gram = (
        matrix.gram_products * matrix.stack
        if matrix.has_rows
        else _DENSE_ENTRY * matrix.entries * n
    )
    newton = _NEWTON_STEPS * systems * (order**3 / 3 + 3 * _DENSIFIED_ENTRY * order**2)
    entry = _SPARSE_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    step = systems * (entry * matrix.entries + 10 * _DENSIFIED_ENTRY * n) + _CALLS
    return (gram + newton + 8 * _NEWTON_STEPS * _CALLS) / step


def sketch_buckets(matrix: Matrix, budget: int) -> int | None:
    """Buckets to a layer, for a sketch of up to 12n rows; None where a sketch saves nothing."""
    m, n = matrix.shape
    room = max(budget // _COPIES, matrix.backend.panel_bytes) // (n * matrix.backend.wide.itemsize)
    rows = min(max(12 * n, 1024), room)
    saves = matrix.stack == 1 and rows >= 4 * n and m >= 2 * rows and n >= 32
    return rows // LAYERS if saves else None


def step_seconds(matrix: Matrix, systems: int) -> float:
    """A step of an iteration, on the scale of the cost estimates for factorizations."""
    entry = 1.6e-9 if matrix.is_sparse else 0.1e-9 * matrix.backend.itemsize
    passes = 1 + (systems - 1) / (4 if matrix.is_sparse else 16)
    return matrix.entries * entry * passes + 10e-9 * sum(matrix.shape) * systems
