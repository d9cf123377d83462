"""Two measured scans, of a tooth and of a disc with holes, and ASTRA's matrices for them."""

import functools
import time
from typing import Any

import astra
import h5py
import numpy as np
import scipy.io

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


def few_views(count: int) -> tuple[Any, Any]:
    """A and b for so many evenly spread views of the tooth's first slice."""
    lines, angles = sinograms()
    views = np.linspace(0, len(angles), count, endpoint=False).astype(int)
    rows = (SIZE * views[:, None] + np.arange(SIZE)).ravel()
    return matrix()[0][rows], lines[rows, 0]


def limited_angle(size: int) -> tuple[Any, Any]:
    """A and b for the Helsinki fan-beam scan over 60°, on a grid of this size."""
    file = data_file("measured/htc2022_ta_sparse_example.mat")
    scan = scipy.io.loadmat(file, simplify_cells=True)["CtDataLimited"]
    facts, merged = scan["parameters"], 512 // size
    pixel, source = facts["effectivePixelSizePost"] * merged, facts["distanceSourceOrigin"]
    lines = scan["sinogram"].reshape(len(facts["angles"]), -1, merged).mean(axis=2)
    geometry = astra.create_proj_geom(
        "fanflat",
        facts["pixelSizePost"] * merged / pixel,
        lines.shape[1],
        np.radians(facts["angles"]),
        source / pixel,
        (facts["distanceSourceDetector"] - source) / pixel,
    )
    fan = astra.create_projector("line_fanflat", geometry, astra.create_vol_geom(size, size))
    A = astra.matrix.get(astra.projector.matrix(fan)).astype(np.float32)
    return A, lines.ravel().astype(np.float32)
