"""Ordered labels on a grid by sequential tree-reweighted message passing (Kolmogorov 2006)."""

import numpy as np

from torchrestore._kernels.runtime import Array, kernel


@kernel
def ordered_labels(cost: Array, steps: Array, sweeps: int) -> Array:
    """Minimise ``Σ cost[i, j, label] + Σ |place(label) - place(neighbour's label)|``.

    ``steps[k]`` is the distance between the places of labels k and k + 1.
    """
    height, width, count = cost.shape
    # One message per edge is enough: each sweep replaces it by the one in the other direction.
    across = np.zeros((height, width + 1, count), np.float32)
    down = np.zeros((height + 1, width, count), np.float32)
    belief = np.empty(count, np.float32)
    for sweep in range(2 * sweeps):
        ahead = 1 - sweep % 2
        for row in range(height):
            i = row if ahead else height - 1 - row
            for column in range(width):
                j = column if ahead else width - 1 - column
                chains = max(int(i > 0) + int(j > 0), int(i < height - 1) + int(j < width - 1), 1)
                share = np.float32(1 / chains)
                for k in range(count):
                    sides = (
                        across[i, j, k] + across[i, j + 1, k] + down[i, j, k] + down[i + 1, j, k]
                    )
                    belief[k] = share * (cost[i, j, k] + sides)
                if column < width - 1:
                    _send(belief, across[i, j + ahead], steps)
                if row < height - 1:
                    _send(belief, down[i + ahead, j], steps)
    places = np.zeros(count, np.float32)
    for k in range(1, count):
        places[k] = places[k - 1] + steps[k - 1]
    labels = np.zeros((height, width), np.int64)
    for i in range(height):
        for j in range(width):
            least = np.inf
            for k in range(count):
                value = cost[i, j, k] + across[i, j + 1, k] + down[i + 1, j, k]
                if i > 0:
                    value += abs(places[k] - places[labels[i - 1, j]])
                if j > 0:
                    value += abs(places[k] - places[labels[i, j - 1]])
                if value < least:
                    least, labels[i, j] = value, k
    return labels


@kernel
def _send(belief: Array, message: Array, steps: Array) -> None:
    """Replace the message that came in by the one that goes back: a distance transform."""
    count = len(belief)
    least = reach = message[0] = belief[0] - message[0]
    for k in range(1, count):
        reach = message[k] = min(belief[k] - message[k], reach + steps[k - 1])
        least = min(least, reach)
    message[count - 1] = reach - least
    for k in range(count - 2, -1, -1):
        reach = min(message[k], reach + steps[k])
        message[k] = reach - least
