"""From the user's shapes of b, x and the bounds to a leading axis over systems, and back."""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Host
from ..._backend import Backend
from ..._problems.box import Box
from .arrays import Operand, inspect_vector, to_backend


class Layout(NamedTuple):
    """How the user's shapes map onto the leading batch axis."""

    x_shape: tuple[int, ...]
    batched: bool
    in_columns: bool
    to_host: bool
    """Whether host input was solved on a device, so that x must come back."""

    @classmethod
    def of(cls, matrix: tuple[int, ...], b: tuple[int, ...], to_host: bool) -> "Layout":
        *stack, m, n = matrix
        if stack and b == (*stack, m):
            return cls((*stack, n), True, False, to_host)
        if not stack and len(b) in (1, 2) and b[0] == m:
            if 0 in b:
                raise ValueError(f"b must not be empty, got shape {b}")
            return cls((n, *b[1:]), len(b) == 2, len(b) == 2, to_host)
        expected = f"{(*stack, m)}" if stack else f"({m},) or ({m}, k)"
        raise ValueError(f"b must have shape {expected} to match A of shape {matrix}, got {b}")

    @property
    def systems(self) -> int:
        return self.x_shape[self.in_columns] if self.batched else 1

    def batch(self, backend: Backend, vectors: Array) -> Array:
        """Vectors shaped as the user has b or x, with the systems along the first axis."""
        if vectors.ndim == 1:
            vectors = vectors[None, :]
        elif self.in_columns:
            vectors = backend.transpose(vectors)
        return backend.xp.ascontiguousarray(vectors) if backend.is_numpy else vectors

    def like_x(self, backend: Backend, operand: Operand, dtype: Any = None) -> Array:
        n = self.x_shape[0 if self.in_columns else -1]
        if operand.shape not in (self.x_shape, (n,)):
            raise ValueError(f"{operand.name} must have shape {self.x_shape}, got {operand.shape}")
        return self.batch(backend, to_backend(backend, operand.value, dtype))

    def restore(self, backend: Backend, x: Array) -> Any:
        """A copy of x in the user's shape."""
        if not self.batched:
            x = x[0, :]
        elif self.in_columns:
            x = backend.transpose(x)
        return backend.to_host(x) if self.to_host else backend.xp.asarray(x, copy=True)

    def per_system(self, values: Host) -> Any:
        return values.copy() if self.batched else values.tolist()[0]


def inspect_bounds(bounds: Any) -> list[Operand]:
    if bounds is None:
        return []
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = [np.squeeze(side).tolist() for side in (bounds.lb, bounds.ub)]
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    sides = zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True)
    return [
        inspect_vector(f"bounds ({name})", absent if side is None else side)
        for name, side, absent in sides
    ]


def make_box(backend: Backend, layout: Layout, sides: list[Operand]) -> Box | None:
    if not sides:
        return None
    if backend.is_complex or any(side.dtype.startswith("complex") for side in sides):
        raise TypeError(
            "bounds need a real system and real limits: complex numbers have no order. "
            "lstsq finds a real x for a complex A with real=True"
        )
    xp = backend.xp
    lower, upper = (
        layout.like_x(backend, side)
        if side.shape
        else xp.reshape(to_backend(backend, side.value), (1, 1))
        for side in sides
    )
    usable = (lower <= upper) & (lower < xp.inf) & (upper > -xp.inf)
    if not backend.to_host(xp.all(usable, axis=1)).all():
        raise ValueError("bounds must satisfy lower ≤ upper, with no NaN and a finite x between")
    unbounded = (lower == -xp.inf) & (upper == xp.inf)
    return None if backend.to_host(xp.all(unbounded, axis=1)).all() else Box(lower, upper)
