"""Compiling the kernel text, and launching it on the current device and stream.

CuPy checks no argument: it passes bare pointers and takes each scalar at its own size. So here
arguments go by name, and get the types that the kernel's own signature declares.
"""

import functools
import re
from importlib import resources
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays.backend import REAL_PART, Backend
from ..._runtime.memory import is_out_of_memory
from ..portable import KernelError
from .model import shared_limit

# These three are fixed by the kernel text.
WARP = 32
MOST_THREADS = 512
TOTALS_BYTES = 512

FILES = (
    "row_steps.cu",
    "column_steps.cu",
    "sweeps.cu",
    "sart.cu",
    "craig.cu",
    "descent.cu",
    "minres.cu",
    "deep_steps.cu",
    "proximal.cu",
    "search.cu",
    "norms.cu",
    "stack.cu",
)
_PLAIN_SHARED_BYTES = 48 << 10


def source(file: str) -> str:
    """The text of a file, with each header that it includes put in once."""
    seen: set[str] = set()

    def read(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = resources.files(__package__).joinpath("kernels", name).read_text(encoding="utf-8")
        return re.sub(r'#include "(.*)"\n', lambda match: read(match[1]), text)

    return read(file)


def kernel_names(code: str) -> list[str]:
    return re.findall(r"__global__ void __launch_bounds__\(.*?\) (\w+)\(", code)


def compile_options(dtype_name: str, index_name: str = "int32") -> tuple[str, ...]:
    real = "float" if REAL_PART[dtype_name] == "float32" else "double"
    index = "-DINDEX=int" if index_name == "int32" else "-DINDEX=decltype(0ll)"
    return f"-DREAL={real}", f"-DIS_COMPLEX={int(dtype_name.startswith('complex'))}", index


class _Parameter(NamedTuple):
    dtype: np.dtype
    is_pointer: bool
    is_written: bool


@functools.cache
def _module(
    file: str, dtype_name: str, index_name: str, device_id: int, is_cooperative: bool
) -> Any:
    import cupy

    options = compile_options(dtype_name, index_name)
    return cupy.RawModule(
        code=source(file), options=options, enable_cooperative_groups=is_cooperative
    )


@functools.cache
def _kernel(
    file: str, name: str, dtype_name: str, index_name: str, device_id: int, is_cooperative: bool
) -> tuple[Any, dict[str, _Parameter]]:
    dtypes = {"Scalar": dtype_name, "Real": REAL_PART[dtype_name], "Index": index_name}
    dtypes |= {"int": "int32", "Long": "int64", "Key": "uint64", "double": "float64"}
    signature = source(file).partition(f" {name}(")[2].partition(")")[0]
    declared = re.findall(r"(const )?(\w+)(\*)?(?: __restrict__)? (\w+)(?:,|$)", signature)
    parameters = {
        parameter: _Parameter(np.dtype(dtypes[kind]), bool(pointer), not const)
        for const, kind, pointer, parameter in declared
    }
    return _module(file, dtype_name, index_name, device_id, is_cooperative).get_function(
        name
    ), parameters


def whole_warps(threads: float) -> int:
    """A block size for about so many threads."""
    return int(min(MOST_THREADS, WARP * max(1, -(-threads // WARP))))


class Launch:
    """A kernel with its grid, and those of `arguments` that it takes.

    Arrays that it only reads may be on the host, strided or of another dtype.
    """

    def __init__(
        self,
        backend: Backend,
        kernel: tuple[str, str],
        blocks: int,
        threads: int,
        shared_bytes: int,
        arguments: dict[str, Any],
    ) -> None:
        self._backend, self.threads, self.shared_bytes = backend, threads, shared_bytes
        self.blocks = blocks
        index_name = arguments["columns"].dtype.name if "columns" in arguments else "int32"
        self.name = kernel[1]
        is_cooperative = "arrivals" in arguments and arguments["parts"] > 1
        try:
            self._kernel, self._parameters = _kernel(
                *kernel, backend.dtype_name, index_name, backend.device.id, is_cooperative
            )
            if shared_bytes > _PLAIN_SHARED_BYTES:
                self._kernel.max_dynamic_shared_size_bytes = shared_limit(backend)
        except Exception as error:  # CuPy's errors of compiling have no other base in common.
            self._fail("compile", error)
        self._arguments = {
            name: self._convert(name, arguments[name]) if name in arguments else None
            for name in self._parameters
        }

    def _fail(self, action: str, error: Exception) -> NoReturn:
        if is_out_of_memory(error):
            raise error
        reason = f"{type(error).__name__}: {error}"
        raise KernelError(f"the CUDA kernel {self.name} did not {action} ({reason})") from error

    def _convert(self, name: str, value: Any) -> Any:
        dtype, is_pointer, is_written = self._parameters[name]
        if not is_pointer:
            return dtype.type(value)
        if not isinstance(value, np.ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            return value
        assert not is_written, name
        if isinstance(value, np.ndarray):
            value = self._backend.from_host(value, dtype)
        return self._backend.xp.ascontiguousarray(value, dtype)

    def __call__(self, **changed: Any) -> None:
        for name, value in changed.items():
            self._arguments[name] = self._convert(name, value)
        arguments = tuple(self._arguments.values())
        try:
            self._kernel((self.blocks,), (self.threads,), arguments, shared_mem=self.shared_bytes)
        except RuntimeError as error:
            self._fail("launch", error)
