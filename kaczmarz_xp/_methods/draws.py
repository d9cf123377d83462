"""Random numbers as a function of (system, step).

A run therefore draws the same numbers however it is cut into chunks or spread over threads, and
kernels compute them in place. The function is the SplitMix64 generator, read at a position.
"""

from typing import Any

import numpy as np

from .._arrays import Host

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def scramble(key: Any, position: Any) -> Any:
    """64 random bits. Both arguments are uint64."""
    bits = key + (position + np.uint64(1)) * INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * SECOND_MULTIPLIER
    return bits ^ (bits >> np.uint64(31))


def uniforms(keys: Host, first: Host, count: int) -> Host:
    """Numbers in [0, 1) for steps first, first + 1, … of each system, (systems, count)."""
    positions = (first[:, None] + np.arange(count)).astype(np.uint64)
    return (scramble(keys[:, None], positions) >> np.uint64(11)) * 2.0**-53


def new_keys(rng: Any, count: int) -> Host:
    """One key per system from a seed or a Generator."""
    if rng is None or type(rng) is int:  # The same numbers, in two thirds of the time.
        return np.random.PCG64(rng).random_raw(count)
    return np.random.default_rng(rng).integers(2**64, size=count, dtype=np.uint64)


def permutations(key: np.uint64, first: int, count: int, length: int) -> Host:
    """Random orders of range(length) for sweeps first, first + 1, …, (count, length)."""
    keys = scramble(np.array([key]), np.arange(first, first + count, dtype=np.uint64))
    return np.argsort(scramble(keys[:, None], np.arange(length, dtype=np.uint64)), axis=1)
