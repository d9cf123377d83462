"""Prove and time the package on a GPU: `python -m bench.card`."""
