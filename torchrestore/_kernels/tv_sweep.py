"""Steps on the dual of TV denoising, and their reverse, at the speed of the cache.

Several steps run down the image together, each one row behind the last, on a ring of rows that
stays in cache. The image then crosses the memory bus once per sweep, whatever its size. All rows in
flight live in one buffer and are named by index, because array views cost more than a row's work.

A step: ``x = gain · y - Dᵀq``, ``new = map(q + step · Dx)``, ``q = a · new - b · p``, ``p = new``.
Forwards the map is the projection. In reverse it is its derivative, at the field on a tape.
"""

from typing import Any

import numpy as np

from torchrestore._kernels.runtime import Array, inline, rsqrt_kernel

ROWS_PER_STEP = 7  # of the buffer, for each channel
_PAD = 16  # values before each row: a zero to its left, and alignment
_ZERO, _RADIUS, _SQUARE, _ALONG, _RING = 0, 1, 2, 4, 5  # rows of the buffer
_Y, _P, _Q, _SLOT = 0, 1, 3, 5  # rows of one channel's slot in the ring; p and q take two each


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
def _load(source: Array, w: Array, row: int) -> None:
    for n in range(source.shape[0]):
        w[row, n + _PAD] = source[n]


@inline
def _store(w: Array, row: int, target: Array) -> None:
    for n in range(target.shape[0]):
        target[n] = w[row, n + _PAD]


@inline
def _image_row(
    w: Array, slot: int, dual: int, above: int, out: int, width: int, gain: float
) -> None:
    """x from one of a slot's duals; ``above`` is that dual's second component in the row before."""
    for n in range(width):
        j = n + _PAD
        across = w[slot + dual, j] - w[slot + dual, j - 1]
        w[out, j] = gain * w[slot + _Y, j] + across + (w[slot + dual + 1, j] - w[above, j])
    w[out, _PAD + width] = w[out, _PAD + width - 1]


@inline
def _step_one(
    w: Array, x: int, below: int, here: int, lower: int, width: int, step: float, momentum: float
) -> None:
    """A forward step on one isotropic channel in a single loop, with x in the next row."""
    p, q = here + _P, here + _Q
    for n in range(width):
        j = n + _PAD
        divergence = w[lower + _Q, j] - w[lower + _Q, j - 1] + (w[lower + _Q + 1, j] - w[q + 1, j])
        next_x = w[lower + _Y, j] + divergence
        across = w[q, j] + step * (w[x, j + 1] - w[x, j])
        down = w[q + 1, j] + step * (next_x - w[x, j])
        scale = _scale(across * across + down * down, w[_RADIUS, j])
        across, down = across * scale, down * scale
        w[below, j] = next_x
        w[q, j] = across + momentum * (across - w[p, j])
        w[q + 1, j] = down + momentum * (down - w[p + 1, j])
        w[p, j], w[p + 1, j] = across, down
    w[below, _PAD + width] = w[below, _PAD + width - 1]


@inline
def _ascend(
    w: Array, x: int, below: int, slot: int, width: int, step: float, isotropic: bool, group: int
) -> None:
    """Add ``step · Dx`` to q, and sum its squares."""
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


@inline
def _project(w: Array, slot: int, width: int, momentum: float, isotropic: bool, group: int) -> None:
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
def _pull_back(
    w: Array, slot: int, v: Array, first: int, last: int, a: float, b: float, to_radius: Array
) -> None:
    """The projection's derivative at ``v``, for components ``first:last`` as one vector."""
    group, _, width = v.shape
    for c in range(group):
        for d in range(first, last):
            q, adds = slot + c * _SLOT + _Q + d, c > 0 or d > first
            for n in range(width):
                j, value = n + _PAD, v[c, d, n]
                w[_SQUARE, j] = w[_SQUARE, j] + value * value if adds else value * value
                w[_ALONG, j] = w[_ALONG, j] + value * w[q, j] if adds else value * w[q, j]
    for n in range(width):
        j = n + _PAD
        floor = max(w[_RADIUS, j] * w[_RADIUS, j], np.float32(1e-20))
        inverse = np.float32(1) / np.sqrt(floor if w[_SQUARE, j] < floor else w[_SQUARE, j])
        slope = w[_ALONG, j] * inverse if w[_SQUARE, j] > floor else np.float32(0)
        to_radius[n] += slope
        w[_SQUARE, j] = w[_RADIUS, j] * inverse
        w[_ALONG, j] = slope * inverse
    for c in range(group):
        for d in range(first, last):
            p, q = slot + c * _SLOT + _P + d, slot + c * _SLOT + _Q + d
            for n in range(width):
                j = n + _PAD
                new = w[_SQUARE, j] * (w[q, j] - w[_ALONG, j] * v[c, d, n])
                w[q, j] = a * new - b * w[p, j]
                w[p, j] = new


