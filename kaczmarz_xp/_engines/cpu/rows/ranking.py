"""Max, threshold and draw over m scores, at a cost per changed score that does not grow with m.

The maximum comes from a tree with 16 children to a node. For the draw, `order` holds the rows
sorted into bands of score, so all rows near or above a threshold form a tail of it. Proposals
from that tail are accepted in proportion to their weight, and never below the threshold, which
is exactly the paper's distribution. After many refusals the tail is scanned, which is exact too.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._methods.rows.schedules import row_dtype
from ...._runtime.jit import helper, inlined
from ..primitives import larger, scramble, uniform

_FAN_BITS = 4
_FAN = 1 << _FAN_BITS
_BANDS = 24
_BAND_RATIO = 1.25
_FLOOR = 0.7
"""The lowest band starts this far below the threshold; the bands are rebuilt when it gets there."""
_SHORT_TAIL = 32


class Ranking(NamedTuple):
    tree: Any
    """The scores, and then each level of maxima; every level is padded to whole nodes."""
    levels: Any
    edges: Any
    starts: Any
    order: Any
    places: Any

    @classmethod
    def allocate(cls, m: int) -> "Ranking":
        levels, width = [0], m
        while width > 1 or len(levels) == 1:
            width = -(-width // _FAN)
            levels.append(levels[-1] + width * _FAN)
        rows = row_dtype(m)
        return cls(
            tree=np.zeros(levels[-1] + 1),
            levels=np.array(levels),
            edges=np.empty(_BANDS),
            starts=np.empty(_BANDS + 2, np.int64),
            order=np.empty(m, rows),
            places=np.empty(m, rows),
        )


@inlined
def _largest_child(tree: Any, first: int) -> float:
    largest = 0.0
    for child in range(_FAN):
        largest = larger(largest, tree[np.uint64(first + child)])
    return largest


@helper
def build_tree(ranking: Ranking) -> None:
    """Call after writing all scores. It leaves the bands to be built by the first draw."""
    tree, levels = ranking.tree, ranking.levels
    for level in range(levels.size - 1):
        for node in range((levels[level + 1] - levels[level]) // _FAN):
            tree[levels[level + 1] + node] = _largest_child(tree, levels[level] + node * _FAN)
    for band in range(_BANDS):
        ranking.edges[band] = np.inf


@helper
def farthest(ranking: Ranking) -> int:
    tree, levels, node = ranking.tree, ranking.levels, 0
    for level in range(levels.size - 2, -1, -1):
        node *= _FAN
        while node % _FAN < _FAN - 1 and tree[levels[level] + node] < tree[-1]:
            node += 1
    return min(node, ranking.order.size - 1)


@inlined
def _band(edges: Any, score: float) -> int:
    band = 0
    for edge in range(_BANDS):  # Counted whole, which vectorizes and has no branch to guess.
        band += score >= edges[edge]
    return band


@helper
def _build_bands(ranking: Ranking, threshold: float) -> None:
    tree, _, edges, starts, order, places = ranking
    for band in range(_BANDS):
        edges[band] = edges[band - 1] * _BAND_RATIO if band else _FLOOR * threshold
    for band in range(starts.size):
        starts[band] = 0
    for row in range(order.size):
        places[row] = _band(edges, tree[row])
        starts[places[row]] += 1
    for band in range(1, starts.size):
        starts[band] += starts[band - 1]
    for row in range(order.size):
        band = places[row]
        starts[band] -= 1
        order[starts[band]], places[row] = row, starts[band]


@inlined
def _swap_to(order: Any, places: Any, row: int, place: int) -> None:
    other, vacated = order[place], places[row]
    order[vacated], places[other] = other, vacated
    order[place], places[row] = row, place


@inlined
def set_score(ranking: Ranking, row: int, score: float) -> None:
    tree, levels, edges, starts, order, places = ranking
    old = tree[row]
    tree[row] = score
    if max(old, score) >= edges[0]:
        band = _band(edges, old)
        while band < _BANDS and score >= edges[band]:
            band += 1
            starts[band] -= 1
            _swap_to(order, places, row, starts[band])
        while band > 0 and score < edges[band - 1]:
            _swap_to(order, places, row, starts[band])
            starts[band] += 1
            band -= 1
    node = row
    for level in range(1, levels.size):
        node >>= _FAN_BITS
        above = tree[levels[level] + node]
        if score <= above:
            if old < above:
                break
            score = _largest_child(tree, levels[level - 1] + node * _FAN)
        tree[levels[level] + node], old = score, above


@inlined
def draw(
    ranking: Ranking,
    shares: Any,
    largest_share: float,
    threshold: float,
    by_residual: bool,
    key: Any,
    position: int,
) -> int:
    """A row with score ≥ threshold > 0, or −1 if their weights vanish."""
    tree, order = ranking.tree, ranking.order
    if threshold < ranking.edges[0]:
        _build_bands(ranking, threshold)
    tail = order[ranking.starts[_band(ranking.edges, threshold)] :]
    if tail.size > _SHORT_TAIL:
        stream, ceiling = scramble(key, np.uint64(position)), largest_share * tree[-1]
        for attempt in range(tail.size // 2):
            row = tail[int(uniform(stream, 2 * attempt) * tail.size)]
            if tree[row] >= threshold and (
                not by_residual
                or uniform(stream, 2 * attempt + 1) * ceiling < shares[row] * tree[row]
            ):
                return row
    total = 0.0
    for row in tail:
        if tree[row] >= threshold:
            total += shares[row] * tree[row] if by_residual else 1.0
    left, chosen = uniform(key, position) * total, -1
    for row in tail:
        weight = shares[row] * tree[row] if by_residual else 1.0
        if tree[row] >= threshold and weight > 0:
            chosen = row
            left -= weight
            if left < 0:
                break
    return chosen
