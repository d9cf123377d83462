"""Prove and time the package on a GPU, in at most 8 minutes and without a network.

Each stage has a process and a time limit of its own, and writes its table and its log as it goes.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ..common import OUT
from .sitting import ROOT, Sitting
from .stages import STAGES

_PROBE = """if True:
    import cupy
    from kaczmarz_xp._command.info import describe_gpu

    assert not hasattr(cupy, "IS_STAND_IN"), "this is the stand-in for CuPy"
    print(describe_gpu(0))
"""
_REHEARSAL_TIME_FACTOR = 10
_LOG_LINES = 12


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench.card", description=__doc__)
    parser.add_argument("stages", nargs="*", help=f"some of {', '.join(STAGES)}; by default all")
    parser.add_argument("-o", "--out", type=Path, default=OUT / "card", help="the results folder")
    parser.add_argument(
        "--rehearse", action="store_true", help="run at tiny sizes on the stand-in for CuPy"
    )
    parser.add_argument(
        "--time-factor", type=float, help="stretch the time limits, for a slower machine"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.stages if name not in STAGES]:
        parser.error(f"there is no stage {unknown[0]!r}, only {', '.join(STAGES)}")
    if options.time_factor is None:
        options.time_factor = _REHEARSAL_TIME_FACTOR if options.rehearse else 1
    return options


def name_of_the_card() -> str:
    """Ends the program if there is none."""
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:
        reason = probe.stderr.strip().splitlines()[-1]
        print(f"This needs a real GPU ({reason}). Without one, try --rehearse.", file=sys.stderr)
        sys.exit(2)
    return probe.stdout.strip()


def run_stage(name: str, sitting: Sitting, seconds: float) -> str:
    """Gives the outcome. Whatever the stage has started ends with it."""
    command = [sys.executable, "-u", "-m", "bench.card.stages", name]
    with sitting.log(name).open("w", encoding="utf-8") as log:
        process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=sitting.environment(),
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            return "FAILED" if process.wait(seconds) else "passed"
        except subprocess.TimeoutExpired:
            return "out of time"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def run_stages(names: list[str], sitting: Sitting, time_factor: float) -> bool:
    """Time that a stage leaves unused goes to the next, up to twice its own limit."""
    summary = sitting.table("summary", ["stage", "outcome", "seconds", "last line"])
    has_passed = True
    deadline = time.monotonic()
    for name in names:
        limit = time_factor * STAGES[name].seconds
        started = time.monotonic()
        deadline += limit
        outcome = run_stage(name, sitting, min(deadline - started, 2 * limit))
        seconds = time.monotonic() - started
        lines = sitting.log(name).read_text(encoding="utf-8", errors="replace").splitlines()
        print(f"{name}: {outcome} in {seconds:.0f} s", flush=True)
        if outcome != "passed":
            has_passed = False
            print(*(f"    {line:.200}" for line in lines[-_LOG_LINES:]), sep="\n", flush=True)
        summary.add(name, outcome, f"{seconds:.0f}", lines[-1][:100] if lines else "")
    print(f"\n{summary.path.read_text(encoding='utf-8')}\nThe tables are in {sitting.folder}")
    return has_passed


def main() -> int:
    options = parse_arguments()
    card = None if options.rehearse else name_of_the_card()
    sitting = Sitting(options.out.resolve(), card)
    sitting.folder.mkdir(parents=True, exist_ok=True)
    names = [name for name in STAGES if name in options.stages or not options.stages]
    with tempfile.TemporaryDirectory() as builds:
        os.environ.setdefault("KACZMARZ_XP_HOST_BUILDS", builds)  # The stages share emulations.
        return 0 if run_stages(names, sitting, options.time_factor) else 1


if __name__ == "__main__":
    sys.exit(main())
