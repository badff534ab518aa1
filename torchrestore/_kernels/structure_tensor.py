"""The dual step of the structure-tensor priors: shift, ascend, and clip singular values."""

import math

import numpy as np
from torch import Tensor

from torchrestore._kernels.runtime import Array, array, inline, kernel, over_rows


def gather(dual: Tensor, taps: list[float]) -> Tensor:
    """Undo the shifts and add up: ``(B, C·L, n, H, W)`` to ``(B, C, n, H, W)``."""
    field = dual.new_zeros(len(dual), dual.shape[1] // len(taps), *dual.shape[2:])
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


@inline
def _add_shifted(source: Array, shift: int, factor: float, target: Array) -> None:
    """``target[j] += factor · source[j + shift]`` wherever both exist."""
    read, write = source[max(shift, 0) :], target[max(-shift, 0) :]
    for j in range(source.shape[0] - abs(shift)):
        write[j] += factor * read[j]


@kernel
def _gather(dual: Array, window: Array, field: Array, start: int, stop: int) -> None:
    batch, channels, n, height, _ = field.shape
    side = window.shape[0]
    for b in range(batch):
        for c in range(channels):
            for d in range(n):
                for i in range(start, stop):
                    for u in range(side):
                        row = i - (u - side // 2)
                        for v in range(side if 0 <= row < height else 0):
                            source = dual[b, (c * side + u) * side + v, d, row]
                            _add_shifted(source, side // 2 - v, window[u, v], field[b, c, d, i])


@inline
def _mix(a: Array, b: Array, cos: Array, sin: Array) -> None:
    for j in range(a.shape[0]):
        a[j], b[j] = cos[j] * a[j] - sin[j] * b[j], sin[j] * a[j] + cos[j] * b[j]


@inline
def _rotate(matrix: Array, vectors: Array, p: int, q: int, cos: Array, sin: Array) -> None:
    """The Jacobi rotation that clears entry (p, q) of an upper triangle, along a row of pixels."""
    first, second, off = matrix[p, p], matrix[q, q], matrix[p, q]
    one = np.float32(1)
    for j in range(off.shape[0]):
        half = (second[j] - first[j]) * np.float32(0.5)
        # Dropping negligible entries also keeps slow subnormal numbers out.
        entry = off[j] if abs(off[j]) > np.float32(1e-17) else one - one
        length = np.sqrt(half * half + entry * entry) + np.float32(1e-30)
        tangent = entry / (half + (length if half >= 0 else -length))
        first[j] -= tangent * entry
        second[j] += tangent * entry
        off[j] = 0
        sin[j] = tangent
    for j in range(off.shape[0]):
        cos[j] = one / np.sqrt(one + sin[j] * sin[j])
        sin[j] *= cos[j]
    for r in range(matrix.shape[0]):
        if r != p and r != q:
            _mix(matrix[min(r, p), max(r, p)], matrix[min(r, q), max(r, q)], cos, sin)
        _mix(vectors[r, p], vectors[r, q], cos, sin)


@inline
def _add_product(a: Array, b: Array, total: Array) -> None:
    for j in range(a.shape[0]):
        total[j] += a[j] * b[j]


@inline
def _projector(matrix: Array, vectors: Array, radius: Array, sweeps: int, work: Array) -> None:
    """Replace the upper triangle of vᵀv by the whole matrix that clips v's singular values."""
    n, _, width = matrix.shape
    vectors[:] = 0
    for d in range(n):
        vectors[d, d] = 1
    for _ in range(sweeps):
        for p in range(n):
            for q in range(p + 1, n):
                _rotate(matrix, vectors, p, q, work[0], work[1])
    for d in range(n):
        value, scale = matrix[d, d], work[d]
        for j in range(width):
            floor = max(radius[j] * radius[j], np.float32(1e-14))
            scale[j] = radius[j] / np.sqrt(floor if value[j] < floor else value[j])
    matrix[:] = 0
    for p in range(n):
        for q in range(n):
            for d in range(n):
                out, a, b, scale = matrix[p, q], vectors[p, d], vectors[q, d], work[d]
                for j in range(width):
                    out[j] += a[j] * b[j] * scale[j]


@kernel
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
    batch, channels, n, height, width = field.shape
    side, momentum = window.shape[0], scalars[0]
    matrix = np.empty((n, n, width), field.dtype)
    vectors = np.empty((n, n, width), field.dtype)
    work = np.empty((3, width), field.dtype)
    for b in range(batch):
        for i in range(start, stop):
            matrix[:] = 0
            for m in range(channels * side * side):
                c, u, v = m // (side * side), m // side % side, m % side
                row = i + u - side // 2
                for d in range(n if 0 <= row < height else 0):
                    _add_shifted(
                        field[b, c, d, row], v - side // 2, window[u, v], ahead[b, m, d, i]
                    )
                for p in range(n):
                    for q in range(p, n):
                        _add_product(ahead[b, m, p, i], ahead[b, m, q, i], matrix[p, q])
            _projector(matrix, vectors, radius[b, min(i, radius.shape[1] - 1)], sweeps, work)
            for m in range(channels * side * side):
                for q in range(n):
                    new, first, factor = work[q], ahead[b, m, 0, i], matrix[0, q]
                    for j in range(width):
                        new[j] = first[j] * factor[j]
                    for p in range(1, n):
                        _add_product(ahead[b, m, p, i], matrix[p, q], new)
                for q in range(n):
                    new, old, moved = work[q], dual[b, m, q, i], ahead[b, m, q, i]
                    for j in range(width):
                        moved[j] = new[j] + momentum * (new[j] - old[j])
                        old[j] = new[j]
