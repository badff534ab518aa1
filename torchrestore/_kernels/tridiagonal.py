"""The screened Poisson solve: a DCT along the rows, and elimination down the columns."""

from typing import Any

import numpy as np
from scipy import fft
from torch import Tensor

from torchrestore._kernels.runtime import Array, array, bare, empty, kernel, over_rows


def screened_poisson(rhs: Tensor, data_weight: Tensor, smoothness: Tensor) -> Tensor:
    """Solve ``(data_weight + smoothness · DᵀD) x = rhs``, for ``(B, C)`` weights above 0."""
    height, width = rhs.shape[2:]
    result = empty(rhs)
    x = array(result).reshape(-1, height, width)
    rows, links = x.reshape(-1, width), array(smoothness).reshape(-1)
    over_rows(_transform, len(rows), x.size, fft.dct, array(rhs).reshape(-1, width), rows)
    across = (2 * np.sin(np.arange(width) * (np.pi / 2 / width))) ** 2
    shift = (array(data_weight).reshape(-1, 1) + links[:, None] * across).astype(x.dtype)
    over_rows(_eliminate, width, rhs.numel(), x, shift, links)
    over_rows(_transform, len(rows), x.size, fft.idct, rows, rows)
    return result


def products(a: Tensor, b: Tensor) -> Tensor:
    """``⟨a, b⟩`` and ``⟨Da, Db⟩`` for each channel, shape ``(2, B, C)``."""
    sums = empty(a, (2, *a.shape[:3]))
    planes = [array(t.flatten(0, 1)) for t in (a, b)]
    over_rows(_products, a.shape[2], a.numel(), *planes, array(sums.flatten(1, 2)))
    return sums.sum(3)


@bare
def _products(a: Array, b: Array, sums: Array, start: int, stop: int) -> None:
    for plane in range(len(a)):
        for i in range(start, stop):
            below = min(i + 1, a.shape[1] - 1)
            p, q, lower_p, lower_q = a[plane, i], b[plane, i], a[plane, below], b[plane, below]
            values = slopes = p[0] * np.float32(0)
            for j in range(len(p)):
                values += p[j] * q[j]
                slopes += (lower_p[j] - p[j]) * (lower_q[j] - q[j])
            for j in range(len(p) - 1):
                slopes += (p[j + 1] - p[j]) * (q[j + 1] - q[j])
            sums[0, plane, i], sums[1, plane, i] = values, slopes


def _transform(function: Any, source: Array, target: Array, start: int, stop: int) -> None:
    block = max(16, 65536 // source.shape[1])  # rows whose result stays in cache
    for first in range(start, stop, block):
        rows = slice(first, min(first + block, stop))
        target[rows] = function(source[rows])


@kernel
def _eliminate(x: Array, shift: Array, smoothness: Array, start: int, stop: int) -> None:
    """Thomas's algorithm, in place, on columns ``start:stop`` of every plane."""
    planes, height, _ = x.shape
    count, one = stop - start, np.float32(1)
    inverse, previous = np.empty((height, count), x.dtype), np.empty(count, x.dtype)
    for p in range(planes):
        link, own = smoothness[p], shift[p, start:stop]
        if p == 0 or link != smoothness[p - 1] or shift[p, 0] != shift[p - 1, 0]:
            # Tracking each pivot's excess over the link avoids cancellation at large penalties.
            excess = own.copy()
            for i in range(height):
                below = link if i < height - 1 else link - link
                for j in range(count):
                    inverse[i, j] = one / (excess[j] + below)
                    excess[j] = own[j] + link * excess[j] * inverse[i, j]
        previous[:] = 0
        for i in range(height):
            row = x[p, i, start:stop]
            for j in range(count):
                previous[j] = (row[j] + link * previous[j]) * inverse[i, j]
                row[j] = previous[j]
        for i in range(height - 2, -1, -1):
            row = x[p, i, start:stop]
            for j in range(count):
                previous[j] = row[j] + link * inverse[i, j] * previous[j]
                row[j] = previous[j]
