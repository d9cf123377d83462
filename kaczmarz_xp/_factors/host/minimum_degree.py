"""The approximate minimum degree ordering (Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17,
1996), on a quotient graph.

Eliminating a *variable* joins its neighbours to each other. That clique is kept as one *element*.
Variables with the same neighbours merge into one, whose weight is their number.
"""

from typing import Any

import numpy as np

from ..._arrays import Host
from ..._jit import Deferred, inlined

_FIRST, _LENGTH, _ELEMENTS, _WEIGHT, _DEGREE, _MARK, _LATER, _EARLIER = range(8)
"""The fields of a node. Its list has the elements first. An element's degree is its weight, and its
mark is 0 once a larger one has absorbed it. A variable's weight is negated within the pivot's."""


@inlined
def _link(nodes: Any, heads: Any, node: int, key: int) -> None:
    later = nodes[node, _LATER] = heads[key]
    heads[key], nodes[node, _EARLIER] = node, -1 - key
    if later >= 0:
        nodes[later, _EARLIER] = node


@inlined
def _unlink(nodes: Any, heads: Any, node: int) -> None:
    later, earlier = nodes[node, _LATER], nodes[node, _EARLIER]
    if later >= 0:
        nodes[later, _EARLIER] = earlier
    if earlier >= 0:
        nodes[earlier, _LATER] = later
    else:
        heads[-1 - earlier] = later


@inlined
def _emit(rings: Any, order: Any, done: int, node: int) -> int:
    """Append a variable, after those that have merged into it."""
    member = -1
    while member != node:
        member = order[done] = rings[node if member < 0 else member]
        done += 1
    return done


