"""`GramStepper.iterate` as one launch of row_steps.cu on the current device and stream."""

import functools
from importlib import resources
from typing import Any

import numpy as np

from ..._arrays import Host, Shared
from ..._backend import REAL_PART
from ..._methods.greedy import inverse_gammas
from ..._methods.rows import Chunk, GramStepper
from ..kernel_rule import KernelRule

# These three are fixed by the kernel's text.
_WARP = 32
_MOST_THREADS = 512
_BOARD_BYTES = 512

_ROWS_PER_THREAD = 4
_PLAIN_SHARED_BYTES = 48 << 10
_CHUNK = 8192
"""A refresh costs some 25 small launches, which this many steps make negligible."""


def source() -> str:
    return resources.files(__package__).joinpath("row_steps.cu").read_text(encoding="utf-8")


def compile_options(dtype_name: str) -> tuple[str, ...]:
    real = "float" if REAL_PART[dtype_name] == "float32" else "double"
    return f"-DREAL={real}", f"-DIS_COMPLEX={int(dtype_name.startswith('complex'))}"


@functools.cache
def _kernel(dtype_name: str, device_id: int, shared_limit: int) -> Any:
    """The kernel for the current device, allowed all the shared memory that device offers."""
    import cupy

    module = cupy.RawModule(code=source(), options=compile_options(dtype_name))
    kernel = module.get_function("row_steps")
    if shared_limit > _PLAIN_SHARED_BYTES:
        kernel.max_dynamic_shared_size_bytes = shared_limit
    return kernel


class CudaGramStepper(GramStepper):
    engine = "cuda"

    def chunk(self, taken: int) -> int:
        return _CHUNK

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        systems, m = u.shape
        shared_limit = backend.device.attributes["MaxSharedMemoryPerBlockOptin"]
        in_shared = _BOARD_BYTES + m * backend.itemsize <= shared_limit
        threads = min(_MOST_THREADS, _WARP * -(-m // (_WARP * _ROWS_PER_THREAD)))
        longest, rule = int(chunk.limit.max()), KernelRule.of(self)

        moves = backend.zeros(systems, m)
        steps = xp.zeros(systems, dtype=xp.int64)
        trace = xp.zeros((systems, longest if chunk.record else 1), dtype=backend.real)
        schedule = np.zeros(1)
        if self.schedule:
            schedule = np.broadcast_to(
                np.stack([chunk.rows, chunk.partners], 2), (systems, longest, 2)
            )
        self.previous = self.previous.copy()
        # CuPy checks no argument: it passes bare pointers and takes each scalar at its own size.
        real = np.dtype(backend.real).type
        arguments = (
            matrix.keep("contiguous cosines", lambda: xp.ascontiguousarray(matrix.cosines())),
            xp.ascontiguousarray(matrix.shares),
            xp.ascontiguousarray(inverse_gammas(matrix, self.rule.tightened)),
            xp.ascontiguousarray(u),
            moves,
            backend.from_host(chunk.limit, xp.int64),
            backend.from_host(chunk.reduction, backend.real),
            backend.from_host(self.keys, xp.uint64),
            backend.from_host(self.taken, xp.int64),
            backend.from_host(schedule, xp.int64),
            self.previous,
            steps,
            trace,
            *map(np.int32, (m, matrix.stack > 1, longest, chunk.record, in_shared)),
            *map(np.int32, (rule.sampling, rule.inertial)),
            *map(real, (rule.theta, rule.relaxation, rule.parallel)),
        )
        kernel = _kernel(backend.dtype_name, backend.device.id, shared_limit)
        shared_bytes = _BOARD_BYTES + in_shared * m * backend.itemsize
        kernel((systems,), (threads,), arguments, shared_mem=shared_bytes)
        relative = np.sqrt(backend.to_host(trace)) if chunk.record else None
        return moves, backend.to_host(steps), relative
