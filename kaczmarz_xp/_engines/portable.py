"""The portable engine: the factory whose products the other engines replace with kernels."""

from typing import Any

from .._algebra.gram_inverse import GramInverse
from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._factors.active_set import ActiveSet
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.identity import Damped
from .._matrices.operator import Operator
from .._matrices.sparse import Sparse, check_indices, without_duplicates
from .._matrices.streamed import row_subset
from .._methods.bounded.projected import ProjectedDescent
from .._methods.krylov.averaged import Averaged
from .._methods.krylov.cgls import Cgls
from .._methods.krylov.minres import Minres
from .._methods.penalised.proximal import ProximalGradient
from .._methods.penalised.restricted import ProximalSteps, SetMinimiser
from .._methods.rows.depth import DeepStepper, HeldRows
from .._methods.rows.sart import Sart
from .._methods.rows.square import SquareStack
from .._methods.rows.steps import GramStepper, RowStepper, SweepStepper
from .._problems.box import Box
from .._runtime.memory import is_out_of_memory
from .._settings import Rule

_WORTH_KEEPING = 8 << 20


class KernelError(RuntimeError):
    """A kernel did not compile or launch."""


class Engine:
    """`budget` is the Gram budget in bytes. A `required` engine was asked for by name."""

    name = "portable"
    gram_inverse = GramInverse
    active_set = ActiveSet
    averaged = Averaged
    cgls = Cgls
    minres = Minres
    sart = Sart
    projected = ProjectedDescent
    square_stack = SquareStack
    real_set_minimiser: type[SetMinimiser] = ProximalSteps
    proximal = ProximalGradient
    has_host_kernels = False
    needs_workspace = True
    has_given_budget = False

    def __init__(self, budget: int, required: bool) -> None:
        self.budget, self.required = budget, required

    def share_out(self, matrix: Matrix, budget: int) -> None:
        """Keep for tables and factors what the panels, and copies of part of a stack, leave."""
        self.budget = budget
        if workspace := matrix.backend.workspace:
            workspace.share_out(budget, matrix.stored_bytes)
            self.budget = int(workspace.budget) - (matrix.stack > 1) * int(workspace.budget) // 4

    def usable_on(self, backend: Backend) -> "Engine":
        """The portable engine, where this one's kernels are known to fail."""
        return self

    def after(self, error: Exception, matrix: Matrix) -> "Engine | None":
        """One that may get by where this one has failed."""
        if not (is_out_of_memory(error) and self.budget):
            return None
        lower = 0 if matrix.backend.on_host or self.budget < _WORTH_KEEPING else self.budget // 8
        engine = type(self)(lower, False)
        engine.share_out(matrix, lower)
        return engine

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return Dense(backend, array)

    def sparse(self, backend: Backend, csr: Any, row_norms: Array | None = None) -> Matrix:
        """`row_norms` are those of an earlier reading, with sound, distinct indices."""
        if row_norms is None:
            check_indices(csr)
            return Sparse(backend, without_duplicates(csr))
        matrix = Sparse(backend, csr)
        matrix.row_norms = row_norms
        return matrix

    def operator(self, backend: Backend, operator: Any) -> Matrix:
        return Operator(backend, operator)

    def damped(self, matrix: Matrix, damp: float) -> Matrix:
        return Damped(matrix, damp)

    @property
    def over_budget(self) -> str:
        return f"is over the {self.budget} that gram_budget leaves"

    def decline(self, needed: str) -> None:
        """Leave the work to the portable code, unless this engine was required."""
        if self.required:
            raise ValueError(
                f"engine={self.name!r} has no kernel without {needed}: "
                "use engine='auto' or 'portable'"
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
        if matrix.has_sparse_rows or not matrix.is_local:
            own = row_subset(matrix, backend.to_host(rows)[0])
            if isinstance(own, Sparse):
                return self.sparse(backend, own.csr)
            return self.dense(backend, own.to_dense())
        subset = self.dense(backend, matrix.rows(rows))
        subset.row_norms = backend.pick(matrix.row_norms, rows)
        return subset
