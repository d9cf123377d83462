"""Exact projection onto all rows of many square systems, by LU, with no factor kept."""

import numpy as np

from ..._algebra.gram_inverse import says_singular
from ..._arrays import Array, Host
from ..._matrices.dense import Dense
from ..._matrices.panels import panels
from ..._problems.base import Measurement
from ..._runtime.deadline import while_time_lasts
from ..stepper import Advance, Stepper

_COPIES = 4


class SquareStack(Stepper):
    """Only a regular matrix takes its step, since another has more solutions than the nearest.

    It shows that by short solutions for random right sides on unit rows. A singular one leaves a
    solution so short with a chance of about √ε for each of them.
    """

    patience, most_steps = 2, 2
    matrix: Dense

    def __init__(self, matrix: Dense) -> None:
        super().__init__(matrix)
        self.name = f"exact projection onto {matrix.shape[0]} rows"
        self.probes = self.backend.random(matrix.shape[0], 2 if self.backend.eps < 1e-10 else 3)
        self.longest = self.backend.eps**-0.5

    def solve_slab(self, slab: slice, residual: Array) -> tuple[Array, Array]:
        """A⁻¹r, and whether A is regular. This is the part that kernels replace."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        probes = matrix.row_norms[slab, :][..., None] * self.probes
        sides = xp.concat([residual[slab, :][..., None], probes], axis=2)
        try:
            solutions = backend.cubic(
                lambda own: xp.linalg.solve(own, sides), matrix.array[slab, ...]
            )
        except (ValueError, RuntimeError) as error:
            if not says_singular(error):
                raise
            solutions = sides * xp.nan
        is_short = xp.abs(solutions[..., 1:]) < self.longest
        is_regular = xp.all(xp.reshape(is_short, (sides.shape[0], -1)), axis=1)
        return xp.where(is_regular[:, None], solutions[..., 0], 0 * sides[..., 0]), is_regular

    def solve(self, residual: Array) -> tuple[Array, Host]:
        backend, (count, n) = self.backend, residual.shape
        slabs = panels(count, backend.panel_bytes // (_COPIES * n * (n + 4) * backend.itemsize))
        parts = zip(
            *(self.solve_slab(own, residual) for own in while_time_lasts(slabs)), strict=True
        )
        change, is_regular = (backend.xp.concat(own, axis=0) for own in parts)
        return change, backend.to_host(is_regular)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        change, is_regular = self.solve(at.residual)
        steps, ranks = limit * is_regular, np.where(is_regular, self.matrix.shape[0], -1)
        # The few that are left are not worth a second factor of all.
        x = self.backend.where(limit, at.x - change, at.x)
        return Advance(x, steps, exhausted=limit > 0, ranks=ranks)
