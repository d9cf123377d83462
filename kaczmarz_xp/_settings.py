"""The public settings objects, one per method."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

Sampling = str | Callable[[Any], Any]


def as_number(value: Any) -> Any:
    """An array without axes, of any library, as the number in it."""
    if getattr(value, "shape", None) != () or isinstance(value, np.generic):
        return value
    return value.item() if hasattr(value, "item") else float(value)


def check_number(name: str, value: Any, expected: str, holds: Callable[[Any], bool]) -> None:
    if type(value) is not float and (type(value) is bool or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be {expected}, got {value!r}")
    if not holds(value):
        raise ValueError(f"{name} must be {expected}, got {value!r}")


def check_count(name: str, value: Any, least: int) -> int:
    expected, value = f"a whole number of at least {least}", as_number(value)
    check_number(name, value, expected, lambda v: least <= v < 2**62 and v == int(v))
    return int(value)


_RANGES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "theta": ("a number from 0 to 1", lambda v: 0 <= v <= 1),
    "relaxation": ("a number strictly between 0 and 2", lambda v: 0 < v < 2),
    "quantile": ("a number from 0.5 up to, but not including, 1", lambda v: 0.5 <= v < 1),
}


@dataclass(frozen=True, kw_only=True)
class Method:
    """Base of all settings objects."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, as_number(value))
        for name, value in vars(self).items():
            if name in _RANGES:
                check_number(name, value, *_RANGES[name])
            elif name == "candidates" and value is not None:
                object.__setattr__(self, name, check_count(name, value, 1))

    def check_fits(self, m: int) -> None:
        """Refuse settings that were made for a matrix with another number of rows."""


@dataclass(frozen=True, kw_only=True)
class _Threshold(Method):
    theta: float = 0.5
    sampling: Sampling = "residual"
    candidates: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        named = isinstance(self.sampling, str) and self.sampling in ("residual", "uniform", "max")
        if not named and not callable(self.sampling):
            raise ValueError(
                "sampling must be 'residual', 'uniform', 'max' or a callable that gives weights, "
                f"got {self.sampling!r}"
            )


@dataclass(frozen=True, kw_only=True)
class GMIRK(_Threshold):
    """Greedy multi-step inertial randomized Kaczmarz.

    With r = Ax − b and sᵢ = |rᵢ|²/‖aᵢ‖², each step draws a row with sᵢ ≥ θ·max s + (1 − θ)·‖r‖²/Γ,
    and projects onto that row and the previous one together. Γ is ‖A‖_F² less the two least ‖aᵢ‖².
    The source is Algorithm 1 of Su, Han, Zeng and Xie, arXiv 2308.00467.

    Args:
        theta: Weight of the largest squared distance in the threshold; 1 is the greediest.
        sampling: The draw among the rows that reach it: "residual" (in proportion to |rᵢ|²),
            "uniform", "max", or a function from the array of |rᵢ| to non-negative weights.
        candidates: The rows among which steps choose between two measurements of all rows, or
            None for all. A step then costs their number and not m.
        depth: The earlier rows whose equations a step keeps, or "all", with which a run ends
            after rank(A) steps. The paper has 1.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.GMIRK(theta=0.9)).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "gmirk"
    depth: int | Literal["all"] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.depth, str) and self.depth == "all"):
            if isinstance(self.depth, str):
                raise ValueError(f"depth must be a whole number or 'all', got {self.depth!r}")
            object.__setattr__(self, "depth", check_count("depth", self.depth, 1))


@dataclass(frozen=True, kw_only=True)
class GRKO(_Threshold):
    """Greedy oblique projection: the step of `GMIRK`, with Γ = ‖A‖_F² throughout.

    Args:
        theta, sampling, candidates: As in `GMIRK`.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.GRKO()).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "grko"


@dataclass(frozen=True, kw_only=True)
class GRK(_Threshold):
    """Greedy randomized Kaczmarz: the row choice of `GRKO`, and x ← x − ω·rᵢ·conj(aᵢ)/‖aᵢ‖².

    Args:
        theta, sampling, candidates: As in `GMIRK`.
        relaxation: ω, between 0 and 2.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.GRK(relaxation=1.2)).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "grk"
    relaxation: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Motzkin(Method):
    """The step of `GRK` on the row with the largest |rᵢ|/‖aᵢ‖.

    Args:
        relaxation: As in `GRK`.
        candidates: As in `GMIRK`.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.Motzkin()).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "motzkin"
    relaxation: float = 1.0
    candidates: int | None = None


@dataclass(frozen=True)
class RowRule(Method):
    """A row choice of your own. It runs on the portable engine, in `solve` and `feasible`.

    Args:
        choose: Gets the distances |rᵢ|/‖aᵢ‖ of x from all rows, as an array of A's library, and
            returns the index of a row. It is called once for each step of each system.
        inertia: Whether the step is GMIRK's, onto that row and the previous one together, or onto
            that row alone.

    Raises:
        TypeError, ValueError: If `choose` is no function, or returns no index of a row.

    Example:
        >>> farthest = kx.RowRule(lambda distances: distances.argmax())
        >>> kx.solve([[2, 1], [1, 3]], [4, 7], method=farthest).iterations
        2
    """

    name: ClassVar[str] = "rule"
    choose: Callable[[Any], Any]
    inertia: bool = True

    def __post_init__(self) -> None:
        if not callable(self.choose):
            raise TypeError(f"choose must be a function of the distances, got {self.choose!r}")
        if not isinstance(self.inertia, bool | np.bool_):
            raise TypeError(f"inertia must be True or False, got {self.inertia!r}")


