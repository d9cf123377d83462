"""What depends on A alone: its engine, its device and its `Matrix`."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import Backend, free_device_memory, has_dtype, make_backend, open_device
from ..._bridges.loans import is_traced, loan_for
from ..._bridges.sparse import SparseParts
from ..._cupy import begin_sparse_upload, begin_upload
from ..._engines.portable import Engine
from ..._matrices.base import Matrix
from ..._matrices.gathered import GatheredStack
from ..._matrices.operator import Operator
from ..._matrices.sparse import check_indices, without_duplicates
from ..._matrices.streamed import Streamed
from ..._memory import Workspace, is_out_of_memory
from ..._settings import check_count
from . import arrays
from .budget import DEVICE_SHARE, LEAST, budget_for
from .nans import nan_in

ENGINES = ("auto", "portable", "numba", "cuda")
_SORTING_COPIES = 4
"""CuPy sorts entries in some ten times their memory, which is free if A takes so little."""


@functools.cache
def _engine_type(name: str, is_numpy: bool, is_cupy: bool) -> type[Engine]:
    fitting = "numba" if is_numpy else "cuda" if is_cupy else "portable"
    if name not in ("auto", "portable", fitting):
        needs = "input on the CPU" if name == "numba" else "CuPy input, or device='cuda'"
        raise ValueError(f"engine={name!r} needs {needs}; for this input use {fitting!r}")
    if name == "portable" or fitting == "portable":
        return Engine
    if fitting == "numba":
        from ..._engines.cpu.engine import CpuEngine
        from ..._jit import ENABLED

        return CpuEngine if ENABLED else Engine
    from ..._engines.cuda.engine import CudaEngine

    return CudaEngine


class GivenMatrix:
    """A as the user gave it. It is prepared once for each dtype in which it is solved."""

    def __init__(
        self, A: Any, engine: str, gram_budget: int | None, device: str | None, name: str = "A"
    ) -> None:
        if not isinstance(engine, str) or engine not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(ENGINES)}, got {engine!r}")
        if gram_budget is not None:
            check_count("gram_budget", gram_budget, 0)
        self.source, self.operand = A, arrays.inspect_matrix(A, name)
        self._engine, self._budget, self._device_name = engine, gram_budget, device
        self._device = None if device is None else open_device(device)
        self._prepared: dict[tuple[Any, ...], tuple[Matrix, Engine]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy sets itself up anew: factors belong to a process, and budgets to a machine."""
        return GivenMatrix, (self.source, *self.settings)

    def beside(
        self, name: str, value: Any, rows: int | None = None, columns: int | None = None
    ) -> "GivenMatrix":
        """Another matrix of the same call, which will be prepared in the same place."""
        other = GivenMatrix(value, self._engine, self._budget, None, name)
        shape = other.operand.shape
        if len(shape) != 2 or other.operand.kind == "dask":
            raise ValueError(f"{name} must be one matrix or operator in this process")
        if shape != (rows or shape[0], columns or shape[1]):
            wanted = f"{rows} rows" if rows else f"{columns} columns"
            raise ValueError(f"{name} must have {wanted}, one for each unknown, got shape {shape}")
        return other

    def for_double(self, budget: int, panel_bytes: int) -> "GivenMatrix | None":
        """A twin to prepare in double precision: copied if that fits, or else block by block."""
        twin, operand = copy.copy(self), self.operand
        is_sparse = operand.kind == "sparse"
        entries = operand.value.nnz if is_sparse else math.prod(operand.shape)
        size = entries * np.dtype(arrays.common_dtype(operand.dtype, "float64")).itemsize
        if operand.kind in ("operator", "stored") or size <= max(budget // 2, panel_bytes):
            if self._budget is not None and operand.kind not in ("operator", "stored"):
                twin._budget = max(0, self._budget - size)
            return twin
        backend, value = self.backend([], operand.dtype)[0], operand.value
        is_on_host = (operand.home or (np,))[0] is np or backend.is_numpy
        if len(operand.shape) == 3 or not is_on_host:
            return None
        value = value.on(backend) if isinstance(value, SparseParts) else backend.from_caller(value)
        value = arrays.to_csr(value, operand.dtype) if is_sparse else value
        twin.operand = operand._replace(kind="stored", value=value)
        return twin

    def release(self) -> None:
        for matrix, _ in self._prepared.values():
            matrix.release()

    def trim(self) -> None:
        """Keep for the next call what fits the budget."""
        for matrix, engine in list(self._prepared.values()):
            matrix.kept.trim(engine.budget, matrix)

    def backend(self, others: list[arrays.Operand], dtype: str) -> tuple[Backend, bool]:
        """Where to solve, and whether that is away from the host on which the input lives."""
        # The chunks of a Dask array may be anywhere; this process holds only x.
        remote = self.operand.kind == "dask"
        home = (np, "cpu") if remote else arrays.common_home([self.operand, *others])
        if self._device is None or self._device == home:
            # JAX has no sparse products that the portable code could use.
            is_native = self._engine == "portable" and not self._is_sparse_in_jax(others)
            if home[0] is not np and not is_native and (loan := loan_for(*home)):
                return loan.backend(dtype), False
            if not has_dtype(home[0], home[1], dtype):
                dtype = "complex64" if dtype.startswith("complex") else "float32"
            return make_backend(home[0], home[1], dtype), False
        if home[0] is not np or self.operand.kind in ("operator", "dask"):
            raise ValueError(
                "device moves only NumPy, SciPy and on-disk matrices; "
                "leave it out to solve this input where it lives"
            )
        return make_backend(*self._device, dtype), True

    def _is_sparse_in_jax(self, others: list[arrays.Operand]) -> bool:
        values = (operand.value for operand in (self.operand, *others))
        return any(isinstance(value, SparseParts) and value.is_padded for value in values)

    @property
    def is_traced(self) -> bool:
        value = self.operand.value
        return any(map(is_traced, value.parts if isinstance(value, SparseParts) else [value]))

    @property
    def settings(self) -> tuple[str, int | None, str | None]:
        """The arguments after A."""
        return self._engine, self._budget, self._device_name

    def open(self) -> tuple[Matrix, Engine]:
        """Prepared in its own dtype and place."""
        backend = self.backend([], self.operand.dtype)[0]
        with backend.scope():
            return self.prepare(backend)

    def prepare(self, backend: Backend) -> tuple[Matrix, Engine]:
        """A matrix beside A comes with the backend of A, and shares its workspace."""
        key = backend.xp, str(backend.device), backend.dtype_name, backend.lender
        if key not in self._prepared:
            try:
                self._prepared.setdefault(key, self._set_up(backend, is_short=False))
            except (MemoryError, RuntimeError) as error:
                if backend.on_host or not is_out_of_memory(error):
                    raise
        if key not in self._prepared:  # Only here is the failed work freed.
            self._prepared.setdefault(key, self._set_up(backend, is_short=True))
        return self._prepared[key]

    def _set_up(self, backend: Backend, is_short: bool) -> tuple[Matrix, Engine]:
        """`is_short` says that the device has less memory than it seemed to."""
        kind = _engine_type(self._engine, backend.is_numpy, backend.is_cupy)
        engine, is_beside = kind(LEAST, self._engine != "auto"), backend.workspace is not None
        if engine.needs_workspace and not is_beside:
            backend = backend.within(Workspace())
        matrix = self._matrix(backend, engine, may_stay=not is_short)
        if not is_beside:
            engine.share_out(matrix, 0 if is_short else budget_for(matrix, self._budget))
        arrays.require_finite(self.operand.name, matrix.frobenius, lambda: nan_in(matrix))
        if isinstance(matrix, Operator) and self.operand.name != "preconditioner":
            matrix.examine()
        return matrix, engine

    def _matrix(self, backend: Backend, engine: Engine, may_stay: bool) -> Matrix:
        kind, value = self.operand.kind, self.operand.value
        if kind == "operator":
            return engine.operator(backend, value)
        if kind == "dask":
            from ..._matrices.distributed import Distributed

            return Distributed(backend, value)
        if backend.is_cupy and (self.operand.home or (np,))[0] is np:
            return _moved(backend, engine, value, may_stay and kind != "stored")
        if kind == "sparse":
            value = value.on(backend) if isinstance(value, SparseParts) else value
            return engine.sparse(backend, arrays.to_csr(value, backend.dtype_name))

        def load(part: Any) -> Matrix:
            if hasattr(part, "nnz"):
                return engine.sparse(backend, arrays.to_csr(part, backend.dtype_name))
            return engine.dense(backend, arrays.to_backend(backend, part))

        if kind == "stored":
            return Streamed(backend, value, lambda part: functools.partial(load, part))
        return load(value)


def _moved(backend: Backend, engine: Engine, value: Any, may_stay: bool) -> Matrix:
    """A host matrix on a CuPy device: whole if it fits, and otherwise streamed."""
    is_sparse, room = hasattr(value, "nnz"), DEVICE_SHARE * (free_device_memory(backend) or 0)
    size = value.nnz * (backend.itemsize + 4) if is_sparse else value.size * backend.itemsize
    whole = may_stay and size <= room
    if len(value.shape) == 3 and not whole:
        return GatheredStack(backend, value, np.arange(len(value)))
    if is_sparse:
        may_sort_there = whole and _SORTING_COPIES * size <= room
        if value.format != "csr" and not (may_sort_there and value.format in ("csc", "coo")):
            value = arrays.to_csr(value, backend.dtype_name)
        check_indices(value)  # Before they are narrowed to 32 bits, and sliced.
    # A block is seen once in a pass, so nothing is kept for it.
    maker = engine if whole else Engine(0, False)

    def prepare(part: Any) -> Callable[[], Matrix]:
        if is_sparse and not may_sort_there:
            part = without_duplicates(part)
        fill = (begin_sparse_upload if is_sparse else begin_upload)(part, backend.dtype)
        return lambda: (maker.sparse if is_sparse else maker.dense)(backend, fill())

    return prepare(value)() if whole else Streamed(backend, value, prepare)
