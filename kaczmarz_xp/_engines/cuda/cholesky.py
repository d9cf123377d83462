"""`GramInverse` by Cholesky factors."""

import numpy as np

from ..._algebra.gram_inverse import GramInverse
from ..._arrays import Array, Shared
from .launcher import TOTALS_BYTES, WARP, Launch


class CudaCholesky(GramInverse):
    """By Cholesky's factor: that of a warp for a small order, and otherwise that of cuSOLVER."""

    def _invert(self, grams: Array) -> None:
        backend, xp, (count, n, _) = self.backend, self.backend.xp, grams.shape
        if n > WARP:
            return super()._invert(grams)
        self._inverse = xp.empty(grams.shape, dtype=backend.dtype)
        self._scales = xp.empty((count, n), dtype=backend.real)
        conditions = xp.empty(count, dtype=backend.real)
        found = {"inverses": self._inverse, "all_scales": self._scales, "conditions": conditions}
        arguments = {"grams": grams, "n": n, "eps": backend.eps, "safe_square": backend.safe_square}
        shared_bytes = TOTALS_BYTES + 2 * n * (n | 1) * backend.itemsize
        Launch(
            backend, ("stack.cu", "stack_invert"), count, WARP, shared_bytes, arguments | found
        )()
        self.conditions = np.fmin(backend.to_host(conditions), np.inf, dtype=float)

    def _inverse_of(self, grams: Shared) -> Array:
        """CuPy does not say where the factor has failed, but its rows then lose their length."""
        from cupyx.scipy.linalg import solve_triangular

        backend, xp = self.backend, self.backend.xp
        own = grams[0] if len(grams) == 1 else grams
        factors = xp.linalg.cholesky(own)
        misses = xp.abs(backend.square(factors)[..., 0] - xp.real(xp.linalg.diagonal(own)))
        is_sound = xp.max(misses, axis=-1)[..., None, None] < backend.eps**0.5
        identity = xp.broadcast_to(backend.identity(own.shape[-1]), own.shape)
        roots = solve_triangular(factors, identity, lower=True)
        del factors
        roots *= xp.where(is_sound, 1.0, xp.nan)
        return backend.column_gram(roots[None, ...] if len(grams) == 1 else roots)
