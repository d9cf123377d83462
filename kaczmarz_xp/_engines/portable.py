"""The portable engine: the factory whose products the other engines replace with kernels."""

from typing import Any

from .._backend import Array, Backend, Host
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.sparse import Sparse, check_indices, without_duplicates
from .._methods.active_set import ActiveSet
from .._methods.averaged import Averaged
from .._methods.cgls import Cgls
from .._methods.exact import ExactBlock
from .._methods.gram_inverse import GramInverse
from .._methods.rows import GramStepper, SweepStepper
from .._methods.stepper import Box, Stepper
from .._settings import Rule


class Engine:
    """`budget` is the Gram budget in bytes. A `required` engine refuses what it cannot run."""

    name = "portable"
    gram_inverse = GramInverse
    active_set = ActiveSet
    averaged = Averaged
    cgls = Cgls
    has_fast_sweeps = False

    def __init__(self, budget: int, required: bool) -> None:
        self.budget, self.required = budget, required

    def dense(self, backend: Backend, array: Array) -> Matrix:
        return Dense(backend, array)

    def sparse(self, backend: Backend, csr: Any) -> Matrix:
        check_indices(csr)
        return Sparse(backend, without_duplicates(csr))

    def product_engine(self, matrix: Matrix) -> str:
        """The engine to report for methods that only multiply and factor."""
        return "portable"

    def decline(self, reason: str) -> None:
        """Leave the work to the portable code, unless the user asked for this engine by name."""
        if self.required:
            raise ValueError(
                f"engine={self.name!r} has no kernel for {reason}: use engine='auto' or 'portable'"
            )

    def exact_block(self, matrix: Matrix, size: int) -> Stepper:
        return ExactBlock(matrix, size, self.gram_inverse)

    def row_stepper(
        self, matrix: Matrix, rule: Rule, keys: Host, box: Box | None, one_sided: bool, record: bool
    ) -> Stepper:
        if box is None and not one_sided and (rule.greedy or record):
            return GramStepper(matrix, rule, keys, self.budget)
        return SweepStepper(matrix, rule, keys, box, one_sided)
