"""Matrices and vectors from files and to files: one reader per format."""

from .reading import load

__all__ = ["load"]
