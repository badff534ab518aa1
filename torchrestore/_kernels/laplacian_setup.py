"""Building one level of a Laplacian hierarchy (Krishnan 2013, §7.2.2 to §7.3.4).

Each edge is stored once, in the row of its later vertex: ``start``, ``earlier``, ``weight``. The
diagonal is kept as its excess over the edge weights, so that no step subtracts and weights of any
range keep their relative accuracy. Indices are unsigned, which spares numba's wrap-around tests.
"""

import numpy as np

from torchrestore._kernels.runtime import Array, kernel

UNMARKED, FINE, COARSE = 0, 1, 2

# Searching a hub for triangles, or eliminating it, would cost the square of its degree.
_MAX_SEARCHED = 192
_MAX_ELIMINATED = 16
# At this degree, a cut that frees no neighbour costs more than the fill it saves.
_SPARSE_ENOUGH = 4


@kernel
def list_neighbours(
    start: Array, earlier: Array, weight: Array, offset: Array, other: Array, edge: Array,
    degree: Array,
) -> None:  # fmt: skip
    """List each vertex's neighbours and edge numbers, and sum its weights into ``degree``."""
    size = len(start) - 1
    for e in range(len(earlier)):
        offset[earlier[e] + 2] += 1
    for i in range(size):
        offset[i + 2] += offset[i + 1] + start[i + 1] - start[i]
    for i in range(size):
        at, total = offset[i + 1], 0.0
        for e in range(start[i], start[i + 1]):
            j = earlier[e]
            back = offset[j + 1]
            other[at], edge[at] = j, e
            other[back], edge[back] = i, e
            offset[j + 1] = back + 1
            at = np.uint32(at + 1)
            total += weight[e]
            degree[j] += weight[e]
        offset[i + 1] = at
        degree[i] = total


@kernel
def weight_spread(offset: Array, edge: Array, weight: Array, spread: Array) -> None:
    """(strongest - weakest) / strongest over each vertex's edges."""
    for i in range(len(spread)):
        weakest, strongest = np.inf, 0.0
        for a in range(offset[i], offset[i + 1]):
            weakest, strongest = min(weakest, weight[edge[a]]), max(strongest, weight[edge[a]])
        spread[i] = 1 - weakest / strongest if strongest > 0 else 0.0


@kernel
def sparsify_and_colour(
    offset: Array, other: Array, edge: Array, weight: Array, preset: Array, fixed: bool,
    colour: Array,
) -> None:  # fmt: skip
    """Algorithm 5: cut and compensate ``weight`` in place, until no two fine vertices touch.

    An edge goes if it is the weakest of a triangle. Where ``preset`` gives red-black colours, it
    goes if it joins two fine vertices, which makes it the longest. ``fixed`` selects ABF's
    compensation (Eq. 7.9) over HSC's (Eqs. 7.11 and 7.12).
    """
    slot = np.zeros(len(colour), np.uint32)  # 1 + the edge from the current vertex
    order = np.empty(_MAX_SEARCHED, np.uint32)
    near, far = np.empty(_MAX_SEARCHED, np.uint32), np.empty(_MAX_SEARCHED, np.uint32)
    for i in range(len(colour)):
        if colour[i] == COARSE:
            continue
        low, high = offset[i], offset[i + 1]
        if high - low > _MAX_SEARCHED:
            colour[i] = COARSE
            continue
        count = 0
        for a in range(low, high):
            value = weight[edge[a]]
            if value > 0:
                slot[other[a]] = edge[a] + 1
                at = count
                while at > 0 and weight[edge[order[at - 1]]] > value:
                    order[at] = order[at - 1]
                    at -= 1
                order[at] = a
                count += 1
        left = count
        for rank in range(count):
            j, cut = other[order[rank]], edge[order[rank]]
            regular = preset[i] != UNMARKED and preset[j] != UNMARKED
            if colour[j] == COARSE and (regular or left <= _SPARSE_ENOUGH):
                continue
            if offset[j + 1] - offset[j] > _MAX_SEARCHED:
                continue
            value = weight[cut]
            floor = 0.0 if regular else value * (1 - 1e-9)
            found, total = 0, 0.0
            for a in range(offset[j], offset[j + 1]):
                side = slot[other[a]]
                if side > 0:
                    u, v = weight[side - 1], weight[edge[a]]
                    if min(u, v) > floor:
                        near[found], far[found] = side - 1, edge[a]
                        total += u + v if fixed else u / (u + v) * v
                        found += 1
            if found == 0:
                continue
            for t in range(found):
                u, v = weight[near[t]], weight[far[t]]
                if fixed:
                    weight[near[t]] += 2 * value * (u / total)
                    weight[far[t]] += 2 * value * (v / total)
                else:  # the triangles share the weight by the conductance of their detours
                    share = value * (u / (u + v) * v / total)
                    weight[near[t]] += share
                    weight[far[t]] += share
            weight[cut], slot[j] = 0.0, 0
            left -= 1
        colour[i] = FINE if left <= _MAX_ELIMINATED else COARSE
        for a in range(low, high):
            if slot[other[a]] > 0 and left <= _MAX_ELIMINATED:
                colour[other[a]] = COARSE
            slot[other[a]] = 0
    for i in range(len(colour)):  # a preset coarse vertex may have no fine neighbour left
        if preset[i] == COARSE and not fixed and offset[i + 1] - offset[i] <= _MAX_ELIMINATED:
            needed = False
            for a in range(offset[i], offset[i + 1]):
                if colour[other[a]] == FINE and weight[edge[a]] > 0:
                    needed = True
                    break
            if not needed:
                colour[i] = FINE


