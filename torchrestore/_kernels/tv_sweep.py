"""Steps on the dual of TV denoising, and their reverse, at the speed of the cache.

Several steps run down the image together, each one row behind the last, on a ring of rows that
stays in cache. The image then crosses the memory bus once per sweep, whatever its size. All rows in
flight live in one buffer and are named by index, because array views cost more than a row's work.

A step: ``x = gain · y - Dᵀq``, ``new = map(q + step · Dx)``, ``q = a · new - b · p``, ``p = new``.
Forwards the map is the projection. In reverse it is its derivative, at the field on a tape.
"""

from typing import Any

from torchrestore._kernels.lanes import (
    LANES,
    at_least,
    if_above,
    load,
    padded,
    prefetch,
    sqrt,
    store,
    zeros,
)
from torchrestore._kernels.runtime import Array, aligned, bare, inline

ROWS_PER_STEP = 7  # of the buffer, for each channel
_PAD = LANES  # values before each row: a zero to its left, and alignment
_ZERO, _RADIUS, _FLOOR, _SPARE, _RING = range(5)  # rows of the buffer
_Y, _P, _Q, _SLOT = 0, 1, 3, 5  # rows of one channel's slot in the ring; p and q take two each

Rows = tuple[int, int, int, int]
"""Where a step finds x and the duals of its row, and the same for the row below; -1 for none."""


