"""What CuPy needs beyond the array API to be fast: wide reductions, batched QR, staged uploads."""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from . import Host, Shared

STAGING_BYTES = 8 << 20
"""The size of each of the two pinned buffers through which a large array goes to the device."""

_REPEATABLE = "sum", "max", "min"
"""Reductions that can be applied to their own results."""
_REDUCTIONS = (*_REPEATABLE, "mean", "argmax", "argmin")
_SCANS = "sort", "argsort", "cumulative_sum"
_COMPILED_FROM = 128
"""From this length CuPy compiles a reduction that it does not ship against CUB, for seconds."""
_FEW, _VERY_FEW, _LONG, _PIECES = 64, 8, 2048, 512
BATCHED_SVD = 32
"""cuSOLVER takes a whole stack at once only up to this order."""


def _in_two_stages(xp: Any, function: Callable[..., Shared], vectors: Shared) -> Shared:
    count, length = vectors.shape
    pieces = min(length // _PIECES, _PIECES)
    whole = length - length % pieces
    partial = function(xp.reshape(vectors[:, :whole], (count, pieces, -1)), axis=2)
    rest = xp.astype(vectors[:, whole:], partial.dtype, copy=False)
    return function(partial if whole == length else xp.concat([partial, rest], axis=1), axis=1)


def _on_whole_device(xp: Any, name: str) -> Callable[..., Shared]:
    function = _along_inner_axis(xp, name) if name in ("argmax", "argmin") else getattr(xp, name)

    def call(array: Shared, **keywords: Any) -> Shared:
        axis = keywords.get("axis")
        if axis is None or array.ndim < 2 or not array.size:
            return function(array, **keywords)
        length, keeps = array.shape[axis], bool(keywords.get("keepdims"))
        count, shape = array.size // length, list(array.shape)
        if name not in _SCANS:
            shape[axis : axis + 1 or None] = [1] * keeps
        if count == 1:
            return xp.reshape(function(xp.reshape(array, (-1,))), tuple(shape))
        most = _FEW if name in _REPEATABLE else _VERY_FEW * (name not in _SCANS)
        if count > most or length < _LONG:
            return function(array, **keywords)
        vectors = xp.reshape(xp.moveaxis(array, axis, -1), (count, length))
        if name in _REPEATABLE:
            return xp.reshape(_in_two_stages(xp, function, vectors), tuple(shape))
        return xp.reshape(xp.stack([function(vectors[k]) for k in range(count)]), tuple(shape))

    return call


def _by_shipped_reduction(
    xp: Any, name: str, shipped: Callable[..., Shared], dtype: str
) -> Callable[..., Shared]:
    """`any`, `all` or `count_nonzero` as the max, min or sum of zeros and ones."""
    function = getattr(xp, name)

    def call(array: Shared, *, axis: int | None = None, keepdims: bool = False) -> Shared:
        length = array.size if axis is None or not array.size else array.shape[axis]
        if length < _COMPILED_FROM:
            return function(array, axis=axis, keepdims=keepdims)
        flags = array if array.dtype == xp.bool else array != 0
        reduced = shipped(xp.astype(flags, dtype), axis=axis, keepdims=keepdims)
        return reduced if name == "count_nonzero" else reduced.view(xp.bool)

    return call


def _along_inner_axis(xp: Any, name: str) -> Callable[..., Shared]:
    """`argmax` or `argmin`. CuPy uses CUB only along the first axis or the last."""
    function = getattr(xp, name)

    def call(array: Shared, *, axis: int | None = None, keepdims: bool = False) -> Shared:
        if axis is None or array.ndim < 2:
            return function(array, axis=axis, keepdims=keepdims)
        inner = axis % array.ndim + 1
        return function(array[None, ..., None], axis=inner, keepdims=keepdims)[0, ..., 0]

    return call


@functools.cache
def whole_device_namespace(xp: Any) -> ModuleType:
    """CuPy gives each row of an array one thread block, and only a flat array the whole device.

    So in this copy of the namespace, one vector is flattened, and a few long ones are cut up.
    """
    if hasattr(xp, "flattens_single_vectors"):
        return xp
    namespace = ModuleType(xp.__name__)
    members = {name: _on_whole_device(xp, name) for name in _REDUCTIONS + _SCANS}
    members["any"] = _by_shipped_reduction(xp, "any", members["max"], "uint8")
    members["all"] = _by_shipped_reduction(xp, "all", members["min"], "uint8")
    members["count_nonzero"] = _by_shipped_reduction(xp, "count_nonzero", members["sum"], "int64")
    vars(namespace).update(vars(xp), **members, flattens_single_vectors=True)
    return namespace


def suits_batched_qr(matrices: Shared) -> bool:
    """CuPy's QR is a loop on the host over the stack. This one loops over the columns."""
    count, m, n = matrices.shape
    return count > max(1, min(m, n) // 2) and min(m, n) <= 4 * BATCHED_SVD


def batched_qr(xp: Any, matrices: Shared, with_q: bool = True) -> tuple[Shared, Shared]:
    """Householder's, on all matrices of a stack at once."""
    (_, m, n), work, normals = matrices.shape, matrices.copy(), []

    def reflect(blocks: Shared, normal: Shared) -> None:
        blocks -= normal[:, :, None] * (xp.conj(normal)[:, None, :] @ blocks)

    for column in range(order := min(m, n)):
        largest = xp.max(xp.abs(work[:, column:, column]), axis=1, keepdims=True)
        normal = work[:, column:, column] / xp.where(largest > 0, largest, 1)
        length = xp.sqrt(xp.sum(xp.abs(normal) ** 2, axis=1, keepdims=True))
        head = xp.abs(normal[:, :1])
        normal[:, :1] += length * xp.where(head > 0, normal[:, :1] / xp.where(head > 0, head, 1), 1)
        normal /= xp.sqrt(xp.maximum(length * (length + head), 1))  # To a length of √2, or 0.
        reflect(work[:, column:, column:], normal)
        normals += [normal] * with_q
    triangles = xp.triu(work[:, :order, :])
    work = work[:, :, :order]
    if with_q:
        work[...] = xp.eye(m, order, dtype=work.dtype)
        for column in reversed(range(order)):
            reflect(work[:, column:, column:], normals.pop())
    return work if order == n else work.copy(), triangles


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
