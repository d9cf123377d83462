"""The simultaneous algebraic reconstruction technique, and SIRT, its form with one block.

See Andersen and Kak, Ultrasonic Imaging 6 (1984).
"""

import numpy as np

from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._matrices.streamed import row_subset
from ..._problems.base import Measurement, Problem
from ..._settings import SART
from ..stepper import CHUNK_WORK, Advance, Stepper
from .draws import permutations


class Sart(Stepper):
    """A step on block B is x ← x + relaxation·C·Bᴴ·R·(b_B − Bx), and then x is clipped.

    R and C hold the inverse row and column sums of |B|, and 0 where a sum vanishes.

    Args:
        key: Gives the shuffled orders, which all systems share.
        budget: Bytes in which the blocks and their column sums may be kept.
    """

    def __init__(self, problem: Problem, method: SART, key: np.uint64, budget: int) -> None:
        super().__init__(problem.matrix)
        self.problem, self.method, self._key, self._taken = problem, method, key, 0
        self.name = self.family = method.name
        matrix, (m, n) = problem.matrix, problem.matrix.shape
        self.rows, self.starts = matrix.keep(("blocks", method.blocks), lambda: _split(method, m))
        """Block k has the rows rows[starts[k]:starts[k + 1]]."""
        count = len(self.starts) - 1
        size = matrix.stack * (count * n + 2 * matrix.entries) * self.backend.itemsize
        self._keeps = count == 1 or size <= budget
        self._length = len(method.order) if isinstance(method.order, tuple) else count
        self.steps_per_pass, self.patience = count, 16 * count
        self.most_steps = count * (5000 + 100 * min(m, n))

    def sweep_length(self) -> Host:
        return np.array([self._length])

    def chunk(self, taken: int) -> int:
        """Whole sweeps, and more as the run goes on. A measurement costs half a sweep."""
        length = self._length
        allowed = CHUNK_WORK / (self.matrix.entries + 2000 * length) / self.passes_per_sweep()
        return length * int(max(1, min(allowed, max(4, taken // length // 4)))) - taken % length

    def passes_per_sweep(self) -> float:
        return 2 * len(self.problem.systems)

    def _next_blocks(self, count: int) -> Host:
        order, length = self.method.order, self._length
        sweeps, places = np.divmod(self._taken + np.arange(count), length)
        if order == "shuffle":
            return permutations(self._key, sweeps[0], sweeps[-1] + 1 - sweeps[0], length)[
                sweeps - sweeps[0], places
            ]
        return places if order is None else np.array(order)[places]

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        # All running systems have taken the same steps, so one count serves them.
        count = int(limit[limit > 0].min())
        blocks, steps = self._next_blocks(count), count * (limit > 0)
        x = self.backend.where(steps, self.iterate(at, blocks, limit > 0), at.x)
        self._taken += count
        last = self.rows[self.starts[blocks[-1]] : self.starts[blocks[-1] + 1]]
        return Advance(x, steps, None if self.is_whole else last[None, :])

    @property
    def is_whole(self) -> bool:
        return self.method.blocks == 1

    def _block(self, number: int) -> tuple[Matrix, Host, Array, Array]:
        backend, rows = self.backend, self.rows[self.starts[number] : self.starts[number + 1]]
        block = self.matrix if self.is_whole else row_subset(self.matrix, rows)
        row_sums, column_sums = block.absolute_sums()
        return block, rows, backend.divide(1.0, row_sums), backend.divide(1.0, column_sums)

    def iterate(self, at: Measurement, blocks: Host, active: Host) -> Array:
        """x after steps on these blocks. This is the part that kernels replace."""
        backend, x, b, box = self.backend, at.x, self.problem.b, self.problem.box
        kept: dict[int, tuple[Matrix, Host, Array, Array]]
        kept = self.matrix.keep(("SART", self.method.blocks), dict) if self._keeps else {}
        for number in blocks.tolist():
            block, rows, by_row, by_column = kept.get(number) or self._block(number)
            if self._keeps:
                kept[number] = block, rows, by_row, by_column
            own = b if self.is_whole else backend.xp.take(b, backend.from_host(rows), axis=1)
            x = x + self.method.relaxation * by_column * block.rmatvec(
                by_row * (own - block.matvec(x))
            )
            x = box.clip(backend, x) if box else x
        return x


def _split(method: SART, m: int) -> tuple[Host, Host]:
    if isinstance(method.blocks, int):
        return np.arange(m), np.arange(method.blocks + 1) * (m // method.blocks)
    return np.concatenate(method.blocks), np.cumsum([0, *map(len, method.blocks)])
