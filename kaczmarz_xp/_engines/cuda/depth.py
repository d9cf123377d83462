"""Steps at depth."""

from ..._arrays import Shared
from ..._methods.gmirk import inverse_gammas
from ..._methods.progress import Chunk
from ..._methods.rows.depth import CLEARLY_BETTER, DeepChunk, DeepStepper
from ..kernel_rule import KernelRule
from . import model
from .greedy import read_trace, trace_arguments
from .launcher import TOTALS_BYTES, Launch
from .matrices import CudaDense, CudaSparse
from .teams import Teams

_PORTABLE_LAUNCHES = 80
_ENTRIES_PER_THREAD = 32
_BARRIERS = 7


class CudaDeepStepper(DeepStepper):
    engine = "cuda"
    matrix: CudaDense | CudaSparse

    def _teams(self) -> Teams:
        # The table may double before the chunk ends.
        step_bytes = 2 * self.step_work() * self.backend.itemsize
        threads = max(self.step_work() / _ENTRIES_PER_THREAD, 1)
        return Teams.of(self.backend, len(self.keys), step_bytes, _BARRIERS, threads).narrowed()

    def pays(self) -> bool:
        """Without a cooperative launch, the portable code serves a few large systems better."""
        teams = self._teams()
        on_all = teams.systems * teams.step_bytes / model.DEVICE_RATE
        by_kernel = model.step_seconds(self.backend, teams.blocks, teams.step_bytes / teams.parts)
        return teams.parts > 1 or by_kernel < _PORTABLE_LAUNCHES * model.LAUNCH_OVERHEAD + on_all

    def chunk(self, taken: int) -> int:
        allowed = self._teams().steps_per_launch()
        return int(min(allowed, model.MOST_STEPS, self.held.steps_before_growing()))

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> DeepChunk:
        backend, xp, matrix, held = self.backend, self.backend.xp, self.matrix, self.held
        systems, teams = len(self.keys), self._teams()
        held.reserve(int(chunk.limit.max()))
        moves, outcomes = backend.zeros(systems, 2, held.n), xp.zeros((systems, 4), dtype=xp.int64)
        outcomes[:, 3:] = self.previous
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
            **trace_arguments(self, chunk),
            **teams.arguments(),
            "least_sine": held.least_sine,
            "clearly_better": CLEARLY_BETTER,
            **KernelRule.of(self)._asdict(),
        }
        grid = teams.blocks, teams.threads, TOTALS_BYTES + teams.threads * backend.itemsize
        Launch(backend, ("deep_steps.cu", "deep_steps"), *grid, arguments)()
        self.previous = outcomes[:, 3:]
        steps, is_worse, refused, _ = backend.to_host(outcomes).T
        trace = read_trace(self, arguments)
        return DeepChunk(moves[:, 0], moves[:, 1], steps, is_worse > 0, refused > 0, trace)
