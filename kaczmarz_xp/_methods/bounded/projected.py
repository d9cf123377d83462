"""Projected conjugate gradients, for problems that are least squares piece by piece.

Bounds hold some entries of x, inequalities count only while violated, and the quantile method
reweighs rows. A step fixes that piece, descends within it, and searches back along the clipped
path until the true objective has fallen. Clipping alone would stop short of the minimiser.
See Moré and Toraldo, SIAM J. Optim. 1 (1991).
"""

from typing import Any, NamedTuple

import numpy as np

from ..._algebra.conjugate_gradients import ConjugateGradients
from ..._algebra.gram_inverse import GramInverse
from ..._algebra.limits import LEAST_GAP
from ..._algebra.normal_equations import Hessian
from ..._algebra.pseudoinverse import Pseudoinverse
from ..._arrays import Array, Host, cached_property, every
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.sketch import size_of_terms
from ..._problems.base import Measurement, Objective
from ..._problems.box import Box
from ..stepper import CHUNK_WORK, Advance, Stepper

_SHORTEST_DESCENT = 4
_DESCENT_REDUCTION = 1e-3
_SEARCH_HALVINGS = 60
_SETTLED = 4
_SUFFICIENT = 0.01
"""The share of the fall that the gradient promises which a step must deliver."""
_UNCANCELLED = 0.05
"""The share of its terms that a sum may keep and count as zero."""


class Path(NamedTuple):
    """From x, with its weighted residual u, along a change that the bounds may clip."""

    x: Array
    u: Array
    weights: Array
    gradient: Array
    change: Array
    unit: Host
    """A factor that keeps the squares of such moves in range."""


class Trial(NamedTuple):
    x: Array
    u: Array
    rise: Host
    """Of the objective."""
    promised: Host
    """The gradient times the move."""


def _scaled(vectors: Array, scales: Array | float) -> Array:
    """Of the scales only 1 is a plain number."""
    return vectors if isinstance(scales, float) else scales * vectors


