"""The card's memory: live bytes as CuPy's pool rounds them, and what a call takes while it runs.

The copies are those in the source of CuPy 14.2. The libraries tell their workspaces only at run
time, on a card, so each is taken to be as large as its matrix, and twice that for an SVD.
Blocks that the pool has split, and so cannot give back, are not modelled.
"""

import gc
import math
import weakref

import numpy

UNIT = 512


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(
            f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes)."
        )


def rounded(size):
    return -(-int(size) // UNIT) * UNIT


class Pool:
    """`card` is its size in bytes, and `hidden` what another process takes without showing it."""

    def __init__(self):
        self.card, self.limit, self.hidden, self.refusals = math.inf, 0, 0, 0
        self._live, self._used, self.peak = set(), 0, 0
        self._reserved = 0

    def used_bytes(self):
        return self._used

    def free_bytes(self):
        return self._reserved - self._used

    def total_bytes(self):
        return self._reserved

    def free_all_blocks(self):
        self._reserved = self._used

    def get_limit(self):
        return self.limit

    def set_limit(self, size):
        self.limit = size

    def need(self, size):
        """For a moment. As CuPy does, it collects garbage before it gives up."""
        most = min(self.card - self.hidden, self.limit or math.inf)
        if self._used + size > most:
            gc.collect()
        if self._used + size > most:
            self.refusals += 1
            raise OutOfMemoryError(size, self._used)
        self.peak = max(self.peak, self._used + size)
        self._reserved = max(self._reserved, self._used + size)

    def hold(self, memory):
        """Count the buffer behind an array for as long as it lives."""
        while isinstance(memory.base, numpy.ndarray):
            memory = memory.base
        if id(memory) not in self._live:
            self.need(size := rounded(memory.nbytes))
            self._live.add(id(memory))
            self._used += size
            weakref.finalize(memory, self._free, id(memory), size).atexit = False

    def _free(self, key, size):
        self._live.remove(key)
        self._used -= size


def is_copied_for_product(operand, others):
    """cuBLAS takes a transposed matrix as it is, but CuPy passes no transposed stack."""
    is_plain = max(other.ndim for other in others) <= 2
    return not (operand.flags.c_contiguous or (is_plain and operand.flags.f_contiguous))


def workspace(name, operands):
    """The bytes that a call holds beside its operands and results."""
    arrays = [operand for operand in operands if isinstance(operand, numpy.ndarray)]
    if name in ("__matmul__", "matmul"):
        dtype = numpy.result_type(*arrays)
        copied = (a for a in arrays if a.dtype != dtype or is_copied_for_product(a, arrays))
        return sum(rounded(a.size * dtype.itemsize) for a in copied)
    if name in ("__getitem__", "__setitem__") and isinstance(operands[1], tuple):
        indices = [part for part in operands[1] if isinstance(part, numpy.ndarray)]
        return 8 * numpy.broadcast(*indices).size * 2 if len(indices) > 1 else 0
    if name in ("sort", "argsort"):
        return arrays[0].nbytes + 16 * arrays[0].size
    if name not in ("inv", "cholesky", "qr", "svd", "svdvals"):
        return 0
    whole, one = arrays[0].nbytes, math.prod(arrays[0].shape[-2:]) * arrays[0].itemsize
    return whole + one * (2 if "svd" in name else 1)
