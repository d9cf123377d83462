"""What the gate hands on."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._arrays import Array
from ..._engines.portable import Engine
from ..._matrices.base import Matrix, Residual, RightSide
from ..._problems.box import Box
from ..._problems.terms import Damping, Roughness, Term
from ..._settings import Method, Rule
from .layout import Layout
from .operators import NO_FLAWS, Flaws
from .options import Options


@dataclass(kw_only=True)
class System:
    """A checked call, with a leading axis over systems on every vector.

    The gate fills it in step by step, and nothing changes it after that.
    """

    matrix: Matrix
    b: Residual
    layout: Layout
    options: Options
    engine: Engine
    engine_name: str = "portable"
    """The engine's own name where it has kernels for this call."""
    method: Method | None = None
    rule: Rule | None = None
    """That of a row method."""
    side: RightSide = None  # type: ignore[assignment]
    unlimited: Array | None = None
    """For inequalities, where b was +∞. It is zero there now."""
    x0: Array | None = None
    extends_from_x0: bool = False
    """Whether a damped row method takes extended steps, since only those can start there."""
    box: Box | None = None
    preconditioner: Matrix | None = None
    terms: tuple[Term, ...] = ()
    """What least squares adds to ‖Ax − b‖²."""
    weights: Array | None = None
    """They are in `matrix` and b already, and so is a real x."""
    flaws: Flaws = NO_FLAWS
    in_double: Callable[[], "System | None"] | None = None
    """The same call in double precision, where single may not be enough and double can be had."""

    @property
    def has_operator(self) -> bool:
        roughness = (term.matrix for term in self.terms if isinstance(term, Roughness))
        matrices = self.matrix, self.preconditioner, *roughness
        return any(matrix and not matrix.has_rows for matrix in matrices)

    @property
    def damp(self) -> float:
        for term in self.terms:
            if isinstance(term, Damping):
                return term.weight or 0.0
        return 0.0