class ProjectedDescent(Stepper):
    """`gentle` keeps steps short, for runs that stop early to keep noise out of x.

    With `invert`, each piece is solved exactly on a dense copy of A; there must be no damping.
    """

    patience, steps_per_pass, minimises = 16, 0.05, True

    def __init__(
        self,
        matrix: Matrix,
        objective: Objective,
        gentle: bool = False,
        invert: type[GramInverse] | None = None,
    ) -> None:
        super().__init__(matrix)
        self.objective, self.invert = objective, invert
        self.name = "projected " + ("Newton steps" if invert else "conjugate gradients")
        self._scales = 1.0 if objective.scales is None else objective.scales
        self.penalty = (objective.damp * matrix.inverse_frobenius) ** 2
        self._length, self._zero = _SHORTEST_DESCENT, self.backend.column(np.zeros(1))
        self._expected: int | None = None
        """The length of the next descent, if the last was short."""
        self._subspace_solved: Host = np.ones(1, bool)
        longest = min(4 * matrix.shape[1], int(5 * CHUNK_WORK / matrix.entries))
        self._longest = _SHORTEST_DESCENT if gentle else max(16, longest)

    def _weights(self, at: Measurement) -> Array:
        weights = self.objective.weights if at.weights is None else at.weights
        assert weights is not None
        return weights

    def _counted(self, u: Array) -> Array:
        return self.backend.xp.maximum(u, self._zero) if self.objective.one_sided else u

    def _weighted_residual(self, at: Measurement) -> Array:
        return self._weights(at) * at.residual

    def _pull(self, u: Array, weights: Array) -> Array:
        return self.matrix.rmatvec(weights * self._counted(u))

    def _misfit(self, u: Array) -> Host:
        return self.backend.norms(self._counted(u))

    def _gradient(self, x: Array, u: Array, weights: Array) -> Array:
        """The gradient, less the entries that a bound holds."""
        box, xp = self.objective.box, self.backend.xp
        gradient = self._pull(u, weights)
        gradient = gradient + self.penalty * x if self.objective.damp else gradient
        return gradient if box is None else xp.where(box.free(x, gradient), gradient, 0.0)

    @cached_property
    def _weighted_size(self) -> Host:
        assert self.objective.weights is not None
        return self.backend.norms(self.objective.weights * self.matrix.row_norms)

    def _steepest(self, u: Array, weights: Array) -> Host:
        """The largest size that the gradient in scaled unknowns could have."""
        norms, size = self.backend.norms, np.sqrt(self.matrix.shape[1:])
        if self.objective.scales is None:
            is_fixed = weights is self.objective.weights
            size = self._weighted_size if is_fixed else norms(weights * self.matrix.row_norms)
        return size * self._misfit(u)

    def _rounding(self, u: Array, weights: Array) -> Host:
        m, n = self.matrix.shape
        return (
            self.backend.eps
            * self._steepest(u, weights)
            * min(1, self.matrix.entries / m / n) ** 0.5
        )

    def slope(self, at: Measurement) -> Host:
        """The gradient relative to its largest possible size: 0 at a minimiser."""
        weights, u = self._weights(at), self._weighted_residual(at)
        gradient = self._scales * self._gradient(at.x, u, weights)
        return self.backend.norms(gradient) / self._steepest(u, weights)

    def is_balanced(self, at: Measurement) -> Host:
        """Whether the rows' pulls cancel in each free column, which no change of units alters.

        A small slope may only mean that a column which could mend the rows is faint in them. Rows
        all but met pull on their columns unopposed, so the test is also made without those.
        """
        backend, xp, weights = self.backend, self.backend.xp, self._weights(at)
        u = self._counted(weights * at.residual)
        largest = xp.max(xp.abs(u), axis=1, keepdims=True)
        balanced = np.zeros(u.shape[0], bool)
        for negligible in (0, backend.eps**0.5, backend.eps**0.25):
            kept = xp.where(xp.abs(u) > negligible * largest, u, 0 * u)
            allowed = _UNCANCELLED * size_of_terms(backend, self.matrix.rmatvec, weights * kept)
            left = xp.abs(self._gradient(at.x, kept, weights))
            if every(balanced := balanced | backend.to_host(xp.all(left <= allowed, axis=1))):
                break
        return balanced

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        weights, box = self._weights(at), self.objective.box
        x, u, active = at.x, self._weighted_residual(at), limit > 0
        gradient = self._gradient(x, u, weights)
        if box is not None and (releasing := active & self._should_release(box, x, gradient)).any():
            x, u, _ = self._descend(x, u, weights, gradient, gradient != 0, releasing * 1)
            gradient = self._gradient(x, u, weights)
        inside = box.inside(x) if box else None
        x, u, shares = self._descend(x, u, weights, gradient, inside, active * self._length)
        released = self._subspace_solved | (box is None)
        self._subspace_solved = (shares == 1) | (shares < 2.0**-_SEARCH_HALVINGS * 4)
        grown = self._length * 2 if np.median(shares[active]) > 0.3 else self._length * 2 // 3
        self._length = min(max(grown, _SHORTEST_DESCENT), self._longest)
        moved = self.backend.to_host(self.backend.xp.any(x != at.x, axis=1))
        return Advance(x, active.astype(np.int64), exhausted=active & ~moved & released)

    def _should_release(self, box: Box, x: Array, gradient: Array) -> Host:
        """Entries leave their bounds only once the others have settled; else they zigzag."""
        norms, gradient = self.backend.norms, self._scales * gradient
        inner = norms(self.backend.xp.where(box.inside(x), gradient, 0.0))
        return self._subspace_solved | (norms(gradient) > _SETTLED * inner)

    def _counted_rows(self, u: Array, weights: Array) -> tuple[Matrix, Array]:
        """A and the weights of the rows that count; of a few violated rows, those alone."""
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        if not self.objective.one_sided:
            return matrix, weights
        weights = xp.where(u > 0, weights, 0.0)
        count = max(1, int(backend.to_host(xp.count_nonzero(weights, axis=1)).max()))
        size = u.shape[0] * count * matrix.shape[1]
        small = size <= min(
            matrix.stack * matrix.entries / 2, backend.panel_bytes / backend.itemsize
        )
        if not (small and matrix.has_rows) or self.invert is not None:
            return matrix, weights
        violated = matrix.largest(u, count)
        few = Dense(backend, matrix.rows(violated))
        few.descent_kernel = matrix.descent_kernel
        return few, backend.pick(weights, violated)

    def _descend(
        self, x: Array, u: Array, weights: Array, gradient: Array, free: Array | None, limit: Host
    ) -> tuple[Array, Array, Host]:
        """Descend over the free entries, or over all if that is None."""
        backend = self.backend
        matrix, counted = self._counted_rows(u, weights)
        scales = self._scales
        if free is not None:
            scales = scales * backend.cast_real(free)
        if self.invert is not None:
            block = counted[..., None] * matrix.to_dense()
            block = block if isinstance(scales, float) else block * scales[:, None, :]
            inverse = Pseudoinverse(backend, block, self.invert)
            change = -scales * inverse.solve(self._counted(u), 0.0)
        else:
            shrink = scales * self.penalty**0.5 if self.objective.damp else None
            hessian = Hessian(matrix, scales, shrink, counted)
            descent = ConjugateGradients(
                backend, _scaled(gradient, scales), hessian, self._expected
            )
            # Below its rounding the gradient would lead far along null vectors.
            floor = self._rounding(u, weights) / descent.first_size
            steps = descent.run(limit * (floor < 1), np.fmax(_DESCENT_REDUCTION, floor))
            if limit.max() > 1:
                self._expected = int(steps.max()) + 1 if steps.max() < LEAST_GAP else None
            change = _scaled(descent.change, scales)
        return self._search(x, u, weights, gradient, change, limit > 0)

    def _search(
        self, x: Array, u: Array, weights: Array, gradient: Array, change: Array, searching: Host
    ) -> tuple[Array, Array, Host]:
        """Shorten the change until the objective falls; give x, u and the share taken."""
        backend, box = self.backend, self.objective.box
        size = backend.norms(
            change if isinstance(self._scales, float) else backend.divide(change, self._scales)
        )
        path = Path(x, u, weights, gradient, change, 1 / np.maximum(size, backend.tiny))
        shares, first_bound = np.ones(len(searching)), None
        for _ in range(_SEARCH_HALVINGS):
            trial = self.try_step(path, shares)
            accepted = searching & (trial.rise + _SUFFICIENT * abs(trial.promised) <= 0)
            x, u = backend.where(accepted, trial.x, x), backend.where(accepted, trial.u, u)
            searching = searching & ~accepted
            if not searching.any():
                break
            # Up to the first bound nothing is clipped. Stopping just there lets it take hold.
            if first_bound is None:
                first_bound = box.reach(backend, path.x, change) * (1 + 1e-6) if box else 0 * shares
            shorter = np.where(
                shares > first_bound, np.maximum(shares / 2, first_bound), shares / 2
            )
            shares = np.where(searching, shorter, shares)
        return x, u, shares

    def _moved(self, path: Path, move: Array, unit: Array) -> tuple[Array, Array]:
        """The new u, and the rise in its square times unit²."""
        shift = path.weights * self.matrix.matvec(move)
        before, after = self._counted(path.u), self._counted(moved := path.u + shift)
        # Differences, not two totals: near the minimiser those agree to rounding.
        growth = shift
        if self.objective.one_sided:
            growth = self.backend.xp.where((before > 0) & (after > 0), shift, after - before)
        return moved, self.backend.real_inner(unit * growth, unit * (before + after))

    def try_step(self, path: Path, shares: Host) -> Trial:
        backend, xp, box = self.backend, self.backend.xp, self.objective.box
        x, unit = path.x, backend.column(path.unit)
        trial = x + backend.column(shares) * path.change
        trial = box.clip(backend, trial) if box else trial
        moved, rise = self._moved(path, move := trial - x, unit)
        if self.objective.damp:
            root = unit * self.penalty**0.5
            rise = rise + backend.real_inner(root * move, root * (x + trial))
        promised = backend.real_inner(unit * path.gradient, unit * move)
        return Trial(trial, moved, *backend.to_host(xp.concat([rise, promised], axis=1)).T)


