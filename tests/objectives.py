"""The penalised objective and a solver for it, which share no code with the product."""

from dataclasses import dataclass, field

import numpy as np

import kaczmarz_xp as kx


def differences(shape):
    """A matrix of forward differences for each axis, with zero rows at the far edge."""
    n = int(np.prod(shape))
    basis = np.eye(n).reshape(*shape, n)
    return [
        np.diff(basis, axis=axis, append=basis.take([-1], axis)).reshape(n, n)
        for axis in range(len(shape))
    ]


@dataclass
class Objective:
    """Takes the arguments of `kx.lstsq`, for one dense system."""

    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray = 1.0
    damp: float = 0.0
    real: bool = False
    penalty: list = field(default_factory=list)
    bounds: tuple = (None, None)

    def squares(self):
        n, weights = self.A.shape[1], self.weights * np.ones(len(self.b))
        rows = [weights[:, None] * self.A, self.damp * np.eye(n)]
        rows += [p.weight * p.L for p in self.penalty if isinstance(p, kx.Tikhonov)]
        B = np.vstack(rows)
        c = np.r_[weights * self.b, np.zeros(len(B) - len(self.b))]
        return (np.vstack([B.real, B.imag]), np.r_[c.real, c.imag]) if self.real else (B, c)

    def norms(self):
        """Each as its weight and an array (components, n, n)."""
        identity = [np.eye(self.A.shape[1])]
        return [
            (p.weight, np.array(differences(p.shape) if isinstance(p, kx.TV) else identity))
            for p in self.penalty
            if not isinstance(p, kx.Tikhonov)
        ]

    def __call__(self, x):
        (B, c), x = self.squares(), x.astype(np.result_type(x, float))
        sums = (weight * np.linalg.norm(K @ x, axis=0).sum() for weight, K in self.norms())
        return np.linalg.norm(B @ x - c) ** 2 + sum(sums)

    def minimiser(self, steps=4000):
        """By LAPACK, or by the alternating direction method of multipliers."""
        (B, c), norms, bounded = self.squares(), self.norms(), self.bounds != (None, None)
        if not norms and not bounded:
            return np.linalg.lstsq(B, c)[0]
        maps = [np.eye(B.shape[1])[None]] + [K for _, K in norms]
        rho = np.linalg.norm(B) ** 2 / B.shape[1] / 4
        gram = 2 * B.conj().T @ B + rho * sum(D.T @ D for K in maps for D in K)
        inverse, pull = np.linalg.inv(gram), 2 * B.conj().T @ c
        splits = duals = [0 * (K @ pull) for K in maps]
        for _ in range(steps):
            parts = zip(maps, splits, duals, strict=True)
            x = inverse @ (pull + rho * sum(np.tensordot(z - u, K, 2) for K, z, u in parts))
            points = [K @ x + u for K, u in zip(maps, duals, strict=True)]
            splits = [np.clip(points[0], *self.bounds) if bounded else points[0]]
            for (weight, _), point in zip(norms, points[1:], strict=True):
                sizes = np.maximum(np.linalg.norm(point, axis=0), weight / rho)
                splits.append(point * (1 - weight / rho / sizes))
            duals = [point - z for point, z in zip(points, splits, strict=True)]
        return splits[0][0]
