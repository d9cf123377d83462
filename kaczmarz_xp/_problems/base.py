"""What the loop asks of a problem: to measure x, and to say whether that solves it."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._arrays import Array, Host, cached_property, every
from .._matrices.base import Matrix, Residual
from .._matrices.views import Stacked
from .._result import Status
from .box import Box

_HARMLESS = 1 / 30
_LOPSIDED = 100


@dataclass(slots=True)
class Measurement:
    """What is known of x, computed afresh from it. Host arrays have an entry per system."""

    x: Array
    residual: Residual
    norm: Host
    """The residual norm that the user is told."""
    gap: Host
    """The quantity that must fall to `goal`."""
    goal: Host
    solved: Host
    misfit: Host
    """The part of `norm` that x can change."""
    product: Array | None = None
    """Aᴴr/‖A‖_F, if it came with the residual."""
    b: Residual = None
    """For equations, b itself, which spares a product where steps work on x."""
    acceptable: Host | None = None
    """Systems that count as converged if the run gets no further."""
    floor: Host | None = None
    """A gap that rounding alone can leave, where `Problem.rounding_level` does not apply."""
    gradient: Array | None = None
    """For least squares, the gradient in equilibrated unknowns."""
    improved: Array | None = None
    """The minimiser, as well as a factor knows it."""
    ranks: Host | None = None
    weights: Array | None = None
    """Row weights, where they depend on x."""
    trusted: Array | None = None

    def hold_back(self, systems: Host) -> None:
        """Let these count as neither solved nor acceptable."""
        self.solved = self.solved & ~systems
        if self.acceptable is not None:
            self.acceptable = self.acceptable & ~systems


class Objective(NamedTuple):
    """‖W(Ax − b)‖² + (damp·‖x‖/‖A‖_F)² within a box, counting only rᵢ > 0 if one-sided."""

    weights: Array | None
    """W, or None where each measurement brings its own."""
    damp: float = 0.0
    box: Box | None = None
    one_sided: bool = False
    scales: Array | None = None
    """Factors that give WA unit columns, where those are uneven."""


@dataclass(kw_only=True)
class Problem:
    matrix: Matrix
    b: Residual
    """b without its entries at zero rows of A."""
    reachable: Host
    """Its norm."""
    unreachable: Host
    """The norm of what those entries add to the residual."""
    scale: Host
    """‖b‖, or the initial residual where b = 0."""
    systems: Host
    """The places of these systems in the user's batch."""
    rtol: float
    atol: float
    box: Box | None = None
    damp: float = 0.0
    early_stop: bool = False
    """Whether the tolerance is a noise level, which must be met but not overshot."""
    balance: Host | None = None
    """For uneven rows: the factor by which a norm on unit rows compares with the tolerance."""
    eps: float
    """The relative error of a product with A."""
    mismatch: float = 0.0
    """By how much an operator's `rmatvec` differs from the adjoint."""

    unsolvable: ClassVar[Status] = Status.INCONSISTENT

    def __post_init__(self) -> None:
        relative = self.scale * self.rtol
        self.tolerance: Host = np.maximum(relative, self.atol) if self.atol else relative

    @abstractmethod
    def measure(self, x: Array, is_zero: bool = False) -> Measurement:
        """`is_zero` spares a pass over A."""

    @abstractmethod
    def objective(self) -> Objective:
        """The piecewise least-squares problem whose minimisers solve this one."""

    def select(self, places: Host) -> Self:
        backend = self.matrix.backend
        return replace(
            self,
            matrix=self.matrix.select(places),
            b=self.matrix.select_vectors(self.b, places),
            reachable=self.reachable[places],
            unreachable=self.unreachable[places],
            scale=self.scale[places],
            systems=self.systems[places],
            balance=None if self.balance is None else self.balance[places],
            box=self.box and Box(*(backend.select(side, places) for side in self.box)),
        )

    def posed_as(self, kind: type["Problem"], **changes: Any) -> "Problem":
        """Another kind of problem on the same A and b."""
        names = (field.name for field in fields(Problem))
        return kind(**{name: vars(self)[name] for name in names} | changes)

    def merit(self, at: Measurement) -> tuple[Host, Host | float]:
        """What tells a better x from a worse in any stage, and the rounding in that."""
        return at.gap, 0.0

    def converged(self, at: Measurement) -> Host:
        """Of the solved systems, those that a zero row does not make unsolvable."""
        return at.norm <= self.tolerance

    @property
    def may_be_consistent(self) -> bool:
        """Whether a run may well end on a residual near zero."""
        return not (self.damp or self.early_stop or isinstance(self.matrix, Stacked))

    @property
    def lacks_adjoint(self) -> bool:
        """Whether a mismatch of `rmatvec` can matter at this tolerance."""
        return self.mismatch > self.rtol * _HARMLESS

    @property
    def may_be_in_doubt(self) -> bool:
        """Whether `in_doubt` need be asked."""
        return False

    def in_doubt(self, at: Measurement) -> Host:
        """Where the products are too coarse for any test but that of the residual itself."""
        return np.zeros(len(at.norm), bool)

    def damped_misfit(self, at: Measurement) -> Host:
        """The root of ‖r‖² + damp²‖x‖²."""
        if not self.damp:
            return at.misfit
        return np.hypot(at.misfit, self.damp * self.matrix.backend.norms(at.x))

    def balanced(self, residual: Residual, norm: Host) -> Host:
        """The norm of a residual, or what it has on unit rows if that is more.

        The second does not depend on the units of any row. `atol` is in the user's units.
        """
        if self.balance is None or every(norm * self.unevenness <= self.tolerance):
            return norm
        on_unit_rows = self.balance * self.matrix.distance_norms(residual)
        return np.where(norm <= self.atol, norm, np.maximum(norm, on_unit_rows))

    @cached_property
    def unevenness(self) -> Host:
        """The most by which `balanced` can raise a norm."""
        if self.balance is None:
            return np.ones(1)
        return np.maximum(self.balance / self.matrix.least_positive_row_norms, 1)

    @property
    def is_lopsided(self) -> bool:
        """Whether rows are so uneven that an iteration on them as they are is slow."""
        return self.balance is not None and bool(self.unevenness.max() > _LOPSIDED)

    def terms_of_product(self, x: Array) -> Host:
        """The size of the terms aᵢⱼxⱼ, in the units of the gap. Rounding is proportional to it."""
        matrix, norms = self.matrix, self.matrix.backend.norms
        size = norms(x * matrix.column_norms)
        if self.balance is None:
            return size
        return np.maximum(size, self.balance * norms(x * matrix.unit_row_column_norms))

    def rounding_level(self, x: Array) -> Host:
        """A generous bound on the gap that rounding alone can leave."""
        return 4 * self.eps * (self.matrix.shape[1] ** 0.5 * self.terms_of_product(x) + self.scale)
