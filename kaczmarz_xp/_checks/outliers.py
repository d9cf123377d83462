"""Whether the rows that the quantile method trusts meet the tolerance, and determine x."""

from functools import partial

import numpy as np

from .._algebra.normal_equations import Hessian
from .._algebra.rank import is_recovered, rests_in_recovering
from .._arrays import Host
from .._matrices.scaled import equilibrate
from .._problems.base import Measurement
from .._problems.outliers import Outliers


def check_trusted_rows(problem: Outliers, at: Measurement) -> Measurement:
    if not (fitting := at.gap <= at.goal).any():
        return at
    undetermined = fitting & ~_determined(problem, at, fitting)
    at = problem.weigh(at.x, at.residual, undetermined) if undetermined.any() else at
    at.solved = fitting & ~undetermined
    return at


def _determined(problem: Outliers, at: Measurement, asked: Host) -> Host:
    """Whether a random combination of the distrusted rows lies in the span of the trusted."""
    matrix, backend, xp = problem.matrix, problem.matrix.backend, problem.matrix.backend.xp
    rows, columns = equilibrate(matrix)
    scales, weights = 1.0 if columns is None else columns, xp.where(at.trusted, rows, 0.0)
    mixture = backend.random(1, matrix.shape[0]) * (rows - weights)
    sample = scales * matrix.rmatvec(mixture)
    hessian, most = Hessian(matrix, scales, weights=weights), 50 + 10 * matrix.shape[1]
    typical_entry = backend.column(backend.norms(sample) / matrix.shape[1] ** 0.5)
    rests_of = partial(rests_in_recovering, hessian, asked, most)
    return is_recovered(backend, backend.divide(sample, typical_entry), rests_of, slowest=np.inf)