@Deferred
def _eliminate(lists: Any, nodes: Any, scratch: Any, order: Any, free: int) -> None:
    """The lists of new elements go from `free` on. Nodes of weight 0 are left out."""
    heads, buckets, rings, pivots = scratch[0], scratch[1], scratch[2], scratch[3]
    size, pool, done, steps, least, stamp = len(nodes), free, 0, 0, 0, 2
    for node in range(size):
        rings[node] = node
        if nodes[node, _WEIGHT]:
            _link(nodes, heads, node, nodes[node, _DEGREE])
    while done < order.size:
        while heads[least] < 0:
            least += 1
        pivot = heads[least]
        _unlink(nodes, heads, pivot)
        if free + size > lists.size:  # Close the gaps that absorbed elements have left.
            free = pool
            for step in range(steps):
                element = pivots[step]
                first, nodes[element, _FIRST] = nodes[element, _FIRST], free
                for place in range(nodes[element, _LENGTH] if nodes[element, _MARK] else 0):
                    lists[free], free = lists[first + place], free + 1

        # The new element: the variables of the pivot's elements, and its own.
        first, count, begin, total = nodes[pivot, _FIRST], nodes[pivot, _ELEMENTS], free, 0
        nodes[pivot, _WEIGHT], pivots[steps], steps = 0, pivot, steps + 1
        for turn in range(count + 1):
            owner = lists[first + turn] if turn < count else pivot
            start = nodes[owner, _FIRST] + (0 if turn < count else count)
            for place in range(start, nodes[owner, _FIRST] + nodes[owner, _LENGTH]):
                node = lists[place]
                weight = nodes[node, _WEIGHT]
                if weight > 0:
                    _unlink(nodes, heads, node)
                    nodes[node, _WEIGHT], total = -weight, total + weight
                    lists[free], free = node, free + 1
            nodes[owner, _MARK] = 0
        done = _emit(rings, order, done, pivot)

        # The mark of each adjacent element becomes the stamp plus its weight outside the new one.
        for own in range(begin, free):
            node = lists[own]
            first, weight = nodes[node, _FIRST], nodes[node, _WEIGHT]
            for place in range(first, first + nodes[node, _ELEMENTS]):
                element = lists[place]
                mark = nodes[element, _MARK]
                if mark:
                    mark = mark if mark >= stamp else stamp + nodes[element, _DEGREE]
                    nodes[element, _MARK] = mark + weight

        # Prune the lists, and bound the degrees outside the new element.
        for own in range(begin, free):
            node, degree, digest = lists[own], 0, 0
            first = end = nodes[node, _FIRST]
            for place in range(first, first + nodes[node, _ELEMENTS]):
                element = lists[place]
                if nodes[element, _MARK] > stamp:
                    degree, digest = degree + nodes[element, _MARK] - stamp, digest + element
                    lists[end], end = element, end + 1
                else:
                    nodes[element, _MARK] = 0
            middle = end
            for place in range(first + nodes[node, _ELEMENTS], first + nodes[node, _LENGTH]):
                other = lists[place]
                if nodes[other, _WEIGHT] > 0:
                    degree, digest = degree + nodes[other, _WEIGHT], digest + other
                    lists[end], end = other, end + 1
            if degree == 0:  # It would add no fill, so it follows the pivot at once.
                total, nodes[node, _WEIGHT] = total + nodes[node, _WEIGHT], 0
                done = _emit(rings, order, done, node)
                continue
            # There is room, since the pivot or one of its elements has left the list.
            lists[end], lists[middle] = lists[middle], pivot
            nodes[node, _ELEMENTS], nodes[node, _LENGTH] = middle - first + 1, end - first + 1
            nodes[node, _DEGREE] = min(nodes[node, _DEGREE], degree)
            _link(nodes, buckets, node, digest % (4 * (free - begin)) % size)
        stamp += size + 1
        nodes[pivot, _MARK] = 1

        # Merge variables whose lists are the same. Those share a bucket.
        for own in range(begin, free):
            node = lists[own]
            if nodes[node, _WEIGHT] == 0:
                continue
            _unlink(nodes, buckets, node)
            first, length, is_marked = nodes[node, _FIRST], nodes[node, _LENGTH], False
            other = nodes[node, _EARLIER]
            while other >= 0:
                if nodes[other, _LENGTH] == length:
                    for place in range(first, first if is_marked else first + length):
                        nodes[lists[place], _MARK] = stamp
                    is_marked, place = True, nodes[other, _FIRST]
                    end = place + length
                    while place < end and nodes[lists[place], _MARK] == stamp:
                        place += 1
                    if place == end:
                        _unlink(nodes, buckets, other)
                        nodes[node, _WEIGHT] += nodes[other, _WEIGHT]
                        rings[node], rings[other] = rings[other], rings[node]
                        nodes[other, _WEIGHT] = 0
                other = nodes[other, _EARLIER]
            stamp += 1

        end, free = free, begin
        for own in range(begin, end):
            node = lists[own]
            weight = nodes[node, _WEIGHT] = -nodes[node, _WEIGHT]
            if weight:
                degree = min(nodes[node, _DEGREE] + total, order.size - done) - weight
                nodes[node, _DEGREE], least = degree, min(least, degree)
                _link(nodes, heads, node, degree)
                lists[free], free = node, free + 1
        nodes[pivot, _FIRST], nodes[pivot, _LENGTH] = begin, free - begin
        nodes[pivot, _DEGREE] = total


def order(graph: Any, is_left_out: Host) -> Host:
    """Of the other nodes of a symmetric CSR pattern."""
    size, entries = graph.shape[0], graph.nnz
    lists = np.empty(2 * entries + 2 * size, np.int32)  # Elements never hold more than the graph.
    lists[:entries] = graph.indices
    nodes = np.zeros((size, 8), np.int64)
    nodes[:, _FIRST], nodes[:, _WEIGHT] = graph.indptr[:-1], ~is_left_out
    nodes[:, _LENGTH] = nodes[:, _DEGREE] = np.diff(graph.indptr)
    nodes[:, _DEGREE] -= nodes[:, _DEGREE] > 0
    found = np.empty(size - np.count_nonzero(is_left_out), np.int64)
    _eliminate.for_work(10 * entries)(lists, nodes, np.full((4, size), -1), found, entries)
    return found
