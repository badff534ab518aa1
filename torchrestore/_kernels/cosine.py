"""The DCT along the rows of images.

It is the FFT of the even samples followed by the odd ones reversed (Makhoul 1980).
"""

import functools
from typing import Any

import numpy as np
import scipy.fft

from torchrestore._kernels import fft
from torchrestore._kernels.fft import BLOCK, Plan, get, keep, put, read_block, write_block
from torchrestore._kernels.lanes import zeros
from torchrestore._kernels.runtime import Array, aligned, bare, over_groups


def transform(source: Array, target: Array, inverse: bool) -> None:
    """Write the DCT-II of each row of ``(planes, H, W)``, or its inverse. It may be in place."""
    planes, height, width = source.shape
    plan = fft.plan_for(width, source.dtype)

    def work(low: int, high: int, start: int, stop: int) -> None:
        if plan is None or stop - start < BLOCK:
            part = np.s_[low:high, start:stop]
            _by_scipy(scipy.fft.idct if inverse else scipy.fft.dct, source[part], target[part])
            return
        index, samples = _orders(width)
        places = (index, plan.frequencies[samples]) if inverse else (samples, index)
        buffers = aligned((2, width, BLOCK), source.dtype)
        _blocks(plan, source[low:high], target[low:high], inverse, *places, *buffers, start, stop)

    over_groups(work, planes, height, source.size, None)


@functools.lru_cache(maxsize=64)
def _orders(width: int) -> tuple[Array, Array]:
    index = np.arange(width)
    return index, np.where(index % 2, width - 1 - index // 2, index // 2)


def _by_scipy(function: Any, source: Array, target: Array) -> None:
    block = max(16, 65536 // (len(source) * source.shape[2]))  # rows whose result stays in cache
    for first in range(0, source.shape[1], block):
        target[:, first : first + block] = function(source[:, first : first + block])


@bare
def _to_cosines(plan: Plan, z: Array, x: Array) -> None:
    """``X[k] = w Z[k] + conj(w) Z[-k]``, for the root w of k."""
    for k in range(len(z)):
        (ar, ai), (br, bi) = get(z, plan.frequencies[k]), get(z, plan.frequencies[-k])
        cos, sin = plan.roots[k, 0], plan.roots[k, 1]
        keep(x, k, (ar + br) * cos - (ai - bi) * sin, (ai + bi) * cos + (ar - br) * sin)


@bare
def _from_cosines(plan: Plan, x: Array, z: Array) -> None:
    """``Z[-k] = w (X[k] + i X[n - k]) / 2n``, put at k, so that the same FFT inverts."""
    scale = 0.5 / len(x)
    for k in range(len(x)):
        (ar, ai), (br, bi) = get(x, k), get(x, len(x) - k) if k else (zeros(x), zeros(x))
        put(z, k, (ar - bi) * scale, (ai + br) * scale, plan.roots, k)


@bare
def _blocks(
    plan: Plan,
    source: Array,
    target: Array,
    inverse: bool,
    arrivals: Array,
    departures: Array,
    first: Array,
    second: Array,
    start: int,
    stop: int,
) -> None:
    for plane in range(len(source)):
        read_block(source[plane], start, first, arrivals)
        for top in range(start, stop, BLOCK):
            if inverse:
                _from_cosines(plan, first, second)
                fft.transform(plan, second, first)
            else:
                fft.transform(plan, first, second)
                _to_cosines(plan, first, second)
            # The last block overlaps the one before, so it is read before that one is written.
            if top + BLOCK < stop:
                read_block(source[plane], min(top + BLOCK, stop - BLOCK), first, arrivals)
            write_block(target[plane], min(top, stop - BLOCK), second, departures)
