"""The derivatives of x = x₀ + B⁺(c − Bx₀), by implicit differentiation. No step is recorded.

With r = Bx − c, z = (Bᴴ)⁺(x − x₀) and N = I − B⁺B, for a B whose rank stays the same,

    dx = B⁺(dc − dB·x − (Bᴴ)⁺·dBᴴr) + N(dx₀ + dBᴴz).

See Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973). The rules are written in the caller's arrays,
and in solves with B and Bᴴ to which they apply again. So they hold to any order.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Protocol

from .._arrays import add_up
from .nodes import IS_ONE_TO_ONE, IS_ONTO, LinearNode, Node, OperatorProduct, Pseudoinverse
from .traced import DIFFERENTIABLE, Operands, TracedCall

_OF_ROWS = "A", "weights", "damp"


class Library(Protocol):
    """What PyTorch and JAX each supply."""

    def bind(self, node: Node, operands: Operands) -> list[Any]: ...

    def add_at(self, terms: Any, places: Any, length: int) -> Any:
        """Sums along axis 1, each of the terms that have its place."""


def _sum(*terms: Any) -> Any:
    """None stands for zero."""
    return add_up(present) if (present := [term for term in terms if term is not None]) else None


class Rows:
    """B, in the caller's arrays. Where x is real, a complex row counts as two real ones."""

    def __init__(self, call: TracedCall, library: Library, data: Operands) -> None:
        self._call, self._library, self._data, self._xp = call, library, data, call.xp
        self._weights = data.get("weights", 1.0)
        self._lengths = {name: self._length(name) for name in ("A", *call.roughness)}
        self.length = sum(self._lengths.values()) + call.shape[1] * ("damp" in data)

    def _is_split(self, name: str) -> bool:
        return self._call.matrices[name].dtype != self._call.dtype

    def _length(self, name: str) -> int:
        matrix = self._call.matrix(name, self._data)
        return int(matrix.shape[-2]) * (1 + self._is_split(name))

    def _as_rows(self, name: str, image: Any) -> Any:
        xp, (stack, _, count) = self._xp, image.shape
        if not self._is_split(name):
            return image
        return xp.reshape(xp.stack([xp.real(image), xp.imag(image)], axis=2), (stack, -1, count))

    def _part(self, name: str, y: Any) -> Any:
        """The entries of y for the rows of one matrix, complex if that is."""
        names = list(self._lengths)
        start = sum(self._lengths[other] for other in names[: names.index(name)])
        own = y[:, start : start + self._lengths[name], :]
        return own[:, 0::2, :] + 1j * own[:, 1::2, :] if self._is_split(name) else own

    def _like_x(self, values: Any) -> Any:
        is_real = self._call.dtype == self._call.real
        return self._xp.real(values) if is_real else values

    def _places(self, name: str) -> tuple[Any, Any, Any]:
        """The rows and columns of the stored values, and which of them are no padding."""
        xp, matrix = self._xp, self._call.matrix(name, self._data)
        rows, columns = matrix.places(xp)
        is_stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        return xp.where(is_stored, rows, 0), xp.where(is_stored, columns, 0), is_stored

    def product(self, name: str, v: Any, is_adjoint: bool = False, entries: Any = None) -> Any:
        """With one matrix, or with other `entries` in its pattern."""
        xp, form = self._xp, self._call.matrices[name]
        v = xp.astype(v, getattr(xp, form.dtype), copy=False)
        length = int(self._call.matrix(name, self._data).shape[-1 if is_adjoint else -2])
        if form.kind == "operator":
            node = OperatorProduct(self._call, ("side",), is_adjoint, length, name)
            return self._library.bind(node, {"side": v})[0]
        entries = self._data[name] if entries is None else entries
        if form.kind == "dense":
            return xp.conj(xp.matrix_transpose(entries) @ xp.conj(v)) if is_adjoint else entries @ v
        rows, columns, is_stored = self._places(name)
        entries = xp.where(is_stored, xp.conj(entries) if is_adjoint else entries, 0)
        read, written = (rows, columns) if is_adjoint else (columns, rows)
        return self._library.add_at(entries[:, None] * v[:, read, :], written, length)

    def _joined(self, top: Any, rough: Callable[[str], Any] | None, damped: Any) -> Any:
        """From the images under the weighted A, each L and the damping, where None is zero."""
        xp, call = self._xp, self._call
        like = self._as_rows("A", top) if top is not None else damped

        def zeros(length: int) -> Any:
            shape = like.shape[0], length, like.shape[2]
            return xp.zeros(shape, dtype=like.dtype, device=call.device)

        parts = [zeros(self._lengths["A"]) if top is None else like]
        for name, weight in call.roughness.items():
            own = weight * self._as_rows(name, rough(name)) if rough else zeros(self._lengths[name])
            parts.append(own)
        if "damp" in self._data:
            parts.append(zeros(call.shape[1]) if damped is None else damped)
        return xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]

    def _weighted_b(self) -> Any:
        """A weight of zero leaves a row out, even if its measurement is missing."""
        b, weights = self._data["b"], self._data.get("weights")
        return b if weights is None else weights * self._xp.where(weights > 0, b, 0)

    def side(self) -> Any:
        """c."""
        b, xp = self._weighted_b(), self._xp
        dtype = self._call.matrices["A"].dtype
        b = xp.real(b) if dtype == self._call.real else xp.astype(b, getattr(xp, dtype), copy=False)
        return self._joined(b, None, None)

    def squares(self, x: Any) -> tuple[Any, Any]:
        """That of the weighted residual, and the objective."""
        xp, data = self._xp, self._data
        images = [self._weights * self.product("A", x) - self._weighted_b()]
        images += [weight * self.product(name, x) for name, weight in self._call.roughness.items()]
        images += [data["damp"] * x] if "damp" in data else []
        squares = [xp.sum(xp.real(xp.conj(image) * image), axis=1) for image in images]
        return squares[0], add_up(squares)

    def times(self, v: Any, is_adjoint: bool) -> Any:
        damp, n = self._data.get("damp"), self._call.shape[1]
        if not is_adjoint:
            top, damped = self._weights * self.product("A", v), None if damp is None else damp * v
            return self._joined(top, lambda name: self.product(name, v), damped)
        factors = {"A": self._weights, **self._call.roughness}
        images = (self.product(k, own * self._part(k, v), True) for k, own in factors.items())
        return _sum(*map(self._like_x, images), None if damp is None else damp * v[:, -n:, :])

    def change_times(self, changes: Operands, v: Any, is_adjoint: bool) -> Any:
        """dB·v, or dBᴴ·v."""
        of_A, of_weights, of_damp = map(changes.get, _OF_ROWS)
        if not is_adjoint:
            top = _sum(
                None if of_A is None else self._weights * self.product("A", v, entries=of_A),
                None if of_weights is None else of_weights * self.product("A", v),
            )
            return self._joined(top, None, None if of_damp is None else of_damp * v)
        y = self._part("A", v)
        image = _sum(
            None if of_A is None else self.product("A", self._weights * y, True, of_A),
            None if of_weights is None else self.product("A", of_weights * y, True),
        )
        damped = None if of_damp is None else of_damp * v[:, -self._call.shape[1] :, :]
        return _sum(None if image is None else self._like_x(image), damped)

    def gradients(self, pairs: list[tuple[Any, Any]], wanted: Collection[str]) -> Operands:
        """In the data of B, of Σ Re⟨p, Bq⟩ over the pairs (p, q)."""
        xp, n, gradients = self._xp, self._call.shape[1], {}
        tops = [(self._part("A", p), q) for p, q in pairs]
        if "A" in wanted:
            left = xp.concat([self._weights * p for p, _ in tops], axis=2)
            right = xp.astype(xp.conj(xp.concat([q for _, q in tops], axis=2)), left.dtype)
            if self._call.matrices["A"].kind == "dense":
                gradients["A"] = left @ xp.matrix_transpose(right)
            else:
                rows, columns, is_stored = self._places("A")
                gradients["A"] = is_stored * xp.sum(left[0, rows, :] * right[0, columns, :], axis=1)
        if "weights" in wanted:
            gradients["weights"] = add_up(
                xp.real(xp.conj(p) * self.product("A", q)) for p, q in tops
            )
        if "damp" in wanted:
            gradients["damp"] = add_up(xp.real(xp.conj(p[:, -n:, :]) * q) for p, q in pairs)
        return gradients

    def solve(self, v: Any, is_adjoint: bool, unless: tuple[int, ...]) -> Any:
        operands = {k: own for k, own in self._data.items() if k not in ("b", "x0", "side")}
        length = self.length if is_adjoint else self._call.shape[1]
        node = Pseudoinverse(self._call, (*operands, "side"), is_adjoint, length, unless)
        return self._library.bind(node, operands | {"side": v})[0]


