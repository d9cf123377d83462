"""Steps that follow all distances: through a Gram table, or through the columns of A."""

from typing import Any

import numpy as np

from ..._arrays import Array, Host, Shared
from ..._methods.gmirk import inverse_gammas
from ..._methods.progress import Chunk
from ..._methods.rows.steps import GramStepper, RowStepper, SweepStepper
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..kernel_rule import KernelRule
from . import model
from .launcher import MOST_THREADS, TOTALS_BYTES, Launch, whole_warps
from .matrices import CudaDense, CudaSparse
from .schedules import DeviceDraws

_ROWS_PER_THREAD = 4
_PHASES = 4
_MOST_PARTS = 128
_CLEAR_GAIN = 2
"""The model is rough, and the host is free while one launch takes many steps."""
# Columns of a system's counts in column_steps.cu.
_STEPS, _ACTIVE, _MOVES, _ROW = range(4)


def _steps_to_next_check(stepper: RowStepper, taken: int) -> int:
    """These kernels stop by themselves at a solution. Without one, the check must not be late."""
    return min(model.MOST_STEPS, max(model.MOST_STEPS // 4, stepper.patience, taken))


class CudaGramStepper(DeviceDraws, GramStepper):
    def chunk(self, taken: int) -> int:
        step_bytes = 4 * self.matrix.shape[0] * self.backend.itemsize
        allowed = model.steps_per_launch(self.backend, len(self.keys), step_bytes)
        return min(allowed, _steps_to_next_check(self, taken), self.most_listed())

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        (systems, m), traced = u.shape, int(chunk.limit.max()) * chunk.record
        in_shared = TOTALS_BYTES + m * backend.itemsize <= model.shared_limit(backend)
        moves, steps = backend.zeros(systems, m), xp.zeros(systems, dtype=xp.int64)
        trace = xp.zeros((systems, max(traced, 1)), dtype=backend.real)
        arguments = {
            "tables": matrix.keep("cosines", lambda: xp.ascontiguousarray(matrix.cosines())),
            "all_shares": matrix.shares,
            "all_gammas": inverse_gammas(matrix, self.rule.tightened),
            "m": m,
            "stacked": matrix.stack > 1,
            "distances": xp.ascontiguousarray(u),
            "all_moves": moves,
            "in_shared": in_shared,
            "reductions": chunk.reduction,
            "steps": steps,
            "trace": trace,
            "traced": traced,
            **self.schedule_arguments(chunk),
            **KernelRule.of(self)._asdict(),
        }
        grid = systems, whole_warps(m / _ROWS_PER_THREAD)
        shared_bytes = TOTALS_BYTES + in_shared * m * backend.itemsize
        Launch(backend, ("row_steps.cu", "row_steps"), *grid, shared_bytes, arguments)()
        relative = np.sqrt(backend.to_host(trace)) if chunk.record else None
        return moves, backend.to_host(steps), relative


class _ThroughColumns(RowStepper):
    engine = "cuda"
    matrix: CudaDense | CudaSparse

    def _step_bytes(self) -> float:
        """Two scans, and the columns of two rows. A column is met in proportion to its length."""
        matrix, backend, (m, _) = self.matrix, self.backend, self.matrix.shape
        if isinstance(matrix, CudaDense):
            return (4 * m + matrix.entries) * backend.itemsize

        def touched() -> float:
            starts = matrix.adjoint_csr.indptr
            lengths = backend.cast_real(starts[1:] - starts[:-1])[None, :]
            typical = float(backend.to_host(backend.square(lengths))[0, 0]) / matrix.entries
            return min(2 * matrix.longest_row * typical, matrix.entries)

        entry_bytes = 2 * backend.itemsize + 8
        return (2 * m + matrix.keep("entries of a column step", touched)) * entry_bytes

    def parts(self) -> int:
        """Blocks to a system. More than one cost a launch for each phase of a step."""
        systems, step_bytes = len(self.keys), self._step_bytes()
        parts = min(model.processors(self.backend) // systems, _MOST_PARTS)
        if parts < 2:
            return 1
        shared = model.step_seconds(self.backend, systems * parts, step_bytes / parts)
        alone = model.step_seconds(self.backend, systems, step_bytes)
        return parts if _CLEAR_GAIN * (shared + _PHASES * model.LAUNCH_OVERHEAD) < alone else 1

    def chunk(self, taken: int) -> int:
        parts = self.parts()
        allowed = model.steps_per_launch(
            self.backend, len(self.keys) * parts, self._step_bytes() / parts
        )
        return min(allowed, _steps_to_next_check(self, taken))

    def run(
        self, u: Shared, enough: Shared, box: Box | None, one_sided: bool, chunk: Chunk
    ) -> tuple[Array, Host, Shared]:
        """The change of x, the steps, and if recorded, ‖r‖² before each of them."""
        backend, xp, matrix, systems = self.backend, self.backend.xp, self.matrix, len(chunk.limit)
        parts, most_moves, stop_check = self.parts(), 2 * matrix.longest_row, self.stop_check(chunk)
        zeros = 0 * chunk.limit
        counts = backend.from_host(np.stack([zeros, chunk.limit > 0, zeros, zeros], 1), np.int32)
        counts[:, _ROW:] = self.previous
        changes, traced = backend.zeros(systems, matrix.shape[1]), stop_check.most * chunk.record
        trace = xp.zeros((systems, max(traced, 1)), dtype=backend.real)
        entries = matrix.kernel_arguments
        adjoint = entries["values"], entries["columns"], entries["starts"]  # Unused if A is dense.
        if isinstance(matrix, CudaSparse):
            adjoint = matrix.adjoint_csr.data, matrix.adjoint_csr.indices, matrix.adjoint_csr.indptr
        scratch = {"largest": backend.real, "total": backend.real, "weight": backend.real}
        arguments: dict[str, Any] = {
            **entries,
            **dict(
                zip(("adjoint_values", "adjoint_columns", "adjoint_starts"), adjoint, strict=True)
            ),
            "all_inverse_norms": matrix.inverse_norms,
            "all_shares": matrix.shares,
            "all_gammas": inverse_gammas(matrix, self.rule.tightened),
            "distances": xp.ascontiguousarray(u),
            "changes": changes,
            **dict(zip(("lower", "upper"), box or (matrix.shares,) * 2, strict=True)),
            "bounded": box is not None,
            "one_sided": one_sided,
            "limits": chunk.limit,
            "enough": enough,
            "keys": self.keys,
            "taken": self.taken,
            "all_counts": counts,
            **{
                f"part_{name}": xp.empty(systems * parts, dtype=dtype)
                for name, dtype in (scratch | {"farthest": np.int32}).items()
            },
            "move_columns": xp.empty((systems, most_moves), dtype=entries["columns"].dtype),
            "move_sizes": xp.empty((systems, most_moves), dtype=backend.dtype),
            "most_moves": most_moves,
            "trace": trace,
            "traced": traced,
            "parts": parts,
            **KernelRule.of(self)._asdict(),
        }
        threads = whole_warps(self._step_bytes() / parts / (4 * MOST_THREADS) * 32)
        grid = systems * parts, threads, TOTALS_BYTES + threads * backend.itemsize
        launch = Launch(backend, ("column_steps.cu", "column_steps"), *grid, arguments)
        if parts == 1:
            launch(first_phase=0, last_phase=_PHASES * stop_check.most)
        for done in range(1, stop_check.most + 1) if parts > 1 else ():
            for phase in range(_PHASES):
                launch(first_phase=phase, last_phase=phase + 1)
            if stop_check.should_stop(done, counts[:, _ACTIVE]):
                break
        self.previous = counts[:, _ROW:]
        return changes, backend.to_host(counts[:, _STEPS]).astype(np.int64), trace


class CudaColumnStepper(_ThroughColumns, GramStepper):
    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        backend, (u, scale) = self.backend, self.unit_distances(at)
        first_total = backend.inner(self.matrix.shares, backend.abs2(u))
        enough = first_total * backend.column(chunk.reduction**2)
        change, steps, totals = self.run(u, enough, None, False, chunk)
        trace = None
        if chunk.record:
            trace = np.sqrt(backend.to_host(backend.divide(totals, first_total))[:, 1:])
        return at.x + scale * change, steps, trace


class CudaGreedySweeps(_ThroughColumns, SweepStepper):
    """With bounds or inequalities."""

    def iterate(
        self, residual: Array, scale: Array, box: Box | None, chunk: Chunk
    ) -> tuple[Array, Host]:
        u = residual * self.matrix.inverse_norms / scale
        return self.run(u, chunk.reduction**2, box, self.one_sided, chunk)[:2]
