"""``irfft2(rfft2(x) · gain)``, with the padding before it and the crop after it.

A half spectrum is ``(planes, strips, H, 32)``: each strip holds 16 frequencies across, as a buffer
for the FFT down the columns. That FFT, the product and the way back take one strip at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrestore._kernels import fft
from torchrestore._kernels.fft import BLOCK, Plan, get, keep, read_block, write_block
from torchrestore._kernels.lanes import LANES, to_columns, to_rows, zeros
from torchrestore._kernels.runtime import (
    Array,
    aligned,
    bare,
    inline,
    over_rows,
    row_bands,
    run_parallel,
    threads_for,
)

Window = tuple[int, int, int, int]
"""A part of the grid: top, left, height and width."""


def fits(size: tuple[int, int], dtype: np.dtype[Any], *windows: Window) -> bool:
    planned = all(fft.plan_for(side, dtype) for side in size)
    return planned and all(
        0 <= top <= size[0] - height
        and 0 <= left <= size[1] - width
        and height >= BLOCK
        and width >= LANES
        for top, left, height, width in windows
    )


class Placed(NamedTuple):
    planes: Array
    window: Window


class Gain(NamedTuple):
    spectra: Array
    which: Array
    """For each plane, the spectrum that it takes."""
    conjugate: bool


def convolve(
    source: Placed, target: Placed, size: tuple[int, int], gain: Gain, other: Array | None
) -> Array | None:
    """Write the filtered ``source`` to ``target``.

    For the gain's gradient, ``other`` fills the target's window, and the result is four times the
    conjugate of its transform times that of the source.
    """
    count, dtype = len(source.planes), source.planes.dtype
    spectrum = aligned((count, *gain.spectra.shape[1:]), dtype)
    products = spectrum[:0] if other is None else aligned(spectrum.shape, dtype)
    down, across = fft.plan_for(size[0], dtype), fft.plan_for(size[1], dtype)
    assert across is not None
    scales = np.array([1, -1 if gain.conjugate else 1], dtype) / (2 * size[0] * size[1])

    def analyse(x: Array, window: Window, out: Array) -> None:
        _over_blocks(_analyse, across, x, out, window[0], np.arange(window[3]) + window[1])

    def work(start: int, stop: int) -> None:
        own, (top, left, _, width) = spectrum[start:stop], target.window
        analyse(source.planes[start:stop], source.window, own)
        if other is not None:
            analyse(other[start:stop], target.window, products[start:stop])
        arrays = own, gain.spectra, gain.which[start:stop], scales, products[start:stop]

        def columns(*part: int) -> None:
            _down(down, *arrays, aligned(own.shape[2:], dtype), *part)

        over_rows(columns, len(own) * own.shape[1], own.size)
        places = across.frequencies[left : left + width]
        _over_blocks(_synthesise, across, target.planes[start:stop], own, top, places)

    # Threads that take whole planes need not wait for each other between the three stages.
    shares = row_bands(count, source.planes.size)
    whole = count % threads_for(source.planes.size) == 0
    run_parallel(work, shares if whole else [(0, count)])
    return None if other is None else products


def _over_blocks(function: Any, plan: Plan, x: Array, spectrum: Array, *arguments: Any) -> None:
    index, blocks = np.arange(BLOCK * spectrum.shape[1]), -(-x.shape[1] // BLOCK)

    def work(start: int, stop: int) -> None:
        # A plane's last two blocks share rows, so one thread takes both.
        start, stop = (cut + (cut % blocks == blocks - 1 > 0) for cut in (start, stop))
        z, halves = (aligned((len(n), BLOCK), x.dtype) for n in (plan.frequencies, index))
        function(plan, x, spectrum, *arguments, index, z, halves, start, stop)

    over_rows(work, len(x) * blocks, x.size)


@inline
def _block(x: Array, index: int) -> tuple[int, int]:
    """The plane and first row of a block. The last of each plane overlaps the one before."""
    plane, block = divmod(index, -(-x.shape[1] // BLOCK))
    return plane, min(block * BLOCK, x.shape[1] - BLOCK)


@bare
def _analyse(
    plan: Plan,
    x: Array,
    spectrum: Array,
    top: int,
    places: Array,
    index: Array,
    z: Array,
    halves: Array,
    start: int,
    stop: int,
) -> None:
    """``halves`` holds the half spectra of a block's upper 16 rows, then those of the lower."""
    length, second = len(z), len(halves) // 2
    for block in range(start, stop):
        plane, first = _block(x, block)
        for k in range(places[-1] + 1 - length, places[0]):
            keep(z, k + length if k < 0 else k, zeros(z), zeros(z))
        read_block(x[plane], first, z, places)
        fft.transform(plan, z, halves)
        for k in range(length // 2 + 1):
            (ar, ai), (br, bi) = get(z, plan.frequencies[k]), get(z, plan.frequencies[-k])
            keep(halves, k, ar + br, ai - bi)
            keep(halves, second + k, ai + bi, br - ar)
        for k in range(length // 2 + 1, second):
            keep(halves, k, zeros(z), zeros(z))
            keep(halves, second + k, zeros(z), zeros(z))
        for k in range(0, len(halves), LANES):
            strip, row = spectrum[plane, k % second // LANES], top + first + k // second * LANES
            for part in (0, LANES):
                to_rows(strip, row, part, halves, index[k:], part)
        for strip in spectrum[plane, : len(halves) if first == 0 else 0]:
            strip[:top] = 0
            strip[top + x.shape[1] :] = 0


@bare
def _synthesise(
    plan: Plan,
    x: Array,
    spectrum: Array,
    top: int,
    places: Array,
    index: Array,
    z: Array,
    halves: Array,
    start: int,
    stop: int,
) -> None:
    """Frequency k goes to place -k, so that the same FFT inverts."""
    length, second = len(z), len(halves) // 2
    for block in range(start, stop):
        plane, first = _block(x, block)
        for k in range(0, len(halves), LANES):
            strip, row = spectrum[plane, k % second // LANES], top + first + k // second * LANES
            for part in (0, LANES):
                to_columns(strip, row, part, halves, index[k:], part)
        for k in range(length // 2 + 1):
            (ar, ai), (br, bi) = get(halves, k), get(halves, second + k)
            if k == 0 or 2 * k == length:
                keep(z, k, ar, br)
            else:
                keep(z, k, ar + bi, br - ai)
                keep(z, length - k, ar - bi, br + ai)
        fft.transform(plan, z, halves)
        write_block(x[plane], first, z, places)


@bare
def _down(
    plan: Plan,
    spectrum: Array,
    gain: Array,
    which: Array,
    scales: Array,
    other: Array,
    spare: Array,
    start: int,
    stop: int,
) -> None:
    for index in range(start, stop):
        plane, strip = divmod(index, spectrum.shape[1])
        z, values = spectrum[plane, strip], gain[which[plane], strip]
        fft.transform(plan, z, spare)
        if other.size:
            own = other[plane, strip]
            fft.transform(plan, own, spare)
            for k in range(len(z)):
                (ar, ai), (br, bi) = get(own, plan.frequencies[k]), get(z, plan.frequencies[k])
                keep(spare, k, ar * br + ai * bi, ar * bi - ai * br)
            for k in range(len(z)):
                ar, ai = get(spare, k)
                keep(own, k, ar, ai)
        for k in range(len(z)):
            (ar, ai), (br, bi) = get(z, plan.frequencies[k]), get(values, k)
            br, bi = br * scales[0], bi * scales[1]
            keep(spare, len(z) - k if k else 0, ar * br - ai * bi, ar * bi + ai * br)
        fft.transform(plan, spare, z)
        for k in range(len(z)):
            ar, ai = get(spare, plan.frequencies[k])
            keep(z, k, ar, ai)
