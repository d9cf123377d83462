"""Benchmarks. Run one as `python -m bench.NAME`, or all as `python -m bench`."""
