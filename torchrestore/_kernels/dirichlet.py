"""Poisson's equation on a masked region: conjugate gradients with a geometric V-cycle.

All edge weights are 1, so a level is its diagonal alone and takes almost no time to set up. Planes
have a frame of zeros, and hold 0 outside the region. They are stored as ``(rows, 2, columns / 2)``,
even columns apart from odd, so that a red or black sweep reads contiguous memory.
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
        diagonal = _split(leak + _neighbours(inside) * inside)
        found.append(Level(diagonal, _split(inside) / np.maximum(diagonal, 1e-6)))
        if inside.size == 1:
            return found
        inside, leak = np.minimum(_pool(inside), 1), _pool(leak)
        # A coarse cell's centre is further from the boundary, which adds a resistance in series.
        leak = leak * np.maximum(1 / (1 + leak / 4), 0.5)


def _split(x: Array) -> Array:
    height, width = x.shape
    plane = np.zeros((height + 2, 2, (width + 1) // 2 + 2), x.dtype)
    plane[1:-1, 0, 1:-1], plane[1:-1, 1, 1 : 1 + width // 2] = x[:, ::2], x[:, 1::2]
    return plane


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
    np.divide(_split(rhs), scale, out=residual)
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
    x *= scale
    result[:, ::2], result[:, 1::2] = x[1:-1, 0, 1:-1], x[1:-1, 1, 1 : 1 + rhs.shape[1] // 2]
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
    height, _, width = x.shape
    for front in range(1, height + 2):
        for half in range(4):
            i = front - half
            if 1 <= i < height - 1:
                p = (i + half + first) % 2
                up, down, beside = x[i - 1, p, 1:], x[i + 1, p, 1:], x[i, 1 - p, p:]
                row, side, scale = x[i, p, 1:], rhs[i, p, 1:], inverse[i, p, 1:]
                for k in range(width - 2):
                    row[k] = (side[k] + up[k] + down[k] + beside[k] + beside[k + 1]) * scale[k]


@kernel
def _restrict(x: Array, rhs: Array, diagonal: Array, coarse: Array) -> None:
    """Sum the residual over 2×2 cells. The colour that was swept last has none."""
    height, _, width = x.shape
    sums = np.zeros(width, x.dtype)
    for i in range(1, height - 1):
        p = i % 2
        up, down, beside = x[i - 1, p, 1:], x[i + 1, p, 1:], x[i, 1 - p, p:]
        row, side, own = x[i, p, 1:], rhs[i, p, 1:], diagonal[i, p, 1:]
        for k in range(width - 2):
            value = side[k] + up[k] + down[k] + beside[k] + beside[k + 1] - own[k] * row[k]
            sums[k] += value if own[k] > 0 else own[k]
        if p == 0 or i == height - 2:
            even, odd = coarse[(i + 1) // 2, 0, 1:], coarse[(i + 1) // 2, 1, 1:]
            for k in range(coarse.shape[2] - 2):
                even[k], odd[k] = sums[2 * k], sums[2 * k + 1]
            sums[:] = 0


@kernel
def _prolong(x: Array, diagonal: Array, coarse: Array) -> None:
    """Correct one colour; the next half-sweep overwrites the other."""
    height, _, width = x.shape
    values = np.zeros(width, x.dtype)
    for i in range(1, height - 1):
        p = i % 2
        if p == 1:
            even, odd = coarse[(i + 1) // 2, 0, 1:], coarse[(i + 1) // 2, 1, 1:]
            for k in range(coarse.shape[2] - 2):
                values[2 * k], values[2 * k + 1] = even[k], odd[k]
        row, own = x[i, p, 1:], diagonal[i, p, 1:]
        for k in range(width - 2):
            value = values[k]
            row[k] += value if own[k] > 0 else own[k]


@kernel
def _apply(x: Array, diagonal: Array, mapped: Array) -> None:
    height, _, width = x.shape
    for i in range(1, height - 1):
        for p in range(2):
            up, down, beside = x[i - 1, p, 1:], x[i + 1, p, 1:], x[i, 1 - p, p:]
            row, own, target = x[i, p, 1:], diagonal[i, p, 1:], mapped[i, p, 1:]
            for k in range(width - 2):
                value = own[k] * row[k] - (up[k] + down[k] + beside[k] + beside[k + 1])
                target[k] = value if own[k] > 0 else own[k]


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.shape[0]):
        for p in range(2):
            part = a[0, 0, 0]  # the frame's zero, in the planes' precision
            for k in range(a.shape[2]):
                part += a[i, p, k] * b[i, p, k]
            total += part
    return total


@kernel
def _turn(direction: Array, search: Array, keep: float) -> None:
    direction, search = direction.ravel(), search.ravel()
    for i in range(len(direction)):
        direction[i] = search[i] + keep * direction[i]


@kernel
def _move(x: Array, residual: Array, direction: Array, mapped: Array, length: float) -> None:
    x, residual, direction, mapped = x.ravel(), residual.ravel(), direction.ravel(), mapped.ravel()
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * mapped[i]
