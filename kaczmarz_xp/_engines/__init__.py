"""The engines: each picks steppers and matrices, and holds the kernels that speed them up."""
