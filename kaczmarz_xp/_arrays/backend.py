"""A namespace, device and dtype, with every transfer between that device and the host."""

import functools
import math
import operator
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import array_api_compat
import numpy as np

from .._runtime import machine
from .._runtime.deadline import interruptibly
from .._runtime.memory import PANEL_BYTES, Workspace, is_out_of_memory
from .._runtime.optional import UnavailableError
from . import Array, CallerArrays, Host, Shared, every, some
from .for_cupy import (
    BATCHED_SVD,
    batched_qr,
    begin_upload,
    suits_batched_qr,
    whole_device_namespace,
)
from .precision import exact_in_jax, exact_in_torch

REAL_PART = {
    "float32": "float32",
    "float64": "float64",
    "complex64": "float32",
    "complex128": "float64",
}


T = TypeVar("T")

_LONG_CUBIC_WORK = 1e9
"""An SVD of so many entries times the shorter side takes about a second."""
_PRODUCT_SPEEDUP = 10
_THREADED_DOT = 10_000
"""From this length OpenBLAS wakes its threads for a dot product, and they crowd out ours."""


class Backend:
    """Where and in what precision a problem is solved."""

    def __init__(
        self,
        xp: Any,
        device: Any,
        dtype_name: str,
        workspace: Workspace | None = None,
        caller: CallerArrays | None = None,
    ) -> None:
        self.workspace, self.caller = workspace, caller
        self.xp = xp
        self.device = device
        self.dtype_name = dtype_name
        self.dtype = getattr(xp, dtype_name)
        self.real = getattr(xp, REAL_PART[dtype_name])
        self.is_complex = dtype_name.startswith("complex")
        self.is_numpy = xp is np
        self.is_cupy = not self.is_numpy and array_api_compat.is_cupy_namespace(xp)
        self.is_torch = not self.is_numpy and array_api_compat.is_torch_namespace(xp)
        if self.is_cupy:
            self.xp = whole_device_namespace(xp)
        # JAX has no 64-bit types unless the user turns them on.
        self.index = xp.int64 if has_dtype(xp, device, "int64") else xp.int32
        self.transpose = operator.attrgetter("mT") if self.is_numpy else xp.matrix_transpose
        self.on_host = str(device) == "cpu"
        self.itemsize = np.dtype(dtype_name).itemsize
        limits = np.finfo(dtype_name)
        self.eps = float(limits.eps)
        self.tiny = float(limits.tiny)
        self.huge = float(limits.max)
        self.default_rtol = 1e-8 if self.eps < 1e-10 else 1e-4
        # A sum of squares below this may have lost terms to underflow.
        self.safe_square = self.tiny / self.eps**2

    @functools.cached_property
    def wide(self) -> "Backend":
        """The same in double precision, where the device has it."""
        name = "complex128" if self.is_complex else "float64"
        if name == self.dtype_name:
            return self
        if has_dtype(self.xp, self.device, name):
            return self._in_dtype(name)
        return self

    @functools.cached_property
    def as_real(self) -> "Backend":
        if not self.is_complex:
            return self
        return self._in_dtype(REAL_PART[self.dtype_name])

    @functools.cached_property
    def as_complex(self) -> "Backend":
        if self.is_complex:
            return self
        return self._in_dtype(f"complex{16 * self.itemsize}")

    def _in_dtype(self, name: str) -> "Backend":
        if self.workspace or self.caller:
            return Backend(self.xp, self.device, name, self.workspace, self.caller)
        return make_backend(self.xp, self.device, name)

    def precision_of(self, values: Array) -> "Backend":
        """This one or the wide one, by the dtype of real values."""
        return self if values.dtype == self.real else self.wide

    @property
    def spares_double(self) -> bool:
        """Whether to try single precision first: most cards run double far more slowly."""
        return not self.on_host and self.wide is not self

    def within(self, workspace: Workspace | None) -> "Backend":
        if workspace is self.workspace:
            return self
        return Backend(self.xp, self.device, self.dtype_name, workspace, self.caller)

    @property
    def panel_bytes(self) -> int:
        return self.workspace.panel_bytes if self.workspace else PANEL_BYTES

    def may_copy(self, size: float) -> bool:
        """So many bytes of A."""
        return not self.workspace or size <= self.workspace.copy_bytes

    def cast(self, array: Array) -> Array:
        """In this backend's dtype, uncopied if it has that already."""
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def cast_real(self, array: Array) -> Array:
        return array if array.dtype == self.real else self.xp.astype(array, self.real)

    def random(self, *shape: int) -> Array:
        """Standard normal probes, the same at every call."""
        return self.from_host(np.random.default_rng(0).standard_normal(shape), self.dtype)

    def identity(self, order: int) -> Array:
        return self.xp.eye(order, dtype=self.dtype, device=self.device)

    def free_idle_memory(self) -> None:
        """CUDA's libraries allocate beside CuPy's pool, and cannot use its idle blocks."""
        if self.is_cupy:
            sys.modules["cupy"].get_default_memory_pool().free_all_blocks()

    def scope(self) -> AbstractContextManager[None]:
        """Around all work. Within a scope for the same backend it costs next to nothing."""
        return _NESTED if _current.get() is self else _Scope(self)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.index, device=self.device)

    def from_host(self, values: Host, dtype: Any = None) -> Array:
        if self.is_numpy:
            return self.xp.asarray(values, dtype)
        if self.is_cupy:
            return begin_upload(np.asarray(values), dtype)()
        # A private copy, since some libraries share memory and refuse read-only arrays.
        return self.xp.asarray(np.array(values, order="C"), dtype=dtype, device=self.device)

    def from_caller(self, value: Any) -> Any:
        return self.caller.borrow(value) if self.caller else value

    def to_caller(self, array: Array) -> Any:
        """It must not be used here again."""
        return self.caller.give(array) if self.caller else array

    def call_back(self, name: str, function: Callable[[Any], Any], array: Array) -> Any:
        """A function of the user's, which sees the user's kind of array."""
        if not self.caller:
            return function(array)
        return self.caller.borrow_output(name, function(self.caller.give(array)))

    def column(self, values: Host) -> Array:
        """One real number per system, shaped to broadcast along vectors."""
        return self.from_host(values[:, None], self.real)

    def to_host(self, array: Array) -> Host:
        """Read from the device. This waits for it, so chunks of steps never call it."""
        own: Shared = array
        if self.is_numpy:
            return own
        if self.is_cupy:
            return own.get()
        if array_api_compat.is_torch_array(array):
            return own.cpu().resolve_conj().numpy()
        default = self.xp.__array_namespace_info__().default_device()
        return np.array(np.from_dlpack(array_api_compat.to_device(array, default), device="cpu"))

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex else array

    def adjoint(self, matrices: Array) -> Array:
        return self.conj(self.transpose(matrices))

    def times(self, matrices: Array, vectors: Array) -> Array:
        """Each system's matrix times its vector; one matrix may serve them all."""
        if matrices.shape[0] == 1:
            return vectors @ self.transpose(matrices[0, ...])
        return (matrices @ vectors[..., None])[..., 0]

    def adjoint_times(self, matrices: Array, vectors: Array) -> Array:
        # Not by a transposed stack, which CuPy would copy.
        if matrices.shape[0] == 1:
            return self.conj(self.conj(vectors) @ matrices[0, ...])
        return self.conj((self.conj(vectors)[:, None, :] @ matrices)[:, 0, :])

    def join_rows(self, pieces: Iterable[Array], shape: tuple[int, int]) -> Array:
        """Rows from consecutive pieces, each copied at once. JAX arrays cannot be filled."""
        if not array_api_compat.is_writeable_array(joined := self.zeros(*shape)):
            return self.xp.concat([self.cast(piece) for piece in pieces], axis=0)
        start = 0
        for piece in pieces:
            joined[start : start + piece.shape[0], :] = self.cast(piece)
            start += piece.shape[0]
        return joined

    def cubic(self, routine: Callable[[Any], T], matrices: Array, work: float | None = None) -> T:
        """A factorization or Gram product, which must not keep a timeout or Ctrl-C waiting."""
        work = work or math.prod(matrices.shape) * min(matrices.shape[-2:])
        if self.on_host and work > _LONG_CUBIC_WORK:
            return interruptibly(lambda: routine(matrices))
        return routine(matrices)

    def inverse(self, matrices: Array) -> Array:
        # CuPy sends any 3-D array to a routine made for many small matrices.
        if matrices.shape[0] == 1:
            return self.cubic(self.xp.linalg.inv, matrices[0, ...])[None, ...]
        return self.cubic(self.xp.linalg.inv, matrices)

    def qr(self, matrices: Array) -> Any:
        if self.is_cupy and suits_batched_qr(matrices):
            return batched_qr(self.xp, matrices)
        orthonormal, triangles = self.cubic(self.xp.linalg.qr, matrices)
        # CuPy's R is a view of its copy of the whole matrix.
        return orthonormal, triangles * 1 if self.is_cupy else triangles

    def svd(self, matrices: Array) -> Any:
        m, n = matrices.shape[1:]
        if self.is_cupy and min(m, n) <= BATCHED_SVD < max(m, n) and suits_batched_qr(matrices):
            basis, triangles = self.qr(matrices if m > n else self.adjoint(matrices))
            left, values, right = self.svd(triangles if m > n else self.adjoint(triangles))
            if m > n:
                return basis @ left, values, right
            return left, values, right @ self.adjoint(basis)
        return self.cubic(functools.partial(self.xp.linalg.svd, full_matrices=False), matrices)

    def triangle(self, matrices: Array) -> Array:
        """R of the QR factorization. The array API cannot leave out Q, which doubles the work."""
        if self.is_numpy:
            return self.cubic(functools.partial(self.xp.linalg.qr, mode="r"), matrices)
        if self.is_cupy and suits_batched_qr(matrices):
            return batched_qr(self.xp, matrices, with_q=False)[1]
        if self.is_cupy:
            return sys.modules["cupy"].linalg.qr(matrices, mode="r") * 1
        if self.is_torch:
            return self.cubic(functools.partial(self.xp.linalg.qr, mode="r"), matrices)[1]
        return self.qr(matrices)[1]

    def product(self, left: Array, right: Array) -> Array:
        """Of two stacks. CuPy would copy a transposed stack, even of one matrix."""
        if self.is_cupy and left.shape[0] == right.shape[0] == 1:
            return (left[0, ...] @ right[0, ...])[None, ...]
        return left @ right

    def column_gram(self, matrices: Array) -> Array:
        """BᴴB."""
        work = math.prod(matrices.shape) * matrices.shape[-1] / _PRODUCT_SPEEDUP
        return self.cubic(lambda blocks: self.product(self.adjoint(blocks), blocks), matrices, work)

    def median(self, norms: Array) -> Array:
        """The lower median of the positive entries along the last axis, which is kept."""
        xp = self.xp
        count = xp.astype(xp.count_nonzero(norms, axis=1, keepdims=True), self.index)
        return self.pick(xp.sort(norms, axis=1), norms.shape[1] - 1 - count // 2)

    def abs2(self, array: Array) -> Array:
        if self.dtype == array.dtype and self.is_complex:
            real, imag = self.xp.real(array), self.xp.imag(array)
            return real * real + imag * imag
        return array * array

    def inner(self, left: Array, right: Array) -> Array:
        """Σ conj(left)·right along the last axis, which is kept."""
        if self.is_numpy:
            # Over many short vectors a call to BLAS for each costs more than its sum.
            if left.shape[-1] < _THREADED_DOT and (left.shape[-1] > 32 or left.shape[0] < 256):
                return self.xp.vecdot(left, right)[..., None]
            return self.xp.einsum("...i,...i->...", self.conj(left), right)[..., None]
        if left.dtype != self.real:
            left = self.xp.conj(left)
        return self.xp.sum(left * right, axis=-1, keepdims=True)

    def real_inner(self, left: Array, right: Array) -> Array:
        product = self.inner(left, right)
        return product if product.dtype == self.real else self.xp.real(product)

    def square(self, vectors: Array) -> Array:
        return self.real_inner(vectors, vectors)

    def divide(self, top: Array | float, bottom: Array) -> Array:
        """top / bottom for bottom ≥ 0, with 0 where bottom vanishes."""
        own: Shared = bottom
        if (
            self.is_numpy
            and (own.item() if own.size == 1 else own.min(initial=np.inf)) >= self.tiny
        ):
            return self.xp.divide(top, bottom)
        usable = bottom >= self.tiny
        return self.xp.where(usable, top / self.xp.where(usable, bottom, 1.0), 0.0)

    def scaled_norms(self, vectors: Array) -> Array:
        """Norms along the last axis, free of overflow and underflow."""
        sizes = self.xp.abs(vectors)
        largest = self.xp.max(sizes, axis=-1, keepdims=True)
        return (largest * self.xp.sqrt(self.square(self.divide(sizes, largest))))[..., 0]

    def are_safe(self, squares: Host) -> bool:
        """Whether no sum of squares can have overflowed or underflowed."""
        if squares.size == 1:
            return self.safe_square < squares.item() < self.huge
        return bool(self.safe_square < squares.min() and squares.max() < self.huge)

    def norms(self, vectors: Array) -> Host:
        """Norms along the last axis, read to the host in double precision."""
        if self.is_numpy and vectors.shape[0] == 1 and vectors.shape[1] < _THREADED_DOT:
            row: Shared = vectors[0]
            square = float((row.conj() if row.dtype.kind == "c" else row).dot(row).real)
            if self.safe_square < square < self.huge or not self.xp.count_nonzero(vectors):
                return np.array([math.sqrt(square)])
        squares = self.to_host(self.square(vectors))[..., 0]
        if self.are_safe(squares):
            return np.sqrt(squares, dtype=np.float64)
        if self.is_numpy and vectors.ndim == 2 and len(squares) > 1:  # Mostly a few are zero.
            is_zero = not (squares.any() or self.xp.any(vectors))
            return np.zeros(len(squares)) if is_zero else self.norms_from_squares(vectors, squares)
        return self.to_host(self.scaled_norms(vectors)).astype(np.float64)

    def norms_from_squares(self, vectors: Array, squares: Host) -> Host:
        """On NumPy. Vectors whose squares have left the safe range are measured again."""
        norms = np.sqrt(squares, dtype=np.float64)
        if not self.are_safe(squares):
            unsafe = np.flatnonzero(~((squares > self.safe_square) & (squares < self.huge)))
            norms[unsafe] = self.scaled_norms(self.select(vectors, unsafe))
        return norms

    def pick(self, vectors: Shared, positions: Array) -> Array:
        """vectors[s, positions[s]] for each system s; one vector may serve them all."""
        xp = self.xp
        count, length = vectors.shape
        if count == 1 and self.is_numpy:
            return vectors.take(positions)
        if count > 1:
            positions = positions + self.arange(count)[:, None] * length
        flat = xp.take(xp.reshape(vectors, (-1,)), xp.reshape(positions, (-1,)), axis=0)
        return xp.reshape(flat, positions.shape)

    def pick_rows(self, tables: Shared, positions: Shared) -> Array:
        """tables[s, positions[s, 0], :] for each system s; one table may serve them all."""
        count, height, length = tables.shape
        if count == 1 and self.is_numpy:
            return tables[0].take(positions[:, 0], axis=0)
        places = positions[:, 0] + height * self.arange(count) if count > 1 else positions[:, 0]
        return self.xp.take(self.xp.reshape(tables, (-1, length)), places, axis=0)

    def add_at(self, vectors: Shared, positions: Shared, terms: Shared) -> Array:
        """vectors[s, positions[s, 0]] += terms[s, 0] for each system s, in place if possible."""
        if self.is_numpy and len(vectors) == 1:
            vectors[0, positions.item()] += terms.item()
            return vectors
        return vectors + self.xp.where(self.arange(vectors.shape[1]) == positions, terms, 0.0)

    # NumPy's functions of these names spend longer in Python than on a thousand entries.
    def row_max(self, vectors: Shared) -> Array:
        if self.is_numpy:
            return self.xp.maximum.reduce(vectors, axis=1, keepdims=True)
        return self.xp.max(vectors, axis=1, keepdims=True)

    def row_argmax(self, vectors: Shared) -> Array:
        """The first, if several are equal."""
        if self.is_numpy:
            return vectors.argmax(axis=1, keepdims=True)
        return self.xp.astype(
            self.xp.argmax(vectors, axis=1, keepdims=True), self.index, copy=False
        )

    def running_sum(self, vectors: Shared) -> Array:
        return vectors.cumsum(axis=1) if self.is_numpy else self.xp.cumulative_sum(vectors, axis=1)

    def scatter(self, values: Array, positions: Host, length: int) -> Array:
        """One vector with `values` at these positions, and zeros elsewhere."""
        sources = np.full((1, length), len(positions))
        sources[0, positions] = np.arange(len(positions))
        padded = self.xp.concat([values, self.zeros(1, 1)], axis=1)
        return self.pick(padded, self.from_host(sources, self.index))

    def select(self, batch: Array, systems: Host) -> Array:
        """The given systems of a batch; an array shared by all of them stays as it is."""
        if batch.shape[0] == 1:
            return batch
        return self.xp.take(batch, self.from_host(systems, self.index), axis=0)

    def merge(self, batch: Array, systems: Host, part: Array) -> Array:
        """The batch with the given systems replaced by `part`."""
        source = np.arange(batch.shape[0])
        source[systems] = batch.shape[0] + np.arange(len(systems))
        return self.select(self.xp.concat([batch, part], axis=0), source)

    def where(self, systems: Host, chosen: Array, other: Array) -> Array:
        """`chosen` for the systems flagged on the host, `other` for the rest."""
        if every(systems):
            return chosen
        if not some(systems):
            return other
        return self.xp.where(self.from_host(systems[:, None] != 0), chosen, other)


_current: ContextVar[Backend | None] = ContextVar("backend", default=None)
_NESTED = nullcontext()


class _Scope:
    """The device is current, products are exact, and NumPy is silent on what `where` discards."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._contexts: list[AbstractContextManager[Any]] = [np.errstate(all="ignore")]
        if backend.is_cupy:
            self._contexts.append(backend.device)
            if backend.caller:
                self._contexts.append(backend.caller.sharing_the_card())
        elif backend.is_torch:
            self._contexts.append(exact_in_torch(backend.device))
        elif backend.xp.__name__ == "jax.numpy":
            self._contexts.append(exact_in_jax())

    def __enter__(self) -> None:
        for context in self._contexts:
            context.__enter__()
        self._outer = _current.set(self._backend)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        backend = self._backend
        is_short = error is not None and (
            is_out_of_memory(error) if backend.is_cupy else isinstance(error, MemoryError)
        )
        _current.reset(self._outer)
        for context in reversed(self._contexts):
            context.__exit__(None, None, None)
        if is_short and "gram_budget" not in str(error):
            place = "memory" if backend.on_host else f"memory on {backend.device}"
            raise MemoryError(
                f"out of {place} ({error}): lower gram_budget (--gram-budget), "
                "or solve fewer systems at a time"
            ) from error


@functools.cache
def numpy_backend(dtype_name: str) -> Backend:
    return Backend(np, "cpu", dtype_name)


def has_dtype(xp: Any, device: Any, name: str) -> bool:
    if xp is np or array_api_compat.is_cupy_namespace(xp):
        return True
    return name in xp.__array_namespace_info__().dtypes(device=device)


def make_backend(xp: Any, device: Any, dtype_name: str) -> Backend:
    return numpy_backend(dtype_name) if xp is np else Backend(xp, device, dtype_name)


def locate(array: Array) -> tuple[Any, Any]:
    """The namespace and device of an array."""
    if isinstance(array, np.ndarray):
        return np, "cpu"
    return array_api_compat.array_namespace(array), array_api_compat.device(array)


def device_index(name: str) -> int | None:
    """The N of "cuda:N", and None for "cuda"."""
    match = re.fullmatch(r"cuda(?::(\d+))?", name) if isinstance(name, str) else None
    if match is None:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {name!r}")
    return int(match[1]) if match[1] else None


def gpu_count(name: str = "cuda") -> int:
    try:
        import cupy
    except ImportError as error:
        raise UnavailableError(
            f"device {name} needs CuPy: install kaczmarz-xp with the extra [cuda12] or [cuda13]"
        ) from error
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        raise UnavailableError(f"device {name} needs an NVIDIA GPU and driver: {error}") from error


def open_device(name: str) -> tuple[Any, Any]:
    """The namespace and device for "cpu", "cuda" or "cuda:N"."""
    if name == "cpu":
        return np, "cpu"
    index, count = device_index(name), gpu_count(name)
    import cupy

    index = cupy.cuda.runtime.getDevice() if index is None else index
    if index >= count:
        raise UnavailableError(f"device {name} does not exist: this machine has {count} GPU(s)")
    with cupy.cuda.Device(index):
        return locate(cupy.empty(1))


def free_device_memory(backend: Backend) -> int | None:
    """Bytes that a GPU's library could still allocate, counting the unused blocks of its pool."""
    if backend.is_cupy:
        reclaimable = backend.caller.idle_bytes() if backend.caller else 0
        return machine.free_for_cupy(backend.device, reclaimable)
    if getattr(backend.device, "type", None) == "cuda":
        return machine.free_for_torch(backend.device)
    return None