@dataclass(frozen=True, kw_only=True)
class MIRK(Method):
    """Rows drawn in proportion to ‖aᵢ‖², never twice running, with the step of `GMIRK`.

    It has no settings.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.MIRK()).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "mirk"


@dataclass(frozen=True, kw_only=True)
class TwoSubspace(Method):
    """Projection onto a fresh pair of rows, drawn in proportion to ‖aᵢ‖² without replacement.

    It has no settings.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.TwoSubspace()).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "two-subspace"


@dataclass(frozen=True, kw_only=True)
class RK(Method):
    """Randomized Kaczmarz: x ← x − relaxation·rᵢ·conj(aᵢ)/‖aᵢ‖², for a random row i.

    Args:
        sampling: "norm" (in proportion to ‖aᵢ‖²), "uniform", or one weight per row.
        relaxation: Length of the step as a multiple of the projection.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> method = kx.RK(sampling="uniform")
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=method).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "rk"
    sampling: str | Sequence[float] = "norm"
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.sampling, str) and self.sampling in ("norm", "uniform"):
            return
        weights = np.asarray(self.sampling)
        usable = weights.ndim == 1 and weights.dtype.kind in "biuf" and np.isfinite(weights).all()
        if not usable or (weights < 0).any() or not weights.any():
            raise ValueError(
                "sampling must be 'norm', 'uniform' or finite non-negative weights, not all zero, "
                f"got {self.sampling!r}"
            )
        object.__setattr__(self, "sampling", tuple(weights.astype(float).tolist()))

    def check_fits(self, m: int) -> None:
        if not isinstance(self.sampling, str) and (count := len(self.sampling)) != m:
            raise ValueError(f"sampling must hold one weight for each of {m} rows, got {count}")


def _indices(name: str, value: Any, expected: str) -> tuple[int, ...]:
    indices = np.asarray(value) if isinstance(value, Sequence | np.ndarray) else np.empty(0)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size or indices.min() < 0:
        raise ValueError(f"{name} must be {expected}, got {value!r}")
    return tuple(map(int, indices.tolist()))


def _checked_order(order: Any, items: str) -> Any:
    if order is None or (isinstance(order, str) and order == "shuffle"):
        return order
    return _indices("order", order, f"'shuffle', None or a sequence of {items} indices")


@dataclass(frozen=True, kw_only=True)
class Cyclic(Method):
    """Kaczmarz's own method, or ART in tomography: the step of `RK`, on each row in turn.

    Args:
        order: The row indices to repeat, "shuffle" for a fresh random order in each sweep, or
            None for all rows as they stand.
        relaxation: Length of the step as a multiple of the projection.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> method = kx.Cyclic(order="shuffle")
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=method).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "cyclic"
    order: Sequence[int] | Literal["shuffle"] | None = None
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "order", _checked_order(self.order, "row"))

    def check_fits(self, m: int) -> None:
        if isinstance(self.order, tuple) and max(self.order) >= m:
            raise ValueError(f"order must hold row indices below {m}, got {max(self.order)}")


