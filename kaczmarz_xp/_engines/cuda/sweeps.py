"""Sweeps and SART on x itself. Right-hand sides that meet the same rows are interleaved by 32."""

import math
from typing import Any

import numpy as np

from ..._algebra.limits import DEVICE_SPEEDUP
from ..._arrays import Array, Host, Shared, cached_property
from ..._arrays.backend import Backend
from ..._matrices.panels import panels
from ..._methods.progress import Chunk
from ..._methods.rows.sart import Sart
from ..._methods.rows.steps import SweepStepper
from ..._problems.base import Measurement
from ..._problems.box import Box
from ..._settings import Cyclic
from ..kernel_rule import KernelRule
from ..stored_rows import StoredRows
from . import model
from .launcher import WARP, Launch, whole_warps
from .matrices import CudaDense, CudaSparse
from .schedules import DeviceDraws

_FEWEST = 4
"""Fewer right-hand sides leave so many lanes idle that each is better served alone."""
_ENTRIES_PER_THREAD = 4
_SART_THREADS = 128


class _Interleaving:
    """Between (systems, length) and (groups, length, width)."""

    def __init__(self, backend: Backend, systems: int, shares_rows: bool) -> None:
        self._xp, self._systems = backend.xp, systems
        self.width = WARP if shares_rows and systems >= _FEWEST else 1
        self.groups = -(-systems // self.width)

    def pack(self, vectors: Shared, length: int) -> Shared:
        """A copy, filled up with zeros. One vector or one number may serve all systems."""
        packed = self._xp.zeros((self.groups * self.width, length), dtype=vectors.dtype)
        packed[: self._systems] = vectors
        packed = packed.reshape(self.groups, self.width, length)
        return self._xp.ascontiguousarray(self._xp.matrix_transpose(packed))

    def unpack(self, packed: Shared) -> Array:
        return self._xp.matrix_transpose(packed).reshape(-1, packed.shape[1])[: self._systems]

    def arguments(self, box: Box | None, length: int) -> dict[str, Any]:
        lower, upper = (self.pack(side, length) for side in box) if box else np.zeros((2, 1))
        layout = {"width": self.width, "groups": self.groups}
        return {"lower": lower, "upper": upper, "bounded": box is not None, **layout}


class CudaSweeps(DeviceDraws, SweepStepper):
    @cached_property
    def _rows(self) -> StoredRows:
        return StoredRows.of(self.matrix)

    @property
    def _stored(self) -> CudaDense | CudaSparse:
        assert isinstance(self._rows.stored, CudaDense | CudaSparse)
        return self._rows.stored

    def _row_arguments(self) -> dict[str, Any]:
        _, in_parts, factors, slack_shares = self._rows
        arguments = self._stored.kernel_arguments
        values = arguments["values"]
        return arguments | {
            "values": values.view(self.backend.dtype) if in_parts else values,
            "in_parts": in_parts,
            "m": self.matrix.shape[0],
            "weights_differ": self.matrix.stack > 1,
            "all_factors": factors,
            "all_slack_shares": factors if slack_shares is None else slack_shares,
            "damped": self.is_damped,
        }

    def _interleaving(self, in_step: bool = True) -> _Interleaving:
        shares_rows = in_step and isinstance(self.rule.method, Cyclic) and self.matrix.stack == 1
        return _Interleaving(self.backend, len(self.keys), shares_rows)

    def chunk(self, taken: int) -> int:
        matrix, layout = self._stored, self._interleaving()
        # Two rows are each read twice, and x with them. Long rows may be the likeliest.
        step_bytes = 4 * matrix.longest_row * (self.backend.itemsize * (1 + 3 * layout.width) + 4)
        allowed = model.steps_per_launch(self.backend, layout.groups, step_bytes)
        return min(self.steps_to_next_check(taken), allowed, self.most_listed())

    def iterate(
        self, residual: Array, scale: Array, box: Box | None, chunk: Chunk, change: Array
    ) -> tuple[Array, Host]:
        backend = self.backend
        matrix = self.matrix
        m, n = self.matrix.shape
        systems = len(self.keys)
        running = self.taken[chunk.limit > 0]
        layout = self._interleaving(bool((running == running[0]).all()))
        changes = layout.pack(change, n)
        schedule = self.schedule_arguments(chunk)
        pairs = backend.xp.zeros((layout.groups * layout.width, 2), dtype=np.int64)
        pairs[:systems] = self.pairs
        if layout.width > 1:
            schedule["taken"] = np.full(layout.groups, schedule["taken"][chunk.limit > 0][0])
        arguments = {
            **self._row_arguments(),
            **schedule,
            **layout.arguments(box, self.unknowns),
            **KernelRule.of(self)._asdict(),
            "distances": layout.pack(residual * matrix.inverse_norms / scale, m),
            "changes": changes,
            "limits": np.pad(chunk.limit, (0, len(pairs) - systems)),
            "earlier_pairs": pairs.copy(),
            "last_pairs": pairs,
        }
        threads = whole_warps(matrix.entries / m * layout.width / _ENTRIES_PER_THREAD)
        grid = layout.groups, threads, threads * backend.itemsize
        Launch(backend, ("sweeps.cu", "sweep_steps"), *grid, arguments)()
        self.pairs = pairs[:systems]
        return layout.unpack(changes), chunk.limit


class CudaSart(Sart):
    engine = "cuda"

    def passes_per_sweep(self) -> float:
        return super().passes_per_sweep() / DEVICE_SPEEDUP

    def iterate(self, at: Measurement, blocks: Host, active: Host) -> Array:
        backend, xp, matrix, (m, n) = self.backend, self.backend.xp, self.matrix, self.matrix.shape
        layout = _Interleaving(backend, len(active), matrix.stack == 1)
        if not isinstance(matrix, CudaDense | CudaSparse) or (self.is_whole and layout.width == 1):
            return super().iterate(at, blocks, active)  # Two plain products, and no atomics.
        x = layout.pack(at.x, n)
        sums = [xp.zeros((matrix.stack, n), dtype=backend.real) for _ in "ab"]
        arguments = {
            **matrix.kernel_arguments,
            **layout.arguments(self.problem.box, n),
            "block_rows": matrix.keep(
                ("device blocks", self.method.blocks),
                lambda: backend.from_host(self.rows, np.int32),
            ),
            "sides": layout.pack(self.problem.b, m),
            "iterates": x,
            "updates": xp.zeros_like(x),
            "relaxation": self.method.relaxation,
        }
        gather, apply = (
            Launch(
                backend, ("sart.cu", name), -(-x.size // _SART_THREADS), _SART_THREADS, 0, arguments
            )
            for name in ("sart_gather", "sart_apply")
        )
        row_bytes = 4 * x.size / n * matrix.entries / m * backend.itemsize
        most_rows = int(model.LAUNCH_SECONDS * model.DEVICE_RATE / row_bytes)
        for block in blocks.tolist():
            start = self.starts[block]
            for panel in panels(self.starts[block + 1] - start, most_rows):
                count = panel.stop - panel.start
                gather.blocks = math.ceil(count * layout.groups * WARP / _SART_THREADS)
                gather(first=start + panel.start, count=count, sums=sums[0])
            apply(sums=sums[0], next_sums=sums[1])
            sums.reverse()
        return layout.unpack(x)
