"""From a checked operand to a `Matrix`: held whole, or loaded for each pass."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.backend import Backend, free_device_memory
from ..._arrays.for_cupy import begin_sparse_upload, begin_upload
from ..._arrays.shared_sparse import SparseParts
from ..._engines.portable import Engine
from ..._files.stored import StoredCsr, require_intact
from ..._matrices.base import Matrix
from ..._matrices.gathered import GatheredStack
from ..._matrices.joined import Joined, JoinedOperator
from ..._matrices.operator import Operator
from ..._matrices.pairing import Pairing
from ..._matrices.sparse import Sparse, check_indices, without_duplicates
from ..._matrices.streamed import Pending, Sliced
from . import arrays
from .arrays import Operand
from .budget import DEVICE_SHARE
from .parts import GivenPart, NamedOperator, blaming

_SORTING_COPIES = 4
"""CuPy sorts entries in some ten times their memory, which is free if A takes so little."""
_PARTS_AT_ONCE = 8
"""On a device, a part of a vstack is cut up unless so many of its size would fit."""


class Loader:
    """`moves` says that the arrays are on the host, and the backend on a CuPy device."""

    def __init__(self, backend: Backend, engine: Engine, moves: bool) -> None:
        self.backend, self.engine, self.moves = backend, engine, moves
        self._wanted, self._room, self._turn = 0, 0, threading.Lock()

    def reserve(self, most: int) -> int:
        """Bytes in which parts that had to be built or copied are kept."""
        self._room = min(most, self._wanted)
        return self._room

    def claim(self, size: int) -> bool:
        """A negative size gives the room back."""
        with self._turn:
            fits = size <= self._room
            self._room -= size * fits
            return fits

    def matrix(self, operand: Operand, may_stay: bool, label: str | None = None) -> Matrix:
        if operand.kind == "parts":
            parts = [_LoadedPart(self, part) for part in operand.value._parts]
            self._wanted += sum(part.size for part in parts)
            joined = Joined(self.backend, parts, operand.shape[1])
            has_rows = all(part.has_rows for part in operand.value._parts)
            return joined if has_rows else JoinedOperator(joined)
        if operand.kind == "operator":
            return self.engine.operator(self.backend, operand.value)
        if operand.kind == "dask":
            from ..._matrices.distributed import Distributed

            return Distributed(self.backend, operand.value)
        if operand.kind == "stored" or (self.moves and not (may_stay and self.fits(operand, 1))):
            return self._streamed(operand, label)
        value = operand.value
        may_sort_there = self.moves and operand.is_sparse and self.fits(operand, _SORTING_COPIES)
        if not (may_sort_there and value.format in ("csr", "csc", "coo")):
            return Reading(self, self.engine, operand.is_sparse).begin(value, None)()
        check_indices(value)  # Before they are narrowed to 32 bits.
        return self.engine.sparse(self.backend, begin_sparse_upload(value, self.backend.dtype)())

    def size(self, entries: int, is_sparse: bool) -> int:
        return entries * (self.backend.itemsize + 4 * is_sparse)

    def fits(self, operand: Operand, copies: int) -> bool:
        is_sparse = operand.is_sparse
        size = self.size(operand.value.nnz if is_sparse else operand.value.size, is_sparse)
        return copies * size <= DEVICE_SHARE * (free_device_memory(self.backend) or 0)

    def for_passing_rows(self) -> Engine:
        """They are seen once in a pass, so a device keeps nothing for them."""
        return self.engine if self.backend.on_host else Engine(0, False)

    def _streamed(self, operand: Operand, label: str | None) -> Matrix:
        source = operand.value
        if isinstance(source, np.memmap):
            source = np.asarray(source)
        if len(source.shape) == 3:
            return GatheredStack(self.backend, source, np.arange(len(source)))
        if not (is_csr := isinstance(source, StoredCsr)) and operand.is_sparse:
            if source.format != "csr":
                source = arrays.to_csr(source, self.backend.dtype_name)
            check_indices(source)  # Before it is sliced.
        is_steady = not is_csr or source.notices_changes
        reading = Reading(self, self.for_passing_rows(), operand.is_sparse, is_steady)

        def named() -> contextlib.AbstractContextManager[None]:
            return blaming(label) if label else contextlib.nullcontext()

        def begin(rows: Any, norms: Array | None) -> Pending:
            with named():
                require_intact(source)
                own = source.read_rows(rows) if is_csr else source[rows]
                pending = reading.begin(own, norms)

            def end() -> Matrix:
                with named():
                    return pending()

            return end

        return Sliced(self.backend, source, operand.is_sparse, begin)


class Reading:
    """Of the rows of one source, again and again. A steady source's indices are checked once."""

    def __init__(
        self, loader: Loader, engine: Engine, is_sparse: bool, is_steady: bool = False
    ) -> None:
        self._backend, self._moves, self._engine = loader.backend, loader.moves, engine
        self._is_sparse, self._is_steady, self._has_duplicates = is_sparse, is_steady, False

    def begin(self, rows: Any, norms: Array | None) -> Pending:
        backend = self._backend
        if not self._is_sparse:
            in_place = functools.partial(arrays.to_backend, backend, rows)
            fill = begin_upload(rows, backend.dtype) if self._moves else in_place
            return functools.partial(self._dense, fill, norms)
        rows = rows.on(backend) if isinstance(rows, SparseParts) else rows
        is_moved_csr = self._moves and rows.format == "csr"
        csr = rows if is_moved_csr else arrays.to_csr(rows, backend.dtype_name)
        norms = None if self._has_duplicates else norms
        # The engine checks rows without norms, but only after a move has narrowed their indices.
        if self._moves if norms is None else not self._is_steady:
            check_indices(csr)
        if not self._moves:
            return functools.partial(self._sparse, lambda: csr, csr.nnz, norms)
        upload = begin_sparse_upload(
            without_duplicates(csr) if norms is None else csr, backend.dtype
        )
        return functools.partial(self._sparse, upload, csr.nnz, norms)

    def _dense(self, fill: Callable[[], Any], norms: Array | None) -> Matrix:
        matrix = self._engine.dense(self._backend, fill())
        if norms is not None:
            matrix.row_norms = norms
        return matrix

    def _sparse(self, fill: Callable[[], Any], entries: int, norms: Array | None) -> Matrix:
        matrix = self._engine.sparse(self._backend, fill(), norms)
        assert isinstance(matrix, Sparse)
        self._has_duplicates |= matrix.csr.data.shape[0] != entries
        return matrix


