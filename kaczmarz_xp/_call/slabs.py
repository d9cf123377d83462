"""A long stack of small systems in host memory: each slab of it is one plain call, in cache.

On 2 cores that makes `lstsq` on a million systems of 4×4 two to three times as fast.
"""

import copy

import numpy as np

from .._matrices.panels import panels
from .._result import Result, Status
from .._runtime.threads import run_all, single_threaded_blas
from . import begin, finish
from .gate.matrix import GivenMatrix
from .gate.options import Options
from .report import advice_for, merge

_SLAB_ENTRIES = 5 << 19
"""Of A, its vectors and the numbers kept for each system. Smaller slabs spend their time in Python,
where threads take turns, and larger ones on fresh pages of memory."""
_FEWEST_SLABS, _LARGEST_SYSTEM, _VECTORS, _NUMBERS = 4, 128, 4, 24


def _slab_length(shape: tuple[int, ...]) -> int:
    _, m, n = shape
    return _SLAB_ENTRIES // (m * n + _VECTORS * n + m + _NUMBERS)


def suits_slabs(A: GivenMatrix, b: object, options: Options) -> bool:
    stack = A.source
    if type(stack) is not np.ndarray or stack.ndim != 3 or type(b) is not np.ndarray:
        return False
    is_small = stack[0].size <= _LARGEST_SYSTEM and b.shape == stack.shape[:2]
    if not (is_small and len(stack) >= _FEWEST_SLABS * _slab_length(stack.shape)):
        return False
    to_cut_up = options.x0, options.weights, options.bounds, options.preconditioner, options.rng
    of_the_whole = options.method, options.noise, options.timeout, options.callback
    is_plain = all(own is None for own in (*to_cut_up, *of_the_whole))
    is_plain = is_plain and options.has_plain_objective and options.task != "feasible"
    is_watched = options.history or options.progress
    return is_plain and not is_watched and A.settings == ("auto", None, None)


def solve_by_slabs(A: GivenMatrix, b: np.ndarray, options: Options) -> Result | None:
    """None for bad input, whose place the call on the whole stack must name."""
    count = 2 * round(len(b) / _slab_length(A.operand.shape) / 2)
    slabs, advice = list(panels(len(b), -(-len(b) // count))), dict[Status, str]()
    results: dict[int, Result] = {}

    def serve(slab: slice) -> None:
        given = GivenMatrix(A.source[slab], *A.settings)
        result = results[slab.start] = finish(run := begin(given, b[slab], copy.copy(options)))
        advice.update({own: advice_for(run, own) for own in {*result.status[~result.converged]}})
        given.release()

    try:
        with single_threaded_blas():
            run_all(serve, slabs)
    except ValueError:
        return None
    return merge(*(results[slab.start] for slab in slabs), advice=advice.__getitem__)