def adjoint_of(node: LinearNode, length: int) -> LinearNode:
    """`length` is that of the node's side."""
    return dataclasses.replace(node, is_adjoint=not node.is_adjoint, length=length)


class Derivative:
    """Of the first output of a node, at these operands. B stands for Bᴴ if the node is adjoint."""

    def __init__(
        self, node: Node, library: Library, operands: Operands, outputs: list[Any]
    ) -> None:
        self._node, self._library, self._x = node, library, outputs[0]
        self._operands = (
            operands if isinstance(node, LinearNode) else operands | {"facts": outputs[1]}
        )
        self._flipped = isinstance(node, LinearNode) and node.is_adjoint
        self._one_to_one, self._onto = (IS_ONE_TO_ONE, IS_ONTO)[:: -1 if self._flipped else 1]

    def _begin(self, names: Collection[str]) -> Rows:
        call = self._node.call
        if call.obstacle:
            raise NotImplementedError(f"no derivative of x is offered {call.obstacle}")
        if {*names} - {*DIFFERENTIABLE, "side"}:
            raise NotImplementedError(
                "no derivative of x is offered in L, or in what an operator depends on"
            )
        self._rows = Rows(call, self._library, self._operands)
        return self._rows

    def _solve(self, v: Any, is_adjoint: bool, *unless: int) -> Any:
        unless += self._node.unless if isinstance(self._node, Pseudoinverse) else ()
        return self._rows.solve(v, is_adjoint != self._flipped, unless)

    def _residual(self) -> Any:
        return self._rows.times(self._x, self._flipped) - self._operands["side"]

    def _multipliers(self) -> Any:
        """z."""
        x0 = self._operands.get("x0")
        return self._solve(self._x if x0 is None else self._x - x0, True, self._one_to_one)

    def _unless_one_to_one(self, v: Any) -> Any:
        """There N is 0, and not merely as small as a solve can make it."""
        fact = self._one_to_one
        return self._node.call.xp.where(self._operands["facts"][:, fact : fact + 1, :] > 0, 0, v)

    def forward(self, changes: Operands) -> Any:
        """dx, for the changes of those operands that have one."""
        if isinstance(self._node, OperatorProduct):
            return self._library.bind(self._node, changes)[0]
        rows, flipped, xp = self._begin(changes), self._flipped, self._node.call.xp
        side, shift = changes.get("side"), changes.get("x0")
        if changes.keys() & _OF_ROWS:
            pull = self._solve(
                rows.change_times(changes, self._residual(), not flipped), True, self._onto
            )
            side = _sum(side, -rows.change_times(changes, self._x, flipped), -pull)
            shift = _sum(shift, rows.change_times(changes, self._multipliers(), not flipped))
        if shift is not None:
            shift = self._unless_one_to_one(xp.broadcast_to(shift, self._x.shape))
            side = _sum(side, -rows.times(shift, flipped))
        return _sum(shift, self._solve(side, False))

    def reverse(self, gradient: Any, wanted: Collection[str]) -> Operands:
        """The gradients in the wanted operands, before any sum over what they share."""
        if isinstance(node := self._node, OperatorProduct):
            adjoint = adjoint_of(node, self._operands["side"].shape[1])
            return {"side": self._library.bind(adjoint, {"side": gradient})[0]}
        rows, flipped = self._begin(wanted), self._flipped
        gradients = {"side": (u := self._solve(gradient, True))}
        if {*wanted} & {"x0", *_OF_ROWS}:
            gradients["x0"] = self._unless_one_to_one(gradient - rows.times(u, not flipped))
        if {*wanted} & {*_OF_ROWS}:
            pairs = [(-u, self._x), (-self._residual(), self._solve(u, False, self._onto))]
            pairs.append((self._multipliers(), gradients["x0"]))
            gradients |= rows.gradients([(q, p) for p, q in pairs] if flipped else pairs, wanted)
        return {name: own for name, own in gradients.items() if name in wanted}
