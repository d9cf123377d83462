"""Rows that arrive over time."""

import math
from typing import Any

import numpy as np

from ._arrays import Array, Shared
from ._arrays.backend import Backend, has_dtype, make_backend
from ._call.gate import arrays
from ._matrices.panels import panels
from ._methods.gmirk import PARALLEL
from ._methods.rows import window
from ._result import Solution
from ._settings import check_count

_PANEL_ENTRIES = 1 << 17
"""Of the rows whose directions are found together, times the depth. They stay in cache."""


class Stream:
    """An estimate of x that takes one step for each equation a·x = b that arrives.

    The step projects x onto the new row and the `depth` rows before it, also across calls. With
    depth 1 that is the step of `GMIRK`, and with 0 that of Kaczmarz. A zero row is skipped, and a
    row that depends on those before it is projected onto alone. A stream holds x and `depth` rows,
    and can be pickled.

    Args:
        n: The number of unknowns.
        depth: The earlier rows whose equations a step keeps.
        x0: The start, (n,), or (n, k) for k right-hand sides. Zero by default.

    Raises:
        TypeError, ValueError: For an argument of the wrong kind or shape, or one not finite.

    Example:
        >>> stream = kx.Stream(2)
        >>> stream.update([1.0, 1.0], 3.0)
        >>> stream.update([1.0, 0.9], 2.8)
        >>> stream.x.round(6)
        array([1., 2.])
    """

    def __init__(self, n: int, depth: int = 1, x0: Any = None) -> None:
        self.n, self.depth = check_count("n", n, 1), check_count("depth", depth, 0)
        self._x: Shared = None
        self._rows: Shared = None
        """The latest, at unit length. They have the dtype of x."""
        if x0 is not None:
            start = arrays.inspect_vector("x0", x0)
            if start.shape[:1] != (self.n,) or len(start.shape) > 2 or 0 in start.shape:
                raise ValueError(f"x0 must have shape ({n},) or ({n}, k), got {start.shape}")
            backend = _backend_for([start])
            with backend.scope():
                x = arrays.to_backend(backend, start.value) * 1
                _require_finite(backend, "x0", x)
                self._x, self._rows = x, backend.zeros(0, self.n)

    @property
    def x(self) -> Solution:
        """A copy of the estimate, in the library, device and precision of the rows."""
        return np.zeros(self.n) if self._x is None else self._x * 1

    def update(self, a: Any, b: Any) -> None:
        """Take a step for one row, or for each row of a block in turn.

        Args:
            a: A row, (n,), or a block of rows, (q, n).
            b: Its number, or (k,) for k right-hand sides; for a block (q,) or (q, k).

        Raises:
            TypeError, ValueError: As above. Then no row of the call is taken, and x is as it was.
        """
        if self._took_plain_row(a, b):
            return
        rows, sides = arrays.inspect_vector("a", a), arrays.inspect_vector("b", b)
        columns = self._columns_of(rows.shape, sides.shape)
        held = [] if self._x is None else [arrays.inspect_vector("x", self._x)]
        is_number = type(b) in (int, float, complex)  # It takes the precision of the rest.
        if is_number:
            sides = sides._replace(dtype="complex64" if type(b) is complex else "float32")
        if isinstance(b, np.generic):
            sides = sides._replace(home=None)
        backend = _backend_for([*held, rows, sides])
        with backend.scope():
            xp, k = backend.xp, math.prod(columns)
            block = xp.reshape(arrays.to_backend(backend, rows.value), (-1, self.n))
            numbers = xp.reshape(arrays.to_backend(backend, sides.value), (block.shape[0], k))
            x, latest = self._after(backend, block, numbers)
            self._x, self._rows = xp.reshape(x, (self.n, *columns)), latest

    def _columns_of(self, rows: tuple[int, ...], sides: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of x after its first axis."""
        if len(rows) not in (1, 2) or rows[-1] != self.n:
            raise ValueError(f"a must have shape ({self.n},) or (q, {self.n}), got {rows}")
        lead = rows[:-1]
        columns = sides[len(lead) :][:1] if self._x is None else tuple(self._x.shape[1:])
        if sides != (*lead, *columns) or 0 in columns:
            raise ValueError(f"b must have shape {(*lead, *columns)} for this a and x, got {sides}")
        return columns

    def _after(self, backend: Backend, rows: Array, sides: Array) -> tuple[Array, Array]:
        """x, (n, k), and the rows to hold."""
        xp, n = backend.xp, self.n
        x, latest = backend.zeros(n, sides.shape[1]), backend.zeros(0, n)
        if self._x is not None:
            x, latest = xp.reshape(backend.cast(self._x), x.shape), backend.cast(self._rows)
        for panel in panels(rows.shape[0], _PANEL_ENTRIES // (n * max(1, self.depth))):
            unit, numbers = _at_unit_length(backend, rows[panel, :], sides[panel, :])
            if count := unit.shape[0]:
                latest = xp.concat([latest, unit], axis=0)
                moves = window.directions(backend, latest, count, self.depth)
                x = window.take_steps(backend, x, unit, numbers, moves)
                latest = latest[max(0, latest.shape[0] - self.depth) :, :] * 1
        _require_finite(backend, "b over the length of its row", x)
        return x, latest

    def _took_plain_row(self, a: Any, b: Any) -> bool:
        """The usual step, without the set-up that would take ten times as long."""
        x, rows = self._x, self._rows
        if (
            type(a) is not np.ndarray
            or type(x) is not np.ndarray
            or not self.depth == len(rows) == 1
        ):
            return False
        is_number = type(b) is float or type(b) is x.dtype.type
        if not (is_number and a.shape == x.shape == (self.n,) and a.dtype == x.dtype):
            return False
        backend = make_backend(np, "cpu", arrays.working_dtype("a", a.dtype))
        square, size = float(np.vdot(a, a).real), abs(complex(b))
        if not (
            backend.safe_square < square < backend.huge and size < (square * backend.huge) ** 0.5
        ):
            return False
        length, previous = math.sqrt(square), rows[0]
        unit = a / length
        move = unit - np.vdot(previous, unit) * previous
        if not (along := np.vdot(move, unit)).real > PARALLEL * backend.eps:
            return False
        self._x = x + (b / length - unit.dot(x)) / along * backend.conj(move)
        self._rows = unit[None, :]
        return True


def _backend_for(operands: list[arrays.Operand]) -> Backend:
    home = arrays.common_home(operands)
    dtype = arrays.common_dtype(*(operand.dtype for operand in operands))
    if not has_dtype(*home, dtype):
        dtype = "complex64" if dtype.startswith("complex") else "float32"
    return make_backend(*home, dtype)


def _require_finite(backend: Backend, name: str, values: Array) -> None:
    if not bool(backend.xp.all(backend.xp.isfinite(values))):
        raise ValueError(f"{name} must be finite, got NaN or infinity")


def _at_unit_length(backend: Backend, rows: Array, sides: Array) -> tuple[Array, Array]:
    """Without the zero rows."""
    lengths = backend.norms(rows)
    if not np.isfinite(lengths).all():
        raise ValueError("a must be finite, got NaN or infinity")
    _require_finite(backend, "b", sides)
    if not (is_used := lengths >= backend.tiny).all():
        used = backend.from_host(np.flatnonzero(is_used), backend.index)
        rows, sides = (backend.xp.take(own, used, axis=0) for own in (rows, sides))
    inverse_lengths = backend.column(1 / lengths[is_used])
    return rows * inverse_lengths, sides * inverse_lengths
