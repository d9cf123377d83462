"""Factorizations by SciPy, for any matrix in the memory of the host."""