def buffer_for(y: Array, depth: int) -> Array:
    # An odd number of cache lines per row keeps the rows from evicting each other.
    rows = _RING + y.shape[1] * ((depth + 2) * _SLOT + 2 * depth)
    buffer = aligned((rows, LANES * (padded(y.shape[3]) // LANES + 2 | 1)), y.dtype)
    buffer.fill(0)
    return buffer


@inline
def _load(source: Array, w: Array, row: int) -> None:
    for n in range(source.shape[0]):
        w[row, n + _PAD] = source[n]


@inline
def _load_radius(radius: Array, w: Array) -> None:
    _load(radius, w, _RADIUS)
    for j in range(_PAD, _PAD + len(radius), LANES):
        store(w, _FLOOR, j, at_least(load(w, _RADIUS, j) * load(w, _RADIUS, j), 1e-20))


@inline
def _store(w: Array, row: int, target: Array) -> None:
    for n in range(target.shape[0]):
        target[n] = w[row, n + _PAD]


@inline
def _image(w: Array, slot: int, dual: int, above: int, j: int, gain: float) -> Any:
    """x from one of a slot's duals; ``above`` is that dual's second component in the row before."""
    across = load(w, slot + dual, j) - load(w, slot + dual, j - 1)
    down = load(w, slot + dual + 1, j) - load(w, above, j)
    return gain * load(w, slot + _Y, j) + across + down


@inline
def _ascent(w: Array, rows: Rows, c: int, j: int, step: float, gain: float) -> tuple[Any, Any, Any]:
    """Channel c's x in the row below, and its ``q + step · Dx``."""
    x, q, centre = rows[0] + c, rows[1] + c * _SLOT + _Q, load(w, rows[0] + c, j)
    below = centre if rows[3] < 0 else _image(w, rows[3] + c * _SLOT, _Q, q + 1, j, gain)
    across = load(w, q, j) + step * (load(w, x, j + 1) - centre)
    return below, across, load(w, q + 1, j) + step * (below - centre)


@inline
def _extrapolate(w: Array, row: int, j: int, new: Any, kept: float, b: float) -> None:
    """For one component of a slot; ``kept`` is ``a - b``."""
    store(w, row + _Q, j, kept * new + b * (new - load(w, row + _P, j)))
    store(w, row + _P, j, new)


@inline
def _prefetch_next_row(tape: Array, c: int, j: int) -> None:
    """Each step reads its own part of the tape, which is too many streams for the processor."""
    prefetch(tape, len(tape) + 2 * c, j - _PAD)
    prefetch(tape, len(tape) + 2 * c + 1, j - _PAD)


@inline
def _project(
    w: Array, rows: Rows, group: int, width: int, isotropic: bool, numbers: Any, tape: Array
) -> None:
    """A forward step on one row. Finding the ascent twice costs less than storing it."""
    step, gain, b = numbers[0], 1, numbers[3]  # forwards, the gain and a - b are always 1
    for j in range(_PAD, _PAD + width, LANES):
        first = second = zeros(w)
        for c in range(group):
            _, across, down = _ascent(w, rows, c, j, step, gain)
            first, second = first + across * across, second + down * down
        radius, floor = load(w, _RADIUS, j), load(w, _FLOOR, j)
        first = radius / sqrt(at_least(first + second if isotropic else first, floor))
        second = first if isotropic else radius / sqrt(at_least(second, floor))
        for c in range(group):
            below, across, down = _ascent(w, rows, c, j, step, gain)
            _extrapolate(w, rows[1] + c * _SLOT, j, across * first, 1, b)
            _extrapolate(w, rows[1] + c * _SLOT + 1, j, down * second, 1, b)
            store(w, rows[2] + c, j, below)
            if len(tape):
                store(tape, 2 * c, j - _PAD, across)
                store(tape, 2 * c + 1, j - _PAD, down)
                _prefetch_next_row(tape, c, j)


@inline
def _derivative(square: Any, along: Any, w: Array, j: int) -> tuple[Any, Any, Any]:
    """For ``along = v · g``: a and b of ``a · (g - b v)``, and the radius's gradient."""
    radius, floor = load(w, _RADIUS, j), load(w, _FLOOR, j)
    inverse = 1 / sqrt(at_least(square, floor))
    slope = if_above(square, floor, along * inverse, 0)
    return radius * inverse, slope * inverse, slope


@inline
def _pull_back(
    w: Array, rows: Rows, group: int, width: int, isotropic: bool, numbers: Any, tape: Array
) -> None:
    """A reverse step on one row, which leaves the radius's gradient in the spare row."""
    step, gain, a, b = numbers
    for j in range(_PAD, _PAD + width, LANES):
        uu = vv = along_u = along_v = zeros(w)
        for c in range(group):
            u, v = load(tape, 2 * c, j - _PAD), load(tape, 2 * c + 1, j - _PAD)
            _, across, down = _ascent(w, rows, c, j, step, gain)
            _prefetch_next_row(tape, c, j)
            uu, vv = uu + u * u, vv + v * v
            along_u, along_v = along_u + u * across, along_v + v * down
        if isotropic:
            first = second = _derivative(uu + vv, along_u + along_v, w, j)
        else:
            first, second = _derivative(uu, along_u, w, j), _derivative(vv, along_v, w, j)
        store(w, _SPARE, j, first[2] if isotropic else first[2] + second[2])
        for c in range(group):
            below, across, down = _ascent(w, rows, c, j, step, gain)
            across = first[0] * (across - first[1] * load(tape, 2 * c, j - _PAD))
            down = second[0] * (down - second[1] * load(tape, 2 * c + 1, j - _PAD))
            _extrapolate(w, rows[1] + c * _SLOT, j, across, a - b, b)
            _extrapolate(w, rows[1] + c * _SLOT + 1, j, down, a - b, b)
            store(w, rows[2] + c, j, below)


@inline
def _add(w: Array, row: int, target: Array, place: int) -> None:
    for j in range(0, target.shape[1], LANES):
        store(target, place, j, load(target, place, j) + load(w, row, j + _PAD))


@bare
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
    tape: Array,
    sums: Array,
    w: Array,
    low: int,
    high: int,
    start: int,
    stop: int,
) -> None:
    """Take the steps on images ``low:high``, and write rows ``start:stop`` of the duals or image.

    Absent arrays are empty. The rows of ``tape`` and ``sums`` are padded to whole lanes.

    Args:
        schedule: For each step its length, gain, a, b, place on the tape or -1, and whether it
            adds to the radius's gradient.
        tape: ``(places, B, H, 2C, W)``. It is read if there are ``sums``, and else written.
        sums: ``(B, H, C + 1, W)``: of each channel's x over the steps, and the radius's gradient.
        w: From :func:`buffer_for`.
    """
    _, group, height, width = y.shape
    depth = len(schedule)
    # Errors from a band's cut edges travel one row per step, so they stay in these margins.
    top, bottom = max(start - depth - 1, 0), min(stop + depth, height)
    ring, size = depth + 2, group * _SLOT
    primals, nothing = _RING + ring * size, w[_ZERO, :width]
    for b in range(low, high):
        _load_radius(radius[b, 0], w)
        for front in range(top, bottom + depth):
            here = _RING + front % ring * size
            for c in range(group if front < bottom else 0):
                slot = here + c * _SLOT
                _load(y[b, c, front], w, slot + _Y)
                for d in range(2):
                    _load(dual[b, c, d, front] if dual.size else nothing, w, slot + _P + d)
                    _load(ahead[b, c, d, front] if dual.size else nothing, w, slot + _Q + d)
            for t in range(depth):
                # Step t finds x in row i + 1, from duals that it has yet to update.
                i = front - t - 1
                lower, here = here, (here if here > _RING else primals) - size
                if not max(top - 1, start - depth + t - 2) <= i < min(bottom, stop + depth - t):
                    continue  # too far out to reach the band in the steps that are left
                x, below = primals + (2 * t + (i & 1)) * group, primals + (2 * t + (~i & 1)) * group
                rows, own = (x, here, below, lower if i + 1 < bottom else -1), start <= i < stop
                numbers = schedule[t, 0], schedule[t, 1], schedule[t, 2], schedule[t, 3]
                # Spelling out the usual cases lets the compiler unroll and simplify their loops.
                place, usual = int(schedule[t, 4]), isotropic and rows[3] >= 0
                if radius.shape[1] > 1 and top <= i:
                    _load_radius(radius[b, i], w)
                if i < top:
                    for c in range(group):
                        for j in range(_PAD, _PAD + width, LANES):
                            first = _image(w, lower + c * _SLOT, _Q, _ZERO, j, numbers[1])
                            store(w, below + c, j, first)
                elif sums.size:
                    if usual and group == 3:
                        _pull_back(w, rows, 3, width, True, numbers, tape[place, b, i])
                    else:
                        _pull_back(w, rows, group, width, isotropic, numbers, tape[place, b, i])
                    if schedule[t, 5] and own:
                        _add(w, _SPARE, sums[b, i], group)
                elif usual and group == 1 and place < 0:
                    _project(w, rows, 1, width, True, numbers, w[:0])
                else:
                    record = tape[place, b, i] if place >= 0 and own else w[:0]
                    if usual and group == 3:
                        _project(w, rows, 3, width, True, numbers, record)
                    else:
                        _project(w, rows, group, width, isotropic, numbers, record)
                for c in range(group):
                    w[below + c, _PAD + width] = w[below + c, _PAD + width - 1]
                    if sums.size and start <= i + 1 < stop:
                        _add(w, below + c, sums[b, i + 1], c)
            done, upper = front - depth, (here if here > _RING else primals) - size
            for c in range(group if start <= done < stop else 0):
                slot = here + c * _SLOT
                if image.size:
                    above = upper + c * _SLOT + _P + 1 if done else _ZERO
                    for j in range(_PAD, _PAD + width, LANES):
                        store(w, _SPARE, j, _image(w, slot, _P, above, j, 1))
                    _store(w, _SPARE, image[b, c, done])
                for d in range(0 if image.size else 2):
                    _store(w, slot + _P + d, new_dual[b, c, d, done])
                    _store(w, slot + _Q + d, new_ahead[b, c, d, done])
