"""What depends on A alone: its engine, its device and its `Matrix`."""

import copy
import functools
import math
from typing import Any

import numpy as np

from ..._arrays.backend import Backend, has_dtype, make_backend, numpy_backend, open_device
from ..._arrays.shared_sparse import SparseParts
from ..._arrays.sharing import buffers_shared_with, is_traced
from ..._engines.portable import Engine
from ..._matrices.base import Matrix
from ..._matrices.identity import Blank
from ..._matrices.operator import Operator
from ..._runtime.memory import Workspace, is_out_of_memory
from ..._settings import check_count
from . import arrays
from .budget import LEAST, budget_for
from .changes import Witness
from .layout import Layout
from .loading import Loader
from .nans import nan_in

ENGINES = ("auto", "portable", "numba", "cuda")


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
        from ..._runtime.jit import ENABLED

        return CpuEngine if ENABLED else Engine
    from ..._engines.cuda.engine import CudaEngine

    return CudaEngine


class GivenMatrix:
    """A as the user gave it. It is prepared once for each dtype in which it is solved."""

    _is_blank = False
    _witnesses: list[tuple[Backend, Witness]] | None = None
    """One for each prepared matrix, if A may change between calls."""

    def __init__(
        self, A: Any, engine: str, gram_budget: int | None, device: str | None, name: str = "A"
    ) -> None:
        if not isinstance(engine, str) or engine not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(ENGINES)}, got {engine!r}")
        if gram_budget is not None:
            check_count("gram_budget", gram_budget, 0)
        self.source, self.operand = A, arrays.inspect_matrix(A, name, any_batch=name == "A")
        self.is_remote_stack = self.operand.kind == "dask" and len(self.operand.shape) == 3
        self.may_be_streamed = self.operand.kind in ("stored", "parts") or device is not None
        self._engine, self._budget, self._device_name = engine, gram_budget, device
        self._device = None if device is None else open_device(device)
        self._prepared: dict[tuple[Any, ...], tuple[Matrix, Engine]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy sets itself up anew: factors belong to a process, and budgets to a machine."""
        return GivenMatrix, (self.source, *self.settings), {"_witnesses": self._witnesses and []}

    def expect_changes(self) -> None:
        self._witnesses = []

    def follow_changes(self) -> None:
        """Before each later call: if A is no longer what was set up, all of that is dropped."""
        if self._witnesses is None:
            return
        self.operand = arrays.inspect_matrix(self.source, any_batch=True)
        for backend, witness in list(self._witnesses):
            with backend.scope():
                if not witness.still_holds(self.operand):
                    self._prepared, self._witnesses = {}, []
                    return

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

    def blank(self) -> "GivenMatrix":
        """A twin that is all zeros, and takes no time to read."""
        twin = copy.copy(self)
        twin._is_blank, twin._prepared, twin._witnesses = True, {}, None
        return twin

    def for_double(self, budget: int, panel_bytes: int) -> "GivenMatrix | None":
        """A twin to prepare in double precision: copied if that fits, or else block by block."""
        twin, operand = copy.copy(self), self.operand
        is_sparse = operand.kind == "sparse"
        entries = operand.value.nnz if is_sparse else math.prod(operand.shape)
        size = entries * np.dtype(arrays.common_dtype(operand.dtype, "float64")).itemsize
        is_held = operand.kind in ("dense", "sparse")
        if not is_held or size <= max(budget // 2, panel_bytes):
            if self._budget is not None and is_held:
                twin._budget = max(0, self._budget - size)
            return twin
        backend, value = self.backend([], operand.dtype)[0], operand.value
        is_on_host = (operand.home or (np,))[0] is np or backend.is_numpy
        if len(operand.shape) == 3 or not is_on_host:
            return None
        value = value.on(backend) if isinstance(value, SparseParts) else backend.from_caller(value)
        value = arrays.to_csr(value, operand.dtype) if is_sparse else value
        twin.operand = operand._replace(kind="stored", value=value)
        twin.may_be_streamed = True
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
        if self._device is None and home[0] is np:
            return numpy_backend(dtype), False
        if self._device is None or self._device == home:
            # JAX has no sparse products that the portable code could use.
            is_native = self._engine == "portable" and not self._is_sparse_in_jax(others)
            if home[0] is not np and not is_native and (buffers := buffers_shared_with(*home)):
                return buffers.backend(dtype), False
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
    def can_open(self) -> bool:
        """Before the first b. An operator does not tell on which device it works."""
        is_placed = self.operand.kind not in ("operator", "parts") or self.operand.home is not None
        is_plain = len(self.operand.shape) <= 3 and all(self.operand.shape)
        return is_placed and is_plain and not (self.is_traced or self.is_remote_stack)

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
        key = backend.xp, str(backend.device), backend.dtype_name, backend.caller
        if key not in self._prepared:
            if len(self.operand.shape) != 2:  # Calls have folded any further batch axes by now.
                arrays.require_matrix_or_stack(self.operand)
            try:
                self._prepared.setdefault(key, self._set_up(backend, is_short=False))
            except (MemoryError, RuntimeError) as error:
                if backend.on_host or not is_out_of_memory(error):
                    raise
        if key not in self._prepared:  # Only here is the failed work freed.
            backend.free_idle_memory()
            self._prepared.setdefault(key, self._set_up(backend, is_short=True))
        return self._prepared[key]

    def _set_up(self, backend: Backend, is_short: bool) -> tuple[Matrix, Engine]:
        """`is_short` says that the device has less memory than it seemed to."""
        kind = _engine_type(self._engine, backend.is_numpy, backend.is_cupy)
        engine, is_beside = kind(LEAST, self._engine != "auto"), backend.workspace is not None
        if engine.needs_workspace and not is_beside:
            backend = backend.within(Workspace())
        moves, loader = backend.is_cupy and self._is_moved, None
        if self._is_blank:
            matrix: Matrix = Blank(backend, (self.operand.shape[-2], self.operand.shape[-1]))
        elif self.operand.kind == "dense" and not moves:
            matrix = engine.dense(backend, arrays.to_backend(backend, self.operand.value))
        else:
            loader = Loader(backend, engine, moves)
            matrix = loader.matrix(self.operand, may_stay=not is_short)
        if not is_beside:
            budget = 0 if is_short else budget_for(matrix, self._budget)
            if loader:
                budget -= loader.reserve(budget // 2)
            engine.share_out(matrix, budget)
            engine.has_given_budget = self._budget is not None
        arrays.require_finite(self.operand.name, matrix.frobenius, lambda: nan_in(matrix))
        if isinstance(matrix, Operator) and self.operand.name != "preconditioner":
            matrix.examine()
        if self._witnesses is not None:
            self._witnesses.append((backend, Witness(self.operand, matrix, moves)))
        return matrix, engine

    @property
    def _is_moved(self) -> bool:
        """On a device: whether A is one of the host."""
        if self.operand.home is None and self.operand.kind == "parts":
            return self._device is not None
        return (self.operand.home or (np,))[0] is np

    def multiply(self, vectors: Any, adjoint: bool) -> Any:
        """In the caller's kind of array, and with no pass over A but that of the product."""
        operand, (m, n) = arrays.inspect_vector("x", vectors), self.operand.shape
        layout = Layout.of((m, n) if adjoint else (n, m), operand.shape, False, "x")
        backend = self.backend([operand], arrays.common_dtype(self.operand.dtype, operand.dtype))[0]
        engine = _engine_type("portable", backend.is_numpy, backend.is_cupy)(0, False)
        with backend.scope():
            loader = Loader(backend, engine, moves=backend.is_cupy and self._is_moved)
            matrix = loader.matrix(self.operand, False)
            own = layout.batch(backend, arrays.to_backend(backend, operand.value))
            return layout.restore(backend, matrix.rmatvec(own) if adjoint else matrix.matvec(own))
