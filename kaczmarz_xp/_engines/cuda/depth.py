"""Steps at depth, with a thread block for each system."""

import numpy as np

from ..._arrays import Shared
from ..._methods.gmirk import inverse_gammas
from ..._methods.progress import Chunk
from ..._methods.rows.depth import CLEARLY_BETTER, DeepChunk, DeepStepper
from ..kernel_rule import KernelRule
from . import model
from .launcher import TOTALS_BYTES, Launch, whole_warps
from .matrices import CudaDense, CudaSparse

_PORTABLE_LAUNCHES = 80
_ENTRIES_PER_THREAD = 4


class CudaDeepStepper(DeepStepper):
    engine = "cuda"
    matrix: CudaDense | CudaSparse

    def _step_bytes(self) -> float:
        return self.step_work() * self.backend.itemsize

    def pays(self) -> bool:
        """A few large systems are served better by the portable code, on the whole device."""
        systems, step_bytes = len(self.keys), self._step_bytes()
        portable = (
            _PORTABLE_LAUNCHES * model.LAUNCH_OVERHEAD + systems * step_bytes / model.DEVICE_RATE
        )
        return model.step_seconds(self.backend, systems, step_bytes) < portable

    def chunk(self, taken: int) -> int:
        # The table may double before the chunk ends.
        allowed = model.steps_per_launch(self.backend, len(self.keys), 2 * self._step_bytes())
        return int(min(allowed, model.MOST_STEPS, self.held.steps_before_growing()))

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> DeepChunk:
        backend, xp, matrix, held = self.backend, self.backend.xp, self.matrix, self.held
        (systems, m), traced = u.shape, int(chunk.limit.max()) * chunk.record
        held.reserve(int(chunk.limit.max()))
        moves, outcomes = backend.zeros(systems, 2, held.n), xp.zeros((systems, 4), dtype=xp.int64)
        outcomes[:, 3:] = self.previous
        trace = xp.zeros((systems, max(traced, 1)), dtype=backend.real)
        arguments = {
            **matrix.kernel_arguments,
            "all_inverse_norms": matrix.inverse_norms,
            "all_shares": matrix.shares,
            "all_gammas": inverse_gammas(matrix, True),
            "tables": held.table,
            "slots": held.slots,
            "counts": held.counts,
            "distances": xp.ascontiguousarray(u),
            "all_moves": moves,
            "scratch": backend.zeros(systems, held.n + 2 * held.slots),
            "limits": chunk.limit,
            "reductions": chunk.reduction,
            "keys": self.keys,
            "taken": self.taken,
            "outcomes": outcomes,
            "trace": trace,
            "traced": traced,
            "least_sine": held.least_sine,
            "clearly_better": CLEARLY_BETTER,
            **KernelRule.of(self)._asdict(),
        }
        threads = whole_warps(max(m, held.n) / _ENTRIES_PER_THREAD)
        grid = systems, threads, TOTALS_BYTES + threads * backend.itemsize
        Launch(backend, ("deep_steps.cu", "deep_steps"), *grid, arguments)()
        self.previous = outcomes[:, 3:]
        steps, is_worse, refused, _ = backend.to_host(outcomes).T
        relative = np.sqrt(backend.to_host(trace)) if chunk.record else None
        return DeepChunk(moves[:, 0], moves[:, 1], steps, is_worse > 0, refused > 0, relative)
