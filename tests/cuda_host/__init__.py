"""Runs a raw kernel's text on the host, with the arguments that the launcher gives."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from kaczmarz_xp._engines.cuda.launcher import kernel_names

HERE = Path(__file__).parent


@functools.cache
def builds_folder():
    """Processes that this one starts, and their own, share it."""
    if "KACZMARZ_XP_HOST_BUILDS" not in os.environ:
        os.environ["KACZMARZ_XP_HOST_BUILDS"] = folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(os.environ["KACZMARZ_XP_HOST_BUILDS"])


def compile_for_the_host(code, options, sanitizer, target):
    if not shutil.which("g++"):
        pytest.skip("running CUDA text on the host needs g++")
    folder = Path(tempfile.mkdtemp(dir=target.parent))
    entries = ", ".join(f"enter<{name}>" for name in kernel_names(code))
    (folder / "kernel.cu").write_text(f"{code}\nvoid (*kernels[])(void**) = {{{entries}}};\n")
    flags = ["-std=c++20", "-O1", *options, f"-I{folder}"]
    if sanitizer:
        flags += [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", HERE / "threads.cpp"]
    else:
        flags += ["-shared", "-fPIC", "-Wl,-Bsymbolic", "-fno-gnu-unique", HERE / "fibers.cpp"]
    subprocess.run(["g++", "-pthread", *flags, "-o", folder / "kernels"], check=True)
    (folder / "kernels").replace(target)


@functools.cache
def build(code, options, sanitizer):
    """A library of fibers, or with a sanitizer, a program of threads."""
    target = builds_folder() / hashlib.sha256(repr((code, options, sanitizer)).encode()).hexdigest()
    if not target.exists():
        compile_for_the_host(code, options, sanitizer, target)
    if sanitizer:
        return target
    library = ctypes.CDLL(target)
    library.launch.restype = ctypes.c_bool
    return library


def signature(code, options, name):
    """(name, dtype, is a pointer, is written) for each parameter."""
    real = np.dtype("f4" if "-DREAL=float" in options else "f8")
    dtypes = {
        "Real": real,
        "Scalar": np.result_type(real, "c8") if "-DIS_COMPLEX=1" in options else real,
        "Index": np.dtype("i4" if "-DINDEX=int" in options else "i8"),
        "int": np.dtype("i4"),
        "Long": np.dtype("i8"),
        "Key": np.dtype("u8"),
        "double": np.dtype("f8"),
    }
    parameters = re.search(rf"\b{name}\(([^)]*)\)", code)[1].split(",")
    words = (parameter.replace("*", " * ").split() for parameter in parameters)
    return [
        (own[-1], dtypes[own[own[0] == "const"]], "*" in own, own[0] != "const") for own in words
    ]


class HostKernel:
    max_dynamic_shared_size_bytes = 48 << 10

    def __init__(self, code, options, name, meter, is_cooperative=False):
        self.is_cooperative = is_cooperative
        self.code, self.options, self.name, self.meter = code, options, name, meter
        self.parameters = signature(code, options, name)

    def check(self, arguments):
        """What CuPy leaves unchecked. Gives the memory of each argument."""
        assert len(arguments) == len(self.parameters)
        memories, spans = [], []
        for argument, (name, dtype, is_pointer, is_written) in zip(
            arguments, self.parameters, strict=True
        ):
            assert (
                hasattr(argument, "memory") if is_pointer else isinstance(argument, np.generic)
            ), name
            memories.append(memory := argument.memory if is_pointer else np.array(argument))
            assert memory.dtype == dtype, name
            assert memory.flags.c_contiguous, name
            if is_pointer and memory.size:
                assert argument.device.id == self.meter.current, name
                spans.append((start := memory.ctypes.data, start + memory.nbytes, is_written, name))
        # `__restrict__` promises that nothing written is reached by two pointers.
        for one, other in itertools.pairwise(sorted(spans)):
            assert one[1] <= other[0] or not (one[2] or other[2]), (one[3], other[3])
        return memories

    @functools.cached_property
    def number(self):
        return kernel_names(self.code).index(self.name)

    def __call__(self, grid, block, arguments, *, shared_mem):
        (blocks,), (threads,), meter = grid, block, self.meter
        assert 0 < blocks < 2**31
        assert blocks <= meter.processors or not self.is_cooperative
        assert threads % 32 == 0
        assert 0 < threads <= 512
        assert shared_mem <= min(self.max_dynamic_shared_size_bytes, meter.shared_limit)
        memories = self.check(arguments)
        meter.launches += 1
        meter.note_reading(memories)
        meter.raw_launches.append((self.name, blocks, threads, shared_mem))
        sanitizer = meter.sanitizer if self.name in meter.sanitized else ""
        built = build(self.code, self.options, sanitizer)
        head = self.number, int(blocks), threads, int(shared_mem)
        if sanitizer:
            return run_on_threads(built, head, memories)
        places = (ctypes.c_void_p * len(memories))(*(memory.ctypes.data for memory in memories))
        has_ended = built.launch(*head, self.is_cooperative, places)
        assert has_ended, "a barrier was not reached by all its threads"


def run_on_threads(program, head, memories):
    words = [np.array([*head, len(memories)], np.uint64).tobytes()]
    words += [np.uint64(memory.nbytes).tobytes() + memory.tobytes() for memory in memories]
    run = subprocess.run(
        [program],
        input=b"".join(words),
        capture_output=True,
        timeout=300,
        env={"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
    )
    if run.returncode:
        raise RuntimeError(run.stderr.decode())
    offset = 0
    for memory in memories:
        with contextlib.suppress(ValueError):  # A read-only array cannot have been written.
            memory.flat = np.frombuffer(run.stdout, memory.dtype, memory.size, offset)
        offset += memory.nbytes
