"""Accelerated projection on the dual of TV denoising.

Several iterations run down the image together, each one row behind the last, on a ring of rows that
stays in cache. The image then crosses the memory bus once per sweep, whatever its size. All rows in
flight live in one buffer and are named by index, because array views cost more than a row's work.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrestore._kernels.runtime import (
    Array,
    array,
    empty,
    inline,
    kernel,
    over_rows,
    rsqrt_kernel,
)

_CACHE = 600_000  # bytes that the ring may take
_PAD = 16  # values before each row: a zero to its left, and alignment
_ZERO, _RADIUS, _SQUARE, _RING = 0, 1, 2, 4  # rows of the buffer
_Y, _P, _Q, _SLOT = 0, 1, 3, 5  # rows of one channel's slot in the ring; p and q take two each


def advance(
    y: Tensor,
    dual: Tensor,
    ahead: Tensor,
    radius: Tensor,
    step: float,
    momenta: list[float],
    isotropic: bool,
    group: int,
) -> tuple[Tensor, Tensor]:
    """Take one step per momentum. ``group`` channels share one magnitude."""
    fitting = _CACHE // ((_SLOT + 2) * group * y.shape[3] * y.element_size())
    sweeps = math.ceil(len(momenta) / max(10, min(fitting, y.shape[2] // 16)))
    # A solve starts from a broadcast zero, which the kernel need not read.
    source = (dual, ahead) if any(dual.stride()) else (dual[:0], ahead[:0])
    spare = None
    for index, betas in enumerate(y.new_tensor(momenta).tensor_split(sweeps)):
        target = spare or (empty(dual), empty(dual))
        arrays = map(array, (y, *source, *target, radius, y.new_tensor([step]), betas))
        over_rows(_sweep, y.shape[2], y.numel() * len(betas), *arrays, isotropic, group)
        source, spare = target, source if index else None
    return source


def primal(y: Tensor, dual: Tensor) -> Tensor:
    """``y - Dᵀp``."""
    x = empty(y)
    over_rows(_primal, y.shape[2], y.numel(), array(y), array(dual), array(x))
    return x


def gap_sums(y: Tensor, dual: Tensor, radius: Tensor, isotropic: bool, group: int) -> Tensor:
    """``½‖x - y‖²``, the TV energy of x, and ``⟨p, Dx⟩``, shape ``(B, 3)``."""
    sums = np.zeros((len(y), y.shape[2], 3))
    arrays = map(array, (y, dual, radius))
    over_rows(_gap, y.shape[2], y.numel(), *arrays, isotropic, group, sums)
    return torch.from_numpy(sums.sum(1)).to(y.dtype)


@inline
def _buffer(rows: int, y: Array) -> Array:
    # An odd number of cache lines per row keeps the rows from evicting each other.
    stride = _PAD * ((y.shape[3] // _PAD + 3) | 1)
    raw = np.zeros(rows * stride + _PAD, y.dtype)
    skip = np.int64(64 - raw.ctypes.data % 64) % 64 // y.itemsize
    return raw[skip : skip + rows * stride].reshape(rows, stride)


@inline
def _scale(square: Any, radius: Any) -> Any:
    floor = max(radius * radius, np.float32(1e-20))
    return radius / np.sqrt(floor if square < floor else square)


@inline
def _update_one(
    w: Array, x: int, below: int, p: int, q: int, width: int, step: float, momentum: float
) -> None:
    """One isotropic channel, in a single loop."""
    for n in range(width):
        j = n + _PAD
        across = w[q, j] + step * (w[x, j + 1] - w[x, j])
        down = w[q + 1, j] + step * (w[below, j] - w[x, j])
        scale = _scale(across * across + down * down, w[_RADIUS, j])
        across, down = across * scale, down * scale
        w[q, j] = across + momentum * (across - w[p, j])
        w[q + 1, j] = down + momentum * (down - w[p + 1, j])
        w[p, j], w[p + 1, j] = across, down


@inline
def _update(
    w: Array,
    x: int,
    below: int,
    slot: int,
    width: int,
    step: float,
    momentum: float,
    isotropic: bool,
    group: int,
) -> None:
    for d in range(2):
        total = _SQUARE if isotropic else _SQUARE + d
        for c in range(group):
            q, neighbour, shift = slot + c * _SLOT + _Q + d, (below if d else x) + c, 1 - (d & 1)
            adds = c > 0 or (d > 0 and isotropic)
            for n in range(width):
                j = n + _PAD
                moved = w[q, j] + step * (w[neighbour, j + shift] - w[x + c, j])
                w[q, j] = moved
                w[total, j] = w[total, j] + moved * moved if adds else moved * moved
    for d in range(2):
        total = _SQUARE if isotropic else _SQUARE + d
        for n in range(0 if isotropic and d else width):
            w[total, n + _PAD] = _scale(w[total, n + _PAD], w[_RADIUS, n + _PAD])
        for c in range(group):
            p, q = slot + c * _SLOT + _P + d, slot + c * _SLOT + _Q + d
            for n in range(width):
                j = n + _PAD
                new = w[q, j] * w[total, j]
                w[q, j] = new + momentum * (new - w[p, j])
                w[p, j] = new


@inline
def _load(source: Array, w: Array, row: int) -> None:
    for n in range(source.shape[0]):
        w[row, n + _PAD] = source[n]


@inline
def _store(w: Array, row: int, target: Array) -> None:
    for n in range(target.shape[0]):
        target[n] = w[row, n + _PAD]


@rsqrt_kernel
def _sweep(
    y: Array,
    dual: Array,
    ahead: Array,
    new_dual: Array,
    new_ahead: Array,
    radius: Array,
    steps: Array,
    momenta: Array,
    isotropic: bool,
    group: int,
    start: int,
    stop: int,
) -> None:
    batch, channels, height, width = y.shape
    depth, step = momenta.shape[0], steps[0]
    # Errors from a band's cut edges travel one row per iteration, so they stay in these margins.
    top, bottom = max(start - depth, 0), min(stop + depth, height)
    ring, size = depth + 1, group * _SLOT
    primals = _RING + ring * size
    w = _buffer(primals + 2 * depth * group, y)
    zeros = np.zeros(width, y.dtype)
    for task in range(batch * channels // group):
        b, first = divmod(task * group, channels)
        _load(radius[b, 0], w, _RADIUS)
        for front in range(top, bottom + depth):
            for c in range(group if front < bottom else 0):
                slot = _RING + front % ring * size + c * _SLOT
                _load(y[b, first + c, front], w, slot + _Y)
                for d in range(2):
                    _load(dual[b, first + c, d, front] if dual.size else zeros, w, slot + _P + d)
                    _load(ahead[b, first + c, d, front] if dual.size else zeros, w, slot + _Q + d)
            here = _RING + front % ring * size
            for t in range(depth):
                # Iteration t finds x in row i + 1, from duals that it has yet to update.
                i = front - t - 1
                lower, here = here, (here if here > _RING else primals) - size
                x, below = primals + (2 * t + (i & 1)) * group, primals + (2 * t + (~i & 1)) * group
                for c in range(group if top <= i + 1 < bottom else 0):
                    slot = lower + c * _SLOT
                    above = here + c * _SLOT + _Q + 1 if i >= top else _ZERO
                    for n in range(width):
                        j = n + _PAD
                        across = w[slot + _Q, j] - w[slot + _Q, j - 1]
                        w[below + c, j] = (
                            w[slot + _Y, j] + across + (w[slot + _Q + 1, j] - w[above, j])
                        )
                    w[below + c, _PAD + width] = w[below + c, _PAD + width - 1]
                if not top <= i < bottom:
                    continue
                if radius.shape[1] > 1:
                    _load(radius[b, i], w, _RADIUS)
                below = below if i + 1 < bottom else x
                if group == 1 and isotropic:
                    _update_one(w, x, below, here + _P, here + _Q, width, step, momenta[t])
                else:
                    _update(w, x, below, here, width, step, momenta[t], isotropic, group)
            done = front - depth
            for c in range(group if start <= done < stop else 0):
                for d in range(2):
                    _store(w, here + c * _SLOT + _P + d, new_dual[b, first + c, d, done])
                    _store(w, here + c * _SLOT + _Q + d, new_ahead[b, first + c, d, done])


@inline
def _primal_row(y: Array, dual: Array, i: int, zeros: Array, out: Array) -> None:
    """Row i of one channel. The duals are 0 in the last column and row."""
    row, across, down, above = y[i], dual[0, i], dual[1, i], dual[1, i - 1] if i else zeros
    out[0] = row[0] + across[0] + (down[0] - above[0])
    for j in range(row.shape[0] - 1):
        out[j + 1] = row[j + 1] + (across[j + 1] - across[j]) + (down[j + 1] - above[j + 1])


@kernel
def _primal(y: Array, dual: Array, x: Array, start: int, stop: int) -> None:
    zeros = np.zeros(y.shape[3], y.dtype)
    for b in range(y.shape[0]):
        for c in range(y.shape[1]):
            for i in range(start, stop):
                _primal_row(y[b, c], dual[b, c], i, zeros, x[b, c, i])


@kernel
def _gap(
    y: Array,
    dual: Array,
    radius: Array,
    isotropic: bool,
    group: int,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    batch, channels, height, width = y.shape
    x = np.empty((2, group, width + 1), y.dtype)
    horizontal, vertical = np.zeros(width, y.dtype), np.zeros(width, y.dtype)
    zeros = np.zeros(width, y.dtype)
    for task in range(batch * channels // group):
        b, first = divmod(task * group, channels)
        for i in range(start - 1, stop):
            for c in range(group if i + 1 < height else 0):
                out = x[(i + 1) % 2, c]
                _primal_row(y[b, first + c], dual[b, first + c], i + 1, zeros, out)
                out[width] = out[width - 1]
            if i < start:
                continue
            for c in range(group):
                row, below = x[i % 2, c], x[min(i + 1, height - 1) % 2, c]
                noisy, px, py = (
                    y[b, first + c, i],
                    dual[b, first + c, 0, i],
                    dual[b, first + c, 1, i],
                )
                misfit, paired = zeros[0], zeros[0]
                for j in range(width):
                    across, down = row[j + 1] - row[j], below[j] - row[j]
                    misfit += (row[j] - noisy[j]) * (row[j] - noisy[j])
                    paired += px[j] * across + py[j] * down
                    horizontal[j] += across * across
                    vertical[j] += down * down
                sums[b, i, 0] += misfit / 2
                sums[b, i, 2] += paired
            level, energy = radius[b, min(i, radius.shape[1] - 1)], zeros[0]
            for j in range(width):
                h, v = horizontal[j], vertical[j]
                energy += level[j] * (np.sqrt(h + v) if isotropic else np.sqrt(h) + np.sqrt(v))
                horizontal[j] = vertical[j] = 0
            sums[b, i, 1] += energy
