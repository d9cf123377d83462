"""Steps on rows in the order given, each of which keeps x on the `depth` rows before it.

As x already lies on those, a step moves along the part p of its unit row u that is orthogonal to
them: x ← x + t·conj(p), with t = (b − u·x)/(u·p). At depth 1 that is GMIRK's steps 4 to 6.
The directions depend on the rows alone, so the t of many steps solve one triangular system.
"""

from ..._arrays import Array
from ..._arrays.backend import Backend
from ..gmirk import PARALLEL

_AT_ONCE = 32
"""Steps in one triangular system."""


def directions(backend: Backend, rows: Array, count: int, depth: int) -> Array:
    """The p of the last `count` unit rows. A row that depends on those before it is its own p."""
    xp, (total, n) = backend.xp, rows.shape
    depth = min(depth, total - 1)
    if (missing := count + depth - total) > 0:
        rows = xp.concat([backend.zeros(missing, n), rows], axis=0)
    first = rows.shape[0] - count
    own = rows[first:, :]
    if not depth:
        return own
    previous = rows[first - 1 : -1, :]
    if depth == 1:
        cosines = backend.inner(previous, own)
        is_paired = 1 - backend.abs2(cosines) > PARALLEL * backend.eps
        moves = xp.where(is_paired, -cosines, 0.0) * previous
        moves += own
        return moves
    basis = previous[:, None, :]
    for back in range(2, depth + 1):
        rest, square = _orthogonal_part(backend, rows[first - back : -back, :], basis)
        unit = xp.where(square > PARALLEL * backend.eps, rest / xp.sqrt(square), 0.0)
        basis = xp.concat([basis, unit[:, None, :]], axis=1)
    rest, square = _orthogonal_part(backend, own, basis)
    return xp.where(square > PARALLEL * backend.eps, rest, own)


def _orthogonal_part(backend: Backend, vectors: Array, basis: Array) -> tuple[Array, Array]:
    """Of each vector, to its own orthonormal rows; and its squared length."""
    for _ in range(2):  # Once leaves too much where the rows are nearly dependent.
        cosines = backend.inner(basis, vectors[:, None, :])
        vectors = vectors - (backend.transpose(cosines) @ basis)[:, 0, :]
    return vectors, backend.square(vectors)


def take_steps(backend: Backend, x: Array, rows: Array, sides: Array, moves: Array) -> Array:
    """x, (n, k), after a step on each unit row with its sides, (count, k), along its direction."""
    xp, moves = backend.xp, backend.conj(moves)
    is_earlier = xp.tril(backend.zeros(_AT_ONCE, _AT_ONCE) + 1)
    for first in range(0, rows.shape[0], _AT_ONCE):
        last = min(first + _AT_ONCE, rows.shape[0])
        own, along = rows[first:last, :], backend.transpose(moves[first:last, :])
        triangle = own @ along
        triangle *= is_earlier[: last - first, : last - first]
        x = x + along @ xp.linalg.solve(triangle, sides[first:last, :] - own @ x)
    return x
