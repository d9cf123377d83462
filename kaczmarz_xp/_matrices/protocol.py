"""What a kind of matrix must supply. `norms`, `summaries` and `base` derive all else from it.

Vectors carry a leading axis over systems. Data that depends on A alone has that axis too, of
length 1 unless A is a stack.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .kept import Kept

T = TypeVar("T")


class MatrixProtocol:
    kind: str
    is_sparse = False
    has_sparse_rows = False
    """Whether a copy of some rows is sparse too."""
    has_rows = True
    """False where only products are available."""
    is_local = True
    """False where vectors of length m never come to this process."""
    is_streamed = False
    """Whether its rows are loaded anew for each pass, which then had better serve both products."""
    part_starts: Host | None = None
    """The first row of each part that the user has stacked, and then m."""

    def __init__(self, backend: Backend, shape: tuple[int, int], stack: int = 1) -> None:
        self.backend = backend
        self.shape = shape
        self.stack = stack
        self.entries = shape[0] * shape[1]
        self.kept = Kept()

    @property
    def stored_bytes(self) -> int:
        return self.stack * self.entries * (self.backend.itemsize + 4 * self.is_sparse)

    @property
    def row_bytes(self) -> float:
        """For the copy of one row, on average."""
        m, n = self.shape
        return self.stored_bytes / m if self.has_sparse_rows else n * self.backend.itemsize

    @property
    def gram_products(self) -> float:
        """The multiplications that AᴴA takes for one matrix, from dense panels unless told."""
        return float(self.shape[0]) * self.shape[1] ** 2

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

    def select(self, systems: Host) -> Any:
        """The matrix for some systems of the batch."""
        return self

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something that depends on A alone, once."""
        return self.kept.get(key, build)

    def release(self, parts_too: bool = False) -> None:
        """Free what was kept. It refers back to the matrix, and would wait for the collector.

        With `parts_too`, a view also frees what the matrices behind it keep for later calls.
        """
        for item in self.kept.clear():
            if isinstance(item, MatrixProtocol):
                item.release()
