"""The one-dimensional Potts problem, by dynamic programming (Friedrich et al. 2008)."""

import numpy as np

from torchrestore._kernels.runtime import Array, kernel


@kernel
def potts_lines(
    lines: Array, cost: Array, fit: Array, jumps: Array, first_line: int, last_line: int
) -> None:
    """Fit steps to ``lines[line, sample, channel]``; a jump after a sample has that ``cost``."""
    length, channels = lines.shape[1:]
    sums = np.zeros((length + 1, channels))
    previous = np.zeros(length + 1, np.int64)
    # The starts of the last segment that can still win, with what the samples before them cost.
    starts, paid, value = np.zeros(length + 1, np.int64), np.zeros(length + 1), np.zeros(length)
    for line in range(first_line, last_line):
        starts[0], paid[0], alive = 0, 0.0, 1
        for stop in range(1, length + 1):
            for c in range(channels):
                sample = np.float64(lines[line, stop - 1, c]) - lines[line, 0, c]
                sums[stop, c] = sums[stop - 1, c] + sample
            # Every fit pays half the sum of squares, so that is left out.
            best = 0
            for k in range(alive):
                square = 0.0
                for c in range(channels):
                    square += (sums[stop, c] - sums[starts[k], c]) ** 2
                value[k] = paid[k] - square / (2 * (stop - starts[k]))
                if value[k] < value[best]:
                    best = k
            previous[stop] = starts[best]
            # A start that is dearer than jumping here stays so (Killick et al. 2012).
            bound, kept = value[best] + cost[line, stop - 1], 0
            for k in range(alive):
                starts[kept], paid[kept] = starts[k], paid[k]
                kept += value[k] <= bound
            starts[kept], paid[kept], alive = stop, bound, kept + 1
        stop = length
        while stop > 0:
            start = previous[stop]
            for c in range(channels):
                mean = lines[line, 0, c] + (sums[stop, c] - sums[start, c]) / (stop - start)
                for i in range(start, stop):
                    fit[line, i, c] = mean
            for i in range(start, stop):
                jumps[line, i] = i == stop - 1 and stop < length
            stop = start
