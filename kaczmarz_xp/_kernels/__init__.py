"""Accelerators. Each replaces a chunk of steps or a product, and decides nothing."""
