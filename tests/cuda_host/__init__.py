"""Runs a raw kernel's text on host threads, with the arguments that the launcher gives."""

import atexit
import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent


@functools.cache
def build(code, options, sanitizer):
    if not shutil.which("g++"):
        pytest.skip("running CUDA text on the host needs g++")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    (folder / "kernel.cu").write_text(code)
    flags = [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", "-g"] if sanitizer else []
    command = ["g++", "-std=c++20", "-O1", "-pthread", *flags, *options, f"-I{folder}"]
    subprocess.run([*command, HERE / "launch.cpp", "-o", folder / "launch"], check=True)
    return folder / "launch"


def signature(code, options, name):
    """(name, dtype, is a pointer) for each parameter."""
    real = np.dtype("f4" if "-DREAL=float" in options else "f8")
    dtypes = {
        "Real": real,
        "Scalar": np.result_type(real, "c8") if "-DIS_COMPLEX=1" in options else real,
        "int": np.dtype("i4"),
        "long long": np.dtype("i8"),
        "unsigned long long": np.dtype("u8"),
    }
    parameters = re.search(rf"{name}\(([^)]*)\)", code)[1].split(",")
    parsed = (re.fullmatch(r"(?:const )?([\w ]+?)(\*?) (\w+)", p.strip()) for p in parameters)
    return [(match[3], dtypes[match[1]], bool(match[2])) for match in parsed]


class HostKernel:
    max_dynamic_shared_size_bytes = 48 << 10

    def __init__(self, code, options, name, meter):
        self.code, self.options, self.meter = code, options, meter
        self.parameters = signature(code, options, name)

    def check(self, arguments):
        """What CuPy leaves unchecked. Gives the memory of each argument."""
        assert len(arguments) == len(self.parameters)
        memories = []
        for argument, (name, dtype, is_pointer) in zip(arguments, self.parameters, strict=True):
            assert (
                hasattr(argument, "memory") if is_pointer else isinstance(argument, np.generic)
            ), name
            memories.append(argument.memory if is_pointer else np.array(argument))
            assert memories[-1].dtype == dtype, name
            assert memories[-1].flags.c_contiguous, name
        return memories

    def __call__(self, grid, block, arguments, *, shared_mem):
        (blocks,), (threads,), meter = grid, block, self.meter
        assert threads % 32 == 0
        assert 0 < threads <= int(re.search(r"MOST_THREADS = (\d+)", self.code)[1])
        assert shared_mem <= min(self.max_dynamic_shared_size_bytes, meter.shared_limit)
        memories = self.check(arguments)
        meter.launches += 1
        meter.raw_launches.append((blocks, threads, shared_mem))
        sizes = blocks, threads, shared_mem, *(memory.nbytes for memory in memories)
        run = subprocess.run(
            [build(self.code, self.options, meter.sanitizer), *map(str, sizes)],
            input=b"".join(memory.tobytes() for memory in memories),
            capture_output=True,
            timeout=300,
            env={"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
        )
        if run.returncode:
            raise RuntimeError(run.stderr.decode())
        offset = 0
        for memory in memories:
            memory.flat = np.frombuffer(run.stdout, memory.dtype, memory.size, offset)
            offset += memory.nbytes