@rsqrt_kernel
def sweep(
    y: Array,
    dual: Array,
    ahead: Array,
    new_dual: Array,
    new_ahead: Array,
    image: Array,
    radius: Array,
    schedule: Array,
    isotropic: bool,
    tape: Array | None,
    x_sum: Array | None,
    to_radius: Array | None,
    low: int,
    high: int,
    start: int,
    stop: int,
) -> None:
    """Take the steps on images ``low:high``, and write rows ``start:stop`` of the duals or image.

    Args:
        schedule: For each step its length, gain, a, b, place on the tape or -1, and whether it
            adds to ``to_radius``.
        tape: ``(places, B, H, C, 2, W)``. It is read if ``x_sum`` is given, and else written.
    """
    _, group, height, width = y.shape
    depth = len(schedule)
    # Errors from a band's cut edges travel one row per step, so they stay in these margins.
    top, bottom = max(start - depth - 1, 0), min(stop + depth, height)
    ring, size = depth + 2, group * _SLOT
    primals = _RING + ring * size
    w = _buffer(primals + 2 * depth * group, y)
    zeros, unused = np.zeros(width, y.dtype), np.zeros(width, y.dtype)
    for b in range(low, high):
        _load(radius[b, 0], w, _RADIUS)
        for front in range(top, bottom + depth):
            here = _RING + front % ring * size
            for c in range(group if front < bottom else 0):
                slot = here + c * _SLOT
                _load(y[b, c, front], w, slot + _Y)
                for d in range(2):
                    _load(dual[b, c, d, front] if dual.size else zeros, w, slot + _P + d)
                    _load(ahead[b, c, d, front] if dual.size else zeros, w, slot + _Q + d)
            for t in range(depth):
                # Step t finds x in row i + 1, from duals that it has yet to update.
                i = front - t - 1
                lower, here = here, (here if here > _RING else primals) - size
                if not max(top - 1, start - depth + t - 2) <= i < min(bottom, stop + depth - t):
                    continue  # too far out to reach the band in the steps that are left
                x, below = primals + (2 * t + (i & 1)) * group, primals + (2 * t + (~i & 1)) * group
                step, older, place = schedule[t, 0], schedule[t, 3], int(schedule[t, 4])
                if radius.shape[1] > 1 and top <= i:
                    _load(radius[b, i], w, _RADIUS)
                if place < 0 and group == 1 and isotropic and top <= i < bottom - 1:
                    _step_one(w, x, below, here, lower, width, step, older)
                    continue
                for c in range(group if i + 1 < bottom else 0):
                    above = here + c * _SLOT + _Q + 1 if i >= top else _ZERO
                    _image_row(w, lower + c * _SLOT, _Q, above, below + c, width, schedule[t, 1])
                    if x_sum is not None:
                        for n in range(width if start <= i + 1 < stop else 0):
                            x_sum[b, c, i + 1, n] += w[below + c, n + _PAD]
                if i < top:
                    continue
                _ascend(w, x, below if i + 1 < bottom else x, here, width, step, isotropic, group)
                if to_radius is not None:
                    out = to_radius[b, i] if schedule[t, 5] and start <= i < stop else unused
                    for d in range(1 if isotropic else 2):
                        v, last = tape[place, b, i], 2 if isotropic else d + 1  # type: ignore[index]
                        _pull_back(w, here, v, d, last, schedule[t, 2], older, out)
                    continue
                if tape is not None:
                    for row in range(2 * group if place >= 0 and start <= i < stop else 0):
                        c, d = divmod(row, 2)
                        _store(w, here + c * _SLOT + _Q + d, tape[place, b, i, c, d])
                _project(w, here, width, older, isotropic, group)
            done, upper = front - depth, (here if here > _RING else primals) - size
            for c in range(group if start <= done < stop else 0):
                slot = here + c * _SLOT
                if image.size:
                    above = upper + c * _SLOT + _P + 1 if done else _ZERO
                    _image_row(w, slot, _P, above, _SQUARE, width, np.float32(1))
                    _store(w, _SQUARE, image[b, c, done])
                for d in range(0 if image.size else 2):
                    _store(w, slot + _P + d, new_dual[b, c, d, done])
                    _store(w, slot + _Q + d, new_ahead[b, c, d, done])
