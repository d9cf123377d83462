"""Compiling, threads, deadlines, and the limits of the machine."""
