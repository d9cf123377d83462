"""The vector work of a proximal gradient step for real x, one trip through memory for each half."""

from typing import Any

import numpy as np

from ..._arrays import Shared, cached_property
from ..._methods.penalised.proximal import ProximalGradient
from ..._runtime.jit import kernel
from ..._runtime.threads import run_all
from .denoising import RUN, clip, denoise
from .matrices.dense import THREADED_ENTRIES


@kernel
def _threshold(trials: Any, vectors: Any, metrics: Any, numbers: Any, sides: Any) -> None:
    for system in range(len(trials)):
        trial, metric = trials[system], metrics[system % len(metrics)]
        y, gradient = vectors[0][system], vectors[1][system]
        move, hessian_image = vectors[2][system], vectors[3][system]
        inertia, curvature = numbers[0][system, 0], numbers[1][system, 0]
        sparsity, one = numbers[2][system, 0], trial.dtype.type(1)
        for place in range(trial.size):
            step = one / (curvature * metric[place])
            slope, cut = gradient[place] + inertia * hessian_image[place], step * sparsity
            point = y[place] + inertia * move[place] - step * slope
            trial[place] = point - min(max(point, -cut), cut)
        if sides.size:
            own = system % sides.shape[1]
            clip(trial, sides[0, own], sides[1, own], 0)


@kernel
def _measure(sums: Any, vectors: Any, metrics: Any, inertias: Any) -> None:
    for system in range(len(inertias)):
        metric, inertia = metrics[system % len(metrics)], inertias[system, 0]
        move, hessian_image = vectors[0][system], vectors[1][system]
        last_move, last_image = vectors[2][system], vectors[3][system]
        size = image = alignment = 0.0
        for place in range(move.size):
            step = move[place] - inertia * last_move[place]
            size += step * metric[place] * step
            image += step * (hessian_image[place] - inertia * last_image[place])
            alignment += step * metric[place] * move[place]
        sums[0, system, 0], sums[1, system, 0], sums[2, system, 0] = size, image, alignment


def _contiguous(*arrays: Shared) -> tuple[Shared, ...]:
    return tuple(map(np.ascontiguousarray, arrays))


class KernelProximalGradient(ProximalGradient):
    backend: Shared
    _padded: Shared = None

    @cached_property
    def _sides(self) -> Shared:
        box: Shared = self.composite.box
        sides: Any = np.broadcast_arrays(*box) if box else np.empty((2, 1, 0))
        return np.array(sides, self.backend.dtype, order="C")

    @cached_property
    def _metric(self) -> Shared:
        return np.array(self.metric, order="C")

    def trial_point(
        self, y: Shared, gradient: Shared, inertia: Shared, curvature: Shared
    ) -> Shared:
        if self.fields or self.backend.is_complex:
            return super().trial_point(y, gradient, inertia, curvature)
        trial = np.empty(y.shape, y.dtype)
        vectors = _contiguous(y, gradient, self.move, self.hessian_image)
        numbers = _contiguous(inertia, curvature, self.composite.sparsity)
        _threshold(trial, vectors, self._metric, numbers, self._sides)
        return trial

    def measure_step(self, move: Shared, hessian_image: Shared, inertia: Shared) -> Shared:
        if self.backend.is_complex:
            return super().measure_step(move, hessian_image, inertia)
        sums = np.empty((3, len(move), 1), move.dtype)
        _measure(
            sums,
            _contiguous(move, hessian_image, self.move, self.hessian_image),
            self._metric,
            inertia,
        )
        return sums

    def _denoises_in_kernel(self) -> bool:
        return len(self.fields) == 1 and not self.backend.is_complex

    def round_cost(self) -> int:
        return super().round_cost() // (10 if self._denoises_in_kernel() else 1)

    def _prepare(self, systems: int) -> None:
        composite: Shared = self.composite
        n, dtype = self.matrix.shape[1], self.backend.dtype
        term = composite.variations[0][0]
        self._strides, self._has_next = np.array(term.strides), np.array(term.has_next, np.uint8)
        self._padded = np.zeros((systems, len(term.shape), term.reach + n), dtype)
        self._ahead = np.empty_like(self._padded)
        self.fields = [list(self._padded[..., term.reach :].swapaxes(0, 1))]

    def denoise(self, point: Shared, steps: Shared, curvature: Shared) -> Shared:
        if not self._denoises_in_kernel():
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
            state = self._padded[system], self._ahead[system], np.empty(RUN, y.dtype)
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
