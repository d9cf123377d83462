"""A parallel-beam tomography problem for the gallery."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._settings import check_count

# Added density, centre, half-axes and tilt in degrees, in a field from −1 to 1.
_ELLIPSES = (
    (1.0, 0.0, 0.0, 0.72, 0.90, 0),
    (-0.7, 0.0, -0.02, 0.65, 0.82, 0),
    (-0.3, 0.25, 0.05, 0.12, 0.33, -20),
    (-0.3, -0.25, 0.05, 0.15, 0.38, 20),
    (0.3, 0.0, 0.48, 0.20, 0.18, 0),
    (0.5, -0.15, -0.58, 0.07, 0.05, 0),
    (0.5, 0.12, -0.58, 0.04, 0.08, 0),
)


class Tomography(NamedTuple):
    """A system Ax = b, where `x.reshape(size, size)` is the phantom."""

    A: Any
    b: Any
    x: Any


def _phantom(size: int) -> Any:
    centres = (np.arange(size) + 0.5) * 2 / size - 1
    across, up = np.meshgrid(centres, -centres)
    image = np.zeros((size, size))
    for density, x, y, width, height, tilt in _ELLIPSES:
        turned = (across - x + 1j * (up - y)) * np.exp(-1j * math.radians(tilt))
        image += density * ((turned.real / width) ** 2 + (turned.imag / height) ** 2 <= 1)
    return image.round(12).clip(0, None)


def _view(size: int, degrees: float) -> Any:
    """The length of each ray of one view within each pixel."""
    import scipy.sparse

    # As many rays as pixels along the diagonal, passing through pixel centres at 0° and 90°.
    count = size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)
    offsets = (np.arange(count) - (count - 1) / 2)[:, None]
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    starts, slopes = (offsets * cosine, offsets * sine), (-sine, cosine)
    lines = np.arange(size + 1) - size / 2
    crossings = [
        (lines - start) / slope
        for start, slope in zip(starts, slopes, strict=True)
        if abs(slope) > 1e-12
    ]
    times = np.sort(np.concatenate(crossings, axis=1), axis=1)
    lengths, middles = np.diff(times, axis=1), (times[:, 1:] + times[:, :-1]) / 2
    column = np.floor(size / 2 + starts[0] + slopes[0] * middles)
    row = np.floor(size / 2 - starts[1] - slopes[1] * middles)
    inside = (lengths > 1e-9) & (column >= 0) & (column < size) & (row >= 0) & (row < size)
    rays, pixels = np.nonzero(inside)[0], (row * size + column)[inside]
    entries = lengths[inside], (rays.astype(np.int32), pixels.astype(np.int32))
    return scipy.sparse.csr_array(entries, shape=(count, size * size))


def tomography(size: int, angles: Any) -> Tomography:
    """Parallel-beam projections of a size × size head-like phantom.

    Args:
        size: Pixels along a side.
        angles: The number of views, spread evenly over 180°, or their angles in degrees.

    Returns:
        `(A, b, x)`. A is a CSR array of ray lengths within pixels, view after view, with rays
        one pixel apart. Rays that miss the image are zero rows. x is the phantom and b = Ax.

    Raises:
        TypeError, ValueError: For a size that is no whole number, or too small.

    Example:
        >>> A, b, x = kx.gallery.tomography(16, 10)
        >>> x.shape, np.allclose(A @ x, b)
        ((256,), True)
    """
    import scipy.sparse

    check_count("size", size, 1)
    if np.ndim(angles) == 0:
        check_count("angles", angles, 1)
        angles = np.arange(angles) * 180 / angles
    angles = np.asarray(angles, dtype=float)
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise ValueError(f"angles must be a count or a list of degrees, got {angles!r}")
    A = scipy.sparse.vstack([_view(int(size), angle) for angle in angles], format="csr")
    x = _phantom(int(size)).ravel()
    return Tomography(A, A @ x, x)
