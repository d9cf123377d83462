"""A primal-dual interior point method, for penalised problems whose Gram matrix fits.

Each norm ‖u‖ ≤ t is a second-order cone, scaled as by Nesterov and Todd. Some thirty Newton steps
reach the minimum however ill-conditioned A is. Each starts from a fresh residual, so that the
rounding in the Gram matrix does not stay in x.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.gram_inverse import GramInverse
from ..._algebra.limits import require_time
from ..._arrays import Array, Host, add_up
from ..._arrays.backend import Backend
from ..._matrices.views import interleave_parts, join_parts
from ..._problems.base import Measurement
from ..._problems.penalised import Penalised
from ..._problems.terms import Field, Sparsity, SumOfNorms, lengths
from ..stepper import Advance
from .composite import Composite, CompositeStepper, DualPoint, within_ball

_TO_BOUNDARY = 0.95
_LEAST_CENTRING = 0.05


def _dot(backend: Backend, left: Field, right: Field) -> Array:
    products = add_up(backend.conj(p) * q for p, q in zip(left, right, strict=True))
    return backend.xp.real(products) if backend.is_complex else products


def _plus(field: Field, factor: Array | float, other: Field) -> Field:
    return [p + factor * q for p, q in zip(field, other, strict=True)]


def _room(backend: Backend, t: Array, u: Field, dt: Array, du: Field) -> Array:
    """The inverse of the longest step that keeps ‖u‖ ≤ t, for each system."""
    xp, size = backend.xp, lengths(backend, u)
    inside = (t - size) * (t + size)
    slope = (t * dt - _dot(backend, u, du)) / inside
    square = slope**2 - (dt**2 - _dot(backend, du, du)) / inside
    return xp.max(xp.sqrt(xp.abs(square)) - slope, axis=1, keepdims=True)


class _Cones:
    """The cones of one term: ‖Ky‖ ≤ t, and a dual field no longer than the weight."""

    def __init__(
        self, backend: Backend, term: SumOfNorms, weight: Array, y: Array, slack: Array
    ) -> None:
        self.backend, self.term, self.weight = backend, term, weight
        image = term.apply(backend, y)
        self.t = lengths(backend, image) + slack / weight
        self.field: Field = [0 * part for part in image]

    def linearise(self, y: Array) -> Array:
        """Find the scaling at y, and give the sum of the complementary products."""
        backend, xp, t, weight = self.backend, self.backend.xp, self.t, self.weight
        self._image = u = self.term.apply(backend, y)
        size, dual_size = lengths(backend, u), lengths(backend, self.field)
        self._inside = (t - size) * (t + size)
        primal, dual = xp.sqrt(self._inside), xp.sqrt((weight - dual_size) * (weight + dual_size))
        products = t * weight - _dot(backend, u, self.field)
        double_cosine = xp.sqrt(2 + 2 * products / (primal * dual))
        self._head = (t / primal + weight / dual) / double_cosine
        self._tail = [
            (a / primal + b / dual) / double_cosine for a, b in zip(u, self.field, strict=True)
        ]
        self._stiffness, self._stretch = dual / primal, 2 * self._head**2 - 1
        return xp.sum(products, axis=1, keepdims=True)

    def apply_scaling(self, change: Field) -> Field:
        """The change of the dual field that goes with a change of Ky."""
        along = 2 * _dot(self.backend, self._tail, change) / self._stretch
        return [self._stiffness * part for part in _plus(change, -along, self._tail)]

    def aim(self, target: Array) -> Array:
        """The force on y of the dual field that centres the cones while y stands still."""
        self._lack = target * self.t / self._inside - self.weight
        centred = [target * part / self._inside for part in self._image]
        self._aimed = _plus(centred, -2 * self._head * self._lack / self._stretch, self._tail)
        return self.term.adjoint(self.backend, self._aimed)

    def follow(self, dy: Array) -> Array:
        """Find the steps of t and the field that go with dy, and give their `_room`."""
        backend = self.backend
        change = self.term.apply(backend, dy)
        along = 2 * self._head * _dot(backend, self._tail, change)
        self._dt = (self._lack / self._stiffness + along) / self._stretch
        self.next_field = _plus(self._aimed, 1.0, self.apply_scaling(change))
        self._dp = _plus(self.next_field, -1.0, self.field)
        return backend.xp.maximum(
            _room(backend, self.t, self._image, self._dt, change),
            _room(backend, self.weight + 0 * self.t, self.field, 0 * self.t, self._dp),
        )

    def move(self, length: Array) -> None:
        xp = self.backend.xp
        self.t = xp.where(length > 0, self.t + length * self._dt, self.t)
        moved = zip(_plus(self.field, length, self._dp), self.field, strict=True)
        self.field = [xp.where(length > 0, new, old) for new, old in moved]


class _Bounds:
    """One side of the bounds: sign·(y − bound) = slack ≥ 0, which need not hold at the start."""

    def __init__(self, backend: Backend, bound: Array, sign: float, y: Array, width: Array) -> None:
        xp = backend.xp
        self.backend, self._sign, self.exists = backend, sign, xp.isfinite(bound + 0 * y)
        self._bound = xp.where(self.exists, bound, 0.0)
        self._slack = xp.abs(y - self._bound) + width
        self.multiplier = 0 * y

    def start(self, product: Array) -> None:
        self.multiplier = self.backend.xp.where(self.exists, product / self._slack, 0.0)

    def linearise(self, y: Array) -> Array:
        xp = self.backend.xp
        self._lag = xp.where(self.exists, self._sign * (y - self._bound) - self._slack, 0.0)
        self.stiffness = self.multiplier / self._slack
        return xp.sum(self.multiplier * self._slack, axis=1, keepdims=True)

    def aim(self, target: Array) -> Array:
        centred = target / self._slack - self.stiffness * self._lag
        self._aimed = self.backend.xp.where(self.exists, centred, 0.0)
        return -self._sign * self._aimed

    def follow(self, dy: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        self._ds = xp.where(self.exists, self._sign * dy + self._lag, 0.0)
        self._dz = self._aimed - self.stiffness * self._sign * dy - self.multiplier
        rates = xp.maximum(-self._ds / self._slack, backend.divide(-self._dz, self.multiplier))
        return xp.max(rates, axis=1, keepdims=True)

    def move(self, length: Array) -> None:
        xp = self.backend.xp
        self._slack = xp.where(length > 0, self._slack + length * self._ds, self._slack)
        self.multiplier = xp.where(length > 0, self.multiplier + length * self._dz, self.multiplier)

    @property
    def force(self) -> Array:
        return -self._sign * self.multiplier


class _NewtonStep(NamedTuple):
    change: Array
    length: Array


class InteriorPoint(CompositeStepper):
    """Its own iterate stays inside the cones. The x handed out has exact zeros and bounds."""

    name, patience, most_steps, is_second_order = "interior point method", 40, 200, True

    def __init__(self, problem: Penalised, invert: type[GramInverse]) -> None:
        super().__init__(problem.matrix)
        n, wide = self.matrix.shape[1], self.backend.wide
        require_time(wide, self.matrix.gram_products + 10 * len(problem.scale) * n**3)
        self._wide, self._invert, self.composite = wide, invert, Composite(problem, wide)
        self._gram = self.composite.gram()
        self._y: Array | None = None
        self._step: _NewtonStep | None = None

    def _begin(self, at: Measurement) -> Array:
        composite, wide, xp = self.composite, self._wide, self._wide.xp
        y, n = composite.to_y(at.x), self.matrix.shape[1]
        value = composite.misfit(at) ** 2 / 2 + composite.penalty(y)
        product = wide.column(np.maximum(value, wide.eps) / n)
        terms: list[tuple[SumOfNorms, Array]] = list(composite.variations)
        if composite.sparsity is not None:
            terms.append((Sparsity(None), composite.sparsity))
        self._cones = [_Cones(wide, term, weight, y, product) for term, weight in terms]
        width = xp.sqrt(product / composite.diagonal)
        sides = zip(composite.box or (), (1.0, -1.0), strict=False)
        self._bounds = [_Bounds(wide, bound, sign, y, width) for bound, sign in sides]
        self._count = 0 * product + n * len(self._cones)
        for bounds in self._bounds:
            bounds.start(product)
            self._count = self._count + xp.sum(wide.cast_real(bounds.exists), axis=1, keepdims=True)
        self._centring = 0 * product + 0.5
        return y

    def _as_real(self, vectors: Array) -> Array:
        wide = self._wide
        return interleave_parts(wide, vectors, vectors.ndim - 1) if wide.is_complex else vectors

    def _newton_matrix(self) -> Array:
        """In real unknowns. The cones add a band, which a few products give whole."""
        wide, xp, gram = self._wide, self._wide.xp, self._gram
        parts = 1 + wide.is_complex
        order = parts * self.matrix.shape[1]
        if wide.is_complex:
            columns = wide.transpose(gram)
            both = [self._as_real(columns), self._as_real(columns * 1j)]
            gram = xp.reshape(xp.stack(both, axis=2), (-1, order, order))
        reach = parts * (max(cones.term.reach for cones in self._cones) + 1) - 1
        period, places = min(order, 2 * reach + 1), wide.arange(order)
        colours = places - places // period * period
        probes = wide.cast_real(wide.arange(period)[:, None, None] == colours)
        probes = join_parts(wide, probes) if wide.is_complex else probes
        band = add_up(
            [
                *(
                    c.term.adjoint(wide, c.apply_scaling(c.term.apply(wide, probes)))
                    for c in self._cones
                ),
                *(bounds.stiffness * probes for bounds in self._bounds),
            ]
        )
        rows = xp.take(xp.permute_dims(self._as_real(band), (1, 0, 2)), colours, axis=1)
        near = (places[:, None] <= places + reach) & (places[:, None] >= places - reach)
        return gram + xp.where(near, rows, 0.0)

    def _solve(self, force: Array) -> Array:
        """A shift of a few roundings keeps the factor definite, and refinement takes it out."""
        wide, xp, matrix = self._wide, self._wide.xp, self._newton_matrix()
        real, order = wide.as_real, matrix.shape[1]
        diagonal = xp.linalg.diagonal(matrix)[:, None, :] * real.identity(order)
        inverse = self._invert(real, matrix + (8 + order**0.5) * wide.eps * diagonal)
        force = self._as_real(force)
        change = inverse.solve(force)
        for _ in range(2):
            change = change + inverse.solve(force - real.times(matrix, change))
        return join_parts(wide, change) if wide.is_complex else change

    def dual_point(self, at: Measurement) -> DualPoint:
        """The next Newton step balances all forces, so its end is a dual point."""
        composite, wide, xp = self.composite, self._wide, self._wide.xp
        y = self._y = self._begin(at) if self._y is None else self._y
        limits: list[_Cones | _Bounds] = [*self._cones, *self._bounds]
        offset, fresh = y - composite.to_y(at.x), composite.gradient(at)
        target = self._centring * add_up(each.linearise(y) for each in limits) / self._count
        force = fresh + wide.times(self._gram, offset) + add_up(e.aim(target) for e in limits)
        change = -self._solve(force)
        room = xp.max(xp.concat([each.follow(change) for each in limits], axis=1), axis=1)[:, None]
        length = xp.where(room > _TO_BOUNDARY, _TO_BOUNDARY / room, 1.0)
        sound = xp.isfinite(room) & xp.all(xp.isfinite(change), axis=1, keepdims=True)
        self._step = _NewtonStep(change, xp.where(sound, length, 0.0))

        offset = offset + change
        hessian_image = wide.times(self._gram, offset)
        square = xp.abs(wide.real_inner(offset, hessian_image))
        square = square + wide.eps * wide.real_inner(offset, composite.diagonal * offset)
        fields = [within_ball(wide, c.next_field, c.weight) for c in self._cones]
        return DualPoint(
            fresh + hessian_image,
            fields[: len(composite.variations)],
            wide.to_host(square)[:, 0] ** 0.5,
        )

    def advance(self, at: Measurement, limit: Host, record: bool) -> Advance:
        composite, wide, xp = self.composite, self._wide, self._wide.xp
        assert self._step is not None and self._y is not None
        length = self._step.length * wide.column(limit > 0)
        self._y = xp.where(length > 0, self._y + length * self._step.change, self._y)
        for cones in self._cones:
            cones.move(length)
        forces = [0 * self._y]
        for bounds in self._bounds:
            bounds.move(length)
            forces.append(bounds.force)
        if composite.sparsity is not None:
            forces.append(self._cones[-1].field[0])
        self._centring = _LEAST_CENTRING + (1 - _LEAST_CENTRING) * (1 - length) ** 2
        steps = 1 / composite.diagonal
        snapped = composite.to_x(composite.separable_prox(self._y + steps * add_up(forces), steps))
        stuck = wide.to_host(length)[:, 0] < 1e-6
        x = self.backend.where(~stuck, snapped, at.x)
        return Advance(x, (limit > 0).astype(np.int64), exhausted=stuck)
