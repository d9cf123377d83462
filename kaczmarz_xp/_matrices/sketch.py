"""A sparse sign sketch S: few rows, yet ‖SAx‖ ≈ ‖Ax‖ for every x."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Host, add_up
from .._arrays.backend import Backend

LAYERS = 4
"""Entries in a column of S. With two, rows that alone carry a column of A collide too often."""


def size_of_terms(backend: Backend, product: Callable[[Array], Array], vectors: Array) -> Array:
    """Of the sum in each entry of a product, from four products under random signs."""
    signs = backend.random(4, vectors.shape[1])
    return add_up(backend.xp.abs(product(vectors * signs[k, :])) for k in range(4)) / 4


class SignSketch(NamedTuple):
    """Layer k adds signs[k, i] times row i of A to its bucket number places[k, i] % buckets."""

    places: Host
    signs: Host
    buckets: int

    @classmethod
    def draw(cls, rows: int, buckets: int, seed: int) -> "SignSketch":
        """The buckets get equal shares of the rows, filled up with rows of sign 0."""
        rng, count = np.random.default_rng([seed, rows]), -(-rows // buckets) * buckets
        places = np.stack([rng.permutation(count) for _ in range(LAYERS)])
        signs = np.array([-1, 1])[rng.integers(2, size=places.shape, dtype=np.int8)] / LAYERS**0.5
        signs[:, rows:] = 0
        return cls(places, signs, buckets)

    def apply(self, backend: Backend, block: Array) -> Array:
        """S times dense rows, by gathering, since the array API cannot add to scattered places."""
        xp, layers = backend.xp, []
        for places, signs in zip(self.places, self.signs, strict=True):
            members = np.argsort(places).reshape(-1, self.buckets).T
            present = backend.from_host(
                np.minimum(members, block.shape[0] - 1).ravel(), backend.index
            )
            rows = xp.reshape(backend.cast(xp.take(block, present, axis=0)), (*members.shape, -1))
            layers.append(
                (backend.from_host(signs[members][:, None], backend.dtype) @ rows)[:, 0, :]
            )
        return xp.concat(layers, axis=0)
