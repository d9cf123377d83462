"""Factorizations of sparse and square matrices, each priced before it is begun."""