@kernel
def number_kinds(is_fine: Array, fine: Array, coarse: Array, number: Array) -> None:
    count = 0
    for i in range(len(is_fine)):
        if is_fine[i]:
            fine[count], number[i] = i, count
            count += 1
        else:
            coarse[i - count], number[i] = i, i - count


@kernel
def link_fine(
    offset: Array, other: Array, edge: Array, weight: Array, fine: Array, number: Array,
    start: Array, parent: Array, strength: Array, degree: Array,
) -> int:  # fmt: skip
    """Each fine vertex's edges to the coarse ones. Returns the most edges its removal can add."""
    at, fill = 0, 0
    start[0] = 0
    for f in range(len(fine)):
        i, total, begin = fine[f], 0.0, at
        for a in range(offset[i], offset[i + 1]):
            value = weight[edge[a]]
            parent[at], strength[at] = number[other[a]], value
            total += value
            at += value > 0
        start[f + 1], degree[f] = at, total
        fill += (at - begin) * (at - begin - 1) // 2
    return fill


@kernel
def restrict_excess(
    fine: Array, coarse: Array, start: Array, parent: Array, strength: Array, degree: Array,
    excess: Array, inverse: Array, coarse_excess: Array,
) -> None:  # fmt: skip
    """Invert the fine vertices' diagonal, and hand their excess down: Pᵀ · excess."""
    for c in range(len(coarse)):
        coarse_excess[c] = excess[coarse[c]]
    for f in range(len(fine)):
        diagonal = degree[f] + excess[fine[f]]
        inverse[f] = 1 / diagonal if diagonal > 1e-300 else 0.0
        part = excess[fine[f]] * inverse[f]
        for a in range(start[f], start[f + 1]):
            coarse_excess[parent[a]] += strength[a] * part


@kernel
def schur_complement(
    offset: Array, other: Array, edge: Array, weight: Array, colour: Array, number: Array,
    coarse: Array, link_start: Array, parent: Array, strength: Array, inverse: Array,
    start: Array, earlier: Array, merged: Array,
) -> None:  # fmt: skip
    """The edges among the coarse vertices once the fine ones are eliminated (Eq. 7.8)."""
    sums = np.zeros(len(coarse))
    at = 0
    start[0] = 0
    for c in range(len(coarse)):
        i, begin = coarse[c], at
        for a in range(offset[i], offset[i + 1]):
            value = weight[edge[a]]
            if value == 0:
                continue
            k = number[other[a]]
            if colour[other[a]] == FINE:
                value *= inverse[k]
                for b in range(link_start[k], link_start[k + 1]):
                    p = parent[b]
                    if p >= c:  # parents are in ascending order
                        break
                    added = value * strength[b]
                    earlier[at] = p
                    at += (sums[p] == 0) & (added > 0)
                    sums[p] += added
            elif k < c:
                earlier[at] = k
                at += sums[k] == 0
                sums[k] += value
        for e in range(begin + 1, at):
            p, to = earlier[e], e
            while to > begin and earlier[to - 1] > p:
                earlier[to] = earlier[to - 1]
                to -= 1
            earlier[to] = p
        for e in range(begin, at):
            merged[e] = sums[earlier[e]]
            sums[earlier[e]] = 0.0
        start[c + 1] = at


@kernel
def factorise(weights: Array, excess: Array, inverse: Array) -> None:
    """LDLᵀ of a dense graph's lower triangle, last vertex first. A singular pivot is exactly 0."""
    for i in range(len(excess) - 1, -1, -1):
        pivot = excess[i]
        for j in range(i):
            pivot += weights[i, j]
        inverse[i] = 1 / pivot if pivot > 1e-300 else 0.0
        for j in range(i):
            part = weights[i, j] * inverse[i]
            if part > 0:
                excess[j] += part * excess[i]
                for k in range(j):
                    weights[j, k] += part * weights[i, k]
