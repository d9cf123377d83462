"""`ProximalGradient.denoise` for real x and one total variation, one trip through memory a round.

The work goes by short runs of entries, and each small loop on a run stays in cache and vectorizes.
"""

from typing import Any

import numpy as np

from ..._runtime.jit import helper, kernel

RUN = 512


@helper
def clip(y: Any, lower: Any, upper: Any, first: int) -> None:
    if lower.size == 1:
        least, most = lower[0], upper[0]
        for place in range(y.size):
            y[place] = min(max(y[place], least), most)
    else:
        lower, upper = lower[first:], upper[first:]
        for place in range(y.size):
            y[place] = min(max(y[place], lower[place]), upper[place])


@helper
def _primal(y: Any, fields: Any, strides: Any, given: Any, first: int, last: int) -> None:
    """`fields` begin with a stride of zeros, so that every entry has one before it."""
    point, steps, sparsity, lower, upper = given
    y, point, steps, pad = y[first:last], point[first:], steps[first:], strides[0]
    for axis in range(strides.size):
        own, before = fields[axis, pad + first :], fields[axis, pad + first - strides[axis] :]
        if axis == 0:
            for place in range(y.size):
                y[place] = point[place] - steps[place] * (before[place] - own[place])
        else:
            for place in range(y.size):
                y[place] -= steps[place] * (before[place] - own[place])
    if sparsity > 0:
        for place in range(y.size):
            cut = steps[place] * sparsity
            y[place] -= min(max(y[place], -cut), cut)
    if lower.size:
        clip(y, lower, upper, first)


@helper
def _dual(
    y: Any, state: Any, strides: Any, ascent: Any, inertia: Any, first: int, last: int
) -> None:
    (fields, ahead, sizes), (steps, has_next, factor, weight) = state, ascent
    sizes, steps, here, pad = sizes[: last - first], steps[first:], y[first:], strides[0]
    for place in range(sizes.size):
        sizes[place] = 0
    for axis in range(strides.size):
        own = ahead[axis, pad + first :]
        there = y[first + strides[axis] :]
        mask = has_next[axis, first:]
        for place in range(sizes.size):
            rise = factor * steps[place] * (there[place] - here[place])
            value = (own[place] + rise) * sizes.dtype.type(mask[place])
            own[place] = value
            sizes[place] += value * value
    for place in range(sizes.size):
        sizes[place] = weight / max(np.sqrt(sizes[place]), weight)
    for axis in range(strides.size):
        own, old = ahead[axis, pad + first :], fields[axis, pad + first :]
        for place in range(sizes.size):
            value = own[place] * sizes[place]
            own[place] = value + inertia * (value - old[place])
            old[place] = value


@kernel
def denoise(y: Any, state: Any, strides: Any, given: Any, ascent: Any, rounds: int) -> None:
    """y and the fields are longer than x by the first stride."""
    n, (fields, ahead, _) = given[0].size, state
    for done in range(rounds):
        inertia, ready = y.dtype.type(done / (done + 3)), 0
        for first in range(0, n, RUN):
            last = min(n, first + RUN)
            while ready < min(n, last + strides[0]):
                _primal(y, ahead, strides, given, ready, min(n, ready + RUN))
                ready += RUN
            _dual(y, state, strides, ascent, inertia, first, last)
    for first in range(0, n, RUN):
        _primal(y, fields, strides, given, first, min(n, first + RUN))
