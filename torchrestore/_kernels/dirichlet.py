"""Poisson's equation on a masked region: conjugate gradients with a geometric V-cycle.

All edge weights are 1, so a level is its diagonal alone and takes almost no time to set up. Planes
have a frame of zeros, and hold 0 outside the region.
"""

from typing import NamedTuple

import numpy as np

from torchrestore._kernels.runtime import Array, kernel

_MAX_STEPS = 60


class Level(NamedTuple):
    diagonal: Array
    inverse: Array


def levels(mask: Array, dtype: np.dtype) -> list[Level]:
    """The hierarchy of a boolean ``(H, W)`` mask that leaves at least one pixel out."""
    inside = mask.astype(dtype)
    leak = _neighbours(1 - inside) * inside
    found = []
    while True:
        diagonal = np.pad(leak + _neighbours(inside) * inside, 1)
        found.append(Level(diagonal, np.pad(inside, 1) / np.maximum(diagonal, 1e-6)))
        if inside.size == 1:
            return found
        inside, leak = np.minimum(_pool(inside), 1), _pool(leak)
        # A coarse cell's centre is further from the boundary, which adds a resistance in series.
        leak = leak * np.maximum(1 / (1 + leak / 4), 0.5)


def _neighbours(x: Array) -> Array:
    x = np.pad(x, 1)
    return x[:-2, 1:-1] + x[2:, 1:-1] + x[1:-1, :-2] + x[1:-1, 2:]


def _pool(x: Array) -> Array:
    x = np.pad(x, [(0, length % 2) for length in x.shape])
    x = x[::2] + x[1::2]
    return x[:, ::2] + x[:, 1::2]


def solve(hierarchy: list[Level], rhs: Array, result: Array, tol: float) -> bool:
    """Write the solution to ``result``. True if the last step was ``tol`` times its size."""
    scale = np.abs(rhs).max()
    if not 0 < scale < np.inf:
        result[:] = 0 if scale == 0 else np.nan
        return True
    planes = [np.zeros((2, *level.diagonal.shape), rhs.dtype) for level in hierarchy]
    search, residual = planes[0]
    residual[1:-1, 1:-1] = rhs / scale
    x, direction, mapped = np.zeros((3, *residual.shape), rhs.dtype)
    number, previous, total = rhs.dtype.type, np.inf, 0.0
    for _ in range(_MAX_STEPS):
        _cycle(hierarchy, planes)
        energy = _dot(residual, search)
        if energy <= 0:
            break
        _turn(direction, search, number(energy / previous))
        _apply(direction, hierarchy[0].diagonal, mapped)
        length, previous = energy / _dot(direction, mapped), energy
        _move(x, residual, direction, mapped, number(length))
        step = length * _dot(direction, direction) ** 0.5
        total = max(total, step)
        if step <= tol * total:
            break
    else:
        return False
    np.multiply(x[1:-1, 1:-1], scale, out=result)
    return True


def _cycle(hierarchy: list[Level], planes: list[Array]) -> None:
    (x, rhs), level = planes[0], hierarchy[0]
    x.fill(0)
    _sweep(x, rhs, level.inverse, 0)
    if len(hierarchy) > 1:
        _restrict(x, rhs, level.diagonal, planes[1][1])
        _cycle(hierarchy[1:], planes[1:])
        _prolong(x, level.diagonal, planes[1][0])
    _sweep(x, rhs, level.inverse, 1)


@kernel
def _sweep(x: Array, rhs: Array, inverse: Array, first: int) -> None:
    """Two red-black sweeps. Each half-sweep trails the last by a row, which is still in cache."""
    height, width = x.shape
    for front in range(1, height + 2):
        for half in range(4):
            i = front - half
            if 1 <= i < height - 1:
                start = 1 + (i + half + first) % 2
                up, down = x[i - 1, start:], x[i + 1, start:]
                row, side, scale = x[i, start - 1 :], rhs[i, start:], inverse[i, start:]
                for k in range((width - start) // 2):
                    j = 2 * k
                    row[j + 1] = (side[j] + up[j] + down[j] + row[j] + row[j + 2]) * scale[j]


@kernel
def _restrict(x: Array, rhs: Array, diagonal: Array, coarse: Array) -> None:
    """Sum the residual over 2×2 cells. The colour that was swept last has none."""
    height, width = x.shape
    coarse[:] = 0
    for i in range(1, height - 1):
        start = 1 + i % 2
        up, down, row = x[i - 1, start:], x[i + 1, start:], x[i, start - 1 :]
        side, own, target = rhs[i, start:], diagonal[i, start:], coarse[(i + 1) // 2, 1:]
        for k in range((width - start) // 2):
            j = 2 * k
            if own[j] > 0:
                target[k] += side[j] + up[j] + down[j] + row[j] + row[j + 2] - own[j] * row[j + 1]


@kernel
def _prolong(x: Array, diagonal: Array, coarse: Array) -> None:
    for i in range(1, x.shape[0] - 1):
        row, own, source = x[i, 1:], diagonal[i, 1:], coarse[(i + 1) // 2, 1:]
        for j in range(x.shape[1] - 2):
            if own[j] > 0:
                row[j] += source[j >> 1]


@kernel
def _apply(x: Array, diagonal: Array, mapped: Array) -> None:
    for i in range(1, x.shape[0] - 1):
        up, down, row = x[i - 1, 1:], x[i + 1, 1:], x[i]
        own, target = diagonal[i, 1:], mapped[i, 1:]
        for j in range(x.shape[1] - 2):
            value = own[j] * row[j + 1] - (up[j] + down[j] + row[j] + row[j + 2])
            target[j] = value if own[j] > 0 else own[j]


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.shape[0]):
        part = a[0, 0]  # the frame's zero, in the planes' precision
        for j in range(a.shape[1]):
            part += a[i, j] * b[i, j]
        total += part
    return total


@kernel
def _turn(direction: Array, search: Array, keep: float) -> None:
    for i in range(direction.shape[0]):
        for j in range(direction.shape[1]):
            direction[i, j] = search[i, j] + keep * direction[i, j]


@kernel
def _move(x: Array, residual: Array, direction: Array, mapped: Array, length: float) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] += length * direction[i, j]
            residual[i, j] -= length * mapped[i, j]
