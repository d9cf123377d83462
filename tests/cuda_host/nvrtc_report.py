"""Compile the kernels with NVRTC as CuPy 13 and 14 would, and print what ptxas reports as JSON.

Each dtype meets one architecture, language standard and index type. `--all` builds every mix.
"""

import itertools
import json
import os
import re
import sys

from kaczmarz_xp._arrays.backend import REAL_PART
from kaczmarz_xp._engines.cuda import launcher

SETTINGS = ("sm_75", "sm_80", "sm_90"), ("c++11", "c++17"), ("int32", "int64")


def report(file, dtype, architecture, standard, index):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(launcher.source(file), file, [], [])
    options = [*launcher.compile_options(dtype, index), f"--std={standard}", "-ftz=true"]
    options += ["-diag-suppress=177"]  # A header's constants are not all used in every file.
    options += [f"-arch={architecture}", "--device-as-default-execution-space"]
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
    except nvrtc.NVRTCError as error:
        raise SystemExit(nvrtc.getProgramLog(program)) from error
    log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
    assert nvrtc.getCUBIN(program)
    assert "warning" not in log, log
    for entry in log.split("Compiling entry function '")[1:]:
        name = entry.partition("'")[0]
        body = ptx.partition(f".entry {name}(")[2].partition(".entry")[0]
        yield {
            "kernel": name,
            "build": f"{dtype} {architecture} {standard} {index}",
            "registers": int(re.search(r"Used (\d+) registers", entry)[1]),
            "spills": sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", entry))),
            "read_only_loads": body.count("ld.global.nc"),
        }


if __name__ == "__main__":
    os.environ["CUDA_CACHE_DISABLE"] = "1"  # A cached build has no report.
    builds = list(zip(REAL_PART, *map(itertools.cycle, SETTINGS), strict=False))
    if "--all" in sys.argv:
        builds = list(itertools.product(REAL_PART, *SETTINGS))
    print(json.dumps([row for f in launcher.FILES for b in builds for row in report(f, *b)]))
