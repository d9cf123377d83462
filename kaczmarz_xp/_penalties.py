"""The public penalties that `lstsq` can add to its objective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ._arrays.sharing import refuse_derivative
from ._settings import as_number, check_count, check_number

Weight = float | Literal["auto"]


def check_weight(name: str, value: Any) -> Weight:
    if isinstance(value, str) and value == "auto":
        return "auto"
    value = as_number(value)
    check_number(name, value, "a finite number ≥ 0, or 'auto'", lambda v: 0 <= v < math.inf)
    return float(value)


@dataclass(frozen=True, eq=False)
class Penalty:
    """Base of all penalties. The weight "auto" asks for the one at which ‖r‖ meets `noise`."""

    weight: Weight

    def __post_init__(self) -> None:
        if getattr(self.weight, "requires_grad", False):
            raise TypeError("no gradient is offered for the weight of a penalty: detach it")
        refuse_derivative("the weight of a penalty", self.weight)
        object.__setattr__(self, "weight", check_weight("weight", self.weight))


@dataclass(frozen=True, eq=False)
class Tikhonov(Penalty):
    """Adds weight²·‖Lx‖², which makes x smooth if L takes differences.

    Args:
        weight: A number ≥ 0, or "auto".
        L: A dense or sparse matrix, or a linear operator, with a column for each unknown.

    Raises:
        TypeError, ValueError: For a weight that is negative, or no number.

    Example:
        >>> kx.lstsq(np.eye(2), [0, 3], penalty=kx.Tikhonov(1, [[1, -1]])).x.round(6)
        array([1., 2.])
    """

    L: Any


@dataclass(frozen=True)
class L1(Penalty):
    """Adds weight·Σ|xᵢ|, which sets many entries of x to exactly zero (the lasso).

    Args:
        weight: A number ≥ 0, or "auto". For m rows it is 2m times scikit-learn's `alpha`.

    Raises:
        TypeError, ValueError: For a weight that is negative, or no number.

    Example:
        >>> kx.lstsq(np.eye(2), [0.5, 3], penalty=kx.L1(2)).x.round(3)
        array([0., 2.])
    """


@dataclass(frozen=True)
class TV(Penalty):
    """Adds weight·Σ‖∇x‖₂, the isotropic total variation, which favours flat regions with edges.

    ∇ takes forward differences along each axis of `x.reshape(shape)`, and is zero at the far edge.

    Args:
        weight: A number ≥ 0, or "auto".
        shape: The one, two or three sizes of the signal, image or volume.

    Raises:
        TypeError, ValueError: For a weight that is negative, or no number. Or a bad shape.

    Example:
        >>> kx.lstsq(np.eye(3), [1, 1, 5], penalty=kx.TV(2, 3)).x.round(2)
        array([1.5, 1.5, 4. ])
    """

    shape: int | Sequence[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        sizes: Any = self.shape if np.ndim(self.shape) else [self.shape]
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"shape must hold one, two or three sizes, got {self.shape!r}")
        object.__setattr__(self, "shape", tuple(check_count("shape", size, 1) for size in sizes))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(np.ravel(self.shape).tolist())


def as_penalties(penalty: Any) -> tuple[Penalty, ...]:
    listed = penalty if isinstance(penalty, list | tuple) else [penalty]
    for item in listed:
        if not isinstance(item, Penalty):
            raise TypeError(
                "penalty must be kx.Tikhonov(weight, L), kx.L1(weight), kx.TV(weight, shape) "
                f"or a list of them, got {item!r}"
            )
    return tuple(listed)
