"""Benchmarks. Run one as `python -m bench.NAME`, or all as `python -m bench`."""

import os
import sys
from pathlib import Path

# PyLops imports cuBLAS wherever it finds CuPy, and fails if CuPy is there only to compile kernels.
os.environ.setdefault("CUPY_PYLOPS", "0")

# The problems and references of the accuracy sweeps belong to the tests.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
