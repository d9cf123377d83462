"""`ProximalGradient.denoise` for real x and one total variation, one trip through memory a round.

The work goes by short runs of entries, and each small loop on a run stays in cache and vectorizes.
"""

from typing import Any

import numpy as np

from ..._arrays import Shared
from ..._jit import helper, kernel
from ..._methods.proximal import ProximalGradient
from ..._threads import run_all
from .matrices import THREADED_ENTRIES

_RUN = 512


@helper
def _clip(y: Any, lower: Any, upper: Any, first: int) -> None:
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
        _clip(y, lower, upper, first)


@helper
def _dual(
    y: Any, state: Any, strides: Any, ascent: Any, inertia: Any, first: int, last: int
) -> None:
    (fields, ahead, sizes), (steps, has_next, factor, weight) = state, ascent
    sizes, steps, here, pad = sizes[: last - first], steps[first:], y[first:], strides[0]
    for place in range(sizes.size):
        sizes[place] = 0
    for axis in range(strides.size):
        own, there, mask = (
            ahead[axis, pad + first :],
            y[first + strides[axis] :],
            has_next[axis, first:],
        )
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
        for first in range(0, n, _RUN):
            last = min(n, first + _RUN)
            while ready < min(n, last + strides[0]):
                _primal(y, ahead, strides, given, ready, min(n, ready + _RUN))
                ready += _RUN
            _dual(y, state, strides, ascent, inertia, first, last)
    for first in range(0, n, _RUN):
        _primal(y, fields, strides, given, first, min(n, first + _RUN))


class KernelProximalGradient(ProximalGradient):
    backend: Shared
    _padded: Shared = None

    def _has_kernel(self) -> bool:
        return len(self.fields) == 1 and not self.backend.is_complex

    def round_cost(self) -> int:
        return super().round_cost() // (10 if self._has_kernel() else 1)

    def _prepare(self, systems: int) -> None:
        composite: Shared = self.composite
        n, dtype = self.matrix.shape[1], self.backend.dtype
        term = composite.variations[0][0]
        self._strides, self._has_next = np.array(term.strides), np.array(term.has_next, np.uint8)
        self._padded = np.zeros((systems, len(term.shape), term.reach + n), dtype)
        self._ahead = np.empty_like(self._padded)
        self.fields = [list(self._padded[..., term.reach :].swapaxes(0, 1))]
        sides: Any = np.broadcast_arrays(*composite.box) if composite.box else np.empty((2, 1, 0))
        self._sides = np.array(sides, dtype)

    def denoise(self, point: Shared, steps: Shared, curvature: Shared) -> Shared:
        if not self._has_kernel():
            return super().denoise(point, steps, curvature)
        systems, n = point.shape
        if self._padded is None:
            self._prepare(systems)
        composite: Shared = self.composite
        point, steps = np.ascontiguousarray(point), np.ascontiguousarray(steps)
        y, dual_steps = np.zeros_like(self._padded[:, 0]), np.ascontiguousarray(self.dual_steps[0])
        weights = composite.variations[0][1][:, 0]
        sparsity = 0 * weights if composite.sparsity is None else composite.sparsity[:, 0]

        def serve(system: int) -> None:
            self._ahead[system] = self._padded[system]
            state = self._padded[system], self._ahead[system], np.empty(_RUN, y.dtype)
            lower, upper = self._sides[:, system % self._sides.shape[1]]
            given = point[system], steps[system], sparsity[system], lower, upper
            own_steps = dual_steps[system % len(dual_steps)]
            ascent = own_steps, self._has_next, curvature[system, 0], weights[system]
            denoise(y[system], state, self._strides, given, ascent, self.rounds)

        if systems > 1 and self.rounds * n * 8 > THREADED_ENTRIES:
            run_all(serve, range(systems))
        else:
            for system in range(systems):
                serve(system)
        return y[:, :n]
