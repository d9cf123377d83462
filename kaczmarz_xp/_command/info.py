"""List the backends, devices and engines found on this machine."""

import argparse
import importlib.metadata
from typing import Any

from .._arrays.backend import open_device
from .._files.common import readable_bytes
from .._runtime.optional import UnavailableError
from .._version import __version__
from .output import Exit, print_json, print_table
from .request import one_line

EXAMPLE = "kaczmarz-xp info"

_PACKAGES = "numpy", "scipy", "numba", "cupy", "torch", "dask", "h5py", "matplotlib"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none of its own."""


def version_of(package: str) -> str | None:
    names = ("cupy-cuda13x", "cupy-cuda12x", "cupy") if package == "cupy" else (package,)
    found = (next(iter(importlib.metadata.distributions(name=name)), None) for name in names)
    return next((distribution.version for distribution in found if distribution), None)


def describe_gpu(index: int) -> str:
    import cupy

    facts, driver = (
        cupy.cuda.runtime.getDeviceProperties(index),
        cupy.cuda.runtime.driverGetVersion(),
    )
    name, memory = facts["name"].decode(), readable_bytes(facts["totalGlobalMem"])
    cuda = f"{driver // 1000}.{driver % 1000 // 10}"
    return f"{name}, sm_{facts['major']}{facts['minor']}, {memory}, driver for CUDA {cuda}"


def _gpus() -> dict[str, str]:
    open_device("cuda")
    import cupy

    return {f"cuda:{k}": describe_gpu(k) for k in range(cupy.cuda.runtime.getDeviceCount())}


def _missing_libraries() -> dict[str, str]:
    """CuPy loads each CUDA library at its first use, so each is tried on a tiny task."""
    import cupy

    def sparse_product() -> Any:
        import cupyx.scipy.sparse

        parts = cupy.asarray([1.0]), cupy.asarray([0], "int32"), cupy.asarray([0, 1], "int32")
        return cupyx.scipy.sparse.csr_matrix(parts, shape=(1, 1)) @ parts[0]

    square = cupy.asarray([[2.0, 0], [0, 1]])
    trials = {
        "NVRTC or the CUDA headers": lambda: square + square,
        "cuBLAS": lambda: square @ square,
        "cuSPARSE": sparse_product,
        "cuSOLVER": lambda: cupy.linalg.inv(square),
    }
    missing = {}
    for name, trial in trials.items():
        try:
            trial()
        except Exception as error:  # Loaders and compilers each raise a kind of their own.
            missing[name] = one_line(error)
            if name.startswith("NVRTC"):
                break  # The other trials compile small kernels too.
    return missing


def run(options: argparse.Namespace) -> Exit:
    from .._runtime.machine import thread_count

    report: dict[str, Any] = {
        "version": __version__,
        "packages": {package: version_of(package) for package in _PACKAGES},
        "devices": {"cpu": f"{thread_count()} threads"},
        "engines": ["portable", "numba"],
        "no_gpu": None,
        "missing_libraries": {},
    }
    try:
        report["devices"] |= _gpus()
        report["missing_libraries"] = missing = _missing_libraries()
        if missing:
            raise UnavailableError(
                f"{'; '.join(f'{name} cannot be used ({why})' for name, why in missing.items())}: "
                "install kaczmarz-xp with the extra [cuda12] or [cuda13], which brings them"
            )
        report["engines"].append("cuda")
    except UnavailableError as error:
        report["no_gpu"] = str(error)
    if options.json:
        print_json(report)
        return Exit.OK
    print_table(
        [
            ("kaczmarz-xp", __version__),
            *((name, version or "not installed") for name, version in report["packages"].items()),
            *report["devices"].items(),
            *([("cuda", report["no_gpu"])] if report["no_gpu"] else []),
            ("engines", ", ".join(report["engines"])),
        ]
    )
    return Exit.OK
