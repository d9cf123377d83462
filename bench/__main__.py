"""Run every benchmark that needs no GPU, each in a process of its own, and plot the ratios.

What lacks its data or its peer is skipped, and named at the end.
"""

import subprocess
import sys
import time

from .common import RATIOS, SKIPPED

SECTIONS = (
    "paper",
    "greedy",
    "depth",
    "frames",
    "auto",
    "direct",
    "structured",
    "usual_tools",
    "trust",
    "nist",
    "regression",
    "batches",
    "blocks",
    "bridges",
    "measured",
    "tomography",
    "inverse",
    "priors",
    "files",
    "jobs",
    "illustration",
    "overview",
)
_PROGRAM = """if True:
    import runpy
    from bench.common import unless_missing
    with unless_missing({0!r}):
        runpy.run_module("bench.{0}", run_name="__main__", alter_sys=True)
"""


def main(sections: tuple[str, ...]) -> int:
    for path in (RATIOS, SKIPPED):
        path.unlink(missing_ok=True)
    failed = []
    for name in sections:
        started = time.monotonic()
        if subprocess.run([sys.executable, "-c", _PROGRAM.format(name)]).returncode:
            failed.append(name)
        print(f"\n{name} took {time.monotonic() - started:.0f} s", flush=True)
    print(SKIPPED.read_text(encoding="utf-8") if SKIPPED.exists() else "Nothing was skipped.")
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(tuple(sys.argv[1:]) or SECTIONS))
