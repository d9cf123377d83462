"""The dot test: whether `rmatvec` is the adjoint of `matvec`, and how exact both are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend

_PROBES = 3
"""On each side. The last is the sum of the others, which shows the rounding in a product."""
_MARGIN = 64
"""A defect counts only beyond this many times the rounding."""


class Pairing(NamedTuple):
    eps: float = 0.0
    """The relative error of a product, if that is well above the precision of its vectors."""
    mismatch: float = 0.0
    """‖A − (scale·B)ᴴ‖_F / ‖A‖_F for the matrix B of `rmatvec`; 0 if that is rounding."""
    scale: Any = 1.0
    """A factor that makes B the adjoint, if there is one."""


def complex_probes(backend: Backend, count: int, length: int, seed: int = 1) -> Array:
    """Of variance 1, in the imaginary part too if there is one. Normal ones take longer to draw."""
    shape = count, length, 1 + backend.is_complex
    values = np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, shape)
    return backend.from_host(
        values.view(complex if backend.is_complex else float)[..., 0], backend.dtype
    )


def _images(
    backend: Backend, product: Callable[[Array], Array], length: int, seed: int
) -> tuple[Array, Array, float, float]:
    """Probes, their images at a size near 1, that size, and the relative rounding in them."""
    probes = complex_probes(backend, _PROBES - 1, length, seed)
    images = product(backend.xp.concat([probes, probes[:1, :] + probes[1:, :]], axis=0))
    size = float(backend.norms(images).max())
    images = images / (size or 1)
    rounding = float(backend.norms(images[:1, :] + images[1:2, :] - images[2:, :])[0])
    return probes, images[:2, :], size, rounding


def _products(backend: Backend, left: Array, right: Array, is_real: bool) -> Host:
    """`sum` adds in pairs. The rounding of a long dot product would pass for a defect."""
    wide = backend.wide
    terms = wide.conj(wide.cast(left))[:, None, :] * wide.cast(right)[None, ...]
    products = wide.to_host(wide.xp.sum(terms, axis=2))
    return products.real.ravel() if is_real else products.ravel()


def dot_test(operator: Any, over_reals: bool) -> Pairing:
    """Compares ⟨Av, u⟩ with ⟨v, Bu⟩, or their real parts, for random v and u."""
    backend, (m, n) = operator.backend, operator.shape
    v, images, size, rounding = _images(backend, operator.matvec, n, 1)
    u, pulls, pull_size, pull_rounding = _images(backend, operator.rmatvec, m, 2)
    if not np.isfinite(pull_size):
        raise ValueError("rmatvec must give finite numbers, got NaN or infinity")
    if not (size and pull_size):
        return Pairing(mismatch=float(size != pull_size))
    rounding = max(rounding, pull_rounding, backend.eps)
    forward = _products(backend, images, u, over_reals)
    backward = _products(backend, v, pulls, over_reals) * (pull_size / size)
    eps = rounding if rounding > _MARGIN * backend.eps else 0.0

    # Each product is about as large as an image, which is 1, or smaller by chance.
    def defect(scale: Any) -> float:
        return float(np.abs(forward - scale * backward).max())

    if defect(1) <= _MARGIN * rounding:
        return Pairing(eps)
    scale = (np.vdot(backward, forward) / np.vdot(backward, backward)).item()
    if defect(scale) <= _MARGIN * rounding and defect(1) > 1000 * _MARGIN * rounding:
        return Pairing(eps, 0.0, scale)
    return Pairing(eps, min(defect(1), 1.0))


def is_exact_pair(operator: Any, v: Array, images: Array) -> bool:
    """The same test by one more product, given Av. Any flaw, rounding included, fails it."""
    backend = operator.backend
    u, size = complex_probes(backend, 1, operator.shape[0], 2), backend.norms(images).max()
    if not backend.tiny**0.4 < size < backend.huge**0.4:
        return False
    forward = _products(backend, images, u, False)
    defects = forward - _products(backend, v, operator.rmatvec(u), False)
    return bool(np.abs(defects).max() <= _MARGIN / 2 * backend.eps * size)


def is_hermitian(matrix: Any, eps: float) -> bool:
    """By ⟨u, Av⟩ = ⟨Au, v⟩ for random u and v, to the rounding `eps` of a product."""
    backend, (m, n) = matrix.backend, matrix.shape

    def probe() -> bool:
        probes = complex_probes(backend, 2, n)
        u, v = probes[:1, :], probes[1:, :]
        Au, Av = (matrix.matvec(own) * matrix.inverse_frobenius for own in (u, v))
        defect = _products(backend, u, Av, False) - _products(backend, Au, v, False)
        return bool(abs(defect.item()) <= _MARGIN * eps)

    return m == n and matrix.stack == 1 and matrix.is_local and matrix.keep("is Hermitian", probe)
