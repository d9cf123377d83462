"""From the user's shapes of b, x and the bounds to a leading axis over systems, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Host
from ..._arrays.backend import Backend
from ..._matrices.views import join_parts
from ..._problems.box import Box
from .arrays import Operand, inspect_vector, to_backend


class Layout(NamedTuple):
    """How the user's shapes map onto the leading batch axis."""

    x_shape: tuple[int, ...]
    systems: int
    batched: bool
    in_columns: bool
    to_host: bool
    """Whether host input was solved on a device, so that x must come back."""
    in_parts: bool = False
    """Whether a complex x is carried as its interleaved real and imaginary parts."""

    @classmethod
    def of(
        cls, matrix: tuple[int, ...], b: tuple[int, ...], to_host: bool, name: str = "b"
    ) -> "Layout":
        *stack, m, n = matrix
        if stack and b in ((*stack, m), (m,)):
            return cls((*stack, n), math.prod(stack), True, False, to_host)
        if b[: len(matrix) - 1] == (*stack, m) and len(b) <= len(matrix):
            if 0 in b:
                raise ValueError(f"{name} must not be empty, got shape {b}")
            in_columns = len(b) == len(matrix)
            sides = b[len(matrix) - 1 :]
            return cls(
                (*stack, n, *sides), math.prod((*stack, *sides)), in_columns, in_columns, to_host
            )
        expected = f"({m},) or ({m}, k)"
        if stack:
            expected = f"{(*stack, m)}, ({stack[0]}, {m}, k) or ({m},)"
        to_match = f" to match A of shape {matrix}" * (name == "b")
        raise ValueError(f"{name} must have shape {expected}{to_match}, got {b}")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """(), (k,), (B,) or (B, k)."""
        return self.x_shape[:-2] + self.x_shape[-1:] if self.in_columns else self.x_shape[:-1]

    def shape_for(self, length: int) -> tuple[int, ...]:
        """That of x, for vectors of another length."""
        if self.in_columns:
            return *self.x_shape[:-2], length, self.x_shape[-1]
        return *self.x_shape[:-1], length

    def batch(self, backend: Backend, vectors: Array) -> Array:
        """Vectors shaped as the user has b or x, with the systems along the first axis."""
        if vectors.ndim == 1:
            vectors = vectors[None, :]
        elif self.in_columns:
            vectors = backend.transpose(vectors)
            if vectors.ndim == 3:
                vectors = backend.xp.reshape(vectors, (-1, vectors.shape[2]))
        return backend.xp.ascontiguousarray(vectors) if backend.is_numpy else vectors

    def unbatch(self, backend: Backend, vectors: Array) -> Array:
        if not self.in_columns:
            return vectors if self.batched else vectors[0, :]
        return backend.transpose(backend.xp.reshape(vectors, (*self.batch_shape, -1)))

    def check_like_x(self, operand: Operand) -> None:
        if operand.shape not in (self.x_shape, (self.x_shape[-1 - self.in_columns],)):
            raise ValueError(f"{operand.name} must have shape {self.x_shape}, got {operand.shape}")

    def check_like_b(self, operand: Operand, m: int) -> None:
        if operand.shape not in (allowed := dict.fromkeys([(m,), self.shape_for(m)])):
            shapes = " or ".join(map(str, allowed))
            raise ValueError(f"{operand.name} must have shape {shapes}, got {operand.shape}")

    def like_x(self, backend: Backend, operand: Operand, dtype: Any = None) -> Array:
        self.check_like_x(operand)
        return self.batch(backend, to_backend(backend, operand.value, dtype))

    def restore(self, backend: Backend, x: Array) -> Any:
        """A copy of x in the user's shape."""
        x = self.unbatch(backend, join_parts(backend.as_complex, x) if self.in_parts else x)
        return (
            backend.to_host(x)
            if self.to_host
            else backend.to_caller(backend.xp.asarray(x, copy=True))
        )

    def per_system(self, values: Host) -> Any:
        return values.reshape(self.batch_shape).copy() if self.batched else values.tolist()[0]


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
