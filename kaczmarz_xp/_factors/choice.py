"""Which dense factor serves: Cholesky's where that is provably enough, and otherwise QR."""

from typing import Protocol

from .._algebra.gram_inverse import GramInverse
from .._algebra.normal_equations import NormalEquations
from .._problems.base import Problem
from . import costs
from .active_set import ActiveSet
from .contract import Factor
from .dense import BlockFactor, GramFactor, SketchFactor

_SKETCH_PASSES = 25


class Resources(Protocol):
    """What an engine lends to a dense factor."""

    budget: int
    gram_inverse: type[GramInverse]
    active_set: type[ActiveSet]


def choose_factor(problem: Problem, engine: Resources) -> Factor:
    matrix, bounded, systems = problem.matrix, problem.box is not None, len(problem.systems)
    whole = costs.whole_fits(matrix, engine.budget)
    shared = whole and systems > max(1, matrix.shape[1] * matrix.stack / _SKETCH_PASSES)
    buckets = None if bounded or shared else costs.sketch_buckets(matrix, engine.budget)

    def build() -> Factor:
        normal, invert = NormalEquations(matrix, problem.damp), engine.gram_inverse
        if problem.mismatch and whole and not bounded:
            return BlockFactor(normal, invert)  # The others refine by products with the adjoint.
        skips = buckets and _sample_is_ill_conditioned(normal, engine)
        gram = None if skips else trusted_gram(problem, engine)
        # Products in single precision lose ε·κ, which a dense block in double does not.
        lossy = gram and whole and gram.sensitivity.max() > 3 * matrix.backend.default_rtol
        if bounded:
            return engine.active_set(normal, None if lossy else gram, invert, whole)
        if lossy or (gram is None and whole and not buckets):
            return BlockFactor(normal, invert)
        return gram or SketchFactor(normal, buckets)

    return matrix.keep(("factor", problem.damp, bounded, buckets), build)


def trusted_gram(problem: Problem, engine: Resources) -> GramFactor | None:
    matrix, (m, n), bounded = problem.matrix, problem.matrix.shape, problem.box is not None

    def build() -> GramFactor | None:
        gram = GramFactor(NormalEquations(matrix, problem.damp), engine.gram_inverse, keep=bounded)
        return gram if gram.is_trusted else None

    may_be_regular = m >= n or (bounded and problem.damp)
    return matrix.keep(("Gram", problem.damp, bounded), build) if may_be_regular else None


def _sample_is_ill_conditioned(normal: NormalEquations, engine: Resources) -> bool:
    """Whether a few rows suggest that the Gram matrix would be summed in vain."""
    matrix, backend, (m, n) = normal.matrix, normal.backend, normal.matrix.shape
    if matrix.is_sparse or m < 32 * n or not (matrix.has_rows and matrix.is_local):
        return False
    rows = matrix.rows(backend.arange(2 * n)[None, :] * (m // (2 * n))) * normal.to_x[:, None, :]
    sample = engine.gram_inverse.of_blocks(backend, rows, normal.shrink[:, :1])
    return not sample.trusted(backend.eps).all()
