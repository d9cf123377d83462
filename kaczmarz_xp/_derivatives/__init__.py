"""Derivatives and tracing, for PyTorch and JAX."""
