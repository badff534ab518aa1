"""The screened Poisson solve: a DCT along the rows, and elimination down the columns."""

from typing import Any

import numpy as np
from scipy import fft
from torch import Tensor

from torchrestore._kernels.runtime import Array, array, empty, kernel, over_rows


def screened_poisson(rhs: Tensor, data_weight: Tensor, smoothness: Tensor) -> Tensor:
    """Solve ``(data_weight + smoothness · DᵀD) x = rhs``, for ``(B,)`` weights above 0."""
    width = rhs.shape[-1]
    result = empty(rhs)
    x = array(result)
    rows = x.reshape(-1, width)
    over_rows(_transform, len(rows), x.size, fft.dct, array(rhs).reshape(-1, width), rows)
    across = (2 * np.sin(np.arange(width) * (np.pi / 2 / width))) ** 2
    shift = (array(data_weight)[:, None] + array(smoothness)[:, None] * across).astype(x.dtype)
    over_rows(_eliminate, width, rhs.numel(), x, shift, array(smoothness))
    over_rows(_transform, len(rows), x.size, fft.idct, rows, rows)
    return result


def _transform(function: Any, source: Array, target: Array, start: int, stop: int) -> None:
    block = max(16, 65536 // source.shape[1])  # rows whose result stays in cache
    for first in range(start, stop, block):
        rows = slice(first, min(first + block, stop))
        target[rows] = function(source[rows])


@kernel
def _eliminate(x: Array, shift: Array, smoothness: Array, start: int, stop: int) -> None:
    """Thomas's algorithm, in place, on columns ``start:stop`` of every plane."""
    batch, channels, height, _ = x.shape
    count, one = stop - start, np.float32(1)
    inverse = np.empty((height, count), x.dtype)
    for b in range(batch):
        link, own = smoothness[b], shift[b, start:stop]
        # Tracking each pivot's excess over the link avoids cancellation at large penalties.
        excess = own.copy()
        for i in range(height):
            below = link if i < height - 1 else link - link
            for j in range(count):
                inverse[i, j] = one / (excess[j] + below)
                excess[j] = own[j] + link * excess[j] * inverse[i, j]
        for c in range(channels):
            previous = np.zeros(count, x.dtype)
            for i in range(height):
                row = x[b, c, i, start:stop]
                for j in range(count):
                    previous[j] = (row[j] + link * previous[j]) * inverse[i, j]
                    row[j] = previous[j]
            for i in range(height - 2, -1, -1):
                row = x[b, c, i, start:stop]
                for j in range(count):
                    previous[j] = row[j] + link * inverse[i, j] * previous[j]
                    row[j] = previous[j]
