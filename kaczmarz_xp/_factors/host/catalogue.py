"""The factorizations that may serve one matrix on the host, likeliest first."""

import importlib
import itertools
import threading
from collections.abc import Iterator

from ..._matrices.base import Matrix
from ..._runtime.deadline import NoTimeError, expired, in_turn, seconds_left
from ..contract import CostEstimate, HostFactor
from .matrix import HostMatrix, is_in_memory
from .shifted_gram import PRODUCT_SECONDS

FAMILIES = [importlib.import_module(name, __package__) for name in (".lu", ".shifted_gram")]
"""Each has `serves(host)`, `analysis_seconds(host)` and a generator `estimates(host)`."""


def _estimates(host: HostMatrix) -> Iterator[CostEstimate]:
    for family in FAMILIES:
        if family.serves(host):
            if family.analysis_seconds(host) > seconds_left():
                raise NoTimeError
            yield from family.estimates(host)


class HostFactors:
    """Cost estimates and factors are made when first asked for, and kept."""

    def __init__(self, host: HostMatrix) -> None:
        self.host, self._more, self._turn = host, _estimates(host), threading.Lock()
        self._estimates: list[CostEstimate] = []
        self.factors: dict[CostEstimate, HostFactor | None] = {}
        """None for those that have turned out to be of no use."""

    def analysis_seconds(self) -> float:
        """To get the first estimate."""
        serving = (
            family for family in FAMILIES if not self._estimates and family.serves(self.host)
        )
        return next((family.analysis_seconds(self.host) for family in serving), 0.0)

    def least_analysis_seconds(self) -> float:
        """The same if all rows, or columns, were equally long. It takes no pass over A."""
        host = self.host
        if self._estimates or host.is_square:
            return self.analysis_seconds()
        return host.entries**2 / max(host.shape) * PRODUCT_SECONDS / 2

    def __iter__(self) -> Iterator[CostEstimate]:
        for number in itertools.count():
            if number == len(self._estimates):
                self._find_estimate(number)
            if number == len(self._estimates):
                return
            yield self._estimates[number]

    def _find_estimate(self, number: int) -> None:
        with in_turn(self._turn):
            try:
                if number == len(self._estimates):
                    self._estimates.extend(itertools.islice(self._more, 1))
            except BaseException as error:
                # That has ended the generator. A later call may have the time or the memory.
                self._more = itertools.islice(_estimates(self.host), len(self._estimates), None)
                if not isinstance(error, NoTimeError):
                    raise

    def factor(self, estimate: CostEstimate) -> HostFactor | None:
        if estimate not in self.factors:
            with in_turn(self._turn):
                if estimate not in self.factors:
                    try:
                        factor = estimate.make()
                    except MemoryError:
                        factor, self.host.has_room = None, False  # The others are larger still.
                    if expired() and not (factor and factor.is_proven):  # The clock cut its probe.
                        raise NoTimeError
                    self.factors[estimate] = factor
        return self.factors[estimate]


def host_factors_for(
    matrix: Matrix, budget: int, least_squares: bool, damp: float, compiles: bool
) -> HostFactors | None:
    if not is_in_memory(matrix, budget):
        return None
    return HostFactors(HostMatrix(matrix, budget, least_squares, damp, compiles))
