"""The factorizations that may serve one matrix, likeliest first."""

import itertools
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from ..._deadline import NoTimeError, expired, in_turn, seconds_left
from ..._engines.cpu.matrices.sparse import KernelSparse
from ..._matrices.base import Matrix, cached_property
from ..._matrices.dense import Dense
from . import lu as square
from .quote import Quote, ordering_seconds
from .relaxation import sweeps_quote
from .shifted_gram import PRODUCT_SECONDS, Projection

_COPIES = 4
"""Scaled, permuted and transposed copies of a sparse A that an analysis holds."""
_ANALYSES = 2
"""A dense factor that costs no more than so many analyses is taken without one."""
_GAMBLE = 8
"""Sweeps may fail, so they go first only where a factor costs this many times more."""


class Candidates:
    """Quotes and factors are made when first asked for, and kept."""

    def __init__(self, matrix: Matrix, budget: int, least_squares: bool, damp: float) -> None:
        self._matrix, self._budget = matrix, budget
        self._least_squares, self._damp = least_squares, damp
        self._is_square = matrix.shape[0] == matrix.shape[1] and not damp
        self.quotes: list[Quote] = []
        self.factors: dict[int, Any] = {}
        self._lacks_memory = False
        self._turn = threading.Lock()
        # Held strongly, this object would keep its factors until the garbage collector came.
        self._more = Candidates._find_quotes(weakref.proxy(self))

    @cached_property
    def _projection(self) -> Projection:
        assert isinstance(self._matrix, KernelSparse)
        return Projection(self._matrix, not self._least_squares, self._damp)

    def analysis_seconds(self) -> float:
        """To get the first quote."""
        matrix = self._matrix
        if self.quotes or not matrix.is_sparse:
            return 0
        if self._is_square:
            return ordering_seconds(matrix.shape[0], matrix.entries)
        return self._projection.analysis_seconds()

    def least_analysis_seconds(self) -> float:
        """The same if all rows, or columns, were equally long. It takes no pass over A."""
        matrix = self._matrix
        if self.quotes or not matrix.is_sparse or self._is_square:
            return self.analysis_seconds()
        return matrix.entries**2 / max(matrix.shape) * PRODUCT_SECONDS / 2

    def _lu_quotes(self, matrix: KernelSparse) -> Iterator[Quote]:
        dense, budget = square.dense_quote(matrix), self._budget
        if dense.size <= budget and dense.seconds <= _ANALYSES * self.analysis_seconds():
            yield dense
            return
        for quote in square.sparse_quotes(matrix, budget / matrix.backend.wide.itemsize):
            if dense.size <= budget and (dense.seconds < quote.seconds or quote.size > budget):
                yield dense
                return
            yield quote

    def _find_quotes(self) -> Iterator[Quote]:
        matrix, budget, itemsize = self._matrix, self._budget, self._matrix.backend.wide.itemsize
        if isinstance(matrix, Dense):
            yield square.dense_quote(matrix)
            return
        assert isinstance(matrix, KernelSparse)
        has_room = _COPIES * matrix.entries * (itemsize + 4) <= budget
        sweeps = sweeps_quote(matrix) if self._is_square else None
        for quote in self._lu_quotes(matrix) if has_room and self._is_square else ():
            if sweeps and (quote.size > budget or quote.seconds > _GAMBLE * sweeps.seconds):
                yield sweeps
                sweeps = None
            yield quote
            if self._lacks_memory:  # The others are larger still.
                has_room = False
                break
        if sweeps and not has_room:
            yield sweeps
        if has_room:
            if self._projection.analysis_seconds() > seconds_left():
                raise NoTimeError
            yield self._projection.quote(budget)

    def quote(self, number: int) -> Quote | None:
        if number == len(self.quotes):
            with in_turn(self._turn):
                try:
                    if number == len(self.quotes) and (quote := next(self._more, None)):
                        self.quotes.append(quote)
                except BaseException as error:
                    # That has ended the generator. A later call may have the time or the memory.
                    fresh = Candidates._find_quotes(weakref.proxy(self))
                    self._more = itertools.islice(fresh, len(self.quotes), None)
                    if not isinstance(error, NoTimeError):
                        raise
        return self.quotes[number] if number < len(self.quotes) else None

    def factor(self, number: int) -> Any:
        """None where it has turned out to be of no use."""
        if number not in self.factors:
            with in_turn(self._turn):
                if number not in self.factors:
                    if (factor := self._make(self.quotes[number])) is None and expired():
                        return None
                    self.factors[number] = factor
        return self.factors[number]

    def _make(self, quote: Quote) -> Any:
        try:
            return quote.factor()
        except MemoryError:
            self._lacks_memory = True
            return None
