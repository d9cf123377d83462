"""Kernels for the row methods."""
