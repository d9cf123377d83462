"""Benchmarks. Run one as `python -m bench.NAME`, or all as `python -m bench`."""

import os

# PyLops imports cuBLAS wherever it finds CuPy, and fails if CuPy is there only to compile kernels.
os.environ.setdefault("CUPY_PYLOPS", "0")
