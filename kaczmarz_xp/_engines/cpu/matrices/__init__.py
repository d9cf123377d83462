"""Kernels for passes over a matrix."""
