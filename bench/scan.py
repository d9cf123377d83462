"""The measured scan of a tooth: its sinograms, and ASTRA's geometry and matrix for them."""

import functools
import time
from typing import Any

import astra
import h5py
import numpy as np

from .common import data_file

SIZE = 256


@functools.cache
def sinograms() -> tuple[Any, Any]:
    """The two slices as columns, (views·detectors, 2), and the angles in radians."""
    with h5py.File(data_file("measured/tooth.h5")) as file:
        raw, dark, white = (
            file[f"exchange/{name}"][:] for name in ("data", "data_dark", "data_white")
        )
        angles = np.radians(file["exchange/theta"][:])
    dark, white = dark.mean(axis=0), white.mean(axis=0)
    lines = -np.log((raw - dark) / (white - dark))[:, :, 40:552]
    lines = lines.reshape(len(angles), 2, SIZE, 2).mean(axis=3)
    return np.ascontiguousarray(lines.transpose(0, 2, 1).reshape(-1, 2), np.float32), angles


def slices(count: int) -> Any:
    """So many right-hand sides, (m, count): blends of the two measured slices."""
    share = np.linspace(0, 1, count, dtype=np.float32)
    return sinograms()[0] @ np.stack([1 - share, share])


@functools.cache
def projector() -> int:
    geometry = astra.create_proj_geom("parallel", 1.0, SIZE, sinograms()[1])
    return astra.create_projector("line", geometry, astra.create_vol_geom(SIZE, SIZE))


@functools.cache
def matrix() -> tuple[Any, float]:
    """A in float32 CSR, and the seconds that ASTRA took to build it."""
    started = time.perf_counter()
    A = astra.matrix.get(astra.projector.matrix(projector())).astype(np.float32)
    return A, time.perf_counter() - started
