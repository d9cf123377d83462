"""Steps through the table of cosines, or through those of its rows that are held."""

import math
from typing import Any

import numpy as np

from ..._arrays import Host, Shared, cached_property, some
from ..._methods.gmirk import inverse_gammas
from ..._methods.progress import Chunk
from ..._methods.rows.steps import GramStepper, RowStepper
from ..._runtime.deadline import expired
from ..kernel_rule import KernelRule
from . import model
from .launcher import TOTALS_BYTES, Launch
from .schedules import DeviceDraws
from .teams import Teams

_ROWS_PER_THREAD = 2
_BARRIERS = 2
_STEPS_PER_PASS = 4


def steps_to_next_check(stepper: RowStepper, taken: int) -> int:
    """These kernels stop by themselves at a solution. Without one, the check must not be late."""
    return min(model.MOST_STEPS, max(model.MOST_STEPS // 4, stepper.patience, taken))


def trace_arguments(stepper: RowStepper, chunk: Chunk) -> dict[str, Any]:
    """Room for ‖r‖² after each step, over that before the first."""
    backend, traced = stepper.backend, int(chunk.limit.max()) * chunk.record
    make = backend.xp.zeros if traced else backend.xp.empty
    return {"trace": make((len(chunk.limit), traced or 1), dtype=backend.real), "traced": traced}


def read_trace(stepper: RowStepper, arguments: dict[str, Any]) -> Host | None:
    return np.sqrt(stepper.backend.to_host(arguments["trace"])) if arguments["traced"] else None


class CudaGramStepper(DeviceDraws, GramStepper):
    """With the whole table."""

    @cached_property
    def _teams(self) -> Teams:
        m = self.matrix.shape[0]
        barriers = _BARRIERS if self.rule.greedy else math.inf
        step_bytes = 4 * m * self.backend.itemsize
        return Teams.of(self.backend, len(self.keys), step_bytes, barriers, m / _ROWS_PER_THREAD)

    def chunk(self, taken: int) -> int:
        allowed = self._teams.steps_per_launch()
        return min(allowed, steps_to_next_check(self, taken), self.most_listed())

    def _vectors_in_shared(self) -> int:
        backend, teams = self.backend, self._teams
        neighbours = min(
            math.ceil(teams.blocks / model.processors(backend)),
            model.THREADS_AT_ONCE // teams.threads,
        )
        room = model.shared_limit(backend) // neighbours - TOTALS_BYTES
        fitting = max(0, room) // (self.matrix.shape[0] * backend.itemsize)
        return 0 if teams.parts > 1 else min(fitting, 1 + (self.rule.greedy and self.rule.inertial))

    def iterate(self, u: Shared, scale: Shared, chunk: Chunk) -> tuple[Shared, Host, Host | None]:
        backend, xp, matrix, teams = self.backend, self.backend.xp, self.matrix, self._teams
        systems, m = u.shape
        arguments = {
            "all_shares": matrix.shares,
            "all_gammas": inverse_gammas(matrix, self.rule.tightened),
            "m": m,
            "stacked": matrix.stack > 1,
            "distances": xp.ascontiguousarray(u),
            "spare": xp.empty(u.shape if teams.parts > 1 else 1, dtype=backend.dtype),
            "all_moves": backend.zeros(systems, m),
            "vectors_in_shared": self._vectors_in_shared(),
            "reductions": chunk.reduction,
            "all_outcomes": xp.zeros((systems, 3), dtype=xp.int64),
            "first_totals": xp.empty(systems, dtype=backend.real),
            **trace_arguments(self, chunk),
            **self.schedule_arguments(chunk),
            **KernelRule.of(self)._asdict(),
            **teams.arguments(),
        }
        shared_bytes = TOTALS_BYTES + arguments["vectors_in_shared"] * m * backend.itemsize
        grid = teams.blocks, teams.threads, shared_bytes
        steps = self._run(
            Launch(backend, ("row_steps.cu", "row_steps"), *grid, arguments), arguments
        )
        return arguments["all_moves"], steps, read_trace(self, arguments)

    def _run(self, launch: Launch, arguments: dict[str, Any]) -> Host:
        """Gives the steps."""
        matrix, xp = self.matrix, self.backend.xp
        tables = matrix.keep("cosines", lambda: xp.ascontiguousarray(matrix.cosines()))
        launch(tables=tables, slots=xp.empty(1, dtype=xp.int32), is_partial=False)
        return self.backend.to_host(arguments["all_outcomes"])[:, 0]


class CudaHeldCosines(CudaGramStepper):
    """A launch ends where each system has finished, or has drawn a row that is not held."""

    def chunk(self, taken: int) -> int:
        pass_seconds = self.matrix.stored_bytes / model.DEVICE_RATE + model.LAUNCH_OVERHEAD
        between_checks = int(_STEPS_PER_PASS * 10 * model.LAUNCH_SECONDS / pass_seconds)
        return min(super().chunk(taken), max(16, between_checks))

    def _run(self, launch: Launch, arguments: dict[str, Any]) -> Host:
        held, limits = self.held_cosines, arguments["limits"]
        while True:
            launch(tables=held.table, slots=held.slots, is_partial=True, limits=limits)
            outcomes = self.backend.to_host(arguments["all_outcomes"])
            steps, is_waiting = outcomes[:, 0], (outcomes[:, 1] >= 0) & (limits > 0)
            if not some(is_waiting) or (expired() and steps.any()):
                return steps
            taken = int((self.taken + steps).sum())
            held.load(outcomes[is_waiting, 1:].ravel(), arguments["distances"], taken)
            limits = limits * is_waiting
            if self._teams.parts > 1:
                arguments["arrivals"][...] = 0
