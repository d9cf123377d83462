"""Sparsity by working sets: minimise over a few columns, then look at all of them again.

See Massias, Gramfort and Salmon, "Celer", ICML 2018.
"""

from ..._algebra.gram_inverse import GramInverse
from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._problems.base import Measurement
from ..._problems.penalised import Penalised
from ..stepper import Advance
from .composite import Composite, CompositeStepper, DualPoint
from .restricted import Restricted, SetMinimiser

FEWEST = 64
PASSES = 16
"""The work on one set, in passes over all of A."""
_MOST_STEPS, _COPIES = 2000, 4


def most_columns(matrix: Matrix, budget: int) -> int:
    """That fit the budget, with their Gram matrix. More than half of all would save little."""
    (m, n), itemsize = matrix.shape, matrix.backend.wide.itemsize
    if matrix.has_sparse_rows and not matrix.is_streamed:
        return int(min(0.5, budget / (_COPIES * matrix.stored_bytes)) * n)
    room = budget / (_COPIES * itemsize)
    cheap = matrix.entries / m / 2  # Dense copies of a sparse A's columns soon cost more than it.
    return int(min(cheap, 2 * m + FEWEST, ((m * m + 4 * room) ** 0.5 - m) / 2))


class WorkingSet(CompositeStepper):
    """For one system. A step takes the entries in use, and as many that the gradient pulls most."""

    name, patience, most_steps, steps_per_pass = "working sets of columns", 8, 200, 1 / PASSES

    def __init__(
        self,
        problem: Penalised,
        budget: int,
        minimiser: type[SetMinimiser],
        invert: type[GramInverse],
    ) -> None:
        super().__init__(problem.matrix)
        self.composite = Composite(problem, self.backend)
        self._minimiser, self._invert = minimiser, invert
        self._most = most_columns(self.matrix, budget)

    def dual_point(self, at: Measurement) -> DualPoint:
        return DualPoint(self.composite.gradient(at), [])

    def _choose(self, at: Measurement) -> Array | None:
        """None if the entries in use leave no room for others."""
        backend, xp, composite = self.backend, self.backend.xp, self.composite
        (m, n), gradient, is_used = self.matrix.shape, composite.gradient(at), at.x != 0
        used = int(backend.to_host(xp.count_nonzero(is_used, axis=1))[0])
        if (size := min(max(2 * used, FEWEST, min(m // 8, n // 32)), self._most)) < 1.2 * used:
            return None
        assert composite.sparsity is not None
        pulls = (xp.abs(gradient) - composite.sparsity) / xp.sqrt(composite.diagonal)
        if box := composite.problem.box:
            pulls = xp.where(box.free(at.x, gradient), pulls, -xp.inf)
        return self.matrix.largest(xp.where(is_used, xp.inf, pulls), size)

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        if (chosen := self._choose(at)) is None:
            return Advance(at.x, 0 * limit)
        backend, whole = self.backend, self.composite
        with self.matrix.making_passes(1):
            part = Restricted(whole, chosen)
            y, gradient = map(part.pick, (whole.to_y(at.x), whole.gradient(at)))
            steps = PASSES * self.matrix.entries // (part.matrix.entries + chosen.shape[1])
            y = self._minimiser(part, y, gradient).minimise(min(steps, _MOST_STEPS), self._invert)
        y = backend.scatter(backend.cast(y), backend.to_host(chosen)[0], at.x.shape[1])
        return Advance(whole.to_x(y), limit)
