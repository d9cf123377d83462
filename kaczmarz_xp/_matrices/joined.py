"""The parts that a user has stacked: matrices, files, operators, and functions that build them."""

import itertools
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._runtime.deadline import between_pieces
from .base import Matrix
from .dense import Dense
from .operator import Linearity, Operator
from .pairing import Pairing
from .sparse import Sparse, join_sparse
from .streamed import Pending, Streamed, row_subset


class Part(Protocol):
    label: str
    height: int
    entries: int
    is_sparse: bool
    pairing: Pairing

    def begin(self, norms: Array | None) -> Pending: ...

    def forget(self) -> None:
        """Let go of the matrix, if that was kept."""


class Joined(Streamed):
    """Parts of any kind, one below the other."""

    def __init__(self, backend: Backend, parts: Sequence[Part], n: int) -> None:
        self.parts, edges = parts, [0, *itertools.accumulate(part.height for part in parts)]
        super().__init__(backend, (edges[-1], n))
        self.part_starts = self._edges = np.array(edges)
        self.entries = sum(part.entries for part in parts)
        self.has_sparse_rows = all(part.is_sparse for part in parts)
        self.is_sparse = self.has_sparse_rows or 4 * self.entries < edges[-1] * n

    def _spans(self) -> Iterator[slice]:
        edges = self._edges.tolist()
        return map(slice, edges, edges[1:])

    def number_of(self, row: int) -> int:
        return int(np.searchsorted(self._edges, row, side="right")) - 1

    def _begin(self, span: slice) -> Pending:
        return self.parts[self.number_of(span.start)].begin(self._known_norms(span))

    def part(self, number: int) -> Matrix:
        between_pieces(None)
        return self._begin(slice(*self._edges[number : number + 2].tolist()))()

    def _subsets(self, rows: Host) -> Iterator[Matrix]:
        for number, own in enumerate(np.split(rows, np.searchsorted(rows, self._edges[1:-1]))):
            if len(own):
                part = self.part(number)
                is_all = len(own) == part.shape[0] and not part.is_streamed
                yield part if is_all else row_subset(part, own - self._edges[number])

    def subset(self, rows: Host) -> Matrix:
        backend = self.backend
        if not self.has_sparse_rows:
            dense = (own.to_dense()[0, ...] for own in self._subsets(rows))
            return Dense(backend, backend.join_rows(dense, (len(rows), self.shape[1])))
        return join_sparse([own for own in self._subsets(rows) if isinstance(own, Sparse)])

    def release(self, parts_too: bool = False) -> None:
        super().release()
        for part in self.parts:
            part.forget()


class JoinedOperator(Operator):
    """Parts among which are operators. It is probed as one, and only a flaw is traced to its part.

    Attributes:
        flaws: Parts whose products are inexact or no adjoint pair, by their labels.
    """

    is_streamed = True

    def __init__(self, joined: Joined) -> None:
        products = {"matvec": joined.matvec, "rmatvec": joined.rmatvec}
        dtype = joined.backend.dtype_name
        super().__init__(
            joined.backend, SimpleNamespace(shape=joined.shape, dtype=dtype, **products)
        )
        self.joined, self.part, self.part_starts = joined, joined.part, joined.part_starts
        self.entries += joined.entries
        self.flaws: list[tuple[str, Pairing]] = []

    def _apply(self, product: Any, vectors: Array, length: int, copies: bool = True) -> Array:
        return product(self.backend.cast(vectors))

    def visit(self, u: Array | None, move: Array | None, weights: Array) -> tuple[Array, Array]:
        if self.linearity is Linearity.FULL:
            return self.joined.visit(u, move, weights)
        return super().visit(u, move, weights)

    def examine(self) -> None:
        super().examine()
        if self.pairing == Pairing():
            return
        for number, part in enumerate(self.joined.parts):
            if isinstance(matrix := self.part(number), Operator):
                matrix.examine()
                part.pairing = matrix.pairing
        flaws = [(part.label, part.pairing) for part in self.joined.parts]
        worst = (max(flaws, key=lambda flaw: abs(flaw[1][k] - Pairing()[k])) for k in range(3))
        self.flaws = list(dict.fromkeys(worst))
        eps = max(self.pairing.eps, *(own.eps for _, own in flaws))
        self.pairing = Pairing(eps, max(own.mismatch for _, own in flaws))

    def release(self, parts_too: bool = False) -> None:
        super().release()
        self.joined.release()
