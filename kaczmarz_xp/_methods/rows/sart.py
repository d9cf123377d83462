"""The simultaneous algebraic reconstruction technique, and SIRT, its form with one block.

See Andersen and Kak, Ultrasonic Imaging 6 (1984).
"""

import numpy as np

from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._matrices.joined import Joined, JoinedOperator
from ..._matrices.streamed import row_subset
from ..._problems.base import Measurement, Problem
from ..._settings import SART
from ..draws import permutations
from ..stepper import CHUNK_WORK, Advance, Stepper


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
        self.rows, self.starts = matrix.keep(
            ("blocks", method.blocks), lambda: _split(method, matrix)
        )
        """Block k has the rows rows[starts[k]:starts[k + 1]]."""
        count = len(self.starts) - 1
        size = matrix.stack * (count * n + 2 * matrix.entries) * self.backend.itemsize
        # A part is kept by its matrix, if there is room.
        self._keeps_blocks = count == 1 or (size <= budget and method.blocks is not None)
        self._keeps_sums = self._keeps_blocks or count * n * self.backend.itemsize <= budget // 2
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

    def _block(self, number: int, rows: Host) -> Matrix:
        if self.method.blocks is None:
            assert isinstance(self.matrix, Joined | JoinedOperator)
            return self.matrix.part(number)
        return self.matrix if self.is_whole else row_subset(self.matrix, rows)

    def _side(self, rows: Host) -> Array:
        if isinstance(self.method.blocks, tuple):
            return self.backend.xp.take(self.problem.b, self.backend.from_host(rows), axis=1)
        return self.problem.b[:, int(rows[0]) : int(rows[-1]) + 1]

    def iterate(self, at: Measurement, blocks: Host, active: Host) -> Array:
        """x after steps on these blocks. This is the part that kernels replace."""
        backend, x, box, relaxation = self.backend, at.x, self.problem.box, self.method.relaxation
        kept: dict[int, tuple[Matrix | None, Array, Array]]
        kept = self.matrix.keep(("SART", self.method.blocks), dict) if self._keeps_sums else {}
        for number in blocks.tolist():
            rows = self.rows[self.starts[number] : self.starts[number + 1]]
            block = kept.get(number, [None])[0] or self._block(number, rows)
            by_row, by_column = kept.get(number, ())[1:] or (
                backend.divide(1.0, sums) for sums in block.absolute_sums()
            )
            if self._keeps_sums:
                kept[number] = block if self._keeps_blocks else None, by_row, by_column
            if block.is_streamed:
                roots = backend.xp.sqrt(by_row)
                pull = block.visit(roots * self._side(rows), x, roots)[1]
            else:
                pull = block.rmatvec(by_row * (self._side(rows) - block.matvec(x)))
            x = x + (by_column if relaxation == 1 else relaxation * by_column) * pull
            x = box.clip(backend, x) if box else x
        return x


def _split(method: SART, matrix: Matrix) -> tuple[Host, Host]:
    m = matrix.shape[0]
    if method.blocks is None:
        assert matrix.part_starts is not None
        return np.arange(m), matrix.part_starts
    if isinstance(method.blocks, int):
        return np.arange(m), np.arange(method.blocks + 1) * (m // method.blocks)
    return np.concatenate(method.blocks), np.cumsum([0, *map(len, method.blocks)])
