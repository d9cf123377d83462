"""The portable engine: the factory whose products the other engines replace with kernels."""

from typing import Any

from .._algebra.gram_inverse import GramInverse
from .._arrays import Array, Host
from .._backend import Backend
from .._factors.active_set import ActiveSet
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.identity import Damped
from .._matrices.operator import Operator
from .._matrices.sparse import Sparse, check_indices, without_duplicates
from .._methods.krylov.averaged import Averaged
from .._methods.krylov.cgls import Cgls
from .._methods.penalised.proximal import ProximalGradient
from .._methods.rows.depth import DeepStepper, HeldRows
from .._methods.rows.sart import Sart
from .._methods.rows.steps import GramStepper, RowStepper, SweepStepper
from .._problems.box import Box
from .._settings import Rule


class Engine:
    """`budget` is the Gram budget in bytes. A `required` engine was asked for by name."""

    name = "portable"
    gram_inverse = GramInverse
    active_set = ActiveSet
    averaged = Averaged
    cgls = Cgls
    sart = Sart
    proximal = ProximalGradient
    has_fast_sweeps = False

    def __init__(self, budget: int, required: bool) -> None:
        self.budget, self.required = budget, required

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return Dense(backend, array)

    def sparse(self, backend: Backend, csr: Any) -> Matrix:
        check_indices(csr)
        return Sparse(backend, without_duplicates(csr))

    def operator(self, backend: Backend, operator: Any) -> Matrix:
        return Operator(backend, operator)

    def damped(self, matrix: Matrix, damp: float) -> Matrix:
        return Damped(matrix, damp)

    def decline(self, needed: str) -> None:
        """Leave what is over budget to the portable code, unless this engine was required."""
        if self.required:
            raise ValueError(
                f"engine={self.name!r} has no kernel without {needed}, which is over "
                f"gram_budget={self.budget}: use engine='auto' or 'portable'"
            )

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> RowStepper:
        if box is None and not one_sided and (rule.greedy or record):
            return GramStepper(matrix, rule, keys, self.budget)
        return SweepStepper(matrix, rule, keys, box, one_sided)

    def deep_stepper(self, matrix: Matrix, rule: Rule, keys: Host, held: HeldRows) -> RowStepper:
        return DeepStepper(matrix, rule, keys, held)

    def row_subset(self, matrix: Matrix, rows: Array) -> Matrix:
        """A copy of these rows, (stack, q), for this engine's kernels."""
        backend = matrix.backend
        if isinstance(matrix, Sparse):
            return self.sparse(backend, matrix.row_subset(backend.to_host(rows)[0]).csr)
        subset = self.dense(backend, matrix.rows(rows))
        subset.row_norms = backend.pick(matrix.row_norms, rows)
        return subset