class DistantDescent(ProjectedDescent):
    """Where residuals stay on other machines, u stands for one by its pull, and then its norm.

    The weight is 1/‖A‖_F on all rows.
    """

    matrix: Any

    def _weighted_residual(self, at: Measurement) -> Array:
        pull = self.matrix.gradient(at.residual, at.misfit) if at.product is None else at.product
        both = self.backend.xp.concat([pull, self.backend.column(at.misfit)], axis=1)
        return both * self.matrix.inverse_frobenius

    def _pull(self, u: Array, weights: Array) -> Array:
        return u[:, :-1]

    def _misfit(self, u: Array) -> Host:
        return self.backend.to_host(u)[:, -1]

    @cached_property
    def _weighted_size(self) -> Host:
        return np.ones(1)

    def is_balanced(self, at: Measurement) -> Host:
        weights = self._weights(at)
        left = self.backend.xp.abs(self._gradient(at.x, self._weighted_residual(at), weights))
        allowed = _UNCANCELLED * self.matrix.term_sizes(at.residual) * weights * weights
        return self.backend.to_host(self.backend.xp.all(left <= allowed, axis=1))

    def _moved(self, path: Path, move: Array, unit: Array) -> tuple[Array, Array]:
        """The norm only scales a bound on rounding, and is left as it was."""
        before = path.u[:, :-1]
        after = before + self.matrix.normal_product(move, False)
        rise = self.backend.real_inner(unit * move, unit * (before + after))
        return self.backend.xp.concat([after, path.u[:, -1:]], axis=1), rise