class _LoadedPart:
    """A part of a vstack in one backend. `size` is what keeping it would take."""

    pairing = Pairing()

    def __init__(self, loader: Loader, given: GivenPart) -> None:
        self._loader, self._given = loader, given
        self._reading = Reading(loader, loader.for_passing_rows(), given.is_sparse)
        self.label, self.height = given.label, given.shape[0]
        self.entries, self.is_sparse = given.entries, given.is_sparse
        is_copied = loader.moves or not given.is_ready_in(loader.backend.dtype_name)
        self.size = loader.size(self.entries, self.is_sparse) * is_copied * given.is_in_memory
        self._kept: Matrix | None = None
        self._examined: Operator | None = None
        self._is_nested = given.kind in ("stored", "parts") and not given.is_built
        if self._is_nested:
            self._kept = loader.matrix(given.operand(), False, self.label)

    def begin(self, norms: Array | None) -> Pending:
        if (kept := self._kept) is not None:
            return lambda: kept
        loader, operand = self._loader, self._given.operand()
        if operand.kind == "operator":
            return functools.partial(self._operator, operand.value)
        is_held = operand.kind in ("dense", "sparse")
        with blaming(self.label):
            if not is_held or (loader.moves and not loader.fits(operand, _PARTS_AT_ONCE)):
                return functools.partial(loader.matrix, operand, False, self.label)
            return functools.partial(self._end, self._reading.begin(operand.value, norms))

    def _end(self, pending: Pending) -> Matrix:
        with blaming(self.label):
            matrix = pending()
        if self._kept is None and self._loader.claim(self.size):
            self._kept = matrix
        return matrix

    def _operator(self, operator: Any) -> Matrix:
        """The size of one that a function builds is unknown, so that is never kept."""
        backend = self._loader.backend
        named = NamedOperator(self.label, operator, backend if self._loader.moves else None)
        matrix = self._examined.twin(named) if self._examined else Operator(backend, named)
        matrix.pairing, self._examined = self.pairing, self._examined or matrix.twin(None)
        self._kept = None if self._given.is_built else matrix
        return matrix

    def forget(self) -> None:
        if (kept := self._kept) is not None:
            kept.release()
            if not self._is_nested:
                self._kept = None
                self._loader.claim(-self.size)
