"""The factorizations that may serve one matrix on the host, likeliest first."""

import importlib
import itertools
import threading
from collections.abc import Iterator

from ..._deadline import NoTimeError, expired, in_turn, seconds_left
from ..._matrices.base import Matrix
from ..contract import HostFactor, Quote
from .matrix import HostMatrix, is_in_memory
from .shifted_gram import PRODUCT_SECONDS

FAMILIES = [importlib.import_module(name, __package__) for name in (".lu", ".shifted_gram")]
"""Each has `serves(host)`, `analysis_seconds(host)` and a generator `quotes(host)`."""


def _quotes(host: HostMatrix) -> Iterator[Quote]:
    for family in FAMILIES:
        if family.serves(host):
            if family.analysis_seconds(host) > seconds_left():
                raise NoTimeError
            yield from family.quotes(host)


class Offers:
    """Quotes and factors are made when first asked for, and kept."""

    def __init__(self, host: HostMatrix) -> None:
        self.host, self._more, self._turn = host, _quotes(host), threading.Lock()
        self._quotes: list[Quote] = []
        self.factors: dict[str, HostFactor | None] = {}
        """By name; None for those that have turned out to be of no use."""

    def analysis_seconds(self) -> float:
        """To get the first quote."""
        serving = (family for family in FAMILIES if not self._quotes and family.serves(self.host))
        return next((family.analysis_seconds(self.host) for family in serving), 0.0)

    def least_analysis_seconds(self) -> float:
        """The same if all rows, or columns, were equally long. It takes no pass over A."""
        host = self.host
        if self._quotes or host.is_square:
            return self.analysis_seconds()
        return host.entries**2 / max(host.shape) * PRODUCT_SECONDS / 2

    def __iter__(self) -> Iterator[Quote]:
        for number in itertools.count():
            if number == len(self._quotes):
                self._find_quote(number)
            if number == len(self._quotes):
                return
            yield self._quotes[number]

    def _find_quote(self, number: int) -> None:
        with in_turn(self._turn):
            try:
                if number == len(self._quotes):
                    self._quotes.extend(itertools.islice(self._more, 1))
            except BaseException as error:
                # That has ended the generator. A later call may have the time or the memory.
                self._more = itertools.islice(_quotes(self.host), len(self._quotes), None)
                if not isinstance(error, NoTimeError):
                    raise

    def factor(self, quote: Quote) -> HostFactor | None:
        if quote.name not in self.factors:
            with in_turn(self._turn):
                if quote.name not in self.factors:
                    try:
                        factor = quote.make()
                    except MemoryError:
                        factor, self.host.has_room = None, False  # The others are larger still.
                    if expired() and not (factor and factor.is_proven):  # The clock cut its probe.
                        raise NoTimeError
                    self.factors[quote.name] = factor
        return self.factors[quote.name]


def offers_for(
    matrix: Matrix, budget: int, least_squares: bool, damp: float, compiles: bool
) -> Offers | None:
    if not is_in_memory(matrix, budget):
        return None
    return Offers(HostMatrix(matrix, budget, least_squares, damp, compiles))
