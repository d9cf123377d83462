"""Proximal gradient steps with their vector work fused, and total variation denoised by tiles."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, Host, Shared, cached_property
from ..._methods.penalised.proximal import LEAST_CURVATURE, LENGTHEN, SHORTEN, ProximalGradient
from ..._runtime.deadline import expired
from . import model
from .launcher import Launch, whole_warps
from .vectors import NormalProduct, VectorGrid

_MOST_AXES = 3
_LEAST_USEFUL = 1 / 3
"""The share of a window that must be its tile; the work on the halo is done twice."""
_CELLS_PER_THREAD = 2
_STEP_LAUNCHES, _CHECK_LAUNCHES, _VECTORS_A_STEP = 5, 240, 25


def _tile_shape(shape: tuple[int, ...], most_cells: int, halo: int) -> tuple[list[int], int]:
    """That of a window as near a cube as the grid allows, and the cells of that window."""
    tile, cells = list(shape), 1
    for done, axis in enumerate(np.argsort(shape).tolist()):
        width = int((most_cells / cells) ** (1 / (len(shape) - done)))
        if width < shape[axis]:
            tile[axis] = max(0, width - 2 * halo)
        cells *= min(width, shape[axis])
    return tile, cells


class _Denoiser:
    """Takes as many rounds a launch as leave enough of each window useful, or processors idle."""

    def __init__(
        self, stepper: ProximalGradient, fields: Shared, arguments: dict[str, Any]
    ) -> None:
        backend, ((term, radius),) = stepper.backend, stepper.composite.variations
        (axes, systems, _), self._rounds = fields.shape, stepper.rounds
        cell_bytes = (1 + 2 * axes) * backend.itemsize
        for halo in range(self._rounds + 1, 0, -1):
            tile, cells = _tile_shape(term.shape, model.shared_limit(backend) // cell_bytes, halo)
            if not all(tile):
                continue
            tiles = math.prod(-(-size // side) for size, side in zip(term.shape, tile, strict=True))
            leaves_some_idle = systems * tiles <= model.processors(backend)
            if leaves_some_idle or math.prod(tile) >= _LEAST_USEFUL * cells:
                break
        unused = [1] * (_MOST_AXES - axes)
        arguments = arguments | {
            "shape": np.array([*term.shape, *unused]),
            "tile_shape": np.array(tile + unused),
            "tiles": tiles,
            "axes": axes,
            "systems": systems,
            "rounds": self._rounds,
            "radius": radius,
        }
        grid = systems * tiles, whole_warps(cells / _CELLS_PER_THREAD), cells * cell_bytes
        self._launch = Launch(backend, ("proximal.cu", "proximal_denoise"), *grid, arguments)
        self.fields, self._halo = fields, halo
        self._ahead, *self._next = (
            backend.xp.empty(fields.shape, dtype=fields.dtype) for _ in range(3)
        )

    def __call__(self, numbers: Shared) -> None:
        for first in range(0, self._rounds + 1, self._halo):
            self._launch(
                numbers=numbers,
                first=first,
                last=min(first + self._halo, self._rounds + 1),
                fields_before=self.fields,
                ahead_before=self._ahead,
                fields_after=self._next[0],
                ahead_after=self._next[1],
            )
            (self.fields, self._ahead), self._next = self._next, [self.fields, self._ahead]


class CudaProximalGradient(ProximalGradient):
    _joined_fields: Shared = None

    @cached_property
    def _is_fused(self) -> bool:
        """A streamed matrix serves both products in one visit, which saves far more."""
        return bool(self.matrix.descent_kernel) and len(self.fields) <= 1

    def chunk(self, taken: int) -> int:
        """Where launches take the time, a check should cost no more than the steps before it."""
        if self.one_by_one or not self._is_fused:
            return super().chunk(taken)
        vectors = _VECTORS_A_STEP * math.prod(self.move.shape) * self.backend.itemsize
        traffic = (2 * self.matrix.stored_bytes + vectors) / model.DEVICE_RATE
        least = int(_CHECK_LAUNCHES / max(traffic / model.LAUNCH_OVERHEAD, _STEP_LAUNCHES))
        later = min(least // 2 + taken // 3, 4 * least)
        return max(super().chunk(taken), later if taken else least)

    def descend(self, y: Shared, gradient: Shared, limit: Host) -> tuple[Array, Array, int, Array]:
        if not self._is_fused:
            return super().descend(y, gradient, limit)
        backend, xp, composite, matrix = self.backend, self.backend.xp, self.composite, self.matrix
        y, gradient = y.copy(), gradient.copy()
        self.move, self.hessian_image = map(xp.ascontiguousarray, (self.move, self.hessian_image))
        start = backend.from_host(np.c_[0 * limit, limit], backend.real)
        before = xp.concat([self.momentum, self.curvature, start], axis=1)
        after, denoiser = xp.empty(before.shape, dtype=backend.real), None
        grid = VectorGrid(backend, matrix.shape, len(limit))
        grid.add_sums(backend.real, "sizes", "images", "alignments")
        lower, upper = composite.box or (0.0, 0.0)
        grid.add_factors(metric=self.metric, shrink=composite.shrink, lower=lower, upper=upper)
        grid.arguments |= {
            "y": y,
            "gradient": gradient,
            "last_move": self.move,
            "last_image": self.hessian_image,
            **{
                name: xp.empty(y.shape, dtype=backend.dtype)
                for name in ("trial", "move", "hessian_image")
            },
            "points": xp.empty(y.shape if self.fields else 1, dtype=backend.dtype),
            "denoises": bool(self.fields),
            "sparsity": np.zeros(len(limit)) if composite.sparsity is None else composite.sparsity,
            "bounded": composite.box is not None,
            "lengthen": LENGTHEN,
            "shorten": SHORTEN,
            "least_curvature": LEAST_CURVATURE,
        }
        normal_product = NormalProduct(grid, self._weighted_parts)
        step, measure = grid.bind("proximal.cu", "proximal_step", "proximal_measure")
        if self.fields:
            grid.add_factors(dual_steps=self.dual_steps[0])
            if self._joined_fields is None:
                self._joined_fields = xp.ascontiguousarray(xp.stack(self.fields[0]))
            denoiser = _Denoiser(self, self._joined_fields, grid.arguments)
        step(before=before, after=after, done=(done := 0))
        while done < limit.max() and not (done and expired()):
            if denoiser:
                denoiser(after)
            measure(numbers=after, **normal_product(grid.arguments["move"]))
            before, after, done = after, before, done + 1
            step(before=before, after=after, done=done)
        if denoiser:
            self._joined_fields = fields = denoiser.fields
            self.fields = [[fields[axis, ...] for axis in range(len(fields))]]
        self.momentum, self.curvature, progress = (after[:, k : k + 1] for k in range(3))
        return y, gradient, done, progress

    def undone(self, y: Array, trusted: float) -> Host:
        if not self._is_fused:
            return super().undone(y, trusted)
        backend, ((term, radius),), (systems, n) = self.backend, self.composite.variations, y.shape
        grid = VectorGrid(backend, (n, n), systems)
        grid.add_sums(backend.real, "undone")
        grid.arguments |= {
            "y": y,
            "fields": self._joined_fields,
            "radius": radius,
            "trusted": trusted,
        }
        grid.arguments |= {
            "axes": len(term.shape),
            "shape": np.array(term.shape),
            "systems": systems,
        }
        grid.bind("proximal.cu", "proximal_undone")[0]()
        return backend.to_host(grid.arguments["undone"]).reshape(systems, -1).sum(axis=1)

    @cached_property
    def _weighted_parts(self) -> Any:
        return self.matrix.weighted_parts(self.matrix.weights(unit_rows=False))
