"""GMIRK, the greedy multi-step inertial randomized Kaczmarz method, in the array API.

The problem is a consistent system Ax = b with rows aᵢ. The method finds the solution nearest x₀.
The source is Algorithm 1 of Su, Han, Zeng and Xie, "On greedy multi-step inertial randomized
Kaczmarz method for solving linear systems", arXiv 2308.00467. With r = Axᵏ − b, and j the row of
the iteration before:

    1. εₖ = θ·maxᵢ(|rᵢ|²/‖aᵢ‖²)/‖r‖² + (1 − θ)/Γₖ, where the paper has θ = ½
    2. Iₖ = {i : |rᵢ|² ≥ εₖ‖r‖²‖aᵢ‖²}
    3. Draw i from Iₖ.
    4. βₖ = ⟨aⱼ, aᵢ⟩rᵢ / (‖aᵢ‖²‖aⱼ‖² − |⟨aᵢ, aⱼ⟩|²)
    5. wᵏ = xᵏ + βₖaⱼ
    6. xᵏ⁺¹ = wᵏ − αₖaᵢ, where αₖ = (⟨aᵢ, wᵏ⟩ − bᵢ)/‖aᵢ‖²

So xᵏ⁺¹ is the projection of xᵏ onto rows i and j together. `iterate` takes these steps. It carries
three things in another form than the paper does, none of which changes an iterate.

- Rows have unit length, so that nothing depends on the scale of A. The residual is then the
  distance uᵢ = rᵢ/‖aᵢ‖, and with the shares sᵢ = ‖aᵢ‖²/‖A‖_F², ‖r‖² is Σ sᵢ|uᵢ|² and Γ₀ is 1.
- Steps 5 and 6 update u by the cosines gᵢ between row i and all rows, and so never touch A.
  The multiples y of the rows add up, and the caller forms x = x₀ + Aᴴy when it is wanted.
- Every array has a leading axis over systems, and no value is read from the device.

GRKO keeps Γₖ at Γ₀. GRK also leaves out steps 4 and 5, and Motzkin's method takes the farthest row.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._matrices.base import Matrix
from .._settings import Rule
from .draws import uniforms
from .progress import Progress

PARALLEL = 32
"""Two rows count as parallel when 1 − |cosine|² is below this many roundings."""
NOTHING_LEFT = 4
"""Of Γ, in roundings."""


def iterate(
    choice: "GreedyChoice",
    cosines: Callable[[Array, Array], Array],
    u: Array,
    j: Array,
    progress: Progress,
) -> tuple[Array, Array]:
    """Algorithm 1 from the distances u and the previous row j, which is −1 at first.

    `cosines(i, u)` gives gᵢ; from u it may guess which rows will be asked for next.
    Gives y, and the last row. It may overwrite u.
    """
    backend, rule, xp = choice.backend, choice.rule, choice.backend.xp
    y = xp.zeros_like(u)
    has_previous = j >= 0
    j = xp.where(has_previous, j, 0)
    g_j = cosines(j, u) if rule.inertial else u
    scores = backend.abs2(u)
    r_squared = backend.inner(choice.shares, scores)
    for k in progress.iterations(r_squared):
        # Steps 1 to 3: the threshold εₖ‖r‖², the index set, and the draw from it.
        threshold = choice.threshold(scores, r_squared, k)
        index_set = scores >= threshold
        i = choice.draw(index_set, scores, k)
        g_i = cosines(i, u)
        u_i = backend.pick(u, i)

        if rule.inertial:
            # Step 4: the inertia.
            is_paired = (i != j) if k else has_previous & (i != j)
            cosine = backend.pick(g_j, i)
            beta, _ = inertia(backend, u_i, backend.pick(u, j), cosine, is_paired)
            # Step 5: w = x + β·aⱼ, whose distance to row i is α.
            y = backend.add_at(y, j, progress.if_active(beta))
            alpha = u_i + beta * cosine
        else:
            alpha = rule.relaxation * u_i

        # Step 6: x = w − α·aᵢ, and the distances follow both moves.
        y = backend.add_at(y, i, progress.if_active(-alpha))
        u -= alpha * g_i
        if rule.inertial:
            u += beta * g_j

        j = progress.if_active(i, otherwise=j)
        g_j = g_i
        scores = backend.abs2(u)
        r_squared = backend.inner(choice.shares, scores)
        progress.note(r_squared)
    return y, xp.where(has_previous | progress.has_begun, j, -1)


class GreedyChoice:
    """Steps 1 to 3, for a chunk of `count` iterations after those `taken`.

    Args:
        keys: Those of each system's random numbers.
        scale: The true distances are this multiple of u. Only a user's function sees them.
    """

    def __init__(
        self, matrix: Matrix, rule: Rule, keys: Host, taken: Host, count: int, scale: Array
    ) -> None:
        self.backend = backend = matrix.backend
        self.rule = rule
        self.shares = matrix.shares
        self._row_norms, self.scale = matrix.row_norms, scale
        numbers = np.minimum(uniforms(keys, taken, count), 1 - backend.eps)
        self._numbers = backend.from_host(numbers, backend.real)
        ahead = backend.from_host(np.minimum(taken[:, None] + np.arange(3), 2), backend.index)
        weights = (1 - rule.theta) * backend.pick(inverse_gammas(matrix, rule.tightened), ahead)
        self._over_gamma = [weights[:, k : k + 1] for k in range(3)]

    def threshold(self, scores: Array, r_squared: Array, k: int) -> Array:
        """Step 1. Rounding could lift it above all scores |uᵢ|², and so empty the index set."""
        largest = self.backend.row_max(scores)
        blend = self.rule.theta * largest + r_squared * self._over_gamma[min(k, 2)]
        return self.backend.xp.minimum(blend, largest)

    def draw(self, index_set: Array, scores: Array, k: int) -> Array:
        """Step 3, for each system, (systems, 1). Where all weights vanish, the farthest row."""
        backend, xp = self.backend, self.backend.xp
        if self.rule.sampling == "max":
            return backend.row_argmax(scores)
        weights = xp.where(index_set, self._weights(scores), 0.0)
        cumulative = backend.running_sum(weights)
        point = self._numbers[:, k : k + 1] * cumulative[:, -1:]
        is_beyond = cumulative > point
        if not backend.is_numpy:  # A parallel sum may also rise, by rounding, where a weight is 0.
            is_beyond = is_beyond & (weights > 0)
        return backend.row_argmax(xp.where(is_beyond, xp.inf, scores))

    def choose(self, scores: Array, r_squared: Array, k: int) -> Array:
        """All three steps, for the methods that go on in another way."""
        return self.draw(scores >= self.threshold(scores, r_squared, k), scores, k)

    def _weights(self, scores: Array) -> Array:
        """The paper's experiments draw in proportion to |rᵢ|². Any other law will do."""
        xp, sampling = self.backend.xp, self.rule.sampling
        if sampling == "residual":
            return scores * self.shares
        if sampling == "uniform":
            return xp.sign(scores)
        return xp.where(scores > 0, self._given_weights(scores), 0.0)

    def _given_weights(self, scores: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        sizes = xp.sqrt(scores) * self.scale * self._row_norms
        sizes = sizes[0, :] if sizes.shape[0] == 1 else sizes
        weights = backend.call_back("a sampling function", self.rule.sampling, sizes)
        return xp.broadcast_to(xp.astype(weights, backend.real), scores.shape)

    def check_sampling(self, scores: Array) -> None:
        """Try a user's sampling function once, since no step may wait to check it."""
        backend, xp = self.backend, self.backend.xp
        expected = f"sampling must return an array of {scores.shape[1]} finite weights ≥ 0"
        try:
            weights = self._given_weights(scores)
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{expected}: {error}") from error
        usable = xp.all(xp.isfinite(weights) & (weights >= 0), axis=1)
        if not backend.to_host(usable).all():
            raise ValueError(f"{expected}, got negative or non-finite ones")


def inertia(
    backend: Backend, u_i: Array, u_j: Array, cosine: Array, is_paired: Array
) -> tuple[Array, Array]:
    """Step 4 for unit rows with ⟨aᵢ, aⱼ⟩ = `cosine`: β, and whether the pair is used.

    In the paper uⱼ = 0. Taking it in keeps rounding from adding up, and serves the methods whose x
    need not lie on row j. The paper also has no parallel rows; for those β = 0.
    """
    xp = backend.xp
    sine_squared = 1 - backend.abs2(cosine)
    is_paired = is_paired & (sine_squared > PARALLEL * backend.eps)
    beta = xp.where(is_paired, (backend.conj(cosine) * u_i - u_j) / sine_squared, 0.0)
    return beta, is_paired


def inverse_gammas(matrix: Matrix, tightened: bool) -> Array:
    """1/Γ₀, 1/Γ₁ and 1/Γ₂, (stack, 3). Γ₂ holds from then on.

    The residual vanishes on the last one or two rows, so Γₖ is 1 less the one or two least shares.
    Zero rows do not count.
    """
    return matrix.keep(("gammas", tightened), lambda: _inverse_gammas(matrix, tightened))


def _inverse_gammas(matrix: Matrix, tightened: bool) -> Array:
    backend, xp = matrix.backend, matrix.backend.xp
    gammas = [xp.sum(matrix.shares, axis=1, keepdims=True)]
    rest = xp.where(matrix.inverse_norms > 0, matrix.shares, xp.inf)
    for _ in range(2):
        least = xp.min(rest, axis=1, keepdims=True) if tightened else 0.0
        lessened = gammas[-1] - least
        # With two rows or fewer nothing is left of Γ; the one before it is still valid.
        gammas.append(xp.where(lessened > NOTHING_LEFT * backend.eps, lessened, gammas[-1]))
        position = xp.argmin(rest, axis=1, keepdims=True)
        rest = xp.where(backend.arange(matrix.shape[0]) == position, xp.inf, rest)
    return backend.divide(1.0, xp.concat(gammas, axis=1))
