"""Greedy steps that update the distances through A itself, and so need no table."""

from typing import Any

import numpy as np

from ..._arrays import Array, Host, Shared, cached_property
from ..._methods.gmirk import inverse_gammas
from ..._methods.progress import Chunk
from ..._methods.rows.steps import GramStepper, RowStepper, SweepStepper
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..kernel_rule import KernelRule
from . import model
from .greedy import read_trace, steps_to_next_check, trace_arguments
from .launcher import TOTALS_BYTES, WARP, Launch
from .matrices import CudaDense, CudaSparse
from .stack import CudaStack
from .teams import Teams

_BYTES_PER_THREAD = 64
_BARRIERS = 4


class _ThroughColumns(RowStepper):
    engine = "cuda"
    matrix: CudaDense | CudaSparse

    def _step_bytes(self) -> float:
        """The survey, and the columns of two rows. A column is met in proportion to its length."""
        matrix, backend, (m, _) = self.matrix, self.backend, self.matrix.shape
        if isinstance(matrix, CudaDense):
            return (4 * m + matrix.entries) * backend.itemsize

        def touched() -> float:
            starts = matrix.adjoint_csr.indptr
            lengths = backend.cast_real(starts[1:] - starts[:-1])[None, :]
            typical = float(backend.to_host(backend.square(lengths))[0, 0]) / matrix.entries
            return min(2 * matrix.longest_row * typical, matrix.entries)

        entry_bytes = 2 * backend.itemsize + 8
        return (m + matrix.keep("entries of a column step", touched)) * entry_bytes

    @cached_property
    def _teams(self) -> Teams:
        step_bytes = self._step_bytes()
        threads = step_bytes / _BYTES_PER_THREAD
        return Teams.of(self.backend, len(self.keys), step_bytes, _BARRIERS, threads).narrowed()

    def chunk(self, taken: int) -> int:
        if isinstance(self.matrix, CudaStack):
            allowed = model.steps_per_launch(self.backend, len(self.keys), 0, self.matrix.at_once)
        else:
            allowed = self._teams.steps_per_launch()
        return min(allowed, steps_to_next_check(self, taken))

    def run(self, u: Shared, box: Box | None, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        """The change of x, the steps and the trace."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        outcomes = xp.concat([xp.zeros_like(self.previous), self.previous], axis=1)
        lower, upper = box or (matrix.shares, matrix.shares)
        arguments = {
            **matrix.kernel_arguments,
            "all_inverse_norms": matrix.inverse_norms,
            "all_shares": matrix.shares,
            "all_gammas": inverse_gammas(matrix, self.rule.tightened),
            "distances": xp.ascontiguousarray(u),
            "changes": backend.zeros(len(self.keys), matrix.shape[1]),
            "lower": lower,
            "upper": upper,
            "bounded": box is not None,
            "limits": chunk.limit,
            "reductions": chunk.reduction,
            "keys": self.keys,
            "taken": self.taken,
            "outcomes": outcomes,
            **trace_arguments(self, chunk),
            **KernelRule.of(self)._asdict(),
        }
        if isinstance(matrix, CudaStack):
            grid = matrix.stack, WARP, matrix.shared_bytes
            Launch(backend, ("stack.cu", "stack_steps"), *grid, arguments)()
        else:
            self._launch_teams(arguments)
        self.previous = outcomes[:, 1:]
        return arguments["changes"], backend.to_host(outcomes)[:, 0], read_trace(self, arguments)

    def _launch_teams(self, arguments: dict[str, Any]) -> None:
        backend, xp, matrix, teams = self.backend, self.backend.xp, self.matrix, self._teams
        adjoint = arguments["values"], arguments["columns"], arguments["starts"]  # Unused if dense.
        if isinstance(matrix, CudaSparse):
            adjoint = matrix.adjoint_csr.data, matrix.adjoint_csr.indices, matrix.adjoint_csr.indptr
        moves = teams.systems, 2 * matrix.longest_row
        arguments = arguments | {
            "adjoint_values": adjoint[0],
            "adjoint_columns": adjoint[1],
            "adjoint_starts": adjoint[2],
            "all_move_columns": xp.empty(moves, dtype=arguments["columns"].dtype),
            "all_move_sizes": xp.empty(moves, dtype=backend.dtype),
            "most_moves": moves[1],
            "all_touches": xp.zeros(teams.blocks * teams.threads, dtype=np.int32),
            **teams.arguments(),
        }
        grid = teams.blocks, teams.threads, TOTALS_BYTES + teams.threads * backend.itemsize
        Launch(backend, ("column_steps.cu", "column_steps"), *grid, arguments)()


class CudaColumnStepper(_ThroughColumns, GramStepper):
    def take_steps(self, at: Measurement, chunk: Chunk) -> tuple[Array, Host, Host | None]:
        u, scale = self.unit_distances(at)
        change, steps, trace = self.run(u, None, chunk)
        return at.x + scale * change, steps, trace


class CudaGreedySweeps(_ThroughColumns, SweepStepper):
    """With bounds or inequalities. There is no damping, so the change begins at zero."""

    def iterate(
        self, residual: Array, scale: Array, box: Box | None, chunk: Chunk, change: Array
    ) -> tuple[Array, Host]:
        u = residual * self.matrix.inverse_norms / scale
        return self.run(u, box, chunk)[:2]
