"""Growing regions of constant colour on the pixel graph.

A graph is a list of edges ``ends`` with a ``cost`` each, the price of a jump along it. Regions are
kept as a union-find forest ``parent``, with the ``size`` and ``mean`` of each at its root.
"""

import numpy as np

from torchrestore._kernels.runtime import Array, inline, kernel


@inline
def _find(parent: Array, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@inline
def _distance(first: Array, i: int, second: Array, j: int) -> float:
    total = 0.0
    for c in range(first.shape[1]):
        total += (first[i, c] - second[j, c]) ** 2
    return total


@kernel
def _unite(parent: Array, size: Array, mean: Array, i: int, j: int) -> None:
    """Join two roots under the lower, so that a parent always comes before its children."""
    i, j = min(i, j), max(i, j)
    parent[j] = i
    size[i] += size[j]
    share = size[j] / size[i]
    for c in range(mean.shape[1]):
        mean[i, c] += share * (mean[j, c] - mean[i, c])


@kernel
def join(parent: Array, size: Array, mean: Array, ends: Array, chosen: Array) -> None:
    """Unite the ends of the chosen edges."""
    for e in range(len(ends)):
        if chosen[e]:
            i, j = _find(parent, ends[e, 0]), _find(parent, ends[e, 1])
            if i != j:
                _unite(parent, size, mean, i, j)


@kernel
def fuse(parent: Array, size: Array, mean: Array, ends: Array, cost: Array, level: float) -> None:
    """Unite neighbours wherever that lowers the objective (Arvanitopoulos 2017, Eq. 3.27)."""
    for e in range(len(ends)):
        i, j = _find(parent, ends[e, 0]), _find(parent, ends[e, 1])
        saving = 2 * level * cost[e] * (size[i] + size[j])
        if i != j and size[i] * size[j] * _distance(mean, i, mean, j) <= saving:
            _unite(parent, size, mean, i, j)


@kernel
def descend(size: Array, mean: Array, ends: Array, cost: Array, level: float) -> Array:
    """One sweep of Eq. 3.13. Returns, for each region, the region whose mean it takes."""
    count = len(size)
    head, following = np.full(count, -1, np.int32), np.empty(2 * len(ends), np.int32)
    for half in range(2 * len(ends)):
        i = ends[half >> 1, half & 1]
        following[half] = head[i]
        head[i] = half
    source, shared = np.arange(count), np.zeros(count)
    for i in range(count):
        half = head[i]
        while half >= 0:
            shared[source[ends[half >> 1, 1 - (half & 1)]]] += cost[half >> 1]
            half = following[half]
        best = level * shared[i]
        half = head[i]
        while half >= 0:
            other = source[ends[half >> 1, 1 - (half & 1)]]
            saving = level * shared[other] - size[i] * _distance(mean, i, mean, other) / 2
            if saving > best:
                best, source[i] = saving, other
            shared[other] = 0
            half = following[half]
    return source


@kernel
def number(parent: Array, size: Array, mean: Array) -> int:
    """Replace each parent by its region's number, and move the roots' data to those numbers."""
    count = 0
    for i in range(len(parent)):
        if parent[i] == i:
            parent[i], size[count] = count, size[i]
            for c in range(mean.shape[1]):
                mean[count, c] = mean[i, c]
            count += 1
        else:
            parent[i] = parent[parent[i]]
    return count


@kernel
def contract(label: Array, count: int, ends: Array, cost: Array) -> int:
    """Rewrite the edges in place as those between regions, one per pair. Returns their number."""
    head, following = np.full(count, -1, np.int32), np.empty(len(ends), np.int32)
    far, price = np.empty(len(ends), np.int32), cost.copy()
    for e in range(len(ends)):
        i, j = label[ends[e, 0]], label[ends[e, 1]]
        if i != j:
            near = min(i, j)
            far[e], following[e] = max(i, j), head[near]
            head[near] = e
    slot, kept = np.full(count, -1, np.int32), 0
    for i in range(count):
        first, e = kept, head[i]
        while e >= 0:
            j = far[e]
            if slot[j] >= first:
                cost[slot[j]] += price[e]
            else:
                ends[kept, 0], ends[kept, 1], cost[kept], slot[j] = i, j, price[e], kept
                kept += 1
            e = following[e]
    return kept
