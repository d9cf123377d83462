"""What CuPy needs beyond the array API to be fast: flat reductions, and staged uploads."""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from ._arrays import Host, Shared

STAGING_BYTES = 8 << 20
"""The size of each of the two pinned buffers through which a large array goes to the device."""

_REDUCTIONS = "sum", "mean", "max", "min", "argmax", "argmin", "any", "all", "count_nonzero"
_SCANS = "sort", "argsort", "cumulative_sum"


def _flat_if_single(xp: Any, name: str) -> Callable[..., Shared]:
    function = getattr(xp, name)

    def call(array: Shared, **keywords: Any) -> Shared:
        axis = keywords.get("axis")
        if axis is None or array.ndim < 2 or array.shape[axis] != array.size:
            return function(array, **keywords)
        shape = (
            array.shape
            if name in _SCANS
            else (1,) * (array.ndim - 1 + bool(keywords.get("keepdims")))
        )
        return xp.reshape(function(xp.reshape(array, (-1,))), shape)

    return call


@functools.cache
def whole_device_namespace(xp: Any) -> ModuleType:
    """CuPy gives each row of an array one thread block, and only a flat array the whole device.

    So in this copy of the namespace, a batch of one vector is flattened first.
    """
    if hasattr(xp, "flattens_single_vectors"):
        return xp
    namespace = ModuleType(xp.__name__)
    flattening = {name: _flat_if_single(xp, name) for name in _REDUCTIONS + _SCANS}
    vars(namespace).update(vars(xp), **flattening, flattens_single_vectors=True)
    return namespace


def _pieces(values: Host, target: Shared, most: int) -> Iterator[tuple[Host, Shared]]:
    """Matching parts of at most so many entries, each contiguous in the target."""
    per_row = values.size // len(values)
    if per_row > most:
        for row in range(len(values)):
            yield from _pieces(values[row], target[row], most)
        return
    for start in range(0, len(values), most // per_row):
        yield values[start : start + most // per_row], target[start : start + most // per_row]


def begin_upload(values: Host, dtype: Any) -> Callable[[], Shared]:
    """Set device memory aside, and give the call that fills it and returns it.

    The copy has a stream of its own, so it overlaps the work that is queued between the two calls.
    """
    import cupy
    import cupyx

    dtype = values.dtype if dtype is None else np.dtype(dtype)
    if values.size * dtype.itemsize <= STAGING_BYTES // 8:
        return lambda: cupy.asarray(values, dtype)
    by_columns = values.ndim == 2 and values.flags.f_contiguous and not values.flags.c_contiguous
    values = values.T if by_columns else values
    target = cupy.empty(values.shape, dtype)
    # The pool may have handed out memory that queued kernels have yet to read.
    vacated = cupy.cuda.get_current_stream().record()

    def fill() -> Shared:
        stream, most = cupy.cuda.Stream(non_blocking=True), STAGING_BYTES // dtype.itemsize
        buffers, copied = cupyx.empty_pinned((2, most), dtype), [None, None]
        stream.wait_event(vacated)
        try:
            for number, (piece, place) in enumerate(_pieces(values, target, most)):
                if event := copied[number % 2]:
                    event.synchronize()
                staged = buffers[number % 2, : piece.size].reshape(piece.shape)
                staged[...] = piece
                place.set(staged, stream)
                copied[number % 2] = stream.record()
        finally:
            stream.synchronize()
        return target.T if by_columns else target

    return fill


def begin_sparse_upload(matrix: Any, dtype: Any) -> Callable[[], Any]:
    """The same for a SciPy matrix in CSR, CSC or COO form, which becomes CSR on the device."""
    import cupyx.scipy.sparse

    is_coo = matrix.format == "coo"
    index = np.int32 if max(*matrix.shape, matrix.data.size) < 2**31 else np.int64
    places = (matrix.row, matrix.col) if is_coo else (matrix.indices, matrix.indptr)
    fills = [begin_upload(matrix.data, dtype), *(begin_upload(part, index) for part in places)]

    def fill() -> Any:
        values, first, second = (fill_part() for fill_part in fills)
        parts = (values, (first, second)) if is_coo else (values, first, second)
        make = getattr(cupyx.scipy.sparse, f"{matrix.format}_matrix")
        return make(parts, shape=matrix.shape).tocsr()

    return fill
