"""How long device work takes, by a model of a slow GPU. No figure here has been measured on one.

A display's watchdog ends a kernel after about 2 s, so a launch is held to a tenth of that.
"""

import math

from ..._arrays.backend import Backend

LAUNCH_SECONDS = 0.2
LAUNCH_OVERHEAD = 10e-6
BLOCK_RATE = 10e9
"""Bytes a second that one thread block draws."""
DEVICE_RATE = 200e9
STEP_LATENCY = 5e-6
"""The barriers, shuffles and dependent loads of a step."""
BYTES_PER_BARRIER = 96 << 10
"""What one block draws in the time that several take to wait for each other."""
MOST_STEPS = 8192
"""A measurement costs some 25 small launches, which this many steps make negligible."""
THREADS_AT_ONCE = 512
"""Those that a processor has registers for, in the greedy kernels."""


def attribute(backend: Backend, name: str) -> int:
    return int(backend.device.attributes[name])


def processors(backend: Backend) -> int:
    return attribute(backend, "MultiProcessorCount")


def shared_limit(backend: Backend) -> int:
    return attribute(backend, "MaxSharedMemoryPerBlockOptin")


def step_seconds(backend: Backend, blocks: int, step_bytes: float, at_once: int = 1) -> float:
    """For one step of each block, where a processor holds so many blocks at a time."""
    waves = math.ceil(blocks / (at_once * processors(backend)))
    alone = STEP_LATENCY + at_once * step_bytes / BLOCK_RATE
    return max(waves * alone, blocks * step_bytes / DEVICE_RATE)


def steps_per_launch(backend: Backend, blocks: int, step_bytes: float, at_once: int = 1) -> int:
    return max(1, int(LAUNCH_SECONDS / step_seconds(backend, blocks, step_bytes, at_once)))