@dataclass(frozen=True)
class SART(Method):
    """The simultaneous algebraic reconstruction technique, of Andersen and Kak.

    A step on the block of rows B is x ← x + relaxation·C·Bᴴ·R·(b_B − Bx), where R and C hold the
    inverse row and column sums of |B|. With one block this is SIRT, `method="sirt"`.

    Args:
        blocks: A count of equal runs of consecutive rows, such as the number of views, or a list
            of arrays of row indices. By default, the parts of an A from `vstack`.
        relaxation: Length of the step.
        order: "shuffle" for a fresh random order of the blocks in each sweep, None for the order
            in which they stand, or the block indices to repeat.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.SART(1)).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "sart"
    blocks: int | Sequence[Sequence[int]] | None = None
    relaxation: float = 1.0
    order: Sequence[int] | Literal["shuffle"] | None = "shuffle"

    def __post_init__(self) -> None:
        super().__post_init__()
        blocks: Any = self.blocks
        if isinstance(blocks, Sequence | np.ndarray) and len(blocks):
            blocks = tuple(_indices("blocks", rows, "arrays of row indices") for rows in blocks)
        elif blocks is not None:
            blocks = check_count("blocks", blocks, 1)
        object.__setattr__(self, "blocks", blocks)
        object.__setattr__(self, "order", _checked_order(self.order, "block"))
        if blocks is not None:
            self.check_parts(blocks if type(blocks) is int else len(blocks))

    def check_parts(self, count: int | None) -> None:
        if count is None:
            raise ValueError(
                "method 'sart' needs its blocks: pass kx.SART(blocks), or an A from kx.vstack"
            )
        if isinstance(self.order, tuple) and (last := max(self.order)) >= count:
            raise ValueError(f"order must hold block indices below {count}, got {last}")

    def check_fits(self, m: int) -> None:
        if isinstance(self.blocks, int) and m % self.blocks:
            raise ValueError(
                f"blocks must divide the {m} rows into equal runs, got {self.blocks}: "
                f"for unequal ones pass numpy.array_split(numpy.arange({m}), {self.blocks})"
            )
        if isinstance(self.blocks, tuple) and (largest := max(map(max, self.blocks))) >= m:
            raise ValueError(f"blocks must hold row indices below {m}, got {largest}")


@dataclass(frozen=True)
class _SIRT(SART):
    name: ClassVar[str] = "sirt"
    blocks: int = 1


@dataclass(frozen=True, kw_only=True)
class Block(Method):
    """Projection onto the rows farthest from x, a block B at a time: x ← x − B⁺·r_B.

    Args:
        size: Rows in a block. By default 2n for the exact form, as far as the Gram budget
            allows, and all rows for the averaged form.
        averaged: False projects exactly. True moves along the sum of the one-row projections,
            with the inertia that minimises the error; with all rows that is Craig's method.
            By default the form is exact wherever A gives its rows.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> kx.solve([[2, 1], [1, 3], [1, 1]], [4, 7, 3], method=kx.Block(size=2)).x.round(4)
        array([1., 2.])
    """

    name: ClassVar[str] = "block"
    size: int | None = None
    averaged: bool | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, 1))
        if not isinstance(self.averaged, bool | None):
            raise TypeError(f"averaged must be True, False or None, got {self.averaged!r}")


@dataclass(frozen=True, kw_only=True)
class Quantile(Method):
    """For tall systems in which some entries of b are grossly wrong.

    A row beyond the quantile of the distances |rᵢ|/‖aᵢ‖ pulls no harder than a row at it.

    Args:
        quantile: The share of rows, nearest to x, that pull on it in full. It must stay below
            the share of correct rows.

    Raises:
        TypeError, ValueError: For a setting of the wrong kind, or out of its range.

    Example:
        >>> A = np.random.default_rng(0).standard_normal((100, 2))
        >>> b = np.where(np.arange(100) == 7, 99, A @ [1, 2])
        >>> kx.solve(A, b, method=kx.Quantile(quantile=0.8)).distrusted
        array([7])
    """

    name: ClassVar[str] = "quantile"
    quantile: float = 0.7


GREEDY = _Threshold, Motzkin
ROW_METHODS = (*GREEDY, RowRule, MIRK, RK, Cyclic, TwoSubspace)
METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (GMIRK, GRK, GRKO, MIRK, RK, Cyclic, Motzkin, TwoSubspace, Block, Quantile, _SIRT)
}


def starts_from_zero(method: Method | None, damp: Any) -> bool:
    """With damp, steps on rows work on a multiplier for each, which a saved x does not give."""
    has_row_blocks = isinstance(method, Block) and method.size is not None
    return bool(damp) and (has_row_blocks or isinstance(method, ROW_METHODS))


def resolve(method: Any) -> Method | None:
    """The settings for a name or settings object; None for "auto"."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an object such as kx.GMIRK(), got {method!r}")
    if method == "auto":
        return None
    if method == SART.name:
        raise ValueError("method 'sart' needs its blocks: pass kx.SART(blocks), or give --blocks")
    if method not in METHODS:
        raise ValueError(f"method must be one of auto, {', '.join(METHODS)}, got {method!r}")
    return _with_defaults(method)


@functools.cache
def _with_defaults(name: str) -> Method:
    """Settings never change, so all calls share them and their checks are made once."""
    return METHODS[name]()


@dataclass(frozen=True)
class Rule:
    """A row method taken apart into its row choice and its step."""

    method: Method
    greedy: bool
    """Whether the choice looks at the residual. If not, rows come from a `Schedule`."""
    inertial: bool
    """Whether the step keeps x on the previous row."""
    tightened: bool
    """Whether Γ leaves out the rows on which the residual is known to vanish."""
    theta: float
    sampling: Any
    relaxation: float
    depth: float
    """The earlier rows that an inertial step keeps; infinite for all."""
    candidates: int | None

    @property
    def goes_beyond_the_paper(self) -> bool:
        return self.depth > 1 or self.candidates is not None

    @classmethod
    def of(cls, method: Method) -> "Rule":
        settings = vars(method)
        return cls(
            method=method,
            greedy=isinstance(method, (*GREEDY, RowRule)),
            inertial=bool(settings.get("inertia", isinstance(method, GMIRK | GRKO | MIRK))),
            tightened=isinstance(method, GMIRK),
            theta=float(settings.get("theta", 1.0)),
            sampling=method.sampling if isinstance(method, _Threshold) else "max",
            relaxation=float(settings.get("relaxation", 1.0)),
            depth=math.inf if settings.get("depth") == "all" else settings.get("depth", 1),
            candidates=settings.get("candidates"),
        )
