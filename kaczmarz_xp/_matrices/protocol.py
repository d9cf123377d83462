"""What a kind of matrix must supply. `norms`, `summaries` and `base` derive all else from it.

Vectors carry a leading axis over systems. Data that depends on A alone has that axis too, of
length 1 unless A is a stack.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar

from .._arrays import Array
from .._backend import Backend
from .kept import Kept

T = TypeVar("T")


class MatrixProtocol(ABC):
    kind: str
    is_sparse = False
    has_rows = True
    """False where only products are available."""
    is_local = True
    """False where vectors of length m never come to this process."""

    def __init__(self, backend: Backend, shape: tuple[int, int], stack: int = 1) -> None:
        self.backend = backend
        self.shape = shape
        self.stack = stack
        self.entries = shape[0] * shape[1]
        self.kept = Kept()

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """Ax."""

    @abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """Aᴴy."""

    @abstractmethod
    def rows(self, indices: Array) -> Array:
        """A dense copy of rows, (systems, q, n) for indices (systems, q), with no device wait."""

    @abstractmethod
    def measure_rows(self) -> Array:
        """Row norms, (stack, m). NaN or infinity in A must show in them."""

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something that depends on A alone, once."""
        return self.kept.get(key, build)

    def release(self) -> None:
        """Free what was kept. It refers back to the matrix, and would wait for the collector."""
        for item in self.kept.clear():
            if isinstance(item, MatrixProtocol):
                item.release()
