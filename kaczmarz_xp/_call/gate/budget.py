"""The memory that Gram matrices, factors and copies may share."""

from ..._arrays.backend import free_device_memory
from ..._matrices.base import Matrix
from ..._runtime import machine

DEVICE_SHARE = 0.4
"""The share of free device memory that A, and then the budget, may each take."""
LEAST = 512 << 20
_COPIES_OF_A = 4
_TINY = 1024
_FOR_LIBRARIES = 256 << 20
"""Address space for SciPy's BLAS and the buffers of both BLAS libraries, which hang without it."""


def budget_for(matrix: Matrix, wanted: int | None) -> int:
    """The user's budget or else the default, as far as the device or the address space allows."""
    budget = default_budget(matrix) if wanted is None else int(wanted)
    if not matrix.backend.on_host:
        free = None if wanted is None else free_device_memory(matrix.backend)
        return budget if free is None else min(budget, free)
    if matrix.stack * matrix.entries <= _TINY:  # Asking for the limits is a share of such a call.
        return budget
    return int(min(budget, max(0, machine.free_address_space() - _FOR_LIBRARIES)))


def default_budget(matrix: Matrix) -> int:
    """On the host: an eighth of the free memory, or room for four copies of A within half of it.

    It is rounded down to a power of two, so that the plan seldom differs between runs.
    """
    if not matrix.backend.is_numpy and (free := free_device_memory(matrix.backend)) is not None:
        return int(DEVICE_SHARE * free)
    if not matrix.backend.on_host or matrix.is_streamed or not matrix.is_local:
        return LEAST
    free = machine.free_memory()
    copies = _COPIES_OF_A * matrix.stack * matrix.entries * matrix.backend.itemsize
    copies *= 8 if matrix.backend.workspace else 1  # There factors are charged in full.
    wanted = max(free // 8, min(2 * copies, free // 2), min(LEAST, free // 2 or LEAST), 1)
    return 1 << (wanted.bit_length() - 1)
