"""Check every engine on a device against reference answers."""

import argparse
import platform
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._api import lstsq, solve
from .._arrays.backend import free_device_memory, make_backend, open_device
from .._version import __version__
from .info import describe_gpu, version_of
from .output import Exit, print_json
from .request import one_line
from .selftest_cases import Case, cases, cases_for_a_full_card

EXAMPLE = "kaczmarz-xp selftest --device cpu"

_LEFT_FREE, _BALLAST = 256 << 20, 64 << 20
_MOST_FAULTS, _LONGEST_FAULT = 8, 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def _fault(case: Case, engine: str, device: str) -> str | None:
    run = lstsq if case.least_squares else solve
    try:
        with warnings.catch_warnings(action="ignore"):
            keywords = {"engine": engine, "device": device, "rng": 0, **(case.keywords or {})}
            result = run(case.A, case.b, method=case.method, **keywords)
    except Exception as error:  # A broken install fails in ways that no list foresees.
        return one_line(error)
    if (expected := case.x) is None:
        inverse = np.linalg.pinv(case.A.toarray() if hasattr(case.A, "toarray") else case.A)
        expected = (inverse @ case.b[..., None])[..., 0] if case.A.ndim == 3 else inverse @ case.b
    distance = np.linalg.norm(result.x - expected) / np.linalg.norm(expected)
    if not np.all(result.converged):
        return result.message
    if engine not in (result.engine, "auto"):
        return f"it ran on the {result.engine} engine"
    allowed = 1e-6 if np.finfo(case.b.dtype).bits == 64 else 1e-3
    allowed *= 10 if "penalty" in keywords else 1  # There the tolerance is that of the objective.
    return None if distance <= allowed else f"x is off by {distance:.2g}"


def _check(case: Case, engine: str, device: str) -> dict[str, Any]:
    name = f"{getattr(case.method, 'name', case.method)}, {case.name}"
    return {"engine": engine, "case": name, "fault": _fault(case, engine, device)}


def _checks_on_a_full_card(device: str) -> Iterator[dict[str, Any]]:
    try:
        backend = make_backend(*open_device(device), "float32")
        with backend.scope():
            free = free_device_memory(backend) or 0
            room = min(_LEFT_FREE, free // 4)
            pieces = np.diff([*range(room, free, _BALLAST), free]).tolist()
            ballast = [backend.xp.empty(size, dtype="uint8") for size in pieces]
    except Exception as error:  # An earlier fault may have left the device unusable.
        yield {"engine": "auto", "case": "filling the card", "fault": one_line(error)}
        return
    yield from (_check(case, "auto", device) for case in cases_for_a_full_card(room))
    ballast.clear()


def _describe_system(device: Any) -> str:
    packages = ("numpy", "scipy", "numba") if device == "cpu" else ("numpy", "cupy")
    versions = [f"{name} {version_of(name)}" for name in packages]
    own = f"kaczmarz-xp {__version__}", f"Python {platform.python_version()}", platform.platform()
    return "; ".join([*own, *versions, *([] if device == "cpu" else [describe_gpu(device.id)])])


def _print_faults(failed: list[dict[str, Any]]) -> None:
    """In the order in which they first came, since one fault of a card may cause all later ones."""
    alike: dict[str, list[dict[str, Any]]] = {}
    for check in failed:
        alike.setdefault(check["fault"][:_LONGEST_FAULT], []).append(check)
    for fault, (first, *others) in list(alike.items())[:_MOST_FAULTS]:
        more = f" (and {len(others)} more)" if others else ""
        print(f"FAILED {first['engine']}: {first['case']}{more}: {fault}")
    if len(alike) > _MOST_FAULTS:
        print(f"{len(alike) - _MOST_FAULTS} other faults are left out; --json lists all")


def run(options: argparse.Namespace) -> Exit:
    xp, device = open_device(options.device)
    engines, system = ("portable", "numba" if xp is np else "cuda"), _describe_system(device)
    checks = [_check(case, engine, options.device) for engine in engines for case in cases(engine)]
    checks += [] if xp is np else _checks_on_a_full_card(options.device)
    failed = [check for check in checks if check["fault"]]
    if options.json:
        report = {"device": options.device, "system": system, "passed": not failed}
        print_json({**report, "checks": checks})
    else:
        print(system)
        _print_faults(failed)
        passed = f"{len(checks) - len(failed)} of {len(checks)} checks passed"
        print(f"{passed} on {options.device} ({' and '.join(engines)})")
    return Exit.SELFTEST_FAILED if failed else Exit.OK
