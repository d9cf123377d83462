"""Run every benchmark that needs no GPU, each in a process of its own, and plot the ratios."""

import subprocess
import sys

for name in (
    "paper",
    "greedy",
    "depth",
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
    "overview",
):
    subprocess.run([sys.executable, "-m", f"bench.{name}"], check=True)
