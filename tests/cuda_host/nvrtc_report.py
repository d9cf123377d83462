"""Compile the kernel with NVRTC as CuPy 13 and 14 would, and print what ptxas reports as JSON."""

import itertools
import json
import os
import re

from kaczmarz_xp._backend import REAL_PART
from kaczmarz_xp._engines.cuda import launcher


def report(dtype, architecture, standard):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(launcher.source(), "row_steps.cu", [], [])
    options = [*launcher.compile_options(dtype), f"--std={standard}", "-ftz=true"]
    options += [f"-arch={architecture}", "--device-as-default-execution-space"]
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
    except nvrtc.NVRTCError as error:
        raise SystemExit(nvrtc.getProgramLog(program)) from error
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program)
    assert "warning" not in log, log
    spills = re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    static_shared = re.search(r"(\d+) bytes smem", log)
    return {
        "dtype": dtype,
        "architecture": architecture,
        "standard": standard,
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "static_shared": int(static_shared[1]) if static_shared else 0,
        "spills": int(spills[1]) + int(spills[2]),
    }


if __name__ == "__main__":
    os.environ["CUDA_CACHE_DISABLE"] = "1"  # A cached build has no report.
    builds = itertools.product(REAL_PART, ("sm_75", "sm_80", "sm_90"), ("c++11", "c++17"))
    print(json.dumps([report(*build) for build in builds]))
