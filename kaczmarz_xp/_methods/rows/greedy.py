"""The greedy row choice: steps 1 to 3 of the paper's Algorithm 1.

It works on the distances uᵢ = rᵢ/‖aᵢ‖ and the shares wᵢ = ‖aᵢ‖²/‖A‖_F². The paper's score is
then |uᵢ|², its ‖r‖² is Σ wᵢ|uᵢ|² and its Γ₀ is 1, so nothing depends on the scale of A.
"""

import numpy as np

from ..._arrays import Array, Host
from ..._matrices.base import Matrix
from ..._settings import Rule
from .draws import uniforms


def inverse_gammas(matrix: Matrix, tightened: bool) -> Array:
    """1/Γ₀, 1/Γ₁ and 1/Γ₂, (stack, 3). Zero rows do not count."""
    return matrix.keep(("gammas", tightened), lambda: _inverse_gammas(matrix, tightened))


def _inverse_gammas(matrix: Matrix, tightened: bool) -> Array:
    backend, xp = matrix.backend, matrix.backend.xp
    shares = matrix.shares
    gammas = [xp.sum(shares, axis=1, keepdims=True)]
    rest = xp.where(matrix.inverse_norms > 0, shares, xp.inf)
    for _ in range(2):
        smallest = xp.min(rest, axis=1, keepdims=True) if tightened else 0.0
        lessened = gammas[-1] - smallest
        # With two rows or fewer nothing is left of Γ; the one before it is still valid.
        gammas.append(xp.where(lessened > 4 * backend.eps, lessened, gammas[-1]))
        position = xp.argmin(rest, axis=1, keepdims=True)
        rest = xp.where(backend.arange(matrix.shape[0]) == position, xp.inf, rest)
    return backend.divide(1.0, xp.concat(gammas, axis=1))


class GreedyChoice:
    """Max, threshold and draw for a batch, with no read from the device."""

    def __init__(self, matrix: Matrix, rule: Rule, keys: Host) -> None:
        self._matrix, self._rule, self._keys = matrix, rule, keys
        self._backend = matrix.backend

    def begin_chunk(self, taken: Host, count: int, scale: Array) -> None:
        """Draw the chunk's random numbers. The true distances are `scale` times those given."""
        backend = self._backend
        numbers = np.minimum(uniforms(self._keys, taken, count), 1 - backend.eps)
        self._numbers = backend.from_host(numbers, backend.real)
        stages = backend.from_host(np.minimum(taken[:, None] + np.arange(3), 2), backend.index)
        self._gammas_ahead = backend.pick(
            inverse_gammas(self._matrix, self._rule.tightened), stages
        )
        self._positions = backend.arange(self._matrix.shape[0])
        self._scale = scale

    def _weights(self, scores: Array) -> Array:
        xp, sampling = self._backend.xp, self._rule.sampling
        if sampling == "residual":
            return scores * self._matrix.shares
        if sampling == "uniform":
            return xp.ones_like(scores)
        sizes = xp.sqrt(scores) * self._scale * self._matrix.row_norms
        sizes = sizes[0, :] if sizes.shape[0] == 1 else sizes
        weights = self._backend.call_back("a sampling function", sampling, sizes)
        return xp.broadcast_to(xp.astype(weights, self._backend.real), scores.shape)

    def check_sampling(self, scores: Array) -> None:
        """Try a user's sampling function once, since no step may wait to check it."""
        backend, xp = self._backend, self._backend.xp
        expected = f"sampling must return an array of {scores.shape[1]} finite weights ≥ 0"
        try:
            weights = self._weights(scores)
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{expected}: {error}") from error
        usable = xp.all(xp.isfinite(weights) & (weights >= 0), axis=1)
        if not backend.to_host(usable).all():
            raise ValueError(f"{expected}, got negative or non-finite ones")

    def choose(self, scores: Array, step: int) -> Array:
        """The row for each system, (systems, 1), at the given step of the chunk."""
        xp, rule, m = self._backend.xp, self._rule, scores.shape[1]
        farthest = xp.argmax(scores, axis=1, keepdims=True)
        if rule.sampling == "max":
            return farthest
        # Step 1: εₖ‖r‖² = θ·max score + (1 − θ)·‖r‖²/Γₖ.
        largest, k = xp.max(scores, axis=1, keepdims=True), min(step, 2)
        r_squared = self._backend.inner(self._matrix.shares, scores)
        inverse_gamma = self._gammas_ahead[:, k : k + 1]
        threshold = rule.theta * largest + (1 - rule.theta) * (r_squared * inverse_gamma)
        # Step 2: the index set. Rounding could lift the threshold above all scores, and empty it.
        p = self._weights(scores)
        index_set = (scores >= xp.minimum(threshold, largest)) & (scores > 0) & (p > 0)
        # Step 3: draw from it, with probability in proportion to p.
        cumulative = xp.cumulative_sum(xp.where(index_set, p, 0.0), axis=1)
        point = self._numbers[:, step : step + 1] * cumulative[:, m - 1 :]
        beyond = xp.where(index_set & (cumulative > point), self._positions, m)
        drawn = xp.min(beyond, axis=1, keepdims=True)
        return xp.where(drawn < m, drawn, farthest)
