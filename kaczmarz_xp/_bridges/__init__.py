"""PyTorch and JAX: their buffers, and solves under their derivatives and traces."""
