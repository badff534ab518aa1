"""Sixteen complex FFTs at once, one in each lane, and moving the rows of an image through them.

A buffer has a row for each sample: 16 real parts, then 16 imaginary ones. A block of 32 real image
rows fills it, half as the real parts and half as the imaginary ones.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchrestore._kernels.lanes import LANES, load, prefetch, store, to_columns, to_rows, zeros
from torchrestore._kernels.runtime import Array, bare, inline

BLOCK = 2 * LANES
_DEAREST = 200  # the sum of a length's factors, beyond which a library's transform is the faster


class Plan(NamedTuple):
    radices: Array
    roots: Array
    """The cosine and sine of ``-2πk / 4n``."""
    frequencies: Array
    """Where :func:`transform` leaves each frequency."""


@functools.lru_cache(maxsize=64)
def plan_for(length: int, dtype: np.dtype[Any]) -> Plan | None:
    """``None`` for a length that is too short, or has too large a prime factor."""
    radices, rest = [], length
    for radix in (4, *range(2, _DEAREST)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1 or sum(radices) > _DEAREST or length < LANES:
        return None
    angles = np.arange(4 * length) * (-np.pi / 2 / length)
    roots = np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype)
    return Plan(np.array(radices), roots, np.arange(length).reshape(radices).T.ravel())


@inline
def get(z: Array, place: int) -> tuple[Any, Any]:
    return load(z, place, 0), load(z, place, LANES)


@inline
def keep(z: Array, place: int, real: Any, imaginary: Any) -> None:
    store(z, place, 0, real)
    store(z, place, LANES, imaginary)


@inline
def put(z: Array, place: int, real: Any, imaginary: Any, roots: Array, turn: int) -> None:
    """Keep a number times one of the roots."""
    cos, sin = roots[turn, 0], roots[turn, 1]
    keep(z, place, real * cos - imaginary * sin, real * sin + imaginary * cos)


@inline
def _two(z: Array, first: int, gap: int, roots: Array, turn: int) -> None:
    (ar, ai), (br, bi) = get(z, first), get(z, first + gap)
    keep(z, first, ar + br, ai + bi)
    put(z, first + gap, ar - br, ai - bi, roots, turn)


@inline
def _three(z: Array, first: int, gap: int, roots: Array, turn: int) -> None:
    (ar, ai), (br, bi), (cr, ci) = get(z, first), get(z, first + gap), get(z, first + 2 * gap)
    br, bi, cr, ci = br + cr, bi + ci, (br - cr) * 0.75**0.5, (bi - ci) * 0.75**0.5
    keep(z, first, ar + br, ai + bi)
    ar, ai = ar - 0.5 * br, ai - 0.5 * bi
    put(z, first + gap, ar + ci, ai - cr, roots, turn)
    put(z, first + 2 * gap, ar - ci, ai + cr, roots, 2 * turn)


@inline
def _four(z: Array, first: int, gap: int, roots: Array, turn: int) -> None:
    (ar, ai), (br, bi) = get(z, first), get(z, first + gap)
    (cr, ci), (dr, di) = get(z, first + 2 * gap), get(z, first + 3 * gap)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    keep(z, first, ar + br, ai + bi)
    put(z, first + gap, cr + di, ci - dr, roots, turn)
    put(z, first + 2 * gap, ar - br, ai - bi, roots, 2 * turn)
    put(z, first + 3 * gap, cr - di, ci + dr, roots, 3 * turn)


@inline
def _odd(z: Array, first: int, gap: int, roots: Array, turn: int, radix: int, spare: Array) -> None:
    """A butterfly of odd size, which finds the outputs q and ``radix - q`` together."""
    unit = len(roots) // radix
    for r in range(radix):
        store(spare, r, 0, load(z, first + r * gap, 0))
        store(spare, r, LANES, load(z, first + r * gap, LANES))
    for q in range(radix // 2 + 1):
        (ar, ai), br, bi, angle = get(spare, 0), zeros(z), zeros(z), 0
        for r in range(1, radix):
            angle += q * unit - (len(roots) if angle + q * unit >= len(roots) else 0)
            (real, imaginary), cos, sin = get(spare, r), roots[angle, 0], roots[angle, 1]
            ar, ai = ar + real * cos, ai + imaginary * cos
            br, bi = br + real * sin, bi + imaginary * sin
        put(z, first + q * gap, ar - bi, ai + br, roots, q * turn)
        if q:
            put(z, first + (radix - q) * gap, ar + bi, ai - br, roots, (radix - q) * turn)


@bare
def transform(plan: Plan, z: Array, spare: Array) -> None:
    """In place, by decimation in frequency, which leaves the digits of each index reversed."""
    span, roots = len(z), plan.roots
    for radix in plan.radices:
        gap, unit = span // radix, len(roots) // span
        for start in range(0, len(z), span):
            for j in range(gap):
                if radix == 4:
                    _four(z, start + j, gap, roots, j * unit)
                elif radix == 2:
                    _two(z, start + j, gap, roots, j * unit)
                elif radix == 3:
                    _three(z, start + j, gap, roots, j * unit)
                elif radix == 5:  # a known size is unrolled
                    _odd(z, start + j, gap, roots, j * unit, 5, spare)
                else:
                    _odd(z, start + j, gap, roots, j * unit, radix, spare)
        span = gap


@bare
def read_block(image: Array, top: int, z: Array, places: Array) -> None:
    """Put column j of the block at row ``top`` into the buffer at ``places[j]``."""
    for j in range(0, len(places), LANES):
        left = min(j, len(places) - LANES)  # the last square overlaps the one before
        for part in (0, LANES):
            to_columns(image, top + part, left, z, places[left:], part)
        for row in range(top + BLOCK, top + 2 * BLOCK):
            prefetch(image, row, left)


@bare
def write_block(image: Array, top: int, z: Array, places: Array) -> None:
    """The reverse of :func:`read_block`."""
    for j in range(0, len(places), LANES):
        left = min(j, len(places) - LANES)
        for part in (0, LANES):
            to_rows(image, top + part, left, z, places[left:], part)
        for row in range(top + BLOCK, top + 2 * BLOCK):
            prefetch(image, row, left)
