"""Projected conjugate gradients with each trial of their search fused."""

import numpy as np

from ..._arrays import Array, Host
from ..._methods.bounded.projected import Path, ProjectedDescent, Trial
from .vectors import VectorGrid


class CudaProjectedDescent(ProjectedDescent):
    def try_step(self, path: Path, shares: Host) -> Trial:
        backend, xp, box = self.backend, self.backend.xp, self.objective.box
        grid = VectorGrid(backend, self.matrix.shape, len(shares))
        trial, move = (xp.empty(path.x.shape, dtype=backend.dtype) for _ in range(2))
        sums = xp.empty((3, len(shares), grid.parts), dtype=backend.real)
        lower, upper = box or (self.penalty, self.penalty)
        grid.add_factors(weights=path.weights, penalty=self.penalty, lower=lower, upper=upper)
        grid.arguments = path._asdict() | grid.arguments
        grid.arguments |= {
            "numbers": backend.from_host(np.c_[shares, path.unit], backend.real),
            "trial": trial,
            "move": move,
            "bounded": box is not None,
            "one_sided": self.objective.one_sided,
            "sums": sums,
            "blocks": grid.blocks,
        }
        take_move, measure_rise = grid.bind("search.cu", "search_move", "search_rise")
        take_move()
        u: Array = xp.ascontiguousarray(self.matrix.matvec(move))
        measure_rise(image=u)
        promised, in_damping, in_rows = backend.to_host(sums).sum(axis=2)
        return Trial(trial, u, in_damping + in_rows, promised)
