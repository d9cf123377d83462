"""Buffers that PyTorch or JAX shares with NumPy or CuPy, so that their kernels can work on it."""

import functools
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import machine
from .._runtime.optional import UnavailableError
from .backend import Backend, open_device

OLDEST = {"torch": (2, 9), "jax": (0, 9)}
_ALIGNMENT = 64
_KEPT_IN_POOL = 16 << 20
"""So much may stay in CuPy's pool after a call, which spares small solves their allocations."""

_borrowed_cards: set[int] = set()


def library_of(value: Any) -> str | None:
    """For a tensor or a JAX array. Neither library is imported to find out."""
    if (torch := sys.modules.get("torch")) and isinstance(value, getattr(torch, "Tensor", ())):
        return _if_recent("torch", torch.__version__)
    if (jax := sys.modules.get("jax")) and isinstance(value, getattr(jax, "Array", ())):
        return _if_recent("jax", jax.__version__)
    return None


@functools.cache
def _if_recent(library: str, version: str) -> str:
    oldest = OLDEST[library]
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < oldest:
        raise UnavailableError(
            f"arrays of {library} need its version {oldest[0]}.{oldest[1]} or later, and this is "
            f"{version}: upgrade it, or pass NumPy arrays"
        )
    return library


def is_traced(value: Any) -> bool:
    """Whether it belongs to a transformation, and so has no entries that could be read."""
    if (library := library_of(value)) == "torch":
        return sys.modules["torch"].func.debug_unwrap(value, recurse=False) is not value
    return library == "jax" and isinstance(value, sys.modules["jax"].core.Tracer)


def has_tangent(value: Any) -> bool:
    """In PyTorch's forward mode."""
    if library_of(value) != "torch":
        return False
    torch = sys.modules["torch"]
    forward = torch.autograd.forward_ad
    return value.layout == torch.strided and forward.unpack_dual(value).tangent is not None


def refuse_derivative(name: str, value: Any) -> None:
    """One that was dropped here would come out as zero."""
    if getattr(value, "requires_grad", False) or is_traced(value) or has_tangent(value):
        raise NotImplementedError(
            f"no derivative or trace is offered for {name}: make it a constant, or detach it"
        )


def plain(tensor: Any) -> Any:
    """Its entries, outside any graph."""
    return tensor.detach().resolve_conj().resolve_neg()


def _aligned(array: Any) -> Any:
    """JAX takes such memory as it lies, and hands any other to a thread that must first wake."""
    raw = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    own = np.ndarray(array.shape, array.dtype, raw, -raw.ctypes.data % _ALIGNMENT)
    own[...] = array
    return own


@dataclass(frozen=True)
class SharedBuffers:
    """By DLPack, whose handshake makes the stream of the taker wait for that of the giver."""

    library: str
    device: Any
    cuda_index: int | None

    def borrow(self, value: Any) -> Any:
        """Without a copy. Any other value stays as it is."""
        if not (library := library_of(value)):
            return value
        value = plain(value) if library == "torch" else value
        if value.dtype.itemsize == 2 and str(value.dtype).endswith("bfloat16"):
            value = value.float() if library == "torch" else value.astype("float32")
        if self.cuda_index is not None:
            return sys.modules["cupy"].from_dlpack(value)
        return value.numpy() if library == "torch" else np.asarray(value)

    def borrow_output(self, name: str, value: Any) -> Any:
        """What a function of the user's has returned."""
        refuse_derivative(f"what {name} depends on", value)
        return self.borrow(value)

    def give(self, array: Any) -> Any:
        """An array that nothing else uses, as one of the caller's kind."""
        module = sys.modules[self.library]
        if self.cuda_index is None:
            is_torch = self.library == "torch"
            return (
                module.from_numpy(array)
                if is_torch
                else module.device_put(_aligned(array), self.device)
            )
        # CuPy's pool hands memory on in the order of its own stream, so the caller gets a copy.
        if self.library == "jax":
            shared = module.numpy.from_dlpack(sys.modules["cupy"].ascontiguousarray(array))
            return shared.copy().block_until_ready()
        own = module.from_dlpack(array).clone()
        if own.is_cuda:
            module.cuda.current_stream(self.device).synchronize()
        return own

    def idle_bytes(self) -> int:
        """What PyTorch has cached on the card and does not use. JAX never gives its share back."""
        is_cuda_tensor = self.library == "torch" and self.device.type == "cuda"
        return machine.idle_in_torch(self.device) if is_cuda_tensor else 0

    def sharing_the_card(self) -> AbstractContextManager[Any]:
        """Around work in CuPy, which may then take the idle bytes too."""
        assert self.cuda_index is not None
        _borrowed_cards.add(self.cuda_index)
        cuda = sys.modules["cupy"].cuda
        if self.library != "torch":
            return nullcontext()
        return cuda.using_allocator(functools.partial(self._allocate, cuda.get_allocator()))

    def _allocate(self, allocate: Callable[[int], Any], size: int) -> Any:
        try:
            return allocate(size)
        except MemoryError:
            sys.modules["torch"].cuda.empty_cache()
        return allocate(size)

    def backend(self, dtype: str) -> Backend:
        if self.library == "jax":  # Without its 64-bit types it could not take x back.
            dtype = _name_of(sys.modules["jax"].dtypes.canonicalize_dtype(dtype))
        return _backend_of(self, dtype)


def hand_back_memory() -> None:
    """After work on tensors or JAX arrays, whose libraries cannot use what CuPy's pool holds."""
    for index in tuple(_borrowed_cards):
        cupy = sys.modules["cupy"]
        with cupy.cuda.Device(index):
            pool = cupy.get_default_memory_pool()
            if pool.free_bytes() > _KEPT_IN_POOL:
                pool.free_all_blocks()
            if not pool.used_bytes():  # Else a `Solver` or a graph still holds some of it.
                _borrowed_cards.discard(index)


@functools.cache
def _name_of(dtype: np.dtype) -> str:
    return dtype.name


@functools.cache
def _backend_of(buffers: SharedBuffers, dtype: str) -> Backend:
    place = "cpu" if buffers.cuda_index is None else f"cuda:{buffers.cuda_index}"
    return Backend(*open_device(place), dtype, caller=buffers)


def place_of(library: str, device: Any) -> tuple[str, int]:
    if library == "torch":
        return device.type, device.index or 0
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return "cuda" if is_cuda else device.platform, device.local_hardware_id or 0


def buffers_shared_with(xp: Any, device: Any) -> SharedBuffers | None:
    """None where arrays must be worked on by their own library."""
    library = {"array_api_compat.torch": "torch", "jax.numpy": "jax"}.get(xp.__name__)
    return _buffers_on(library, device) if library else None


@functools.cache
def _buffers_on(library: str, device: Any) -> SharedBuffers | None:
    kind, index = place_of(library, device)
    if kind not in ("cpu", "cuda"):
        return None
    try:
        open_device("cpu" if kind == "cpu" else f"cuda:{index}")
    except UnavailableError:
        return None
    return SharedBuffers(library, device, None if kind == "cpu" else index)
