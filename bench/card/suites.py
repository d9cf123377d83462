"""The stages that run tests. A rehearsal takes a few of each, since the suite has run them all."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from kaczmarz_xp._engines.cuda import launcher

from .sitting import Sitting

_KERNELS = "tests/engines/test_cuda_kernels.py"
_LIBRARIES = "tests/arrays/test_shared_buffers.py"
_TOOLS = "memcheck", "racecheck", "synccheck"


def pytest_command(sitting: Sitting, *words: str) -> list[str]:
    required = sitting.pick(["--require-gpu"], [])
    plain = ["-p", "no:cacheprovider", "-m", "gpu", "--tb=short", "-rfE"]
    return [sys.executable, "-m", "pytest", *required, *plain, *words]


def run_tests(sitting: Sitting, words: list[str], rehearsed: str) -> list[str]:
    """Each outcome has a line of its own, so the log is of use if the time runs out."""
    share = sitting.pick(["-n", str(sitting.workers), "--dist", "worksteal"], ["-k", rehearsed])
    status = subprocess.run(pytest_command(sitting, "-v", *words, *share)).returncode
    return [f"pytest ended with status {status}"] if status else []


def kernels(sitting: Sitting) -> list[str]:
    return run_tests(sitting, [_KERNELS], "follow_algorithm_1")


def libraries(sitting: Sitting) -> list[str]:
    return run_tests(sitting, [_LIBRARIES], "gradient_comes or (compiled_solve and Solver)")


def general(sitting: Sitting) -> list[str]:
    words = sitting.pick(
        ["--ignore", _KERNELS, "--ignore", _LIBRARIES], ["tests/checks/test_units.py"]
    )
    return run_tests(sitting, words, "unix_time")


def sanitizer(sitting: Sitting) -> list[str]:
    """compute-sanitizer watches our kernels alone, with a process for each of its tools."""
    tests = pytest_command(
        sitting, "-q", _KERNELS, "-k", sitting.pick("", "sart and ") + "small_case"
    )
    toolkit = os.path.join(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if sitting.card and not program:
        return ["compute-sanitizer was not found: it comes with the CUDA toolkit"]
    ours = [
        word
        for file in launcher.FILES
        for name in launcher.kernel_names(launcher.source(file))
        for word in ("--kernel-name", f"kne={name}")
    ]

    def watch(tool: str) -> tuple[int, str]:
        with tempfile.NamedTemporaryFile("r") as report:
            settings = ["--tool", tool, "--error-exitcode", "1", "--log-file", report.name]
            settings += ["--report-api-errors", "no"] if tool == "memcheck" else []
            command = sitting.pick([program, *settings, *ours], []) + tests
            status = subprocess.run(command).returncode
            return status, report.read().strip()

    table = sitting.table("sanitizer", ["tool", "status", "report"])
    tools = sitting.pick(_TOOLS, ("none",))
    faults = []
    with ThreadPoolExecutor() as pool:
        for tool, (status, report) in zip(tools, pool.map(watch, tools), strict=True):
            print(report)
            table.add(tool, status, report.rpartition("\n")[2].strip("= "))
            if status:
                faults.append(f"{tool} ended with status {status}")
    return faults
