"""The dual step of the structure-tensor priors: shift, ascend, and clip singular values.

The rows in flight live in one buffer and are named by index: array views cost more than their work.
"""

import math

import numpy as np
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

_MATRIX, _VECTORS, _SCALE, _COS, _SIN, _ROWS = 0, 9, 18, 21, 22, 23  # rows of the buffer


def gather(dual: Tensor, taps: list[float]) -> Tensor:
    """Undo the shifts and add up: ``(B, C·L, n, H, W)`` to ``(B, C, n, H, W)``."""
    field = empty(dual[:, :: len(taps)])
    arrays = map(array, (dual, _window(taps, dual), field))
    over_rows(_gather, dual.shape[3], dual.numel(), *arrays)
    return field


def ascend(
    field: Tensor,
    dual: Tensor,
    ahead: Tensor,
    taps: list[float],
    radius: Tensor,
    step: float,
    momentum: float,
) -> None:
    """One accelerated, projected step along the patches of ``field``, in place."""
    sweeps = 1 if field.shape[2] == 2 else 3 if field.element_size() == 4 else 5
    window, scalars = step * _window(taps, dual), dual.new_tensor([momentum])
    arrays = map(array, (field, dual, ahead, window, radius, scalars))
    over_rows(_ascend, dual.shape[3], dual.numel(), *arrays, sweeps)


def _window(taps: list[float], like: Tensor) -> Tensor:
    return like.new_tensor(taps).reshape(math.isqrt(len(taps)), -1)


@kernel
def _gather(dual: Array, window: Array, field: Array, start: int, stop: int) -> None:
    batch, channels, n, height, width = field.shape
    side = window.shape[0]
    for plane in range(batch * channels * n):
        b, c, d = plane // (channels * n), plane // n % channels, plane % n
        for i in range(start, stop):
            for j in range(width):
                field[b, c, d, i, j] = 0
            for m in range(side * side):
                row, shift = i - (m // side - side // 2), side // 2 - m % side
                tap, copy = window[m // side, m % side], c * side * side + m
                read, write = max(shift, 0), max(-shift, 0)
                for j in range(width - abs(shift) if 0 <= row < height else 0):
                    field[b, c, d, i, j + write] += tap * dual[b, copy, d, row, j + read]


@inline
def _entry(p: int, q: int) -> int:
    """The buffer row of a symmetric matrix's entry."""
    return _MATRIX + 3 * min(p, q) + max(p, q)


@inline
def _mix(w: Array, a: int, b: int) -> None:
    for j in range(w.shape[1]):
        cos, sin, first, second = w[_COS, j], w[_SIN, j], w[a, j], w[b, j]
        w[a, j], w[b, j] = cos * first - sin * second, sin * first + cos * second


@inline
def _rotate(w: Array, n: int, p: int, q: int) -> None:
    """The Jacobi rotation that clears entry (p, q), along a row of pixels."""
    first, second, off, one = _entry(p, p), _entry(q, q), _entry(p, q), np.float32(1)
    for j in range(w.shape[1]):
        half = (w[second, j] - w[first, j]) * np.float32(0.5)
        # Dropping negligible entries also keeps slow subnormal numbers out.
        negligible = np.float32(1e-17) + np.float32(1e-17) * abs(half)
        entry = w[off, j] if abs(w[off, j]) > negligible else one - one
        length = np.sqrt(half * half + entry * entry + np.float32(1e-37))
        tangent = entry / (half + (length if half >= 0 else -length))
        w[first, j] -= tangent * entry
        w[second, j] += tangent * entry
        w[off, j] = 0
        cos = one / np.sqrt(one + tangent * tangent)
        w[_COS, j], w[_SIN, j] = cos, tangent * cos
    for r in range(n):
        if r != p and r != q:
            _mix(w, _entry(r, p), _entry(r, q))
        _mix(w, _VECTORS + 3 * r + p, _VECTORS + 3 * r + q)


@inline
def _projector(w: Array, n: int, radius: Array, sweeps: int) -> None:
    """Replace vᵀv by the matrix that clips v's singular values."""
    for row in range(9):
        for j in range(w.shape[1]):
            w[_VECTORS + row, j] = row % 4 == 0
    for _ in range(sweeps):
        for p in range(n):
            for q in range(p + 1, n):
                _rotate(w, n, p, q)
    for d in range(3):
        for j in range(radius.shape[0]):
            floor, value = max(radius[j] * radius[j], np.float32(1e-14)), w[_MATRIX + 4 * d, j]
            w[_SCALE + d, j] = radius[j] / np.sqrt(floor if value < floor else value)
    for p in range(n):
        for q in range(p, n):
            out, a, b = _entry(p, q), _VECTORS + 3 * p, _VECTORS + 3 * q
            for j in range(w.shape[1]):
                total = w[a, j] * w[b, j] * w[_SCALE, j]
                total += w[a + 1, j] * w[b + 1, j] * w[_SCALE + 1, j]
                w[out, j] = total + w[a + 2, j] * w[b + 2, j] * w[_SCALE + 2, j]


@rsqrt_kernel
def _ascend(
    field: Array,
    dual: Array,
    ahead: Array,
    window: Array,
    radius: Array,
    scalars: Array,
    sweeps: int,
    start: int,
    stop: int,
) -> None:
    """A 2×2 problem is handled as a 3×3 one whose last row and column are 0."""
    batch, channels, n, height, width = field.shape
    side, momentum = window.shape[0], scalars[0]
    copies = channels * side * side
    w = np.zeros((_ROWS + 3 * copies, 16 * ((width + 15) // 16 | 1)), field.dtype)
    for b in range(batch):
        for i in range(start, stop):
            for row in range(9):
                for j in range(w.shape[1]):
                    w[_MATRIX + row, j] = 0
            for m in range(copies):
                c, u, shift = m // (side * side), m // side % side, m % side - side // 2
                row, v, tap = i + u - side // 2, _ROWS + 3 * m, window[u, m % side]
                read, write = max(shift, 0), max(-shift, 0)
                for d in range(n):
                    for j in range(width):
                        w[v + d, j] = ahead[b, m, d, i, j]
                    for j in range(width - abs(shift) if 0 <= row < height else 0):
                        w[v + d, j + write] += tap * field[b, c, d, row, j + read]
                for p in range(n):
                    for q in range(p, n):
                        out = _entry(p, q)
                        for j in range(width):
                            w[out, j] += w[v + p, j] * w[v + q, j]
            _projector(w, n, radius[b, min(i, radius.shape[1] - 1)], sweeps)
            for m in range(copies):
                v = _ROWS + 3 * m
                for q in range(n):
                    first, second, third = _entry(0, q), _entry(1, q), _entry(2, q)
                    for j in range(width):
                        new = w[v, j] * w[first, j] + w[v + 1, j] * w[second, j]
                        new += w[v + 2, j] * w[third, j]
                        ahead[b, m, q, i, j] = new + momentum * (new - dual[b, m, q, i, j])
                        dual[b, m, q, i, j] = new
