"""Reading a graph: pairing a matrix's entries, and finding connected components."""

import numpy as np

from torchrestore._kernels.runtime import Array, kernel


@kernel
def pair_entries(
    rows: Array, columns: Array, values: Array, tolerance: float, lower: Array, upper: Array,
    diagonal: Array,
) -> int:  # fmt: skip
    """Find each edge's two entries, and each diagonal one, in a matrix sorted by rows.

    Returns the number of edges, or -1 if the matrix is not symmetric.
    """
    unpaired = np.full(len(diagonal), len(values))  # per row, the next entry above the diagonal
    count = above = 0
    for e in range(len(values)):
        i, j = rows[e], columns[e]
        if i == j:
            diagonal[i] = e
        elif values[e] == 0:
            continue
        elif j > i:
            unpaired[i] = min(unpaired[i], e)
            above += 1
        else:
            mirror = unpaired[j]
            while mirror < len(values) and values[mirror] == 0:
                mirror += 1
            if mirror == len(values) or rows[mirror] != j or columns[mirror] != i:
                return -1
            if abs(values[e] - values[mirror]) > tolerance * abs(values[e]):
                return -1
            lower[count], upper[count] = e, mirror
            unpaired[j] = mirror + 1
            count += 1
    return count if count == above else -1


@kernel
def label_components(start: Array, earlier: Array, label: Array) -> int:
    """Number the connected components from 0, by union-find. Returns how many there are."""
    for i in range(len(label)):
        label[i] = root = i
        for e in range(start[i], start[i + 1]):
            j = label[earlier[e]]
            while label[j] != j:
                label[j] = label[label[j]]
                j = label[j]
            label[max(j, root)] = min(j, root)
            root = min(j, root)
    count = 0
    for i in range(len(label)):
        if label[i] == i:
            label[i] = count
            count += 1
        else:
            label[i] = label[label[i]]
    return count
